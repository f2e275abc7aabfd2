"""Whether the arm and its gripper can carry what the task has them hold."""

import numpy as np

from slscli.arrays import Array
from slscli.errors import quoted
from slscli.model.components.payload import Carry, carries, load_of
from slscli.model.gripper.grasp_force import GRAVITY, needed_force
from slscli.model.gripper.parallel import Gripper
from slscli.model.gripper.squeeze import gripped_width
from slscli.model.gripper.suction import SuctionCup
from slscli.model.trajectory import Trajectory
from slscli.problem.analysis.report import LimitResult
from slscli.problem.problem import Problem

PAYLOAD, GRIP = "held object's mass", "force that the grip needs"
SUCTION = "force that the suction needs"


def payload_limits(problem: Problem, motion: Trajectory) -> list[LimitResult]:
    """The heaviest object against the arm's payload, and the hardest grip against its force."""
    robot, dt = problem.real_robot, problem.dt
    if not (robot and (held := carries(problem.scene, problem.steps))):
        return []
    heaviest = max((carry.obj.mass, carry.obj.name, carry.first * dt) for carry in held)
    kinds = [(PAYLOAD, heaviest, robot.payload, "kg")]
    if robot.gripper and np.isfinite(motion.z).all():
        tip = robot.tip_pose(motion.x)
        poses, hardest = problem.scene.poses(tip), []
        for carry in held:
            forces = _grip_forces(robot.gripper, carry, tip, poses[:, carry.grip.object], dt)
            when = (carry.first + int(forces.argmax())) * dt
            hardest.append((float(forces.max()), carry.obj.name, when))
        name = SUCTION if isinstance(robot.gripper, SuctionCup) else GRIP
        kinds.append((name, max(hardest), robot.gripper.force, "N"))
    return [
        LimitResult(kind, name, time, value, limit, limit - value, unit, value <= limit)
        for kind, (value, name, time), limit, unit in kinds
        if np.isfinite(limit)
    ]


def _grip_forces(gripper: Gripper, carry: Carry, tip: Array, poses: Array, dt: float) -> Array:
    """The grip force at each step of a carry, from the Newton-Euler equations of the object."""
    in_tip, before = np.linalg.solve(tip[carry.first], poses[carry.first]), min(carry.first, 1)
    tip, steps = tip[carry.first - before : carry.end + 1], slice(before, None)
    width = gripped_width(gripper, carry.obj.shape, in_tip)
    frame = gripper.frame(width)
    load, frames = load_of(carry.obj, np.linalg.solve(frame, in_tip)), tip @ frame
    axes = frames[:, :3, :3]
    centres = frames[:, :3, 3] + axes @ load.lever
    acceleration = np.diff(centres, 2, axis=0, prepend=centres[:1]) / dt**2
    force = load.mass * ((acceleration - GRAVITY)[:, None] @ axes[:-1])[steps, 0]
    # The turn from each step to the next is small, so its skew part is the rotation vector.
    turns = axes[:-1].transpose(0, 2, 1) @ axes[1:]
    spin = (turns - turns.transpose(0, 2, 1))[:, [2, 0, 1], [1, 2, 0]] / (2 * dt)
    spin_rate, spin = np.diff(spin, axis=0, prepend=0)[steps] / dt, spin[steps]
    turning = spin_rate @ load.inertia + np.cross(spin, spin @ load.inertia)
    return needed_force(gripper, width, force, np.cross(load.lever, force) + turning)


def too_heavy(limits: tuple[LimitResult, ...]) -> list[str]:
    """A note, if an object is more than the arm or its gripper can carry."""
    broken = {limit.name: limit for limit in limits if not limit.met}
    if limit := broken.get(PAYLOAD):
        return [
            f"{quoted(limit.axis)} is too heavy: it weighs {limit.value:g} kg, and the robot's "
            f"`payload` is {limit.limit:g} kg."
        ]
    if (limit := broken.get(GRIP)) and len(broken) == 1:  # a wild plan says nothing of the grasp
        return [
            f"{quoted(limit.axis)} is too heavy for the grip: the grasp cannot hold it at "
            f"{limit.time:.2f} s, where it would slip or turn between the fingers. That takes "
            f"{limit.value:.0f} N, and the gripper's `force` is {limit.limit:g} N. Grasp it nearer "
            "to its centre of mass, move more slowly, or raise `force` if the hand allows it."
        ]
    if (limit := broken.get(SUCTION)) and len(broken) == 1:
        return [
            f"{quoted(limit.axis)} is too heavy for the suction cup: it would pull, slide or peel "
            f"off at {limit.time:.2f} s. To hold it takes {limit.value:.0f} N, and the cup's "
            f"`force` is {limit.limit:g} N. Keep the cup above its centre of mass, move more "
            "slowly, or use a larger cup."
        ]
    return []
