"""The keyframes next to a pick or a place: above the object, and backed away from it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slscli.arrays import Array
from slscli.compiler.sequence.grasps.base import PLAY
from slscli.compiler.sequence.keyframe import Keyframe, Stuck
from slscli.compiler.sequence.options import APPROACH, SEARCH
from slscli.compiler.sequence.workspace import Workspace
from slscli.geometry.rotations import placement
from slscli.model.gripper.squeeze import gripped_width

_WHERE = {
    "approach": "as the hand approaches",
    "beside": "as the fixed jaw passes the object",
    "lift": "as the object is lifted",
    "retreat": "as the hand retreats",
}


def with_room_for_fingers(
    space: Workspace, width: float, attempt: Callable[[float], list[Keyframe]]
) -> list[Keyframe]:
    """The keyframes of `attempt` for the widest opening of the fingers that has room.

    `width` is the object's, between the fingers.
    """
    try:
        return attempt(np.inf)
    except Stuck as failure:
        stuck = failure
    for gap in APPROACH.finger_gaps:
        if not (stuck.by_a_finger and space.is_last_resort):
            break
        try:
            first, *others = attempt(round(min(width + 2 * gap, space.gripper.width - PLAY / 2), 4))
        except Stuck as failure:
            stuck = failure
        else:
            return [replace(first, cost=first.cost + SEARCH.narrow_cost), *others]
    raise stuck


def held_width(space: Workspace, holding: Keyframe) -> float:
    assert holding.hold
    if holding.hold.grasp:
        return holding.hold.grasp.width
    index = holding.hold.object
    in_tip = np.linalg.solve(holding.tip, holding.poses[index])
    return gripped_width(space.gripper, space.scene.objects[index].shape, in_tip)


def above(space: Workspace, standing: Keyframe, role: str) -> Keyframe:
    """The hand with its object, straight above where the object stands."""
    rises = APPROACH.lift * space.ik.size * np.array(APPROACH.shares)
    raised = _first_clear(space, standing, role, standing.held, np.outer(rises, [0, 0, 1]))
    assert standing.held is not None
    # If the object passes a neighbour too closely, the solver must find a slanted path, or fail.
    for rise in np.array([0.3, 0.6]) * (raised.tip - standing.tip)[2, 3]:
        poses = standing.poses.copy()
        poses[standing.held, 2, 3] += rise
        if why := space.crowding(standing.held, poses, rise):
            space.was_cramped = True
            if not space.is_last_resort:
                raise Stuck(f"{_WHERE[role]}, {why}", 2)
            return replace(raised, cost=SEARCH.tight_cost)
    return raised


def way_out(space: Workspace, holding: Keyframe, role: str) -> list[Keyframe]:
    """The open hand backs away from the object. A fixed jaw first steps aside from it."""
    assert holding.hold
    gripper, index, grasp = space.gripper, holding.hold.object, holding.hold.grasp
    _, closing, approach = (holding.tip[:3, :3] @ gripper.axes).T
    aside = gripper.sidestep(held_width(space, holding), holding.opening)
    aside = np.clip(aside, -APPROACH.sidestep, APPROACH.sidestep)
    keyframes = [replace(holding, hold=None)]
    if abs(aside) > PLAY:
        keyframes.append(
            _first_clear(space, keyframes[-1], "beside", index, -aside * closing[None])
        )
    free = (grasp.entry if grasp else gripper.depth) + gripper.overhang
    standoffs = APPROACH.standoff * space.ik.size * np.array(APPROACH.shares[:3])
    shifts = np.outer([*(free + space.clearance + standoffs), free, free / 2], -approach)
    return [*keyframes[1:], _first_clear(space, keyframes[-1], role, index, shifts)]


def _first_clear(
    space: Workspace, start: Keyframe, role: str, index: int | None, shifts: Array
) -> Keyframe:
    """The hand moved by the first of `shifts` (N, 3) that is within reach and clear."""
    stuck = Stuck("there is no room within the arm's reach")
    goals = np.array([placement(shift) @ start.tip for shift in shifts])
    for some in slice(1), slice(1, None):  # the first nearly always does
        if not len(goals[some]):
            break
        found = space.ik.solve(start.q, goals[some])
        near = found.within(0.002, 1.0 if len(start.q) > 5 else 12.0)
        near &= np.abs(found.q - start.q).max(axis=1) < SEARCH.longest_jump
        for q, shift in zip(found.q[near], shifts[some][near], strict=True):
            moved = space.at(start, role, q)
            if not (blocked := space.obstruction(moved, index, float(np.linalg.norm(shift)))):
                return moved
            stuck = blocked
    raise Stuck(f"{_WHERE[role]}, {stuck.why}", 2, stuck.by_a_finger)
