"""A robot's shapes and what follows from them: its gripper, and the links that always touch.

All of it is worked out once and put in the sources, since a controller file holds no meshes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from slscli.collision.link_pairs import LinkDistances
from slscli.compiler.robot.profiles import Layers, has_bundled_urdf, latest
from slscli.compiler.sources import Sources
from slscli.compiler.values import find
from slscli.errors import InputError, printable, quoted
from slscli.files import LFS_ADVICE
from slscli.model.gripper.decompose import hollowed
from slscli.model.gripper.measure import followers, measure
from slscli.model.gripper.parallel import Gripper
from slscli.model.gripper.suction import LIP, SuctionCup
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.model.urdf.assembly import leader_of
from slscli.model.urdf.hulls import LinkShapes, Part, link_shapes
from slscli.model.urdf.parse import listed
from slscli.spec import profile as spec
from slscli.spec.text.document import Location


def with_shapes(
    robot: Robot, layers: Layers, locked: Mapping[str, float], sources: Sources, location: Location
) -> Robot:
    parts: list[Part] = []
    if not sources.stored:
        left_out = [
            find("link", name, robot.urdf.links, at / "leave_out")
            for profile, at in layers
            for name in profile.leave_out
        ]
        shapes = link_shapes(robot, left_out)
        _give_notice(shapes, location, has_bundled_urdf(layers))
        parts, sources.unread, sources.hulls = shapes.parts, shapes.unread, {}
        for part in parts:
            sources.hulls.setdefault(part.geometry.link, []).append(part.corners)
    with (location / "gripper").checking():
        given, at = latest(layers, "gripper")
        if given and given.radius:
            robot = _with_suction_cup(
                robot, SuctionCup.of(given.radius, given.force, given.time), sources
            )
        elif given:
            robot = _with_gripper(robot, given, parts, locked, sources, at)
    robot = replace(robot, hulls=sources.hulls, unread=sources.unread)
    if not sources.stored:
        sources.touching += [list(pair) for pair in LinkDistances(robot).never_apart()]
    return replace(robot, touching=robot.touching | set(map(frozenset, sources.touching)))


def _give_notice(shapes: LinkShapes, location: Location, is_bundled: bool) -> None:
    if shapes.unread:
        location.notice(
            f"a shape of {listed(shapes.unread)} cannot be read, so it is not checked for "
            f"collisions: {next(iter(shapes.unread.values()))}"
        )
    if not is_bundled and (moving := [link for link, used in shapes.visual.items() if used]):
        location.notice(f"for lack of a <collision>, the <visual> is used for {listed(moving)}")
    if still := [link for link, used in shapes.visual.items() if not used]:
        location.notice(
            "these links are fixed or tiny and have no <collision>, so they are not checked: "
            f"{listed(still)}"
        )
    if shapes.guessed:
        (address, path), *more = shapes.guessed.items()
        likewise = f", and {len(more)} more likewise" if more else ""
        location.notice(f"{quoted(address)} is not there, so {printable(path)} is taken{likewise}")


def require_shapes(robot: Robot, scene: Scene, location: Location) -> None:
    """Refuse a scene that the robot has no shapes for. One that is only missing fails the plan."""
    if not any(obj.solid for obj in scene.objects):
        return
    for link, why in robot.unread.items():
        if why.endswith(LFS_ADVICE) and robot.moves(link):
            raise location.diagnostic(f"{quoted(link)} cannot keep clear of it: {why}")
    if not (robot.hulls or any(map(robot.moves, robot.unread))):
        raise location.diagnostic(
            "the robot has no collision shapes that can be read, so it cannot keep clear of a "
            "scene. Add <collision> to its URDF"
        )


def _with_gripper(
    robot: Robot,
    given: spec.Gripper,
    parts: Sequence[Part],
    locked: Mapping[str, float],
    sources: Sources,
    location: Location,
) -> Robot:
    idle = [name for j, name in enumerate(robot.model.names) if j and robot.tree.q_index[j] < 0]
    named = [find("locked joint", name, idle, location / "joint") for name in given.joint]
    leaders = list(dict.fromkeys(leader_of(robot.urdf, name)[0] for name in named))
    if not 1 <= len(leaders) <= 2:
        raise (location / "joint").diagnostic("name one joint, or one for each of the two jaws")
    if not sources.stored:
        try:
            measured = measure(
                robot, parts, leaders, {n: locked[n] for n in locked if n in leaders}
            )
        except InputError as error:
            if given.width is None or not all(locked.get(name) for name in leaders):
                raise (location / "joint").diagnostic(
                    f"the gripper cannot be measured: {error}"
                ) from error
            location.notice(f"{error}, so it is taken to close along y, at the tip")
        else:
            sources.hulls = hollowed(robot, measured, parts)
            sources.gripper = _gripper_as_stored(measured)
            if given.width and abs(given.width - measured.width) > 0.005:
                (location / "width").notice(f"its shapes open to {measured.width * 1e3:.0f} mm")
    if sources.gripper:
        gripper = _stored_gripper(sources.gripper)
        # A stated width may be that of other pads. It cannot say where hinged fingers then stand.
        stated = given.width if robot.tree.prismatic[list(gripper.joints)].all() else None
        scale = (stated or gripper.width) / gripper.width
        gripper = replace(gripper, widths=(scale * gripper.widths).round(9))
    else:
        gripper = _as_stated(robot, leaders, given.width or 0.0)
    gripper = replace(gripper, time=given.time, force=given.force)
    return replace(robot.locked_at(gripper.joints, gripper.stances[-1]), gripper=gripper)


def _gripper_as_stored(gripper: Gripper) -> dict[str, Any]:
    """These keys are part of the controller file's format."""
    values = {
        "joints": gripper.joints,
        "widths": gripper.widths,
        "stances": gripper.stances,
        "points": gripper.points,
        "axes": gripper.axes,
        "depth": gripper.depth,
        "overhang": gripper.overhang,
        "breadth": gripper.breadth,
        "time": gripper.time,
        "force": gripper.force,
        "relief": gripper.relief,
    }
    return {key: np.array(value).tolist() for key, value in values.items()}


