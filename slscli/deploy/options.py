"""The tuned constants of a deployment."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DeployOptions:
    # The move to the start of the task. It is slow enough for a person to react.
    approach_speed: float = 0.4  # rad/s
    approach_acceleration: float = 0.6  # rad/s²
    approach_share: float = 0.2  # of the arm's own limits, where those are lower
    approach_clearance: float = 0.001  # m: the start itself may be this near to the scene
    at_start: float = 0.001  # rad from the start within which the move needs no collision check
    clear_within: float = 0.5  # rad of motion in which an arm must leave what it was lying on
    max_approach_offset: float = 0.05  # rad that pushes may move a joint on the way to the start

    # The integral term, which takes out friction and unknown loads.
    integral_rate: float = 10.0  # 1/s at most: an error is gone within a short rest
    response_time: float = 0.04  # s that a joint takes to follow its set-point
    integral_phase: float = 0.8  # rad of phase that the loop's delays may cost, or it oscillates
    max_integral_gain: float = 0.25  # in one tick, for the same reason when ticks are long
    landing_time: float = 0.4  # s before the hand opens, in which its object may touch down
    # Under impedance control the rate is also at most a share of damping / inertia.
    damping_share: float = 0.35
    fast_damping_share: float = 0.15  # lower at speed, where an oscillation could pass a limit
    fast_speed: float = 0.8  # rad/s

    # Before the hand closes, the task waits for the arm.
    arrived: float = 0.001  # rad from its goal, beyond what a position servo can resolve
    settled_speed: float = 0.015  # rad/s, which is above the noise of a measured speed
    arrival_timeout: float = 1.0  # s that it may take for that, before the task goes on

    # An arm that takes positions.
    extra_lag: float = 0.15  # s that it may trail beyond its profile's lag, with no push assumed
    max_arrival_error: float = 0.02  # rad: a centimetre at the tip, from which a grasp would fail
    speed_window: float = 0.06  # s on each side over which its encoder's steps are averaged

    # The stop that goes with each command.
    on_plan: float = 5e-4  # rad within which the plan's own collision check covers a stop
    on_plan_horizon: float = 0.1  # s that turn an error in velocity into one in position
    like_plan: float = 2.0  # rad/s² within which the plan's torque ramps suit a command

    gripper_timeout: float = 4.0  # s: several times what a parallel gripper takes
    settling_time: float = 0.3  # s for the arm to stop swinging after its set-point has stopped
    first_rest: float = 0.1  # s in which a robot that rejects the motion says so
    time_margin: float = 1.2  # a tick iterates only if it has this multiple of the time it needs
    time_decay: float = 0.9  # for each tick, of the slowest recent computing time
