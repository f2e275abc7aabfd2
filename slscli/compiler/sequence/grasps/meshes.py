"""Grasp candidates on a triangle mesh: across its body, on a rim or on a handle.

A candidate begins as two opposite points of the surface, and a direction for the hand to come from.
The most promising are checked by closing the pads on the surface: the object must fit between the
open fingers, and must neither turn nor slide as it is squeezed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from slscli.arrays import Array
from slscli.compiler.sequence.grasps.base import PLAY, Grasp, GraspRequest, NoGrasp, tightness_of
from slscli.files import cached_arrays
from slscli.geometry.rotations import from_rotation_vector, placement
from slscli.geometry.surfaces import Mesh
from slscli.model import supports
from slscli.model.gripper.grasp_force import pad_radius
from slscli.model.gripper.squeeze import squeeze


@dataclass(frozen=True)
class MeshGraspOptions:
    seeds: int = 400  # points of the surface from which an opposite point is sought
    patch: float = 0.005  # m: the radius over which a scan's normals are averaged
    opposite: float = 0.8  # the least cosine between the normals at two opposite points
    level: float = 0.2  # a closing direction whose slope is below this is made level
    most_skew: float = 0.45  # rad: two thirds of the friction cone, so that the object stays put
    edge_skew: float = 0.3  # rad: the same at a fingertip's edge, where any slip loses the object
    most_turn: float = 0.03  # rad by which a thin wall may turn between the pads
    # The weight's lever, in lengths of what resists it: the contacts' spread and the grip's width.
    most_leverage: float = 4.0  # beyond it, a bowl that is pinched by its lip pivots
    finger: float = 0.02  # m of free space beside the open fingers' pads, for the fingers
    palm_gap: float = 0.004  # m between the object and the palm
    pad_edge: float = 0.003  # m from the fingertips' ends to a contact
    distinct: float = 0.015  # m between two grasps of one round that have a like orientation
    good: float = 1.5  # the cost of a grasp with a twisting lever of 2 cm and no other flaw
    headings: int = 24  # that are tried through the centre of mass, if no grasp is that good
    per_round: int = 6
    checks: int = 80  # candidates that are squeezed for one round, at most


OPTIONS = MeshGraspOptions()
# rad about the closing direction, from the steepest way down: the approaches of each round.
_ABOVE = [[0.0], [0.0], [-0.45, 0.45], [-0.62, 0.62]]
_SIDE = [[-1.57, 1.57], [-1.2, 1.2], [-0.8, 0.8], [-1.0, 1.0]]


def mesh_grasps(request: GraspRequest) -> Iterator[list[Grasp]]:
    """Rounds from above and from the side in turn. A tall object is first taken from the side."""
    mesh, pose = request.shape, request.pose
    assert isinstance(mesh, Mesh)
    points, normals = (part @ pose[:3, :3].T for part in mesh.samples)
    points = points + pose[:3, 3]
    up, widest = pose[2, :3].round(4) + 0.0, request.gripper.width - 2 * PLAY
    (pairs,) = cached_arrays(
        f"opposite points 1 {OPTIONS}",
        [mesh.points, mesh.faces, np.append(up, widest)],
        lambda: [_opposite_points(mesh, up, widest)],
    )
    centres, closings = pairs[:, :3] @ pose[:3, :3].T + pose[:3, 3], pairs[:, 3:6] @ pose[:3, :3].T
    flaws = 2 * (pairs[:, 6] + [tightness_of(request.gripper, width) for width in pairs[:, 7]])
    flaws += 4 * np.abs(closings[:, 2])
    ways = (_SIDE, _ABOVE) if supports.height(mesh, pose) > request.tall else (_ABOVE, _SIDE)
    mixed = [turns for both in zip(*ways, strict=True) for turns in both]
    found: list[Grasp] = []
    for turns in {"above": _ABOVE, "side": _SIDE}.get(request.side or "", mixed):
        frames = np.concatenate([_frames(centres, closings, turn) for turn in turns])
        costs = np.tile(flaws, len(turns)) + _unease(request, frames)
        closed = (
            _closed(request, f, points, normals) for f in _unlike(frames[costs.argsort()], found)
        )
        pool = list(islice(filter(None, closed), 2 * OPTIONS.per_round))
        if turns == _ABOVE[0] and not any(_cost(request, g) < OPTIONS.good for g in pool):
            closed = (_closed(request, frame, points, normals) for frame in _balanced(request))
            pool += filter(None, closed)
        grasps: list[Grasp] = []
        for grasp in sorted(pool, key=lambda grasp: _cost(request, grasp)):
            is_new = all(_apart(g.pose[None], grasp.pose)[0] > OPTIONS.distinct for g in found)
            if is_new and len(grasps) < OPTIONS.per_round:
                grasps.append(grasp)
                found.append(grasp)
        yield grasps + [replace(grasp, pose=grasp.pose * [-1, -1, 1, 1]) for grasp in grasps]
    if not found:
        raise NoGrasp(
            "has no two opposite faces that the fingers can reach and that fit between them, "
            f"{request.gripper.width * 1e3:.4g} mm apart. Give your own `grasps`"
        )


def _opposite_points(mesh: Mesh, up: Array, widest: float) -> Array:
    """A row for each pair: its middle and its line's direction, in the mesh's frame; the angle
    between the two normals; and the distance.
    """
    found, (points, normals) = [], mesh.samples
    squares = (points * points).sum(axis=1)
    for seed, own in zip(points[: OPTIONS.seeds], normals, strict=False):
        distances = squares - points @ (2 * seed) + seed @ seed
        patch = normals[distances < OPTIONS.patch**2]
        axis = patch[patch @ own > 0.5].sum(axis=0)
        axis -= (axis @ up) * up * (abs(axis @ up) < OPTIONS.level * np.linalg.norm(axis))
        axis /= np.linalg.norm(axis)
        along = points @ axis - seed @ axis
        hits = np.flatnonzero(distances - along**2 < OPTIONS.patch**2)
        hits = hits[(np.abs(along[hits]) < widest) & (normals[hits] @ axis < -OPTIONS.opposite)]
        hits = hits[np.argsort(np.abs(along[hits]))]
        for hit in {*hits[:1], *hits[-1:]} if abs(axis @ up) < 0.9 else ():
            angle = np.arccos(min(-normals[hit] @ axis, 1))
            found.append([*(seed + along[hit] / 2 * axis), *axis, angle, abs(along[hit])])
    return np.reshape(found, (-1, 8))


def _frames(centres: Array, closings: Array, turn: float) -> Array:
    """Grasp frames (N, 4, 4), turned about their closing direction from the steepest approach."""
    down = closings * closings[:, 2:] - [0, 0, 1]
    down /= np.linalg.norm(down, axis=1, keepdims=True)
    approach = np.cos(turn) * down + np.sin(turn) * np.cross(closings, down)
    frames = np.tile(np.eye(4), (len(centres), 1, 1))
    frames[:, :3] = np.stack([np.cross(closings, approach), closings, approach, centres], axis=2)
    return frames


def _unease(request: GraspRequest, frames: Array) -> Array:
    """A cost for the weight's torque on each grasp, for a grasp that stops short of the centre
    of mass, and for a hand that points back at the arm.
    """
    levers = request.pose[:3] @ [*request.shape.centre_of_mass, 1] - frames[:, :3, 3]
    torque, short = np.cross(levers, [0, 0, -1]), np.abs((levers * frames[:, :3, 2]).sum(axis=1))
    twist = np.abs((torque * frames[:, :3, 1]).sum(axis=1)) / pad_radius(request.gripper)
    outwards = frames[:, :2, 2] @ [np.cos(request.bearing), np.sin(request.bearing)]
    return 0.5 * twist + (np.linalg.norm(torque, axis=1) + short) / request.gripper.width - outwards


def _cost(request: GraspRequest, grasp: Grasp) -> float:
    return float(_unease(request, grasp.pose[None])[0] + 4 * grasp.tightness)


def _balanced(request: GraspRequest) -> Array:
    """Frames from above, at every heading, on which the weight has hardly any twist.

    Flat pads can hold a waist or a corner that has no two opposite faces.
    """
    headings = np.linspace(0, np.pi, OPTIONS.headings, endpoint=False)
    closings = np.column_stack([np.cos(headings), np.sin(headings), 0 * headings])
    centre = request.pose[:3] @ [*request.shape.centre_of_mass, 1]
    steps = np.array([request.gripper.breadth / 2, request.gripper.width / 3, 0])
    shifts = [placement(steps * [x, y, 0]) for x in (-1, 0, 1) for y in (-1, 0, 1)]
    return (_frames(centre + 0 * closings, closings, 0.0)[:, None] @ shifts).reshape(-1, 4, 4)


def _apart(frames: Array, frame: Array) -> Array:
    """m from a grasp frame to others, of which depth counts little; 1 more if they are turned."""
    turned = np.abs((frames[:, :3, 1:3] * frame[:3, 1:3]).sum(axis=1)).min(axis=1) < 0.95
    offsets = (frames[:, :3, 3] - frame[:3, 3]) @ frame[:3, :3] * [1, 1, 0.3]
    return np.linalg.norm(offsets, axis=1) + turned


def _unlike(frames: Array, found: list[Grasp]) -> Iterator[Array]:
    """Those frames that differ from the ones before, and from the grasps of earlier rounds."""
    for grasp in found:
        frames = frames[_apart(frames, grasp.pose) > OPTIONS.distinct]
    for count in range(1, OPTIONS.checks + 1):  # the search spreads more and more widely
        if not len(frames):
            return
        yield frames[0]
        frames = frames[_apart(frames, frames[0]) > OPTIONS.distinct * count / OPTIONS.checks]


def _closed(
    request: GraspRequest, frame: Array, points: Array, normals: Array, tries: int = 3
) -> Grasp | None:
    """The grasp near a frame, with the hand centred, flat on the object and off its support."""
    gripper, turn = request.gripper, frame[:3, :3]
    local, facing = (points - frame[:3, 3]) @ turn, normals @ turn[:, 1]
    opening = gripper.width / 2 + OPTIONS.finger
    near = (np.abs(local[:, 0]) < gripper.breadth) & (np.abs(local[:, 1]) < gripper.width + opening)
    local, facing = local[near], facing[near]
    tips = np.abs(turn[2, :2]) @ [gripper.breadth / 2, opening] - gripper.overhang * turn[2, 2]
    sunk = points[:, 2].min() + request.hover + tips - frame[2, 3]
    behind = local[np.abs(local[:, 1]) < opening, 2].min(initial=0.0)
    back = max(sunk / max(-turn[2, 2], 1e-3), OPTIONS.palm_gap - gripper.depth - behind, 0.0)
    shift = np.array([0, 0, -back])
    if not (first := squeeze(gripper, local - shift, facing)):
        return None
    shift[1] = (first.low + first.high) / 2
    local = local - shift
    held = squeeze(gripper, local, facing)
    if not held or held.width > gripper.width - 2 * PLAY:
        return None
    if np.linalg.norm(held.turn) > OPTIONS.most_turn and held.offset > OPTIONS.most_skew / 3:
        flat = frame @ placement(shift * [0, 1, 0], from_rotation_vector(held.turn))
        return _closed(request, flat, points, normals, tries - 1) if tries > 1 else None
    on_the_pads = (
        held.contact > -gripper.overhang and held.entry > OPTIONS.pad_edge - gripper.overhang
    )
    at_the_edge = held.contact > gripper.overhang - OPTIONS.pad_edge
    if held.slope > (OPTIONS.edge_skew if at_the_edge else OPTIONS.most_skew) or not on_the_pads:
        return None
    # The open fingers must pass what the closed ones do not touch, such as a mug's far wall.
    x, y, z = np.abs(local[:, 0]), np.abs(local[:, 1]), local[:, 2]
    passed = (x < gripper.breadth / 2 + PLAY) & (z < gripper.overhang + PLAY) & (y < opening)
    if (room := gripper.width / 2 - y[passed].max()) < PLAY:
        return None
    point = frame[:3, 3] + turn @ shift
    tilting = np.cross(request.pose[:3] @ [*request.shape.centre_of_mass, 1] - point, [0, 0, 1])
    if np.linalg.norm((tilting @ turn)[::2]) > OPTIONS.most_leverage * (held.spread + held.width):
        return None
    # A skewed grasp, like a tight one, is likelier to shift the object. Fingers that do not close
    # on the level press it on its support.
    skew = held.slope / 2 + min(held.offset, float(np.linalg.norm(held.turn))) + abs(turn[2, 1])
    tight = tightness_of(gripper, gripper.width - 2 * room) + skew
    return Grasp(
        placement(point, turn), held.width, point, max(held.entry, 0.0), tightness=float(tight)
    )
