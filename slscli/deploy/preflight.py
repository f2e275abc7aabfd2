"""What must hold before anything moves. Each check raises RefusalError."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from slscli.arrays import Array
from slscli.collision.continuous import continuous_check
from slscli.collision.pairing import build_collision_model
from slscli.collision.pairs import CollisionModel
from slscli.control.solution import Solution
from slscli.deploy.driver import Driver
from slscli.deploy.options import DeployOptions
from slscli.errors import RefusalError, printable, quoted
from slscli.model.contact import WRENCH
from slscli.model.limits import Limits
from slscli.model.trajectory import Trajectory
from slscli.motion.timing import MINIMUM_JERK
from slscli.planning.tracking_check import Kind, predict_failures
from slscli.problem.analysis.contact import contact_failures
from slscli.problem.analysis.report import constraint_margin
from slscli.problem.problem import ArmProblem

_TICKS = 0.004, 0.25  # s: the shortest and the longest control period


def arm_of(solution: Solution) -> ArmProblem:
    problem = solution.problem
    if not (isinstance(problem.arm, ArmProblem) and problem.real_robot):
        advice = (
            "Add `robot:` to the task" if problem.kind == "point_mass" else "Use joint_* dynamics"
        )
        raise RefusalError(
            f"a {problem.kind} controller has no robot to move. {advice}, and solve again"
        )
    return problem.arm


def require_deployable(solution: Solution, name: str) -> None:
    problem, robot = solution.problem, arm_of(solution).robot
    names = [
        robot.name,
        *(str(profile.get("name", "")) for profile in solution.sources.profiles),
    ]
    if not name or not {name.casefold(), Path(name).stem.casefold()} & set(
        map(str.casefold, names)
    ):
        raise RefusalError(
            f"the controller was made for {quoted(robot.name)}, not for {quoted(name)}. Pass that "
            "name, or change the task's `robot` and solve again"
        )
    if not solution.met:
        raise RefusalError(
            "the plan misses its task. `slscli solve` says where. Correct that first"
        )
    if not _TICKS[0] <= problem.arm.dt <= _TICKS[1]:
        raise RefusalError(
            f"a tick of {problem.arm.dt:g} s is outside {_TICKS[0]:g} to {_TICKS[1]:g} s"
        )
    if problem.arm.initial[len(robot.joints) :].any():
        raise RefusalError("the plan starts in motion, and the arm starts at rest")
    for *_, obj in problem.scene.gripper_events():
        if obj.solid and not robot.gripper:
            raise RefusalError(f"the task grips {quoted(obj.name)}, and the robot has no `gripper`")


def require_within(problem: ArmProblem, motion: Trajectory, limits: Limits, name: str) -> None:
    for constraint in problem.with_limits(limits).implied:
        if (result := constraint_margin(constraint, motion, problem.dt)) and not result.met:
            raise RefusalError(
                f"the plan breaks the {name}'s {constraint.name} limit on "
                f"{printable(result.axis)} at "
                f"{result.time:.2f} s: {result.value:.4g} against {result.limit:.4g} "
                f"{result.unit}. Solve it for `robot: {name}`, with its limits on"
            )


def require_followable(problem: ArmProblem, motion: Trajectory, arm: Driver) -> None:
    """`solve` checks this too, but a file may be older, or made for a faster client."""
    failures = predict_failures(problem, motion, arm.limits, arm.torque_path)
    # A missed tolerance endangers nothing, and the run's report will show it.
    if hazards := [failure for failure in failures if failure.kind is not Kind.TOLERANCE]:
        raise RefusalError(
            f"{hazards[0].cause}. Solve it again for `robot: {arm.model}`, with its limits on"
        )


def require_force_sensing(problem: ArmProblem, motion: Trajectory, arm: Driver) -> None:
    """For the task's contacts. A simulation may pass its thresholds, and then reports that."""
    if problem.scene.contacts and WRENCH not in arm.signals:
        raise RefusalError(
            f"the task touches something, and this arm ({arm.label}) measures no force"
        )
    for _, note in contact_failures(problem, motion, None if arm.simulated else arm.reflex):
        raise RefusalError(note.removesuffix("."))


def path_to_start(problem: ArmProblem, arm: Driver, options: DeployOptions) -> Array:
    """Joint positions, one for each tick, of a slow move from where the arm is. It touches nothing.

    It is straight in the joints if it can be. Else it turns the base last, or first, or goes by
    way of one of the robot's named poses, or moves one other joint first.
    """
    robot, q = problem.robot, arm.read().q
    goal, move = problem.initial[: len(q)], (arm.limits, problem.dt, options)
    if np.abs(goal - q).max() < options.at_start:
        return _leg(q, goal, *move)
    # What the hand holds at the start is in it all the way, so the way is checked backwards.
    held = tuple(replace(grip, open=None) for grip in problem.scene.attachments if grip.close == 0)
    allowed = tuple(replace(touch, last=2) for touch in problem.scene.touching if not touch.first)
    scene = replace(problem.scene, attachments=held, touching=allowed)
    model = build_collision_model(robot, scene, 0.0, problem.initial, 2)
    base_first, *others_first = np.where(np.eye(len(q)), goal, q)
    corners = goal, np.append(q[0], goal[1:]), base_first, *robot.poses.values(), *others_first
    blocked = ""
    for corner in corners:
        if not (pair := _touching(model, np.array([goal, corner, q]), arm, options)):
            return np.vstack([_leg(q, corner, *move), _leg(corner, goal, *move)])
        blocked = blocked or pair
    raise RefusalError(
        f"on the way to the start, {printable(blocked)} would touch. "
        "Guide the arm nearer to the start by hand"
    )


def _touching(model: CollisionModel, way: Array, arm: Driver, options: DeployOptions) -> str:
    """The first pair that comes too near along a way (3, dof), which ends where the arm is now.

    An arm that was switched off may lie on itself or on the table. Such a pair must come clear
    soon, and must not press in any deeper until then.
    """
    clearance, resting = options.approach_clearance, {}
    if arm.resting_overlap:
        placements = model.placements(model.robot.tip_pose(way))[-1]
        poses = model.robot.tree.poses(way[-1:])[0]
        distances = (model.nearest(p, poses, placements).distance for p in range(len(model.pairs)))
        resting = {p: d for p, d in enumerate(distances) if -arm.resting_overlap < d < clearance}
    others = [p for p in range(len(model.pairs)) if p not in resting]
    share = min(options.clear_within / max(np.abs(way[1] - way[2]).max(), 1e-9), 1.0)
    later = np.vstack([way[:2], way[2] + share * (way[1] - way[2])])
    checks = [(others, way, clearance), (list(resting), later, clearance)]
    checks += [([p], way, distance - clearance) for p, distance in resting.items()]
    for indices, path, least in checks:
        if pairs := tuple(model.pairs[p] for p in indices):
            for closest in continuous_check(replace(model, pairs=pairs), path, None, 1.0).values():
                if closest.margin < least:
                    return closest.pair
    return ""


def _leg(start: Array, end: Array, limits: Limits, dt: float, options: DeployOptions) -> Array:
    """A minimum-jerk move."""
    way = np.abs(end - start)
    speed = np.minimum(options.approach_speed, options.approach_share * limits.velocity)
    acceleration = np.minimum(
        options.approach_acceleration, options.approach_share * limits.acceleration
    )
    duration = MINIMUM_JERK.duration(way, speed, acceleration)
    s = np.linspace(0, 1, int(np.ceil(duration / dt)) + 2)[:, None]
    return start + (end - start) * MINIMUM_JERK.progress(s)
