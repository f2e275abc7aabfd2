"""How a run is supervised, and when it stops, searches and gives up.

A violation's size is in multiples of what would be accepted, so 1 is just on the limit.
`benchmarks.robustness` and `benchmarks.retargets` measure the effect of these values.
"""

from dataclasses import dataclass

import numpy as np

from slscli.arrays import Array
from slscli.model.limits import Limits


@dataclass(frozen=True)
class Mode:
    replans: bool = False  # each tick improves the plan by one iteration
    pauses: bool = False  # the task's clock may stand while the arm waits for a job
    # An arm and its gripper follow the run. Then the safety monitor looks ahead even without
    # replanning, and a grip that is refused is a fault at once.
    deployed: bool = False


@dataclass(frozen=True)
class MonitorOptions:
    look_ahead_time: float = 0.3  # s for which a safe plan is clear, or longer if a stop takes that
    restart_time: float = 0.25  # s after a stop in which a term could not be met either
    max_stop_delay: float = 1.0  # s for which a stop for a search is put off, to meet a term first
    same_motion: float = 3e-4  # rad and rad/s within which a plan needs no new check
    push: float = 0.02  # rad and rad/s off a stop trajectory, beyond which it is planned again
    off_plan: float = 0.05  # rad and rad/s off the plan, beyond which an arm may meet itself
    slight_violation: float = 3.0  # a size that the next iterations usually remove
    constraint_leeway: float = 0.01  # share of a constraint's scale that they remove too


@dataclass(frozen=True)
class RecoveryOptions:
    warm_iterations: int = 6  # real-time iterations, before a local solve begins afresh
    warm_violation: float = 5.0  # the size up to which those are worth going on with
    idle_rounds: int = 3  # without progress, after which a local solve is given up
    progress: float = 0.8  # the share of the violation that a round must get below
    # The arm stops for a search in the end, since its old plan may lead the wrong way.
    detour_time: float = 1.6  # s before a missed term, which a way round an obstacle needs
    # The least and the most before that stop. A candidate that still collides after the least is
    # seldom freed by more iterations.
    moving_ticks: tuple[int, int] = 14, 40
    urgent_depth: float = 0.03  # m of collision that stops the arm at once, if time is that short
    too_late: float = 0.6  # s before a missed term, from when a stop cannot help any more
    wild_factor: float = 2.0  # times the usual acceleration, at which an arm overshoots far
    guesses: int = 6  # from the sampling planner
    guess_penalty_scale: float = 0.1  # soft constraints on a clear path take the fewest iterations
    sampling_slices: int = 1500  # of the sampling planner's work, in all
    slices_per_tick: int = 3


@dataclass(frozen=True)
class HorizonOptions:
    steps: int = 150  # that a run iterates on at least. A tick's work is in proportion.
    least_time: float = 2.0  # s of the same, since a way round an obstacle needs about that long
    stride: int = 40  # steps by which the window moves on at once, on average
    least_share: float = 0.4  # of `steps` that may be left before a job has to begin again
    most_stretch: float = 2.0  # times `steps`, up to which a window is stretched for a new target
    # The work in one tick on the cost-to-go, after a new target that lies beyond the window.
    refreshed_costs: int = 8
    refreshed_steps: int = 1000


@dataclass(frozen=True)
class TrafficOptions:
    """While objects move near the arm. `benchmarks.moving` measures their effect."""

    watch_time: float = 2.0  # s ahead that a standing arm looks
    sidestep_time: float = 1.0  # s for which a stop for a search must stay clear, to give way in
    clear_time: float = 4.0  # s for which a place to wait must stay clear, if the window is so long
    look_ahead_time: float = 0.6  # s for which a safe plan is clear, since a stop makes it late
    struck_time: float = 0.04  # s before something comes too close, when it is too late to give way
    patience: float = 20.0  # s for which a pause waits for the objects to allow a plan
    # A plan that squeezes past an obstacle beyond these is followed badly. It is better to wait.
    tolerance_share: float = 0.4
    strained_acceleration: float = 6.0  # rad/s²
    retry_ticks: int = 10  # between searches for a sidestep, each of which takes about a tick
    sidesteps: tuple[float, ...] = (0.1, 0.2, 0.35)  # m that the tip moves
    effort: float = 0.5  # the share of the limits that a sidestep uses
    joint_speed: float = 1.2  # rad/s at most
    joint_acceleration: float = 4.0  # rad/s² at most
    damping: float = 1e-3  # m², in the inverse of the tip's Jacobian
    early: float = 0.15  # m further on than planned, from which an object may call for a hurry
    least_skip: float = 0.5  # s that a hurry must save, since its stop costs about that much
    restart_time: float = 0.5  # s that it keeps for the search, and for a longer way than planned

    def brisk(self, limits: Limits) -> tuple[Array, Array]:
        """The joints' speeds and accelerations in a sidestep or a hurry."""
        speed = np.minimum(self.effort * limits.velocity, self.joint_speed)
        return speed, np.minimum(self.effort * limits.acceleration, self.joint_acceleration)


TRAFFIC = TrafficOptions()
MONITOR, RECOVERY, HORIZON = MonitorOptions(), RecoveryOptions(), HorizonOptions()
