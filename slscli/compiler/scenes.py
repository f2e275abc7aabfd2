"""The scene, and what the viapoints make happen in it."""

import re
from dataclasses import replace

import numpy as np

from slscli.compiler.timeline import Timeline
from slscli.compiler.values import find, rotation
from slscli.errors import printable, quoted
from slscli.model.robot import Robot
from slscli.model.rotations import placement
from slscli.model.scene import TABLE, Grip, Scene, SceneObject, Touch
from slscli.model.shapes import Shape
from slscli.model.standing import why_it_falls
from slscli.problem.contacts import Contacts
from slscli.spec import task as spec
from slscli.spec.document import AlreadyReported, Place

MAX_OBJECTS = 100
_TABLE_SIZE, _TABLE_DEPTH = (2.0, 2.0), 1.0


def build_scene(given: spec.Scene, place: Place) -> Scene:
    objects: list[SceneObject] = []
    grips: list[Grip] = []
    if len(given.model_extra or {}) > MAX_OBJECTS:
        place.report(f"there are more objects than the limit of {MAX_OBJECTS}")
        return Scene()
    if table := given.table:
        size = np.append(_TABLE_SIZE if table.size is None else table.size, _TABLE_DEPTH)
        if size.min() < 1e-4:
            (place / TABLE / "size").report("both lengths must be above zero")
        centre = np.zeros(2) if table.center is None else table.center
        pose = placement(np.append(centre, table.height - _TABLE_DEPTH / 2))
        objects.append(SceneObject(TABLE, Shape("box", size), pose, 0.0, None, True))
    for name, thing in (given.model_extra or {}).items():
        with (at := place / name).checking():
            objects.append(_object(name, thing, at))
            if thing.held:
                if grips:
                    raise (at / "held").mistake("the hand holds one object at a time")
                grips.append(Grip(len(objects) - 1, 0, None))
    return Scene(tuple(objects), tuple(grips))


def _object(name: str, given: spec.SceneObject, place: Place) -> SceneObject:
    shapes = [Shape("box", given.box)] if given.box is not None else []
    if round_one := given.cylinder:
        shapes.append(Shape("cylinder", np.array([2 * round_one.radius] * 2 + [round_one.height])))
    if given.sphere:
        shapes.append(Shape("sphere", np.full(3, 2 * given.sphere.radius)))
    if len(shapes) != 1:
        raise place.mistake("give one of `box`, `cylinder` and `sphere`")
    if not 1e-4 <= shapes[0].size.min() <= shapes[0].size.max() <= 1e3:
        raise (place / shapes[0].kind).mistake("each length must be from 0.1 mm to 1 km")
    if given.color and not re.fullmatch("#[0-9a-fA-F]{6}", given.color):
        raise (place / "color").mistake("write a colour as '#rrggbb', with the quotes")
    turned = given.orientation and rotation(given.orientation, place / "orientation")
    pose = placement(given.position, turned)
    return SceneObject(name, shapes[0], pose, given.mass, given.color, given.solid)


def with_events(
    scene: Scene, task: spec.Task, time: Timeline, robot: Robot | None, root: Place
) -> Scene:
    """The scene with what happens in it: the gripper's actions, and the pairs that may touch."""
    for name in sorted(time.named, key=time.named.__getitem__):
        given, place = task.viapoints[name], root / "viapoints" / name
        if given.gripper or given.object:
            with (at := place / "gripper").checking():
                scene = _with_action(scene, given, time.named[name][0], robot, place)
            if at.is_dropped:
                break  # what the hand holds is no longer known
    touching = []
    for index, entry in enumerate(task.scene.touching if task.scene else ()):
        with (at := root / "scene" / "touching" / index).checking():
            window = time.window(entry, at) if entry.time or entry.step else (0, time.steps)
            touching.append(Touch(touching_names(entry, scene, robot, at), *window))
    return replace(scene, touching=tuple(touching))


def touching_names(
    given: spec.Touching, scene: Scene, robot: Robot | None, place: Place
) -> frozenset[str]:
    known, home = [*scene.names, *(robot.hulls if robot else ())], place.document.root / "scene"
    names = frozenset(find("object or link", name, known, place, home) for name in given.pair)
    if len(names) != 2 or len(given.pair) != 2:
        raise place.mistake("expected two names, such as [sponge, table]")
    if names.isdisjoint(scene.names):
        raise place.mistake("both are links. List those under the robot's `touching`")
    return names


def _with_action(
    scene: Scene, given: spec.Viapoint, step: int, robot: Robot | None, place: Place
) -> Scene:
    at, names, grips = place / "gripper", scene.names, scene.grips
    if not given.gripper:
        raise place.mistake("an `object` goes with `gripper: close` or `open`")
    held = grips[-1] if grips and grips[-1].open is None else None
    index = held.object if held and given.gripper == "open" else None
    if given.object:
        index = names.index(
            find("object", given.object, names, place / "object", place.document.root / "scene")
        )
    elif (place / "object").is_dropped:
        raise AlreadyReported
    last, action = max(
        [*scene.gestures, *(e[:2] for e in scene.gripper_events())], default=(-1, "open")
    )
    if step <= last:
        raise at.mistake("the gripper acts twice at one step. Move one of them")
    if held and given.gripper == "close":
        raise at.mistake(f"the hand still holds {quoted(names[held.object])}. Open it first")
    if index is None:
        if not (robot and robot.gripper):
            raise at.mistake("the robot has no gripper. Name an `object` for the tip to carry")
        return replace(scene, gestures=(*scene.gestures, (step, given.gripper)))
    if given.gripper == "open":
        if held is None or held.object != index:
            raise at.mistake(f"the hand does not hold {quoted(given.object)}. Close on it first")
        return replace(scene, grips=(*grips[:-1], replace(held, open=step)))
    if action == "close":
        raise at.mistake("the hand is closed already. Open it first")
    if names[index] == TABLE:
        raise (place / "object").mistake("the table cannot be gripped")
    return replace(scene, grips=(*grips, Grip(index, step, None)))


def check_grips(scene: Scene, robot: Robot, place: Place) -> None:
    poses = np.array([thing.pose for thing in scene.objects])
    for grip in scene.grips:
        thing = scene.objects[grip.object]
        if robot.gripper and thing.solid and thing.shape.size.min() >= robot.gripper.width:
            (place / thing.name).report(
                f"it is too wide for the gripper, which opens to {robot.gripper.width * 1e3:g} mm"
            )
        stands = thing.solid and 0 < grip.close == scene.grip_steps(grip.object)[0]
        if stands and (why := why_it_falls(scene.objects, poses, grip.object)):
            (place / thing.name).notice(why)


def notice_close_start(contacts: Contacts | None, place: Place) -> None:
    if contacts and len(contacts.leaving):
        pair = min((contacts.pairs[p] for p in contacts.leaving), key=lambda p: p.start_gap or 0.0)
        gap = pair.start_gap or 0.0
        place.notice(
            f"{printable(contacts.label(pair))} start {1e3 * gap:.1f} mm apart, "
            f"within the clearance of {1e3 * pair.clearance:g} mm. The plan moves them apart"
        )
