"""A gripper in MuJoCo, which grips by contact."""

from typing import Any

import numpy as np

from slscli.deploy.driver import FINGER_SPEED, GRIP_ERROR, Grasp
from slscli.model.robot import Robot

_STIFFNESS = 2000.0  # N for each metre of width
_SETTLING = 0.1  # s


class PhysicsHand:
    def __init__(self, robot: Robot, world: Any, data: Any, holding: float | None = None) -> None:
        """It starts open, or already squeezing something that is `holding` wide."""
        assert robot.gripper
        self._gripper, self._world, self._data = robot.gripper, world, data
        fingers = robot.gripper.joints
        self._fingers = np.array([world.joint(f"j{j}").qposadr[0] for j in fingers], dtype=int)
        self._closed, opened = robot.gripper.stances[[0, -1]]
        self._travel = opened - self._closed
        self._shares = np.mean((robot.gripper.stances - self._closed) / self._travel, axis=1)
        self._slopes = np.gradient(robot.gripper.widths, self._shares)
        data.qpos[self._fingers] = robot.gripper.stance(holding or robot.gripper.width)
        self._aim = self._goal = holding - 2 * GRIP_ERROR if holding else robot.gripper.width
        self._done_at, self._speed = 0.0, FINGER_SPEED
        if robot.has_hinged_jaw:  # which has its profile's pace
            self._speed = min(FINGER_SPEED, robot.gripper.width / robot.gripper.time)
        self.grasp: Grasp | None = None  # what it was last told to close on
        self.used = self._has_gripped = False

    @property
    def width(self) -> float:
        """Between the fingers, as measured."""
        return float(np.interp(self._share(), self._shares, self._gripper.widths))

    def _share(self) -> float:
        """How far the joints are from closed, 0, to open, 1."""
        return float(np.mean((self._data.qpos[self._fingers] - self._closed) / self._travel))

    @property
    def busy(self) -> bool:
        return bool(self._data.time < self._done_at)

    def grip(self, grasp: Grasp | None, opening: float = np.inf) -> None:
        self.grasp, self.used, self._has_gripped = grasp, True, False
        width = grasp.width if grasp else min(opening, self._gripper.width)
        self.move(width, squeeze=grasp is not None and grasp.load is not None)

    def is_moving(self) -> bool:
        if not self.busy and (grasp := self.grasp) and grasp.load is not None:
            if not grasp.fits(self.width):
                raise grasp.loss() if self._has_gripped else grasp.failure(self.width)
            self._has_gripped = True
        return self.busy

    def move(self, width: float, squeeze: bool = False) -> None:
        """Begin to go to a width. A squeeze aims 2 · GRIP_ERROR further in, with the full force."""
        self._goal = width - 2 * GRIP_ERROR * squeeze
        self._done_at = self._data.time + abs(self._goal - self._aim) / self._speed + _SETTLING

    def drive(self, seconds: float) -> None:
        """Set the fingers' forces for the next few milliseconds."""
        reach = self._speed * seconds
        self._aim += min(max(self._goal - self._aim, -reach), reach)
        most = self._gripper.force / 2  # of each jaw
        push = min(max(_STIFFNESS * (self._aim - self.width), -most), most)
        slope = np.interp(self._share(), self._shares, self._slopes)
        levers = slope / (len(self._travel) * self._travel)
        self._data.qfrc_applied[self._fingers] = push * levers
        # A real drive locks itself. Closed on nothing, a finger that slides over a surface would
        # otherwise be dragged open.
        is_shut = self._goal == 0 and not self.busy
        self._world.dof_frictionloss[self._fingers] = is_shut * 2 * most * np.abs(levers)
