"""Whether the arm and its grip can carry what the task has them hold."""

import numpy as np

from slscli.errors import quoted
from slscli.model.loads import carries
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.problem.report import LimitResult

PAYLOAD, GRIP = "held object's mass", "force that the grip needs"
_FRICTION = 0.8  # the weight that fingers hold, as a share of their force
_GRAVITY = np.array([0, 0, -9.81])


def payload_limits(problem: Problem, motion: Trajectory) -> list[LimitResult]:
    """Of each kind, the object that comes nearest to the limit."""
    robot, dt = problem.real_robot, problem.dt
    if not (robot and (held := carries(problem.scene, problem.steps))):
        return []
    tip = robot.tip_pose(motion.x)[:, :3, 3]
    pull = np.linalg.norm(np.diff(tip, 2, axis=0, prepend=tip[:1]) / dt**2 - _GRAVITY, axis=1)
    masses, forces = [], []
    for thing, first, end in held:
        worst = first + int(pull[first:end].argmax())
        masses.append((thing.mass, thing.name, first * dt))
        forces.append((float(thing.mass * pull[worst] / _FRICTION), thing.name, worst * dt))
    kinds = [
        (PAYLOAD, max(masses), robot.payload, "kg"),
        (GRIP, max(forces), robot.gripper.force if robot.gripper else np.inf, "N"),
    ]
    return [
        LimitResult(kind, name, time, value, limit, limit - value, unit, value <= limit)
        for kind, (value, name, time), limit, unit in kinds
        if np.isfinite(limit)
    ]


def too_heavy(limits: tuple[LimitResult, ...]) -> list[str]:
    """A note, if an object is more than the arm or its grip can carry."""
    broken = {limit.name: limit for limit in limits if not limit.met}
    if limit := broken.get(PAYLOAD):
        return [
            f"{quoted(limit.axis)} is too heavy: it weighs {limit.value:g} kg, and the robot's "
            f"`payload` is {limit.limit:g} kg."
        ]
    if limit := broken.get(GRIP):
        return [
            f"{quoted(limit.axis)} is too heavy for the grip: at {limit.time:.2f} s it needs "
            f"{limit.value:.0f} N, and the gripper's `force` is {limit.limit:g} N. Raise that if "
            "the hand allows it, or move more slowly."
        ]
    return []
