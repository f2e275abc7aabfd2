"""Rewrite a task's tree, so that it has plain viapoints for its `sequence` and `q` for its start.

Every part that is added gets the line of the step that it comes from.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from slscli.arrays import Array
from slscli.compiler.scenes import touching_names
from slscli.compiler.sequence.keyframe import Hold, Keyframe, Route, Stuck
from slscli.compiler.sequence.meetings import timed_legs, without_passers_by
from slscli.compiler.sequence.notation import Tree, numbers, unused
from slscli.compiler.sequence.reading import read_steps
from slscli.compiler.sequence.schedule import Leg, Timed, notice_haste, schedule
from slscli.compiler.sequence.script import Script, hint
from slscli.compiler.sequence.steps.base import Step
from slscli.compiler.sequence.steps.move import TipMove
from slscli.compiler.sequence.steps.press import Press
from slscli.compiler.sequence.user_terms import UserTerms
from slscli.compiler.sequence.workspace import Rejected, Workspace
from slscli.compiler.system import arm_system, state_vector
from slscli.compiler.timeline import MAX_STEPS, latest_time
from slscli.compiler.values import rotation, vector
from slscli.model.limits import Limits
from slscli.model.robot import Robot
from slscli.model.scene import AllowedCollision, Scene
from slscli.motion.ik import InverseKinematics
from slscli.spec import task as spec
from slscli.spec.quantities import Values
from slscli.spec.text import tree
from slscli.spec.text.document import AlreadyReported, Diagnostic, Location
from slscli.spec.text.validation import validate

_DT = 0.02
_TIP_KEYS = "position", "orientation"


class ChosenGrasp(NamedTuple):
    pick: str  # the name of the step
    pose: Array  # (4, 4) in the object's frame


@dataclass(frozen=True)
class GraspChoices:
    """`expand` avoids the `rejected` grasps of each pick, and fills `chosen` in."""

    rejected: Rejected = field(default_factory=dict)
    chosen: dict[str, ChosenGrasp] = field(default_factory=dict)  # by each step that relies on one

    def record(self, legs: list[Leg]) -> None:
        for leg in legs:
            if (hold := leg.end.hold) and hold.grasp:
                if not leg.start.hold:
                    pose = np.linalg.solve(hold.taken_at, hold.grasp.pose)
                    grasp = ChosenGrasp(leg.step.name, pose)
                self.chosen[leg.step.name] = grasp


def add_defaults(root: Location) -> None:
    """What a sequence may leave out, and the task's model may not."""
    if (location := root / "sequence").exists:
        for key, value in ("dynamics", "joint_acceleration"), ("horizon", {}):
            if (root / key).get() is None:
                (root / key).put(value, location.line)


def needs_expanding(task: spec.Task, root: Location) -> bool:
    tip = any(key.casefold() in _TIP_KEYS for key in task.initial)
    return (root / "sequence").exists or (tip and task.robot is not None)


