"""Seeded variations of the shipped pick-and-place task, across the Panda's workspace."""

from pathlib import Path

import numpy as np
import yaml

TASKS = Path(__file__).parent.parent / "tasks"
READY = np.pi * np.array([0, -0.25, 0, -0.75, 0, 0.5, 0.25])


def shipped(name):
    return yaml.safe_load((TASKS / f"{name}.yaml").read_text())


def workspace_task(seed):
    """Pick and place anywhere 0.40 to 0.72 m from the base, up to 90° to either side."""
    random = np.random.default_rng(seed)
    radii, bearings = random.uniform(0.4, 0.72, 2), random.uniform(-np.pi / 2, np.pi / 2, 2)
    pick, place = (radii * [np.cos(bearings), np.sin(bearings)]).T
    height = random.uniform(0.25, 0.4)
    task = shipped("pick_and_place")
    task["initial"] = {"q": READY + random.uniform(-0.2, 0.2, 7)}
    task["scene"]["table"] = {"height": 0}
    task["scene"]["cylinder"]["position"] = [*pick, height / 2]
    task["scene"]["cylinder"]["cylinder"] = {
        "radius": random.uniform(0.015, 0.025),
        "height": height,
    }
    task["viapoints"]["grasp"]["pos.z"] |= {"target": 0.6 * height, "max": height - 0.03}
    task["viapoints"]["place"]["pos"]["target"] = [*place, 0.2]
    return task
