"""What moves on the page: each run's links, objects and tip, with their poses over time."""

from dataclasses import dataclass

import numpy as np

from slscli.arrays import Array
from slscli.model.robot import Robot
from slscli.sim.record import Record


def in_space(values: Array) -> Array:
    """A point mass's coordinates (..., dim) as points (..., 3)."""
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 3)])[..., :3]


@dataclass(frozen=True, eq=False)
class Actors:
    """Poses (N, 4, 4) in the world."""

    tip: Array
    links: dict[str, Array]
    objects: dict[str, Array]

    @classmethod
    def of(cls, record: Record) -> "Actors":
        problem, robot, x = record.problem, record.problem.real_robot, record.motion.x
        if robot:
            tip = robot.tip_pose(x)
        else:
            tip = np.tile(np.eye(4), (len(x), 1, 1))
            tip[:, :3, 3] = in_space(x[:, : problem.dynamics.controls])
        poses = problem.scene.poses(tip) if record.objects is None else record.objects
        objects = {thing.name: poses[:, i] for i, thing in enumerate(problem.scene.objects)}
        if robot is None:
            return cls(tip, {}, objects)
        widths = _widths(record, robot, tip, poses) if record.widths is None else record.widths
        joints = np.empty((len(x), len(robot.tree.parent), 4, 4))
        for width in np.unique(widths):
            joints[widths == width] = robot.tree_at_width(width).poses(x[widths == width])
        return cls(
            tip, {name: robot.frames[name].in_world(joints) for name in robot.urdf.links}, objects
        )


def _widths(record: Record, robot: Robot, tip: Array, poses: Array) -> Array:
    """The fingers close on an object, and open again, within the gripper's time."""
    if robot.gripper is None:
        return np.zeros(len(tip))
    scene, times, dt = record.problem.scene, record.times, record.problem.arm.dt
    widths = np.full(len(tip), robot.gripper.width)
    for grip in scene.grips:
        if grip.close < len(tip):
            closed = scene.grip_width(grip, tip[grip.close], poses[grip.close, grip.object])
            moving = (0.6 if scene.objects[grip.object].solid else 0.1) * robot.gripper.time
            ends = grip.close * dt - moving * (grip.close == 0), (grip.open or np.inf) * dt
            closing, opening = (np.clip((times - end) / moving, 0, 1) for end in ends)
            widths -= (closing - opening) * max(robot.gripper.width - closed, 0)
    return widths
