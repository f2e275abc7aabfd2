"""State components: the quantities that a task can name, each a value and its Jacobian."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from slscli.arrays import Array, Ints
from slscli.model.kinematics import Frame, frame_jacobians, twist_jacobians
from slscli.model.rigid_body import RigidBody
from slscli.model.robot import Robot
from slscli.model.rotations import skew
from slscli.model.trajectory import Trajectory


class Component(ABC):
    """A function of one row [x_t, u_t]."""

    axes: Sequence[str]  # a name for each axis
    units: Sequence[str]  # SI, one for each axis; "" where there is none
    linear = False
    reads_velocity = False  # of the joints, which is the control under `joint_velocity`
    reads_control = False
    of_scene = False  # whether it depends on where an object or a fixed frame is
    recalled: tuple[int, ...] = ()  # earlier steps whose joint positions it reads too

    @property
    def size(self) -> int:
        """How many numbers a value has."""
        return len(self.axes)

    @abstractmethod
    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        """(N, size)"""

    @abstractmethod
    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        """(N, size, n+m), and then the columns of q at each step that is `recalled`."""

    def pinned(self, step: int, rows_of: Callable[[int], Ints]) -> "Component":
        """For a stand-in trajectory, whose rows are all at `step`. `rows_of` gives those that
        stand for a recalled step: one for all, or one for each.
        """
        return self

    def along(self, trajectory: Trajectory) -> Array:
        """The value at every step that has one."""
        return self.value(trajectory, np.arange(len(trajectory.z) - self.reads_control))


def at_every_step(jacobian: Array, steps: Ints) -> Array:
    """One Jacobian for all steps. It takes no memory, and the solver keeps it only once."""
    return np.ndarray((len(steps), *jacobian.shape), float, jacobian, 0, (0, *jacobian.strides))


class Part(Component):
    """Consecutive entries of [x, u]."""

    linear = True

    def __init__(
        self, first: int, axes: Sequence[str], units: Sequence[str], reads_control: bool = False
    ) -> None:
        self.columns = slice(first, first + len(axes))
        self.axes, self.units, self.reads_control = axes, units, reads_control

    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        return trajectory.z[steps, self.columns]

    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        return at_every_step(np.eye(self.size, trajectory.z.shape[1], self.columns.start), steps)


class FrameComponent(Component):
    """Something about a frame of the robot, in world axes."""

    axes = ("x", "y", "z")

    def __init__(self, robot: Robot, frame: Frame) -> None:
        self.frame, self.tree, self.dof = frame, robot.tree, len(robot.joints)
        self.chain = robot.tree.chain(frame.joint)

    def pose(self, trajectory: Trajectory, steps: Ints) -> Array:
        """(N, 4, 4)"""
        return trajectory.frame_poses(self.tree, self.frame, steps)

    def motion(self, trajectory: Trajectory, steps: Ints) -> Array:
        """The frame's Jacobian, linear rows first, in the columns of q: (N, 6, n+m)."""
        return self._motion(trajectory, steps, trajectory.z.shape[1])

    def _motion(self, trajectory: Trajectory, steps: Ints, width: int) -> Array:
        out = np.zeros((len(steps), 6, width))
        poses = trajectory.poses(self.tree, steps)
        frame_jacobians(self.tree, self.chain, self.frame.placement, poses, steps, out)
        return out


class Position(FrameComponent):
    units = ("m",) * 3

    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        return self.pose(trajectory, steps)[:, :3, 3]

    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        return self.motion(trajectory, steps)[:, :3]


class Orientation(FrameComponent):
    """The nine entries of the rotation matrix, row by row. Its errors have three axes."""

    units = ("rad",) * 3

    @property
    def size(self) -> int:
        return 9

    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        return self.pose(trajectory, steps)[:, :3, :3].reshape(-1, 9)

    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        columns = self.pose(trajectory, steps)[:, :3, :3].transpose(0, 2, 1)
        by_turn = -skew(columns).transpose(0, 2, 1, 3).reshape(-1, 9, 3)
        return by_turn @ self.motion(trajectory, steps)[:, 3:]


class Axis(FrameComponent):
    """Where the frame's z axis points. Turn the frame to follow another of its axes."""

    units = ("",) * 3

    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        return self.pose(trajectory, steps)[:, :3, 2]

    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        return -skew(self.value(trajectory, steps)) @ self.motion(trajectory, steps)[:, 3:]


class Velocity(FrameComponent):
    units = ("m/s",) * 3
    reads_velocity = True
    rows = slice(0, 3)

    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        motion = self._motion(trajectory, steps, self.dof)[:, self.rows]
        return (motion @ trajectory.z[steps, self.dof : 2 * self.dof, None])[..., 0]

    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        velocities = slice(self.dof, 2 * self.dof)
        motion = self.motion(trajectory, steps)
        out = np.zeros_like(motion)
        out[..., velocities] = motion[..., : self.dof]
        poses, dq = trajectory.poses(self.tree, steps), trajectory.z[steps, velocities]
        twist_jacobians(self.tree, self.chain, self.frame.placement, poses, steps, dq, out)
        return out[:, self.rows]


class AngularVelocity(Velocity):
    units = ("rad/s",) * 3
    rows = slice(3, 6)


class JointLimitViolation(Component):
    """The paper's f_lim: the square of each joint's distance beyond its range."""

    def __init__(self, robot: Robot, frame: Frame) -> None:
        self.axes, self.units, self.limits = robot.joints, ("",) * len(robot.joints), robot.limits

    def _beyond(self, trajectory: Trajectory, steps: Ints) -> Array:
        q = trajectory.z[steps, : self.size]
        return q - np.minimum(np.maximum(q, self.limits.lower), self.limits.upper)

    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        return self._beyond(trajectory, steps) ** 2

    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        slopes, rows = 2 * self._beyond(trajectory, steps), np.eye(self.size, trajectory.z.shape[1])
        return slopes[:, :, None] * rows if slopes.any() else at_every_step(0 * rows, steps)


class Torque(Component):
    """The joint torques that go with a row [q, dq, ddq]."""

    reads_control = True

    def __init__(self, robot: Robot, body: RigidBody) -> None:
        self.axes, self.units, self.body = robot.joints, robot.effort_units, body

    def body_at(self, step: int) -> RigidBody:
        return self.body

    def value(self, trajectory: Trajectory, steps: Ints) -> Array:
        return self.body.torques(trajectory.z[steps])

    def jacobian(self, trajectory: Trajectory, steps: Ints) -> Array:
        return self.body.torque_jacobians(trajectory.z[steps])


# What a task's `state` section can ask for. Each is built from the robot and a frame.
KINDS: dict[str, type[FrameComponent] | type[JointLimitViolation]] = {
    "position": Position,
    "velocity": Velocity,
    "orientation": Orientation,
    "angular_velocity": AngularVelocity,
    "axis": Axis,
    "joint_limit_violation": JointLimitViolation,
}
