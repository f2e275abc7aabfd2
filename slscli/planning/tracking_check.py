"""Whether a real arm can follow a plan, and stop after it. `solve` and `deploy` both ask.

A plan's acceleration jumps at each step, and a real arm's torque cannot. So the arm strays from a
fast plan. Its motion is predicted here, and judged as a run would be.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from slscli.arrays import Array
from slscli.collision.exact import ExactDistance
from slscli.errors import amount, printable
from slscli.model.components.payload import LoadedTorque
from slscli.model.dynamics import Integrator
from slscli.model.limits import Limits
from slscli.model.torque_path import TorquePath
from slscli.model.trajectory import Trajectory
from slscli.motion.feedforward import torques
from slscli.motion.setpoints import JointTrajectory, command_lead
from slscli.motion.stops import AT_REST, StopPlanner, finely
from slscli.motion.tracking import impedance_gains, tracking_errors
from slscli.problem.analysis.report import LimitResult, constraint_margin
from slscli.problem.constraints.joint_limits import (
    BRAKING,
    POSITION,
    TIP_SPEED,
    VELOCITY,
    limit_constraints,
)
from slscli.problem.problem import ArmProblem
from slscli.problem.terms import Constraint

# A plan is calm, and needs no prediction, if no step's torque takes longer than this to build (s)
# and no acceleration jumps by more than this (rad/s²). The arm then follows to about 0.005 rad/s.
_CALM_RAMP, _CALM_JUMP = 0.008, 4.0
# The predicted errors are multiplied by these, since the prediction has no friction and a client's
# timing varies. A broken limit stops the arm, so limits get more than the task's tolerances do.
_LIMIT_SAFETY, _TOLERANCE_SAFETY = 1.5, 1.2
_LARGEST_ERROR = 0.005  # rad. A run takes a little more than this for a push, and leaves the plan.
_STILL = 1e-4  # rad from its start, which is less than a joint's encoder shows
_SETTLING_TIME = 0.2  # s after the plan's end in which the arm may still overshoot
_OVERLAP = 0.003  # m of clearance violation that use up the gap which a stop keeps
_OVERRUN = 0.003  # rad beyond a joint's range, from which the limit filter would brake a run early


class Kind(Enum):
    """What a failure is a failure of."""

    STOP = auto()  # the way to rest after the last step
    TRACKING = auto()  # the distance from the plan
    LIMIT = auto()  # a limit of the robot, at which it stops itself
    TOLERANCE = auto()  # a term of the task


@dataclass(frozen=True, eq=False)
class PredictedFailure:
    """Something that the plan keeps, and the arm that follows it would not."""

    kind: Kind
    result: LimitResult  # for the report
    cause: str  # the same in words
    name: str = ""  # of the limit or the term
    errors: Array | None = None  # (N, d) how far its values on the arm are from the plan's

    def note(self, follows_point_mass: bool) -> str:
        """The cause and its remedy, as sentences."""
        remedy = "Raise `horizon.slowdown`" if follows_point_mass else "Give the task more time"
        if self.kind is Kind.STOP:
            remedy = "End the task at rest, or further from the obstacle or the joint's limit"
        elif self.kind is Kind.TOLERANCE:
            remedy += ", or a wider tolerance"
        return f"{self.cause[0].upper()}{self.cause[1:]}. {remedy}."


def predict_failures(
    problem: ArmProblem, motion: Trajectory, limits: Limits, path: TorquePath
) -> list[PredictedFailure]:
    """What would go wrong with a motion, on an arm with these limits and this torque path."""
    setpoints = JointTrajectory.of(problem.dynamics, motion)
    failures = list(_after_the_end(problem, setpoints, limits, path))
    starts_at_rest = not setpoints.dq[0].any()  # or else `deploy` refuses it anyway
    if starts_at_rest and np.isfinite(path.rate).any():
        failures += _on_the_way(problem, motion, setpoints, limits, path)
    return failures


def needed_torques(problem: ArmProblem, setpoints: JointTrajectory) -> Array:
    """The torques (T, dof) beyond gravity that move the arm and its load through each step."""
    robot, (q, dq, ddq) = problem.robot, setpoints.midpoints()
    loaded = LoadedTorque(robot, problem.scene, problem.steps, problem.initial)
    bodies, needed = [loaded.body_at(t) for t in range(len(q))], np.empty_like(q)
    for body in set(bodies):
        steps = np.array([other is body for other in bodies])
        needed[steps] = torques(robot, body, q[steps], dq[steps], ddq[steps]).moving
    return needed


def _after_the_end(
    problem: ArmProblem, setpoints: JointTrajectory, limits: Limits, path: TorquePath
) -> Iterator[PredictedFailure]:
    """A plan that ends in motion needs a collision-free stop within the joints' ranges."""
    robot, last = problem.robot, problem.steps
    q, dq = setpoints.q[last], setpoints.dq[last]
    if np.abs(dq).max() <= AT_REST:
        return

    def failure(axis: str, by: float, unit: str, what: str) -> PredictedFailure:
        found = LimitResult("room to stop", axis, last * problem.dt, -by, 0.0, -by, unit, False)
        return PredictedFailure(
            Kind.STOP, found, f"the plan ends in motion, and {printable(axis)} {what}"
        )

    if gaps := ExactDistance(problem.collision_model) if problem.collision_model else None:
        gaps.set_past(setpoints.q)
    stop_planner = StopPlanner(robot, limits, path)
    body = LoadedTorque(robot, problem.scene, last, problem.initial).body_at(last - 1)
    stop = stop_planner.clear(setpoints.part(last, last + 1), body, gaps)
    if gaps and (violation := gaps.deepest(*finely(stop))) and violation.depth > _OVERLAP:
        pair = gaps.collision_model.label(gaps.collision_model.pairs[violation.pair])
        yield failure(pair, violation.depth, "m", "would touch before the arm could stop")
    guarded = problem.limits or limits
    rest = q + dq * np.abs(dq) / (2 * guarded.acceleration)
    overrun = np.maximum(guarded.lower - rest, rest - guarded.upper) - _OVERRUN
    if (beyond := np.maximum(overrun, stop_planner.beyond_range(stop))).max() > 0:
        joint = int(beyond.argmax())
        what = "could not stop within its range"
        yield failure(robot.joints[joint], float(beyond[joint]), robot.units[joint], what)


