"""Joint motion between the ticks of a plan, and on the way to rest."""

from typing import Any, NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.model.dynamics import Integrator
from slscli.model.limits import Limits
from slscli.model.trajectory import Trajectory

TAKE_UP = 0.2  # s in which the arm takes an object's weight, or gives it up
SHORTEST_STOP = 0.2  # s
STOP_DURATIONS = SHORTEST_STOP * 1.25 ** np.arange(13)  # s: of the smooth stops that are tried
_LOOK_AHEAD = float(STOP_DURATIONS[-1] / 2)  # s of a trajectory that a stop can use
_MERGE_TIME = 0.2  # s in which a difference in velocity from a trajectory fades
_ROWS = 25  # of a smooth stop


def between(
    q: Array, dq: Array, next_q: Array, next_dq: Array, length: Any, s: Any
) -> tuple[Array, Array]:
    """Position and velocity after a share `s` of a step of constant acceleration."""
    change = next_dq - dq
    return q + s * (next_q - q) + change * length * s * (s - 1) / 2, dq + s * change


def clock_rate(s: Any) -> Any:
    """The rate of a clock that comes smoothly to a stand, after a share `s` of that stop."""
    return 1 - s * s * (3 - 2 * s)


def slowing(duration: Any) -> tuple[Array, Array, Array]:
    """That clock through a whole stop: its reading, its rate and that rate's change."""
    s = np.linspace(0, 1, _ROWS)[:, None]
    return duration * (s - s**3 + s**4 / 2), clock_rate(s), 6 * (s**2 - s) / duration


def command_lead(dynamics: Integrator) -> float:
    """The seconds by which each command begins before its step.

    No arm changes its velocity at once. Under `joint_velocity` it does so over a tick that is
    centred on the step.
    """
    return dynamics.dt / 2 if dynamics.order == 1 else 0.0


class JointTrajectory(NamedTuple):
    """Joint positions and velocities (N, dof), `dt` apart. After the last, it goes straight on."""

    q: Array
    dq: Array
    dt: float

    @classmethod
    def of(cls, dynamics: Integrator, motion: Trajectory) -> "JointTrajectory":
        """What an arm is sent for a motion, from one command to the next."""
        q, dq = np.hsplit(motion.x, [dynamics.size])
        dq = np.vstack([0 * q[0], motion.u]) if dynamics.order == 1 else dq
        return cls(q - command_lead(dynamics) * dq, dq, dynamics.dt)

    def midpoints(self) -> tuple[Array, Array, Array]:
        """Position, velocity and acceleration (N-1, dof), halfway through each step."""
        q, dq = ((rows[:-1] + rows[1:]) / 2 for rows in (self.q, self.dq))
        return q, dq, np.diff(self.dq, axis=0) / self.dt

    def part(self, first: int, end: int) -> "JointTrajectory":
        end = min(end, first + int(_LOOK_AHEAD / self.dt) + 2)
        return JointTrajectory(self.q[first:end], self.dq[first:end], self.dt)

    def leaving(self, q: Array, dq: Array) -> "JointTrajectory":
        """A similar trajectory from another state. Its velocity soon becomes this one's."""
        fade = np.exp(-self.dt / _MERGE_TIME * np.arange(len(self.q)))[:, None]
        faster = dq - self.dq[0]
        shift = q - self.q[0] + _MERGE_TIME * (1 - fade) * faster
        return JointTrajectory(self.q + shift, self.dq + fade * faster, self.dt)

    def at(self, times: Array) -> tuple[Array, Array, Array]:
        """Position, velocity and acceleration, for times (…, 1)."""
        q = np.vstack([self.q, self.q[-1] + self.dt * self.dq[-1]])
        dq = np.vstack([self.dq, self.dq[-1]])
        i = np.minimum(times[..., 0] / self.dt, len(self.q) - 1).astype(np.int64)
        motion = between(q[i], dq[i], q[i + 1], dq[i + 1], self.dt, times / self.dt - i[..., None])
        return *motion, (dq[i + 1] - dq[i]) / self.dt


class StopTrajectory(NamedTuple):
    """A way to rest, as rows (N, dof) that are evenly spaced in time."""

    duration: float
    q: Array
    dq: Array
    torque: Array  # feed-forward, without gravity
    weight: Array  # the torques that hold up the object in the hand

    @classmethod
    def straight(cls, q: Array, dq: Array, limits: Limits) -> "StopTrajectory":
        duration = max(SHORTEST_STOP, 2 * float((np.abs(dq) / limits.acceleration).max()))
        clock, rate, _ = slowing(duration)
        return cls(duration, q + clock * dq, rate * dq, 0 * rate * dq, 0 * rate * dq)

    def at(self, elapsed: float) -> tuple[Array, Array, Array, Array]:
        steps = len(self.q) - 1
        s = min(elapsed / self.duration, 1.0) * steps
        s -= (i := min(int(s), steps - 1))
        ends = self.q[i], self.dq[i], self.q[i + 1], self.dq[i + 1]
        torque, weight = ((1 - s) * rows[i] + s * rows[i + 1] for rows in self[3:])
        return *between(*ends, self.duration / steps, s), torque, weight