def _stored_gripper(stored: Mapping[str, Any]) -> Gripper:
    widths, stances, points, axes = (
        np.array(stored[key]) for key in ("widths", "stances", "points", "axes")
    )
    sizes = stored["depth"], stored["overhang"], stored["breadth"]
    relief = stored.get("relief", 0.0)  # older formats have no meshes, for which alone it matters
    return Gripper(tuple(stored["joints"]), widths, stances, points, axes, *sizes, relief=relief)


def _with_suction_cup(robot: Robot, cup: SuctionCup, sources: Sources) -> Robot:
    """A cylinder from the hand to the cup's lip stands for the tool in collision checks."""
    frames = (robot.frames[link] for link in sources.hulls)
    if not sources.stored and (hand := [f for f in frames if f.joint == robot.tip.joint]):
        link = max(hand, key=lambda f: np.ptp(np.vstack(sources.hulls[f.name]), axis=0).prod())
        tip = np.linalg.solve(link.placement, robot.tip.placement)
        length = ((tip[:3, 3] - np.vstack(sources.hulls[link.name])) @ tip[:3, 2]).min()
        if length > 2 * LIP:
            corners = np.vstack([cup.rim(16) - [0, 0, back] for back in (LIP, length)])
            sources.hulls[link.name].append(corners @ tip[:3, :3].T + tip[:3, 3])
    return replace(robot, gripper=cup)


def _as_stated(robot: Robot, leaders: list[str], width: float) -> Gripper:
    """Fingers like the Franka Hand's: closed at zero, along the tip's y axis."""
    moved = followers(robot, leaders)
    stances = np.array([[offset for *_, offset in moved.values()], robot.tree.offset[list(moved)]])
    table = tuple(moved), np.array([0, width]), stances, np.zeros((2, 3)), np.eye(3)
    return Gripper(*table, depth=0.037, overhang=0.009, breadth=0.02)