def _on_the_way(
    problem: ArmProblem,
    motion: Trajectory,
    setpoints: JointTrajectory,
    limits: Limits,
    path: TorquePath,
) -> Iterator[PredictedFailure]:
    robot, dt, steps = problem.robot, problem.dt, problem.steps
    needed = needed_torques(problem, setpoints)
    if _is_calm(setpoints, needed, path):
        return
    predicted = _errors(problem, setpoints, needed, path)
    errors = _LIMIT_SAFETY * predicted
    because = f"the arm's torque can change by only {path.rate.min():.0f} Nm/s, so"

    planned = np.hstack([setpoints.q, setpoints.dq])
    before, after = (
        Trajectory.of(x, np.diff(setpoints.dq, axis=0) / dt)
        for x in (planned, planned + errors[: steps + 1, 0].reshape(steps + 1, -1))
    )
    on_states, start = Integrator(2, len(robot.joints), dt), setpoints.q[0]
    lower = np.minimum(limits.lower, start - _STILL)
    upper = np.maximum(limits.upper, start + _STILL)
    limits = replace(limits, lower=lower, upper=upper)  # a joint may start at the end of its range
    for constraint in limit_constraints(robot, limits, on_states, steps, planned[0])[0]:
        is_a_reflex = constraint.name in (POSITION, VELOCITY, BRAKING, TIP_SPEED)
        if is_a_reflex and (found := _broken(constraint, before, after, dt)):
            result, shifts = found
            what = f"it would pass the {constraint.name} limit of {_where(result)}"
            yield PredictedFailure(Kind.LIMIT, result, f"{because} {what}", constraint.name, shifts)

    distances = np.abs(errors[:, :, 0]).max(axis=1)
    if (worst := float(distances.max())) > _LARGEST_ERROR:
        step, joint = np.unravel_index(distances.argmax(), distances.shape)
        margin, unit = _LARGEST_ERROR - worst, robot.units[joint]
        place = robot.joints[joint], float(min(step, steps) * dt)
        result = LimitResult("tracking error", *place, worst, _LARGEST_ERROR, margin, unit, False)
        what = f"{printable(result.axis)} would stray {amount(worst, unit)} from the plan"
        yield PredictedFailure(Kind.TRACKING, result, f"{because} {what} at {result.time:.2f} s")

    # Under `joint_velocity` a step lies in the middle of its command, where a corner is cut.
    lead = command_lead(problem.dynamics)
    at_steps = np.hstack(setpoints.at(lead + dt * np.arange(steps + 1)[:, None])[:2])
    cycle = int(predicted.shape[1] * lead / dt)
    at_steps += _TOLERANCE_SAFETY * predicted[: steps + 1, cycle].reshape(steps + 1, -1)
    measured = Trajectory.of(at_steps[:, : motion.states], motion.u)
    for cost in problem.costs:
        if cost.tolerance_constraint and (
            found := _broken(cost.tolerance_constraint, motion, measured, dt)
        ):
            result, shifts = found
            what = f"it would miss {printable(cost.name)} on {_where(result)}"
            yield PredictedFailure(Kind.TOLERANCE, result, f"{because} {what}", cost.name, shifts)