def expand(
    task: spec.Task,
    robot: Robot | None,
    limits: Limits | None,
    scene: Scene,
    root: Location,
    grasps: GraspChoices,
) -> spec.Task:
    location, steps = root / "sequence", []
    if robot is None:
        raise (root / "robot").diagnostic("a sequence needs a robot, such as `robot: panda`")
    if location.exists:
        if task.dynamics.type not in spec.ARM_DYNAMICS:
            raise (root / "dynamics").diagnostic(
                "a sequence needs joint_* dynamics. Leave this out"
            )
        if task.sequence is None:
            raise location.diagnostic("list its steps, such as `- pick: OBJECT`")
        steps = read_steps(task.sequence, robot, scene, location)
    ik = InverseKinematics(robot, limits or robot.limits)
    scene = _with_touching(scene, task, robot, root)
    start = _start(task, ik, scene, root)
    if root.document.findings.diagnostics:
        raise AlreadyReported
    if steps:
        scene = without_passers_by(scene, steps)
        movable = frozenset(step.object for step in steps if step.object is not None)
        terms = UserTerms.read(task, [step.name for step in steps], scene, root)
        space = Workspace(
            ik,
            scene,
            (task.scene or spec.Scene()).clearance,
            start.q,
            terms,
            movable,
            grasps.rejected,
        )
        space.has_contacts = any(step.makes_contact for step in steps)
        legs = timed_legs(
            space,
            steps,
            partial(_legs, space, steps, start),
            lambda legs: _horizon(task, steps, legs, root / "horizon")[0],
        )
        grasps.record(legs)
        dt, horizon = _horizon(task, steps, legs, root / "horizon")
        notice_haste(legs, ik.limits, dt)
        (root / "horizon").put(tree.relined(horizon, (root / "horizon").get()))
        _write(task, steps, legs, dt, robot, scene, root)
        location.remove()
    if (expanded := validate(spec.Task, root.document)) is None:
        raise AlreadyReported
    return expanded


def _legs(space: Workspace, steps: list[Step], start: Keyframe) -> list[Leg]:
    legs: list[Leg] = []
    for step, keyframes in zip(steps, find_route(space, steps, start), strict=True):
        legs += step.legs(space, legs[-1].end if legs else start, keyframes)
    return legs


def find_route(space: Workspace, steps: list[Step], start: Keyframe) -> Route:
    route: Route = []
    while len(route) < len(steps):
        step, *later = steps[len(route) :]
        before = route[-1][-1] if route else start
        try:
            route += step.route(space, before, later)
        except Diagnostic:  # the last resort is slower, and its narrow fingers forgive less
            if not space.was_cramped:
                raise
            route += step.route(replace(space, is_last_resort=True), before, later)
    return route


def _with_touching(scene: Scene, task: spec.Task, robot: Robot, root: Location) -> Scene:
    """The times are not known yet, so a pair may touch at any keyframe. `solve` checks windows."""
    pairs = []
    for index, entry in enumerate(task.scene.touching if task.scene else ()):
        with (at := root / "scene" / "touching" / index).checking():
            pairs.append(AllowedCollision(touching_names(entry, scene, robot, at), 0, MAX_STEPS))
    return replace(scene, touching=tuple(pairs))


def _start(task: spec.Task, ik: InverseKinematics, scene: Scene, root: Location) -> Keyframe:
    """With a pose of the tip, `q` only says which of the configurations that have it is meant."""
    robot, location = ik.robot, root / "initial"
    given = {key.casefold(): value for key, value in task.initial.items()}
    pose = "ready" if "ready" in robot.poses else next(iter(robot.poses), None)
    q = robot.poses[pose] if pose else np.clip(0.0, ik.limits.lower, ik.limits.upper)
    if "q" in given:
        parts = arm_system(robot, "joint_velocity", 1.0).parts
        q = state_vector({"q": given["q"]}, parts, robot, location, q)
    else:
        (location / "q").put(pose or numbers(q, 6), location.line)
    poses = np.reshape([obj.pose for obj in scene.objects], (-1, 4, 4))
    start = Keyframe("", q, ik.tips(q)[0], poses)
    held = next((grip.object for grip in scene.attachments), None)
    if given.keys() & set(_TIP_KEYS):
        position, turned = map(given.get, _TIP_KEYS)
        if not isinstance(position, Values | None):
            raise (location / "position").diagnostic("expected a list of 3 numbers")
        point = vector(position, ["m"] * 3, location / "position") if position else None
        facing = None if turned is None else rotation(turned, location / "orientation")
        goal = TipMove(location=location, position=point, rotation=facing)
        others = [replace(o, solid=o.solid and i != held) for i, o in enumerate(scene.objects)]
        try:
            space = Workspace(ik, Scene(tuple(others), touching=scene.touching), 0.0, q)
            (start,) = goal.keyframes(space, start)
        except Stuck as stuck:
            raise location.diagnostic(f"the arm cannot start here: {stuck.why}") from None
        (location / "q").put(numbers(start.q, 6))
        for key in _TIP_KEYS:
            (location / key).remove()
    return replace(start, hold=None if held is None else Hold(held, poses[held]))


