"""The tasks behind the files in this folder, and how 92331a8 wrote them.

Never run this on a later commit: the files stand for what users have stored.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import slscli

HERE = Path(__file__).parent
DOWN = {"target": {"rpy": ["pi", 0, 0]}, "tolerance": [0.03, 0.03, "free"]}
STILL = {"target": 0, "tolerance": 0.03}


def arm(dynamics, robot="panda", **more):
    return {
        "robot": robot,
        "dynamics": dynamics,
        "horizon": {"duration": 2, "dt": 0.05},
        "state": {"pos": "position", "rot": "orientation"},
        "initial": {"q": "ready"},
        "viapoints": {
            "touch": {
                "time": 1,
                "pos": {"target": [0.42, 0.1, 0.42], "tolerance": [1e-3, 0.1, 0.05]},
            },
            "goal": {"time": 2, "pos.xy": {"target": [0.45, -0.1], "tolerance": 2e-3}},
        },
        "correlations": {"level": {"from": "touch", "to": "goal", "pos.z": {"tolerance": 2e-3}}},
    } | more


def point(**more):
    return {
        "dynamics": {"type": "point_mass", "dim": 3},
        "horizon": {"duration": 3, "dt": 0.1},
        "initial": {"pos": [0.35, 0, 0.4]},
        "viapoints": {
            "stroke": {"time": [0.5, 1], "pos.z": {"target": 0.35, "tolerance": 0.02}},
            "goal": {"time": 3, "pos.xy": {"target": [0.45, -0.1], "tolerance": 0.01}},
        },
        "correlations": {
            "again": {"from": "stroke", "to": {"time": [1.5, 2]}, "pos.xz": {"precision": 100}},
            "mean": {"from": "stroke", "to": "goal", "pos.z": {"tolerance": 0.01}},
        },
    } | more


def pendulum(x, u):
    return x + 0.05 * np.array([x[1], u[0] - 9.81 * np.sin(x[0])])


CUSTOM = {
    "dynamics": slscli.CustomDynamics(pendulum, states=2, controls=1),
    "components": {"height": slscli.CustomComponent(lambda x: -np.cos(x[0]))},
}
TASKS = {
    "linear": {
        "dynamics": {"type": "linear", "A": [[1, 0.1], [0, 0.9]], "B": [0, 0.1]},
        "horizon": {"steps": 30},
        "viapoints": {
            "goal": {"step": 30, "x.0": {"target": 0.45, "tolerance": 0.01}},
            "gentle": {"step": [0, 29], "u": {"min": -0.25, "max": 0.25}},
        },
        "correlations": {
            "tie": {
                "from": {"step": 10},
                "to": {"step": 20},
                "x.1": {"matrix": [[0.3, 0.7]], "precision": 10},
            }
        },
    },
    "velocity": arm("joint_velocity", limits={"jerk": 30, "velocity": 0.4}),
    "acceleration": arm("joint_acceleration", "fr3", limits={"velocity": 0.3, "margin": 0.05}),
    "torque": arm("joint_torque", "ur5", limits={"jerk": 100}),
    "grip": {
        "robot": "panda",
        "dynamics": "joint_acceleration",
        "horizon": {"duration": 6, "dt": 0.08},
        "state": {"pos": "position", "rot": "orientation"},
        "initial": {"q": "ready"},
        "limits": {"margin": 0.05},
        "scene": {
            "table": 0,
            "can": {"cylinder": {"radius": 0.02, "height": 0.16}, "position": [0.45, 0.15, 0.08]},
            "wall": {"box": [0.06, 0.02, 0.06], "position": [0.49, 0.02, 0.03]},
        },
        "viapoints": {
            "above": {"time": 1.2, "pos": {"target": [0.45, 0.15, 0.22], "tolerance": 5e-3}},
            "grasp": {
                "time": 2,
                "pos": {"target": [0.45, 0.15, 0.145], "tolerance": [1e-3, 1e-3, 0.012]},
                "gripper": "close",
                "object": "can",
            },
            "closing": {"time": [2, 3.04], "dq": STILL},
            "goal": {
                "time": 6,
                "pos.xy": {"target": [0.45, -0.1], "tolerance": 2e-3},
                "dq": STILL,
                "gripper": "open",
                "object": "can",
            },
            "down": {"time": [1.2, 6], "rot": DOWN | {"tolerance": [0.01, 0.01, "free"]}},
        },
        "correlations": {"level": {"from": "grasp", "to": "goal", "pos.z": {"tolerance": 1e-3}}},
    },
    "follower": point(robot="panda", scene={"table": 0}),
    "windows": point(),
    "obstacle": point(scene={"ball": {"sphere": 0.02, "position": [0.41, -0.05, 0.38]}}),
    "noise": point(
        viapoints=point()["viapoints"] | {"roof": {"time": [1, 3], "pos.z": {"max": 0.35}}},
        noise={"process": {"vel": 1e-3}, "sensor": {"pos": 1e-4}, "confidence": 0.99},
    ),
    "custom": {
        "dynamics": "custom",
        "horizon": {"steps": 30, "dt": 0.05},
        "state": {"height": "custom"},
        "initial": {"x": [0.1, 0]},
        "viapoints": {"goal": {"step": 30, "x.0": {"target": 0.45, "tolerance": 0.01}}},
        "correlations": {"tie": {"from": {"step": 10}, "to": "goal", "height": {"precision": 9}}},
    },
}


def functions(name):
    return CUSTOM if name == "custom" else {}


def change(name):
    """A term of the task, and a new target for it."""
    return ("goal.x.0", 0.44) if name in ("linear", "custom") else ("goal.pos.xy", [0.46, -0.11])


def controls(controller, states, retarget=None):
    run, found = controller.start(), []
    for t, x in enumerate(states):
        if retarget and t == 5:
            run.retarget(*retarget)
        found.append(run.step(x))
    return np.array(found)


def write(name):
    controller = slscli.solve(slscli.load_task(TASKS[name], **functions(name)))
    assert controller.met, name
    controller.save(path := HERE / f"{name}.npz")
    x = controller.x[:-1] + 1e-4 * np.random.default_rng(0).normal(size=controller.x[1:].shape)
    given = {"u": controls(controller, x), "retargeted": controls(controller, x, change(name))}
    np.savez_compressed(HERE / f"{name}_controls.npz", x=x, **given)
    if name == "custom":  # the command line cannot run a user's functions
        return
    term, value = change(name)
    command = ["simulate", "--replan", "--retarget", f"{5 * controller.dt}:{term}={value}"]
    command = ["deploy", "--robot", "panda"] if name == "grip" else command
    output = [path, "--json", "-o", HERE / f"{name}_run.npz"]
    done = subprocess.run([sys.executable, "-m", "slscli", *command, *output], capture_output=True)
    report = json.loads(done.stdout)
    print(name, report["met"], report["cost"])


if __name__ == "__main__":
    for name in TASKS:
        write(name)
