"""The safety monitor: whether a plan is safe to follow, and whether it meets the task."""

from typing import NamedTuple

import numpy as np

from slscli.control.active_plan import ActivePlan
from slscli.control.limit_filter import LimitFilter
from slscli.control.supervisor.braking import BrakingPlan, clearest_stop
from slscli.control.supervisor.giving_way import can_wait, is_strained
from slscli.control.supervisor.options import MONITOR, TRAFFIC
from slscli.control.supervisor.violations import (
    Violation,
    task_constraint_violation,
    term_violations,
    worst_violations,
)
from slscli.model.trajectory import Trajectory
from slscli.motion.stops import speed_at, stopping_steps
from slscli.problem.analysis.near_contact import clearance_violation, has_long_steps, sunk_release
from slscli.problem.analysis.traffic import has_moving_obstacle, has_traffic
from slscli.problem.problem import ArmProblem
from slscli.solver.isls import Solver
from slscli.solver.objective import Iterate


class Verdict(NamedTuple):
    """On the better of the active plan and a tick's candidate."""

    safe: bool = True
    good: bool | None = None  # safe and meeting the task; None if this tick could not tell
    reason: str = ""  # why it is not safe, or not good
    adopt: bool = False  # whether the candidate is the better plan
    verified: Trajectory | None = None  # a motion like the candidate's that meets the task
    spoiled: bool = False  # whether the candidate's step only spoiled a verified plan


