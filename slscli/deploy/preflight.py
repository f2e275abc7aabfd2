"""What must hold before anything moves. Each check raises RefusalError."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from slscli.arrays import Array
from slscli.compiler.robots import build_robot
from slscli.compiler.sources import Sources
from slscli.controller.run import Policy
from slscli.controller.solution import Solution
from slscli.deploy.franka import Connection
from slscli.errors import InputError, RefusalError, printable, quoted
from slscli.model.assembly import urdf_limits
from slscli.model.limits import Limits
from slscli.model.robot import Robot
from slscli.model.trajectory import Trajectory
from slscli.model.urdf import parse_urdf
from slscli.problem.contacts import find_contacts
from slscli.problem.problem import ArmProblem
from slscli.problem.report import bound_margin
from slscli.problem.verification import closest_approaches
from slscli.sim.loop import Pilot
from slscli.spec.document import Document, Findings
from slscli.spec.profile import Profile

_TOUCH = 0.001  # m
_TICKS = 0.004, 0.25  # s
_SLOW_SPEED, _SLOW_ACCELERATION = 0.4, 0.6  # rad/s and rad/s² on the way to the start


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
        raise RefusalError("the plan misses its task. `slscli solve` says where; mend that first")
    if not _TICKS[0] <= problem.arm.dt <= _TICKS[1]:
        raise RefusalError(
            f"a tick of {problem.arm.dt:g} s is outside {_TICKS[0]:g} to {_TICKS[1]:g} s"
        )
    if problem.arm.initial[len(robot.joints) :].any():
        raise RefusalError("the plan starts in motion, and the arm starts at rest")
    for step, action, thing in problem.scene.gripper_events():
        if thing.solid and not robot.gripper:
            raise RefusalError(
                f"the task grips {quoted(thing.name)}, and the robot has no `gripper`"
            )
        if thing.solid and (step, action) == (0, "close"):
            raise RefusalError(
                f"the task starts with {quoted(thing.name)} in the hand. Pick it up in the task"
            )


def _bundled_robot(name: str) -> Robot:
    place = Document(name, None, Findings()).root
    return build_robot(Profile.model_validate(name), place, Sources(name, None))


def require_franka(robot: Robot) -> None:
    mine, known = robot.tree, _bundled_robot("panda").tree
    # The first joint's placement is only where the base stands.
    same = len(robot.joints) == 7 and np.allclose(
        mine.placement[2:8], known.placement[2:8], atol=5e-3
    )
    if not (
        same
        and np.allclose(mine.axis[:8], known.axis[:8])
        and (mine.driver[:8] == known.driver[:8]).all()
    ):
        raise RefusalError(
            f"--host drives a Franka's seven joints, and {quoted(robot.name)} has others"
        )


def connected_robot(connection: Connection, robot: Robot) -> Robot:
    """The controller's robot, with the limits of what is connected on top of its own."""
    known = _bundled_robot(connection.model)
    limits = robot.limits.within(known.limits)
    if connection.urdf:
        try:
            urdf = parse_urdf(connection.urdf, "the robot's own URDF")
        except InputError as error:
            raise RefusalError(str(error)) from error
        joints = tuple(
            name for name, joint in urdf.joints.items() if joint.get("type") == "revolute"
        )
        limits = limits.within(urdf_limits(urdf, joints[:7])) if len(joints) >= 7 else limits
    return replace(
        robot, name=known.name, limits=limits, impedance=robot.impedance or known.impedance
    )


def require_within(problem: ArmProblem, motion: Trajectory, limits: Limits, name: str) -> None:
    for bound in problem.with_limits(limits).implied:
        if (result := bound_margin(bound, motion, problem.dt)) and not result.met:
            raise RefusalError(
                f"the plan breaks the {name}'s {bound.name} limit on {printable(result.axis)} at "
                f"{result.time:.2f} s: {result.value:.4g} against {result.limit:.4g} "
                f"{result.unit}. Solve it for `robot: {name}`, with its limits on"
            )


def path_to_start(problem: ArmProblem, q: Array, limits: Limits) -> Array:
    """Joint positions, one for each tick, of a slow move that touches nothing.

    It is straight in the joints if it can be. Else it turns the base last, or first, or goes by
    way of one of the robot's named poses.
    """
    robot, goal = problem.robot, problem.initial[: len(q)]
    contacts = find_contacts(robot, replace(problem.scene, grips=()), 0.0, problem.initial, 2, ())
    detours = [np.append(q[0], goal[1:]), np.append(goal[0], q[1:]), *robot.poses.values()]
    blocked = []
    for corner in goal, *detours:
        nearest = closest_approaches(contacts, np.array([q, corner, goal]), None, 1.0).values()
        if not (touching := [closest.pair for closest in nearest if closest.distance < _TOUCH]):
            legs = (q, corner), (corner, goal)
            return np.vstack([_leg(start, end, limits, problem.dt) for start, end in legs])
        blocked += touching
    raise RefusalError(
        f"on the way to the start, {printable(blocked[0])} would touch. "
        "Guide the arm nearer to the start by hand"
    )


def _leg(start: Array, end: Array, limits: Limits, dt: float) -> Array:
    """With the least jerk, which peaks at 1.875 times the mean speed."""
    way = np.abs(end - start)
    speed = np.minimum(_SLOW_SPEED, 0.2 * limits.velocity)
    acceleration = np.minimum(_SLOW_ACCELERATION, 0.2 * limits.acceleration)
    duration = np.maximum(1.875 * way / speed, np.sqrt(5.8 * way / acceleration)).max()
    s = np.linspace(0, 1, int(np.ceil(duration / dt)) + 2)[:, None]
    return start + (end - start) * s**3 * (10 - 15 * s + 6 * s**2)


def grips_by_step(problem: ArmProblem, motion: Trajectory) -> dict[int, float | None]:
    """The width that the hand closes on at a step, or None where it opens."""
    scene, tip = problem.scene, problem.robot.tip_pose(motion.x)
    poses = scene.poses(tip)
    grips: dict[int, float | None] = {}
    for grip in scene.grips:
        if scene.objects[grip.object].solid:
            grips[grip.close] = scene.grip_width(
                grip, tip[grip.close], poses[grip.close, grip.object]
            )
            grips |= {} if grip.open is None else {grip.open: None}
    return grips


def compile_kernels(solution: Solution) -> None:
    """Run everything that a tick can need, so that nothing is compiled or loaded in motion."""
    problem, first = solution.problem, np.zeros(1, dtype=np.int64)
    pilot, state = Pilot(Policy(solution, replanning=True)), problem.arm.initial
    for _ in range(min(2, problem.steps)):
        pilot.step(state + 0.01)
    for bound in problem.bounds:
        bound.residual.rows(solution.plan, first, first)
    law = solution.law.optimal()[0]
    law.sweep.predict(law.model.values, law.sweep.respond(law.k, 0))
