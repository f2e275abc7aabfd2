"""The task that each problem of MotionBenchMaker stands for."""

import functools
import tempfile
import time
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pinocchio as pin

import slscli

URDF = distribution("example-robot-data").locate_file(
    "cmeel.prefix/share/example-robot-data/robots/panda_description/urdf/panda.urdf"
)
FINGER = 0.065  # the problems open each finger further than the Panda's URDF allows


@functools.cache
def wide_panda():
    folder = tempfile.TemporaryDirectory()
    text = Path(URDF).read_text().replace('upper="0.04"', f'upper="{FINGER}"')
    (path := Path(folder.name, "panda.urdf")).write_text(text)
    profile = {"extends": "panda", "urdf": str(path), "locked": {"panda_finger_joint1": FINGER}}
    return profile, pin.buildModelFromUrdf(str(path)), folder


def is_in_range(problem):
    model = wide_panda()[1]
    ends = model.lowerPositionLimit[:7], model.upperPositionLimit[:7]
    return bool((np.clip(problem["goal"], *ends) == problem["goal"]).all())


def task_of(problem, goal):
    profile, model, _ = wide_panda()
    terms = {"q": {"target": problem["goal"], "tolerance": 0.002}}
    if goal == "pose":
        data = model.createData()
        pin.framesForwardKinematics(model, data, np.append(problem["goal"], [FINGER] * 2))
        tip = pin.SE3ToXYZQUAT(data.oMf[model.getFrameId("panda_hand_tcp")])
        terms = {
            "pos": {"target": tip[:3], "tolerance": 0.001},
            "rot": {"target": {"quat_xyzw": tip[3:]}, "tolerance": 0.01},
        }
    return {
        "robot": profile,
        "dynamics": "joint_acceleration",
        "horizon": {"duration": 4, "dt": 0.04},
        "state": {"pos": "position", "rot": "orientation"},
        "initial": {"q": problem["start"]},
        "limits": {"margin": 0},
        "scene": problem["scene"] | {"clearance": 0},
        "viapoints": {"goal": {"time": 4, **terms, "dq": {"target": 0, "tolerance": 0.01}}},
    }


def attempt(problem, goal):
    """Whether it is solved, and the seconds that `solve` took."""
    task = slscli.load_task(task_of(problem, goal))
    began = time.perf_counter()
    return slscli.solve(task).met, time.perf_counter() - began