class Monitor:
    """Looks ahead for one tick. It changes nothing."""

    def __init__(
        self,
        plan: ActivePlan,
        limit_filter: LimitFilter,
        is_stopping: bool,
        is_patient: bool = False,
    ) -> None:
        """A patient run would rather wait for a moving obstacle than squeeze past it."""
        assert isinstance(plan.problem, ArmProblem)
        self._plan, self._problem, self._t = plan, plan.problem, plan.t
        self._limit_filter, self._is_stopping = limit_filter, is_stopping
        self.has_traffic = has_traffic(self._problem, self._t)
        self.is_choosy = is_patient and has_moving_obstacle(self._problem, self._t)
        self._verified = None if is_stopping else self._trusted()
        self._active: Iterate | None = None

    def judge(self, candidate: Solver | None, searching: bool, degraded: bool) -> Verdict:
        """With `degraded`, no plan is expected to meet the task, so one that misses will do."""
        verdict = self.judge_candidate(candidate, searching, degraded) if candidate else Verdict()
        if verdict.adopt or self._is_on_plan():
            return verdict
        until = self._committed_until(self.active.trajectory)
        near = worst_violations(self.active, self._plan.multipliers, until)[0]
        danger = self._danger(self.active, near)
        if candidate and (near.size or danger):
            its_own = worst_violations(candidate.current, candidate.multipliers, until)[0]
            is_better = its_own.size < near.size or danger
            if is_better and not self._danger(candidate.current, its_own):
                return verdict._replace(adopt=True)
        return Verdict(safe=False, good=False, reason=danger) if danger else verdict

    def judge_candidate(self, candidate: Solver, searching: bool, degraded: bool) -> Verdict:
        """Whether the candidate can be adopted with no further search."""
        iterate, verified = candidate.current, self._verified
        violation = task_constraint_violation(iterate)  # which a plan keeps with no room to spare
        if verified and self._alike(iterate.trajectory, verified) and not violation.size:
            return Verdict(good=True, adopt=True, verified=verified)
        until = self._committed_until(iterate.trajectory)
        if (missed := term_violations(iterate, until)[1]).size and not (degraded or verified):
            return Verdict(good=False, reason=missed.why)  # with no need to look at the constraints
        near, far = worst_violations(iterate, None, until)
        worst = max(near, far, violation)
        assert candidate.law
        began_well = verified and not searching and self._alike(candidate.law.nominal, verified)
        if worst.size and began_well:
            return Verdict(spoiled=True)
        if far.size and not degraded:
            return Verdict(good=False, reason=far.why)
        if searching and (violation.step >= until or self._keeps_better(violation)):
            return Verdict(good=False, reason=violation.why)
        if searching and (
            close := clearance_violation(iterate.problem, iterate.trajectory, self._t)
        ):
            return Verdict(good=False, reason=close.why)
        if self._danger(iterate, near):
            return Verdict(good=False if far.size else None, reason=far.why if far.size else "")
        # It is too soon to correct this, but the old plan may do better.
        if near.size > MONITOR.slight_violation:
            its_own = worst_violations(self.active, self._plan.multipliers, until)[0]
            if its_own.size < 0.5 * near.size and not self._danger(self.active, its_own):
                return Verdict(good=False, reason=near.why)
        if self.is_choosy and not degraded and is_strained(iterate, until):
            return Verdict(good=False, reason="a moving obstacle leaves little room", adopt=True)
        if not worst.size:
            return Verdict(good=True, adopt=True, verified=iterate.trajectory)
        return Verdict(good=not degraded, reason=worst.why if degraded else "", adopt=True)

    @property
    def active(self) -> Iterate:
        self._active = self._active or self._plan.predict()
        return self._active

    def stop(self) -> BrakingPlan:
        return clearest_stop(self._problem, self._limit_filter, self.active.trajectory, self._t)

    def stop_for_search(self, waited: int) -> BrakingPlan | None:
        """None if stopping now is not clear, or would miss a term that the plan is about to meet.

        The search has `waited` for so many ticks already.
        """
        problem, multipliers, stop = self._problem, self._plan.multipliers, self.stop()
        if self.has_traffic and not can_wait(problem, stop, self._t):
            return None
        if stop.violation or waited * problem.dt > MONITOR.max_stop_delay:
            return None if stop.violation else stop
        until = stop.end + round(MONITOR.restart_time / problem.dt)
        stopped = Iterate(problem.with_attachments(stop.motion), stop.motion, self._t)
        misses = worst_violations(stopped, multipliers, until)[0].size
        if not (misses or 0 < task_constraint_violation(stopped).step < until):
            return stop
        committed = self._committed_until(self.active.trajectory)
        return stop if worst_violations(self.active, multipliers, committed)[0].size else None

    def _keeps_better(self, violation: Violation) -> bool:
        """Whether the active plan violates the task's constraints less than a candidate does."""
        return bool(violation.size) and task_constraint_violation(self.active).size < violation.size

    def _trusted(self) -> Trajectory | None:
        """The verified motion, if it is also clear between its steps. The solve's own plan is."""
        verified = self._plan.verified
        if verified is None or verified is self._plan.plan:
            return verified
        until = self._committed_until(verified)
        return None if has_long_steps(self._problem, verified, self._t, until) else verified

    def _is_on_plan(self) -> bool:
        if self._verified is None:
            return False
        error = np.abs(self._plan.state() - self._verified.x[self._t]).max()
        return bool(error < MONITOR.same_motion)

    def _alike(self, a: Trajectory, b: Trajectory) -> bool:
        ahead = np.s_[self._t :, : self._problem.dynamics.size]
        return bool(np.abs(a.z[ahead] - b.z[ahead]).max() < MONITOR.same_motion)

    def _committed_until(self, future: Trajectory) -> int:
        """The step up to which the arm is committed to a plan: it could hardly stop sooner."""
        problem, t = self._problem, self._t
        stopping = stopping_steps(speed_at(problem.dynamics, future, t), problem.limits, problem.dt)
        ahead = TRAFFIC.look_ahead_time if self.has_traffic else MONITOR.look_ahead_time
        return t + max(stopping, int(np.ceil(ahead / problem.dt))) + 1

    def _danger(self, iterate: Iterate, near: Violation) -> str:
        """Why a plan is not safe, or "".

        The limit filter bends a plan that violates a limit, so that plan needs a clear stop too.
        """
        future, t = iterate.trajectory, self._t
        ahead = iterate.problem, future, t, self._committed_until(future)
        close = clearance_violation(*ahead)
        if not close and near.size:
            stop = clearest_stop(self._problem, self._limit_filter, future, t, delay=1)
            close = stop.violation or sunk_release(*ahead)
        return close.why if close else ""
