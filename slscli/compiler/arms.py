"""Add an arm's limits and collision model to a problem, or make an arm follow a point mass."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from slscli.arrays import Array
from slscli.collision.pairing import build_collision_model
from slscli.compiler.robot.build import changed_limits, per_joint
from slscli.compiler.robot.links import require_shapes
from slscli.compiler.system import arm_system, state_vector
from slscli.model.components.payload import LoadedTorque, carries
from slscli.model.dynamics import Integrator
from slscli.model.limits import Limits
from slscli.model.robot import Robot
from slscli.motion.differential_ik import configuration_at
from slscli.problem.constraints.backoff import with_backoff
from slscli.problem.constraints.collision import HandTerms
from slscli.problem.constraints.joint_limits import (
    LINEAR_SLACK,
    POSITION,
    VELOCITY,
    limit_constraints,
)
from slscli.problem.problem import ArmProblem, FollowedProblem, Problem
from slscli.problem.residuals import Comparison
from slscli.problem.terms import Constraint, Cost, Effort
from slscli.spec import task as spec
from slscli.spec.text.document import Location

Term = TypeVar("Term", Cost, Constraint)
START_BEYOND = 0.01  # how far beyond its range a joint may start
_SLACK = 2e-4  # of the limits, where the optimum is only a local one anyway
MAX_PAIR_STEPS = 20_000_000  # pairs of bodies × steps


def task_limits(given: spec.Limits | None, robot: Robot, location: Location) -> Limits | None:
    """The robot's limits as the task narrows them. None if it turns them off."""
    if given is None:
        return robot.limits
    if given.scale > 1:
        (location / "scale").report(
            "the scale must be at most 1. For higher limits, change the robot's profile"
        )
    own = changed_limits(Limits.none(len(robot.joints)), given, robot, location, robot)
    limits = robot.limits.within(own).scaled(given.scale)
    if (limits.lower > limits.upper).any():
        (location / "position").report("this range lies outside the robot's own")
    return limits if given.enabled else None


def _margin(given: spec.Limits | None, limits: Limits, robot: Robot, location: Location) -> Array:
    margin = np.zeros(len(robot.joints))
    if given and given.margin is not None:
        margin = np.nan_to_num(per_joint(given.margin, margin, robot, robot, robot.units, location))
        if ((margin < 0) | (2 * margin > limits.upper - limits.lower)).any():
            raise location.diagnostic("a margin must be from zero to half of the joint's range")
    return margin


def with_robot(
    problem: Problem, robot: Robot, limits: Limits | None, task: spec.Task, root: Location
) -> Problem:
    if problem.kind == "point_mass":
        followed = _followed(problem, robot, task, root)
        return followed.with_arm(_with_limits(followed.follower, limits, task, root))
    if "q" not in map(str.casefold, task.initial):
        example = next(iter(robot.poses), "[…]")
        raise (root / "initial").diagnostic(f"say where the arm starts, such as {{q: {example}}}")
    q = problem.initial[: len(robot.joints)]
    if problem.torque and np.linalg.eigvalsh(robot.body.mass(q))[0] < 1e-12:
        raise (root / "dynamics").diagnostic(
            "joint_torque needs an <inertial> on every moving link"
        )
    return _with_limits(_with_loads(ArmProblem.extending(problem, robot=robot)), limits, task, root)


def _with_limits(
    problem: ArmProblem, limits: Limits | None, task: spec.Task, root: Location
) -> ArmProblem:
    robot, dynamics = problem.robot, problem.dynamics
    if limits is None:
        return problem
    margin = _margin(task.limits, limits, robot, root / "limits" / "margin")
    problem, limits = replace(problem, margin=margin), limits.inset(margin)
    start = np.append(problem.initial, np.zeros(dynamics.size))
    q, dq = start[: dynamics.size], start[dynamics.size : 2 * dynamics.size]
    for i, name in enumerate(robot.joints):
        inside = limits.lower[i] - START_BEYOND <= q[i] <= limits.upper[i] + START_BEYOND
        if not inside and not (root / "initial").is_dropped:
            span = f"{limits.lower[i]:g} to {limits.upper[i]:g}"
            (root / "initial" / "q").report(f"{name} starts at {q[i]:g}, outside its range, {span}")
        if abs(dq[i]) > limits.velocity[i]:
            beyond = f"beyond its limit of {limits.velocity[i]:g}"
            (root / "initial" / "dq").report(f"{name} starts at {dq[i]:g}, {beyond}")
    if np.isinf(limits.acceleration).all():
        (root / "robot").notice(
            "the robot has no acceleration limits. A profile's `limits` can add them"
        )
    slack = LINEAR_SLACK if problem.is_quadratic else _SLACK
    needed, implied = limit_constraints(
        robot, limits, dynamics, problem.steps, problem.initial, slack, problem.scene
    )
    at_ends = task.limits is None or task.limits.margin is None
    needed = [
        with_backoff(constraint, robot.limits, problem.initial, at_ends) for constraint in needed
    ]
    confidence = task.noise.confidence if task.noise else None
    needed = [
        replace(constraint, confidence=confidence)
        if constraint.name in (POSITION, VELOCITY) and not constraint.residual.reads_control
        else constraint
        for constraint in needed
    ]
    return replace(
        problem, limits=limits, constraints=(*problem.constraints, *needed), implied=tuple(implied)
    )


