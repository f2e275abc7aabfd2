"""Look for a new plan in mid-run, a little in each tick, so that no tick waits for the result."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from slscli.control.active_plan import ActivePlan, with_clearance_of
from slscli.control.supervisor.options import RECOVERY, TRAFFIC, Mode
from slscli.control.supervisor.violations import (
    Violation,
    task_constraint_violation,
    worst_violations,
)
from slscli.problem.analysis.near_contact import clearance_violation
from slscli.problem.analysis.traffic import has_traffic
from slscli.problem.constraints.torque_rate import torque_rate_constraints
from slscli.problem.problem import ArmProblem, Problem
from slscli.seeding.sampling import searched_guesses
from slscli.solver import options
from slscli.solver.isls import Solver, TerminationStatus
from slscli.solver.multipliers import first_multipliers

Candidates = Iterator[Solver | None]  # one for each tick; None stands for work of another kind
_NO_ROOM = "the plans that were found leave the arm no room for error"


class Recovery:
    """A job of the supervisor. It only reads the active plan, and the supervisor judges its work.

    Its strategies are tried in turn: more real-time iterations, a fresh local solve, and local
    solves from the sampling planner's guesses. The last needs the arm at rest, in a pause.
    """

    def __init__(
        self, plan: ActivePlan, mode: Mode, first: Solver | None = None, afresh: bool = False
    ) -> None:
        """`first` is a candidate to go on from. `afresh` says that the active plan is no guide."""
        self._mode, self._at_rest, self._is_afresh = mode, False, afresh
        self.stop_requested_at: int | None = None  # the task's step since which it needs a stop
        self.is_exhausted = False
        self.why = "no plan was found"  # what is wrong with the least bad candidate
        self.begin(plan, first)

    def begin(self, plan: ActivePlan, first: Solver | None = None) -> None:
        """Start, or start again because the run has moved on to another window."""
        self._plan = plan
        self.best: Solver | None = None  # of the clear candidates, the one that misses least
        self.least = (np.inf, np.inf)  # for the least bad: whether it is unsafe, and its violation
        self._deadline = plan.problem.steps  # the step of the term that would be missed
        self._candidates = self._strategies(first)

    def advance(self, at_rest: bool) -> Solver | None:
        """Do one tick's work. A candidate starts from the arm's present state."""
        self._at_rest = at_rest
        try:
            return next(self._candidates)
        except StopIteration:
            self.cancel(self.why)
            return None

    def cancel(self, why: str) -> None:
        self._candidates, self.is_exhausted, self.why = iter(()), True, why

    @property
    def problem(self) -> Problem:
        """What the job is to solve. It changes when a target does."""
        return self._plan.problem

    def _strategies(self, first: Solver | None) -> Candidates:
        if self._is_afresh and (yield from self._wait_for_rest()):
            yield from self._sampled_solves(guesses=1)
        self._note_deadline(max(worst_violations(self._plan.predict(problem=self.problem))))
        spare = round((self._time_left() - RECOVERY.detour_time) / self.problem.arm.dt)
        least, most = RECOVERY.moving_ticks
        deep = RECOVERY.urgent_depth if spare < least else np.inf
        for count, candidate in enumerate(self._while_moving(first)):
            is_stuck = self._is_obstructed(candidate, deep if count < least else 0.0)
            if is_stuck or count == min(max(spare, least), most):
                self._request_stop()
            yield candidate
        self._request_stop()
        if self.stop_requested_at is not None:
            yield from islice(self._while_objects_move(), round(TRAFFIC.patience / self.problem.dt))
        if (yield from self._wait_for_rest()):
            yield from self._sampled_solves()

    def _while_objects_move(self) -> Candidates:
        """Each tick of a pause puts the rest of the task later. So an obstacle may have passed by
        then, or an object that is late may have come within reach.
        """
        while has_traffic(self.problem, self._plan.t):
            self.best, self.least = None, (np.inf, np.inf)  # which were for another time
            yield None
            yield from self._while_moving(None)

    def _wait_for_rest(self) -> Generator[None, None, bool]:
        """Returns whether the arm has stopped for this job."""
        self._request_stop()
        while self.stop_requested_at is not None and not self._at_rest:
            yield None
        return self.stop_requested_at is not None

    def _while_moving(self, first: Solver | None) -> Candidates:
        yield from self._warm_iterations(first)
        # The collision constraint starts disabled. An object that is to be put down elsewhere
        # moves with the plan, and would otherwise obstruct the very steps that move it.
        iterate = self._plan.predict(problem=self.problem)
        yield from self._local_solve(Solver(iterate, first_multipliers(iterate.problem)))

    def _warm_iterations(self, solver: Solver | None) -> Candidates:
        for _ in range(RECOVERY.warm_iterations):
            worst = max(worst_violations(solver.current, solver.multipliers)) if solver else None
            if worst and worst.size > RECOVERY.warm_violation:
                return
            solver = self._plan.iterate(solver, self.problem)
            yield None if solver is None or self._is_wild(solver) else solver
            if not solver:
                return

    def _sampled_solves(self, guesses: int = RECOVERY.guesses) -> Candidates:
        now, tried = self._plan.predict(problem=self.problem), 0
        assert isinstance(now.problem, ArmProblem)
        problem, search = self.problem, searched_guesses(now.problem, now.trajectory, now.start)
        for count, guess in enumerate(islice(search, RECOVERY.sampling_slices), 1):
            if guess:
                solver = Solver.begin(guess.problem, guess.trajectory, now.start)
                solver.enable_all(RECOVERY.guess_penalty_scale)
                solver.hold_loose_tolerances()
                yield from self._local_solve(solver, problem)
                if (tried := tried + 1) == guesses:
                    return
            elif count % RECOVERY.slices_per_tick == 0:
                yield None

    def _local_solve(self, solver: Solver, problem: Problem | None = None) -> Candidates:
        """`problem` is what the job was to solve when `solver` was made, if that was earlier."""
        problem, sizes, solver.options = problem or self.problem, list[float](), options.RECOVERY
        for _ in range(solver.options.max_iterations):
            if solver.current.start < self._plan.t or problem is not self.problem:
                if not (solver.law or solver.linearise()):
                    return
                problem = self.problem
                moved = with_clearance_of(solver.problem, problem)
                solver.current = self._plan.predict(solver, moved)
            if solver.advance() is TerminationStatus.NOT_FINITE:
                return
            solver.switch_to(solver.problem.with_attachments(solver.current.trajectory))
            if not solver.round_iterations:
                worst = self._note(solver)
                # A term that is still missed after a second round needs more than its weight.
                solver.enforces_tolerances |= worst.is_term and bool(sizes)
                solver.enable_violated()
                sizes.append(worst.size)
            yield None if self._is_too_abrupt(solver) else replace(solver)
            earlier, recent = sizes[1 : -RECOVERY.idle_rounds], sizes[-RECOVERY.idle_rounds :]
            if earlier and min(recent) >= RECOVERY.progress * min(earlier):
                return

    def _note(self, solver: Solver) -> Violation:
        """Keep the solver if it is the best so far. Returns its worst violation."""
        iterate = solver.current
        worst = max(worst_violations(iterate))
        close = clearance_violation(iterate.problem, iterate.trajectory, iterate.start)
        is_unsafe = bool(close) or self._is_wild(solver)
        if (rank := (float(is_unsafe), worst.size)) < self.least:
            self.least = rank
            self.why = close.why if close else worst.why if worst.size else _NO_ROOM
            self.best = None if is_unsafe or self._is_too_abrupt(solver) else replace(solver)
            self._note_deadline(worst)
        return worst if worst.size else task_constraint_violation(iterate)

    def _is_too_abrupt(self, solver: Solver) -> bool:
        """Whether a plan that was found in a pause changes its torque faster than the robot can.

        A search may find a wild way round an obstacle, which a real arm would follow too loosely.
        """
        iterate = solver.current
        if not (self._mode.deployed and self._at_rest and isinstance(iterate.problem, ArmProblem)):
            return False
        later = slice(iterate.start + 2, None)  # setting off from rest is one short jolt
        return any(
            (np.abs(c.residual.value(iterate.trajectory, later)) > c.upper).any()
            for c in torque_rate_constraints(iterate.problem)[:1]
        )

    def _is_wild(self, solver: Solver) -> bool:
        """Whether such a plan also accelerates far harder than the task's own."""
        controls = solver.current.trajectory.u[solver.current.start + 2 :]
        usual = max(np.abs(self._plan.plan.u).max(), TRAFFIC.strained_acceleration)
        is_hard = np.abs(controls).max(initial=0) > RECOVERY.wild_factor * usual
        return bool(is_hard and self._is_too_abrupt(solver))

    def _note_deadline(self, worst: Violation) -> None:
        """Only a missed term has a deadline: another plan may pass an obstacle at any time."""
        self._deadline = worst.step if worst.is_term else self._deadline

    def _time_left(self) -> float:
        return (self._deadline - self._plan.t) * self.problem.arm.dt

    def _request_stop(self) -> None:
        is_useful = self._mode.pauses and self._time_left() > RECOVERY.too_late
        if is_useful and self.stop_requested_at is None:
            self.stop_requested_at = self._plan.first + self._plan.t

    def _is_obstructed(self, candidate: Solver | None, depth: float) -> bool:
        """Whether the candidate collides by more than `depth`, while a stop may be asked for."""
        may_stop = self._mode.pauses and self.stop_requested_at is None
        if not (candidate and may_stop and depth < np.inf):
            return False
        iterate = candidate.current
        return clearance_violation(iterate.problem, iterate.trajectory, iterate.start).depth > depth
