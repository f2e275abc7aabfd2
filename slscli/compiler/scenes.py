"""The scene, and the grips that the viapoints make in it."""

import re
from dataclasses import replace

import numpy as np

from slscli.compiler.timeline import Window
from slscli.compiler.values import find, rotation
from slscli.errors import quoted
from slscli.model.robot import Robot
from slscli.model.rotations import placement
from slscli.model.scene import TABLE, Grip, Scene, SceneObject
from slscli.model.shapes import Shape
from slscli.spec import task as spec
from slscli.spec.document import Place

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


def with_grips(
    scene: Scene, viapoints: dict[str, spec.Viapoint], windows: dict[str, Window], root: Place
) -> Scene:
    grips, names = list(scene.grips), [thing.name for thing in scene.objects]
    for name in sorted(windows, key=windows.__getitem__):
        given, step, place = viapoints[name], windows[name][0], root / "viapoints" / name
        if not (given.gripper or given.object):
            continue
        if not (given.gripper and given.object):
            if not place.is_dropped:
                place.report("`gripper: close` or `open` goes with the name of an `object`")
            break
        at, count = place / "gripper", len(root.document.findings.mistakes)
        with at.checking():
            index = names.index(
                find("object", given.object, names, place / "object", root / "scene")
            )
            held = grips[-1] if grips and grips[-1].open is None else None
            if grips and step <= (grips[-1].open or grips[-1].close):
                raise at.mistake("the gripper acts twice at one step. Move one of them")
            if given.gripper == "open":
                if held is None or held.object != index:
                    raise at.mistake(
                        f"the hand does not hold {quoted(given.object)}. Close on it first"
                    )
                grips[-1] = replace(held, open=step)
            elif held:
                raise at.mistake(
                    f"the hand still holds {quoted(names[held.object])}. Open it first"
                )
            elif names[index] == TABLE:
                raise (place / "object").mistake("the table cannot be gripped")
            else:
                grips.append(Grip(index, step, None))
        if at.is_dropped or count < len(root.document.findings.mistakes):
            break  # what the hand holds is no longer known
    return replace(scene, grips=tuple(grips))


def check_grips(scene: Scene, robot: Robot, place: Place) -> None:
    for grip in scene.grips:
        thing = scene.objects[grip.object]
        if robot.gripper and thing.solid and thing.shape.size.min() >= robot.gripper.width:
            (place / thing.name).report(
                f"it is too wide for the gripper, which opens to {robot.gripper.width * 1e3:g} mm"
            )
