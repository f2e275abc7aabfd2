"""The torques that a motion needs beyond the arm's own weight, which the robot bears itself."""

from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.deploy.servo import PERIOD
from slscli.model.rigid_body import RigidBody
from slscli.model.robot import Robot

_EARLY = 0.08  # s before the start at which a ramp may begin
_RATE_SHARE = 0.8  # of the torque's rate that a ramp uses; the rest is for the feedback


class Torques(NamedTuple):
    """Each is (N, dof)."""

    moving: Array  # to move the arm, its motors and its load
    weight: Array  # to hold up the load
    total: Array  # in the joints, with all of gravity


def torques(robot: Robot, body: RigidBody, q: Array, dq: Array, ddq: Array) -> Torques:
    """For rows of motion. `body` is the robot's, with its load if it has one."""
    still = np.hstack([q, np.zeros((len(q), 2 * q.shape[1]))])
    total, gravity = np.split(body.torques(np.vstack([np.hstack([q, dq, ddq]), still])), 2)
    weight = 0 * gravity if body is robot.body else gravity - robot.body.torques(still)
    return Torques(total - gravity + robot.armatures * ddq, weight, total)


def easing(moving: Array, dt: float, rate: Array) -> tuple[Array, Array]:
    """What turns a plan's steps of torque (T, dof) into ramps that are centred on them.

    A robot's torque changes at a limited rate, so after a step it would lag, and then overshoot.
    Returns rows (ticks, K, dof) to add within each tick: for some before the start, and for the T.
    """
    dof, parts, early = moving.shape[1], max(round(dt / PERIOD), 1), int(np.ceil(_EARLY / dt))
    steps = np.vstack([np.zeros((early, dof)), moving]).repeat(parts, axis=0)
    # One copy lags and the other leads. Their mean changes half as fast as either.
    most, ramps = 2 * _RATE_SHARE * rate * dt / parts, np.array([steps, steps[::-1]])
    if (np.abs(np.diff(steps, axis=0)) > most).any():
        for i in range(1, len(steps)):
            ramps[:, i] = np.clip(ramps[:, i], ramps[:, i - 1] - most, ramps[:, i - 1] + most)
    added = ((ramps[0] + ramps[1, ::-1]) / 2 - steps).reshape(-1, parts, dof)
    return added[:early][added[:early].any(axis=(1, 2))], added[early:]