def _with_loads(problem: ArmProblem) -> ArmProblem:
    """Under `joint_torque`, the control also moves what the hand holds, and presses."""
    bare = problem.torque
    if not (bare and (carries(problem.scene, problem.steps) or problem.scene.contacts)):
        return problem
    loaded = LoadedTorque(problem.robot, problem.scene, problem.steps, problem.initial)

    def on_loaded(term: Term) -> Term:
        if isinstance(term.residual, Comparison) and term.residual.component is bare:
            return replace(term, residual=replace(term.residual, component=loaded))
        return term

    return replace(
        problem,
        components={name: loaded if c is bare else c for name, c in problem.components.items()},
        costs=tuple(map(on_loaded, problem.costs)),
        constraints=tuple(map(on_loaded, problem.constraints)),
    )


def with_collision_model(problem: ArmProblem, task: spec.Task, root: Location) -> ArmProblem:
    """Without a scene the arm must still not touch itself, unless the limits are off."""
    robot = problem.robot
    if task.scene is None and problem.limits is None:
        return problem
    require_shapes(robot, problem.scene, root / "scene")
    clearance = task.scene.clearance if task.scene else 0.0
    collision_model = build_collision_model(
        robot, problem.scene, clearance, problem.initial, problem.steps
    )
    if len(collision_model.column_of) * problem.steps > MAX_PAIR_STEPS:
        raise (root / "horizon").diagnostic(
            f"{len(collision_model.column_of)} pairs of bodies over {problem.steps:,} steps pass "
            "the limit "
            f"of {MAX_PAIR_STEPS:,}. Use a longer dt"
        )
    if not collision_model.pairs:
        return problem
    hand_terms = HandTerms.of(collision_model, problem.costs, problem.steps)
    return replace(problem, collision_model=collision_model, hand_terms=hand_terms)


def _followed(problem: Problem, robot: Robot, task: spec.Task, root: Location) -> FollowedProblem:
    """The point mass with an arm at it. The arm starts near `initial.q`, turned as it is there."""
    location = root / "initial"
    if problem.dynamics.controls != 3:
        raise (root / "dynamics").diagnostic(
            "a robot's tip can follow a point mass only with dim: 3"
        )
    dt = problem.dt * (task.horizon.slowdown or 1.0)
    parts = arm_system(robot, "joint_acceleration", dt).parts
    dof, limits = len(robot.joints), robot.limits
    seed = next(iter(robot.poses.values()), np.clip(0.0, limits.lower, limits.upper))
    given = {key.casefold(): values for key, values in task.initial.items()}
    joints = {"q": given["q"]} if "q" in given else {}
    q = state_vector(joints, {"q": parts["q"]}, robot, location, seed)
    initial = problem.initial.copy()
    if initial[3:].any():
        raise (location / "vel").diagnostic(
            "an arm must start at rest. Remove the initial velocity"
        )
    if "pos" in given:
        q = configuration_at(robot, initial[:3], q)
    reached = robot.tip_state(q)[0][:3, 3]
    if "pos" not in given:
        initial[:3] = reached
    elif (short := np.linalg.norm(reached - initial[:3])) > 1e-5:
        raise (location / "pos").diagnostic(
            f"the robot's tip cannot reach this start. It stays {short * 1e3:.1f} mm away"
        )
    arm = ArmProblem(
        "joint_acceleration",
        Integrator(2, dof, dt),
        problem.steps,
        dt,
        np.append(q, np.zeros(dof)),
        Effort(np.eye(dof), np.zeros((problem.steps, dof))),
        dict(parts),
        robot=robot,
        scene=problem.scene,
    )
    return FollowedProblem.extending(problem, initial=initial, follower=arm)