def _is_calm(setpoints: JointTrajectory, needed: Array, path: TorquePath) -> bool:
    """Whether the steps of torque and of acceleration are small, those from and to rest too."""
    torque_steps, jumps = (
        np.abs(np.diff(rows, axis=0, prepend=0, append=0))
        for rows in (needed, setpoints.midpoints()[2])
    )
    return bool((torque_steps <= _CALM_RAMP * path.rate).all() and jumps.max() <= _CALM_JUMP)


def _errors(
    problem: ArmProblem, setpoints: JointTrajectory, needed: Array, path: TorquePath
) -> Array:
    """The tracking errors through the plan, and for a while after it."""
    robot, steps = problem.robot, np.arange(problem.steps)
    loaded = LoadedTorque(robot, problem.scene, problem.steps, problem.initial)
    masses = loaded.torque_jacobians(np.hstack(setpoints.midpoints()), steps)[
        ..., -needed.shape[1] :
    ]
    after = (0, int(np.ceil(_SETTLING_TIME / problem.dt)))
    return tracking_errors(
        np.pad(needed, [after, (0, 0)]),
        np.pad(masses + np.diag(robot.armatures), [after, (0, 0), (0, 0)], "edge"),
        np.pad(setpoints.dq, [after, (0, 0)], "edge"),
        problem.dt,
        impedance_gains(robot, setpoints.q[0]),
        path,
    )


def _broken(
    constraint: Constraint, planned: Trajectory, followed: Trajectory, dt: float
) -> tuple[LimitResult, Array] | None:
    """Where the arm would break a constraint, and how far its values are from the plan's."""
    if (result := constraint_margin(constraint, followed, dt)) is None or result.met:
        return None
    before, after = (
        constraint.residual.value(motion, slice(None)) for motion in (planned, followed)
    )
    return replace(result, name=f"{constraint.name} on a real arm"), np.abs(after - before)


def _where(result: LimitResult) -> str:
    by = amount(-result.margin, result.unit)
    return f"{printable(result.axis)} by up to {by} at {result.time:.2f} s"
