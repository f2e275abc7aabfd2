"""How far an arm under joint impedance control strays from the motion that it is sent.

The feed-forward torque cancels the rigid-body dynamics, so the error e obeys
M(q) ë = delivered torque − needed torque. The delivered torque is what the torque path makes of
the spring, the damper and the feed-forward. That is simulated here, cycle by cycle.
"""

import numpy as np

from slscli.arrays import Array
from slscli.jit import kernel
from slscli.model.gripper.grasp_force import GRAVITY
from slscli.model.robot import Robot
from slscli.model.torque_path import CYCLE, TorquePath, next_torque
from slscli.motion.feedforward import torque_ramps
from slscli.motion.setpoints import TAKE_UP

SETPOINT_CYCLES = 2  # for which a set-point is taken to be held: the servo may miss every other
_NATURAL_FREQUENCY, _DAMPING_RATIO = 25.0, 0.7  # rad/s and 1, where a profile gives no gains


def impedance_gains(robot: Robot, q: Array) -> tuple[Array, Array]:
    """The joints' stiffness and damping: the profile's, or else from their inertia at `q`."""
    if robot.impedance:
        return robot.impedance
    inertias = np.diag(robot.body.mass(q)) + robot.armatures
    return _NATURAL_FREQUENCY**2 * inertias, 2 * _DAMPING_RATIO * _NATURAL_FREQUENCY * inertias


def joint_stiffness(robot: Robot, q: Array) -> Array:
    """Of the position servos, or else of the impedance control."""
    return robot.servo.stiffness if robot.servo else impedance_gains(robot, q)[0]


def tip_compliance(robot: Robot, q: Array) -> Array:
    """The metres (3, 3) that the tip gives way for each newton on it."""
    jacobian = robot.tip_state(q)[1][:3]
    return jacobian / joint_stiffness(robot, q) @ jacobian.T


def unloading_speed(robot: Robot, q: Array, mass: float) -> float:
    """The rad/s at which some joint may move as the hand lets go of a mass in the air.

    The arm cannot give up the weight at the very moment that the fingers do, so it bends.
    """
    torques = mass * GRAVITY @ robot.tip_state(q)[1][:3]
    return float(np.abs(torques / joint_stiffness(robot, q)).max() / TAKE_UP)


def tracking_errors(
    needed: Array,
    masses: Array,
    dq: Array,
    dt: float,
    gains: tuple[Array, Array],
    path: TorquePath,
) -> Array:
    """The errors in position and velocity, (T, K, 2, dof), as each of a tick's K cycles begins.

    The T ticks need the torques `needed` (T, dof) beyond gravity, and have the mass matrices
    `masses` (T, dof, dof). `dq` (T+1, dof) are the velocities between them. The arm starts at rest.
    """
    feedforward, dof = torque_ramps(needed, dt, path), needed.shape[1]
    early = len(feedforward) - len(needed)  # ticks before the start, in which a ramp begins
    needed, dq = (np.vstack([np.zeros((early, dof)), rows]) for rows in (needed, dq))
    inverses = np.linalg.inv(masses)[np.maximum(np.arange(len(needed)) - early, 0)]
    errors = np.empty((*feedforward.shape[:2], 2, dof))
    state = np.zeros((3, dof))
    _simulate(needed, feedforward, inverses, dq, dt, *gains, *path, state, errors)
    return errors[early:]


@kernel
def _simulate(
    needed: Array,
    feedforward: Array,
    inverse_masses: Array,
    dq: Array,
    dt: float,
    stiffness: Array,
    damping: Array,
    clamp: Array,
    gain: float,
    state: Array,
    errors: Array,
) -> None:
    """Fill `errors`, from a `state` whose rows are the error, its rate and the last command."""
    ticks, cycles, dof = feedforward.shape
    error, error_rate, torque, period = state[0], state[1], state[2], dt / cycles
    for t in range(ticks):
        for k in range(cycles):
            # A held set-point is first ahead of the motion, and then behind it.
            age = k % SETPOINT_CYCLES
            ahead = ((SETPOINT_CYCLES - 1) / 2 - age) * CYCLE
            for j in range(dof):
                errors[t, k, 0, j], errors[t, k, 1, j] = error[j], error_rate[j]
                acceleration = (dq[t + 1, j] - dq[t, j]) / dt
                velocity = dq[t, j] + acceleration * k * period
                spring = stiffness[j] * (ahead * velocity - error[j])
                damper = damping[j] * (ahead * acceleration - error_rate[j])
                wanted = spring + damper + feedforward[t, k - age, j]
                torque[j] = next_torque(torque[j], wanted, clamp[j], gain)
            for j in range(dof):
                change = 0.0
                for i in range(dof):
                    change += period * inverse_masses[t, j, i] * (torque[i] - needed[t, i])
                error[j] += period * (error_rate[j] + change / 2)
                error_rate[j] += change