def _write(
    task: spec.Task,
    steps: list[Step],
    legs: list[Leg],
    dt: float,
    robot: Robot,
    scene: Scene,
    root: Location,
) -> None:
    line = (root / "sequence").line
    # A viapoint of the user's that has no time of its own adds its terms to one of the sequence's.
    timed = {name.casefold() for name, given in task.viapoints.items() if given.time or given.step}
    for step in steps:
        if step.name.casefold() in timed:
            raise (root / "viapoints" / step.name).diagnostic(
                "a step has this name. Rename it, or leave its time out to add terms to the step"
            )
    taken = timed | {step.name.casefold() for step in steps}
    script = Script(task, robot, scene, (root / "state").get() or {}, dt, taken)
    stages: dict[str, tuple[Timed, Tree]] = {}
    for step in steps:
        step.emit(script, own := [leg for leg in legs if leg.step is step])
        for leg in own:
            for at, q in leg.hints().items():
                script.viapoint(step, "path", script.time(at), hint(q))
        script.end(step, own[-1])
        if step.speed and not isinstance(step, Press):  # there friction jerks the measured speed
            script.limit_speed(own, step.speed)
        stages[step.name] = step, script.time(own[0].begin, own[-1].leave)
    script.keep_upright(legs)
    for name, (_, terms) in script.viapoints.items():
        if (theirs := root / "viapoints" / name).exists:
            added = theirs.get() or {}
            script.viapoints[name] = _, tree.relined(terms | added, added)
            theirs.remove()
    (root / "state").put(tree.relined(script.components.state, (root / "state").get()), line)
    for key, parts in (
        ("viapoints", script.viapoints),
        ("correlations", script.correlations),
        ("stages", stages),
    ):
        if parts:
            _put_first(root / key, parts, line)


def _horizon(
    task: spec.Task, steps: list[Step], legs: list[Leg], location: Location
) -> tuple[float, Tree]:
    """Schedule the legs. Returns dt, and the horizon as a task writes it."""
    given, written = task.horizon, dict(location.get())
    duration = given.duration if isinstance(given.duration, float) else None
    calm = sum(leg.step.duration or leg.moving + leg.resting for leg in legs)
    dt = given.dt or ((duration or calm) / given.steps if given.steps else _DT)
    if (duration or calm) / dt > MAX_STEPS or dt < 1e-6:
        raise location.diagnostic(f"that is more than the limit of {MAX_STEPS:,} steps. Change dt")
    schedule(legs, dt, given.steps or (round(duration / dt) if duration else None), location)
    if not (given.duration or (given.steps and given.dt)):
        count = legs[-1].leave + (task.dynamics.type == "joint_velocity")  # the last has no control
        written["duration"] = numbers(max(count * dt, latest_time(task, dt)), 12)
    if not (given.dt or given.steps):
        written["dt"] = numbers(dt)
    if isinstance(given.duration, str):
        fixed = [step.name for step in steps if step.duration or step.speed or step.makes_contact]
        written |= {(location / "keep").spelling: [*given.keep, *fixed]} if fixed else {}
    return dt, written


def _put_first(location: Location, parts: dict[str, tuple[Timed, Tree]], line: int) -> None:
    """Before the user's own, which keep their names."""
    theirs = location.get() or {}
    taken, merged = {name.casefold() for name in theirs}, tree.relined({}, theirs)
    for stem, (step, part) in parts.items():
        merged[name := unused(stem, taken)] = part
        merged.lines[name] = step.location.line
    merged.update(theirs)
    location.put(merged, line)
