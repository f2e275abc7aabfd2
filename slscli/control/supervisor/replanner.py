"""The work of a tick: one iteration or one piece of a job, and what follows from its verdict."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from slscli.arrays import Array
from slscli.control.active_plan import ActivePlan
from slscli.control.horizon import Horizon, NextWindow
from slscli.control.limit_filter import LimitFilter
from slscli.control.policy import Policy
from slscli.control.solution import Solution
from slscli.control.supervisor.braking import BrakingPlan
from slscli.control.supervisor.giving_way import is_strained, sidestep, threat
from slscli.control.supervisor.hurry import Hurry
from slscli.control.supervisor.monitor import Monitor, Verdict
from slscli.control.supervisor.options import HORIZON, MONITOR, RECOVERY, TRAFFIC, Mode
from slscli.control.supervisor.recovery import Recovery
from slscli.control.supervisor.states import Situation
from slscli.control.supervisor.trial import PlantCheck, Trial
from slscli.control.supervisor.violations import term_violations
from slscli.errors import RunError
from slscli.problem.problem import ArmProblem, Problem
from slscli.solver.isls import Solver
from slscli.solver.objective import Iterate


class Replanner:
    """It holds the active plan, at most one job, and the stop trajectory if the arm is on one."""

    def __init__(self, solution: Solution, policy: Policy, mode: Mode) -> None:
        self._policy, self._mode = policy, mode
        # A window has gains of its own. So gains that were not the solve's need the whole horizon.
        self.horizon = Horizon(solution, policy, mode.replans or solution.law.optimum is None)
        self.plan = self.horizon.first_plan()
        self._next_window: NextWindow | None = None
        self._wanted_step = 0  # of the task, which the window is to hold
        self.job: Recovery | None = None
        self.stop: BrakingPlan | None = None
        self.has_given_up = not solution.met  # then only a change of the task starts a recovery
        self.reason = ""  # for the present situation
        self.infeasibility = ""  # why no plan comes near to the task, if a recovery ended so
        self.fault = ""  # why the run cannot go on, once that is so
        self._threatened_ticks = 0
        self.failed_iterations = 0
        self.errors: list[tuple[int, str]] = []  # that a tick's work raised, each with its step

        problem = solution.problem
        self._can_collide = policy.remembers and bool(
            isinstance(problem, ArmProblem) and problem.collision_model
        )
        self._job_mode = replace(mode, pauses=mode.pauses and self._can_collide)
        # A task that is strained as it was planned would never find a better time.
        is_calm = not is_strained(Iterate(problem, solution.plan, 0), 0) if mode.pauses else False
        self._is_patient = self._can_collide and is_calm
        # An arm with no scene is seldom planned with a collision constraint. It gets this one as
        # soon as it leaves the plan, and until then the monitor has nothing to look for.
        self._unused_clearance: ArmProblem | None = None
        if self._can_collide and isinstance(problem, ArmProblem) and problem.clearance is None:
            self._unused_clearance = problem.with_clearance(solution.plan)

    @property
    def situation(self) -> Situation:
        is_requested = bool(self.stop and self.job and self.job.stop_requested_at is not None)
        return Situation(
            safe=self.stop is None or is_requested,
            good=not self.has_given_up,
            searching=self.job is not None,
            stop_requested=is_requested,
            at_rest=bool(self.stop and self.plan.t >= self.stop.end),
        )

    @property
    def _is_monitored(self) -> bool:
        return self._can_collide and not self._unused_clearance

    def command(self) -> Array:
        plan = self.plan
        if self.stop:
            assert isinstance(plan.problem, ArmProblem)
            return self.stop.command(plan.problem, plan.t, plan.state())
        if self._is_monitored:  # exactly the law that the monitor has judged
            return plan.law.control(plan.t, plan.state(), plan.registers)
        return plan.command()

    def retarget(self, changes: Mapping[str, Any]) -> None:
        """In a deployment this is a part of a tick, so its work on the far future is put off."""
        self._take(changes)
        if not self._mode.replans:  # or else the next iteration does it, with a line search
            self.plan.update_feedforward()
        if self.job is None and (self.has_given_up or not self._mode.replans):
            self._recover(f"{', '.join(changes)} has changed")

    def propose(self, changes: Mapping[str, Any], check: PlantCheck) -> Trial:
        """Begin the trial of new targets, in place of any other job."""
        self._use_clearance()
        horizon, policy = self.horizon, self._policy
        plan, step = self.plan, policy.first_step_changed_by(changes)
        is_ahead = not (horizon.reaches(plan, step) or step < horizon.furthest_step)
        if is_ahead:
            plan = horizon.cut(plan, step, ahead=True)
        elif not horizon.reaches(plan, step):
            self._move_window(horizon.prepare(plan, step + HORIZON.stride))
            plan = self.plan

        def view(plan: ActivePlan) -> Problem:
            return horizon.view(plan, policy.changed_by(changes))

        trial = Trial(plan, self._job_mode, changes, view, check, is_ahead)
        self._start(trial, f"a new target for {', '.join(changes)} is being tried")
        return trial

    def tick(self, limit_filter: LimitFilter, has_time: bool) -> None:
        with np.errstate(all="ignore"):
            if self.horizon.refresh(self.plan, completely=False):
                self.plan.switch_to(self.horizon.view(self.plan))
            has_time &= not self._keep_window_ahead()
            plan = self.plan
            if self._unused_clearance:
                if np.abs(plan.state() - plan.plan.x[plan.t]).max() >= MONITOR.off_plan:
                    self._use_clearance()
            elif self._can_collide:
                is_searching = (self.job or self.has_given_up) and not isinstance(self.job, Trial)
                if self.horizon.accept_grip(plan) and is_searching:
                    self._recover("the object is not held as planned")
            candidate = self._work() if has_time and (self.job or self._mode.replans) else None
            if self._is_monitored:
                monitor = Monitor(
                    plan,
                    limit_filter.from_step(plan.first),
                    self.stop is not None,
                    self._is_patient,
                )
                self._follow(monitor, candidate)
            elif candidate:
                plan.adopt(candidate)

    def hurry(self) -> None:
        """Ask for a stop, after which steps can be skipped."""
        if self._job_mode.pauses and not isinstance(self.job, Hurry | Trial):
            self._start(Hurry(self.plan, self._job_mode), "an object comes early")

    def search_after_skip(self) -> None:
        self.catch_up()
        job = Recovery(self.plan, self._job_mode, afresh=True)
        self._start(job, "an object comes early, so the arm takes a quicker way")

    def catch_up(self) -> None:
        """Go on from the policy's step, after it has skipped some with the arm at rest."""
        plan, past = self.plan, self._policy.past
        if plan.window:
            plan = self.horizon.cut(None)
        while not plan.window and plan.t < self._policy.t:
            plan.measure(past.x[plan.t])
            plan.advance(past.u[plan.t])
        self.plan, self.stop, self._next_window, plan.verified = plan, None, None, None
        self._restart_job()

    def _restart_job(self) -> None:
        """On the active plan. A trial that lies ahead has a plan of its own."""
        if self.job and not (isinstance(self.job, Trial) and self.job.is_ahead):
            self.job.begin(self.plan)

    def _keep_window_ahead(self) -> bool:
        """Move the window on when it is due, in two ticks. Returns whether this is one of them."""
        least = HORIZON.least_share if self.job else 1  # a job keeps its window for longer
        holds_enough = self.horizon.reaches(self.plan, self._wanted_step)
        if not self._next_window and holds_enough and self.horizon.steps_left(self.plan) >= least:
            return False
        try:
            if self._next_window:
                self._move_window(self._next_window)
            else:
                self._next_window = self.horizon.prepare(self.plan, self._wanted_step)
        except Exception as error:  # the old window's plan stays active for as long as it lasts
            self._record(error)
            if self.horizon.steps_left(self.plan) < HORIZON.least_share / 2:
                self.fault = f"the plan cannot be continued: {error}"
        return True

    def _move_window(self, prepared: NextWindow) -> None:
        old, self._next_window = self.plan, None
        self.plan = self.horizon.plan_on(prepared, old)
        if self.stop:
            self.stop = self.stop.shifted(self.plan.first - old.first, self.plan.problem.steps)
        self._restart_job()
        if self._policy.changes and not (self.job or self._mode.replans):
            # The new steps meet a changed target to first order only, and no iteration follows.
            self._recover("the window has moved on after a new target")

    def _work(self) -> Solver | None:
        """The tick's candidate: the job's, or else one iteration on the active plan."""
        job, candidate = self.job, None
        try:
            candidate = job.advance(self.situation.at_rest) if job else self.plan.iterate()
            if candidate and isinstance(job, Trial):
                self._take(job.changes)
                if not job.is_ahead:
                    self.plan.adopt(candidate)
                self.job, self.has_given_up, self.reason = None, False, "the new target is taken"
                return None
        except Exception as error:  # whatever went wrong, a moving arm still needs its command
            if not (isinstance(job, Trial) and isinstance(error, RunError)):  # its term has passed
                self._record(error)
            if job:
                job.cancel(str(error))
            candidate = None
        self.failed_iterations += not (job or candidate)
        if job and job.is_exhausted:
            self._give_up(job)
        return candidate

    def _record(self, error: Exception) -> None:
        self.errors.append((self._policy.t, f"{type(error).__name__}: {error}"))
        if len(self.errors) == 1:  # the next ticks are likely to repeat it
            message = "Replanning failed at step %d, so the run goes on with the last plan. %s"
            logging.getLogger("slscli").warning(message, *self.errors[0], extra={"error": error})

    def _give_up(self, job: Recovery) -> None:
        self.job = None
        if isinstance(job, Trial):  # the active plan is judged again
            self._recover(job.refusal)
            return
        if job.best:
            self.plan.adopt(job.best)
        self.has_given_up, self.reason = True, job.why
        self.infeasibility = job.why if job.least > (0, MONITOR.slight_violation) else ""

    def _follow(self, monitor: Monitor, candidate: Solver | None) -> None:
        """Get the monitor's verdict, and choose the plan, the job and the stop accordingly."""
        plan, situation = self.plan, self.situation
        if not situation.stop_requested:
            verdict = monitor.judge(candidate, situation.searching, self.has_given_up)
        elif candidate:  # only a good candidate ends a stop that the job has asked for
            verdict = monitor.judge_candidate(candidate, searching=True, degraded=False)
        else:
            verdict = Verdict()

        if verdict.good:
            self.job, self.has_given_up, self.infeasibility = None, False, ""
            self.reason = "the plan meets the task"
        elif verdict.good is False and not (self.job or self.has_given_up):
            self._start(Recovery(plan, self._job_mode, candidate), verdict.reason)
        # After a large change, the solve's law and its cost-to-go are poor guesses for the steps
        # beyond the window. So the window takes in as many of those steps as it may. It does so
        # for a moving obstacle too: an arm that learns of it late has no clear place left to wait.
        if self._has_changed_much(candidate) or (monitor.is_choosy and not self.job):
            self._wanted_step = self.horizon.furthest_step - HORIZON.stride
        self._choose_stop(monitor, verdict)
        if self.stop and monitor.has_traffic and plan.t >= self.stop.end:
            self._keep_watch(self.stop)

        # A stopped arm does not follow the candidate, so the next iteration may build on it.
        if candidate and (verdict.adopt or (self.stop and not self.job)):
            plan.adopt(candidate, verdict.verified)
        elif candidate and verdict.spoiled:
            plan.enable_violated_by(candidate)

    def _has_changed_much(self, candidate: Solver | None) -> bool:
        """Whether a target changed just now, and by more than a few iterations could follow."""
        changes = self._policy.changes
        if not (candidate and changes and changes[-1].step == self._policy.t):
            return False
        t, dof = self.plan.t, self.plan.problem.dynamics.controls
        moved = np.abs(candidate.current.trajectory.z - self.plan.law.nominal.z)[t:, :dof].max()
        missed = max(term_violations(candidate.current)).size
        return moved > MONITOR.off_plan or missed > RECOVERY.warm_violation

    def _choose_stop(self, monitor: Monitor, verdict: Verdict) -> None:
        plan, requested_at = self.plan, self.job.stop_requested_at if self.job else None
        if verdict.safe and requested_at is None:
            self.stop = None
        elif self.stop:
            if self.stop.error(plan.t, plan.state()) > MONITOR.push:
                self.stop = monitor.stop()
        elif not verdict.safe:
            self.stop, self.reason = monitor.stop(), verdict.reason
        elif requested_at is not None:
            self.stop = monitor.stop_for_search(waited=self._policy.t - requested_at)
            self.reason = "the search needs the arm at rest"

    def _keep_watch(self, stop: BrakingPlan) -> None:
        """A standing arm gives way to what is coming, if it can."""
        problem, t = self.plan.problem, self.plan.t
        assert isinstance(problem, ArmProblem)
        coming = threat(problem, stop.motion, t, TRAFFIC.watch_time)
        is_due = coming and not self._threatened_ticks % TRAFFIC.retry_ticks
        if is_due and (aside := sidestep(problem, stop.motion, t)):
            self.stop, self.reason = aside, f"the arm gives way, since {coming.why}"
            return
        self._threatened_ticks = self._threatened_ticks + 1 if coming else 0
        if coming and (close := threat(problem, stop.motion, t, TRAFFIC.struck_time)):
            self.fault = f"the standing arm could not give way: {close.why}"

    def _take(self, changes: Mapping[str, Any]) -> None:
        self._policy.retarget(changes)
        self._use_clearance()
        self.horizon.refresh(self.plan, completely=not self._mode.deployed)
        self.plan.switch_to(self.horizon.view(self.plan))
        self.plan.verified = None

    def _use_clearance(self) -> None:
        if self._unused_clearance:
            self.horizon.add_clearance(self._unused_clearance)
            self.plan.switch_to(self.horizon.view(self.plan))
            self._unused_clearance = None

    def _recover(self, reason: str) -> None:
        if self._can_collide:
            self._start(Recovery(self.plan, self._job_mode), reason)

    def _start(self, job: Recovery, reason: str) -> None:
        if self.job:
            self.job.cancel("a newer target replaced it")
        self.job, self.reason = job, reason
        if not isinstance(job, Trial):
            self.has_given_up, self.infeasibility = False, ""
