"""The pairs of bodies that must stay apart, and the distance that each must keep at each step."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slscli.arrays import Array, Ints
from slscli.collision.bodies import (
    Body,
    Role,
)
from slscli.collision.margins import HOVER, Margins
from slscli.geometry.convex import Nearest
from slscli.geometry.shapes import Shape
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.model.supports import height_over
from slscli.model.window import Window

SELF, SCENE, HELD = "clearance from itself", "clearance from the scene", "held object's clearance"
CLEARANCES = SELF, SCENE, HELD
_ANY_OVERLAP = 1.0  # m
_NEIGHBOURS = 4  # low steps on each side, up to which one eases a clearance
PURCHASE = 0.015  # m of an object's side that fingers like to have


class Pair(NamedTuple):
    kind: str  # SELF, SCENE or HELD
    a: int
    b: int
    first: int
    last: int
    clearance: float
    # An object touches its support, and the hand, where it is picked up and put down. So its
    # clearance tapers off as the tip nears the places that it has at these steps.
    touch_steps: tuple[int, ...] = ()
    # The same for the hand and what a flat object lies on, but these never quite touch.
    low_steps: tuple[int, ...] = ()
    touching: tuple[tuple[int, int], ...] = ()  # windows in which the task lets the two touch
    # Windows of a touch or a press. There the measured force keeps the two apart, and not geometry.
    felt: tuple[tuple[int, int], ...] = ()
    start_gap: float | None = None  # if they start nearer than the clearance


class Origin(NamedTuple):
    """What a window of a collision model knows of the whole."""

    bodies: Ints  # each body's index there
    pairs: Ints  # each pair's
    tips: dict[int, Array]  # the tip's poses at steps outside the window that pairs refer to
    start: Array  # the joints' poses at the start of the task
    velocities: dict[int, Array]  # the scene's `grip_velocities`, those outside the window too


@dataclass(frozen=True, eq=False)
class CollisionModel:
    """The bodies of a robot and a scene, and the pairs of them that must stay apart.

    An object is a new body after each grip, so the number of pairs grows with the task. Pairs of
    the same two links or objects never exist at once. They share one of the C columns of an array
    by step.
    """

    robot: Robot
    scene: Scene
    bodies: tuple[Body, ...]
    pairs: tuple[Pair, ...]
    cut: "Origin | None" = None  # if this is a window of another model

    @cached_property
    def indices(self) -> Ints:
        """Each pair's two bodies, (P, 2)."""
        return np.array([(pair.a, pair.b) for pair in self.pairs], dtype=np.int64)

    @cached_property
    def column_of(self) -> dict[frozenset[tuple[str, int]], int]:
        """Each column, by the names and the indices in the scene of its two links or objects."""
        return {members: c for c, members in enumerate(dict.fromkeys(self._members))}

    @cached_property
    def _members(self) -> list[frozenset[tuple[str, int]]]:
        members = [(body.name, body.object) for body in self.bodies]
        return [frozenset((members[pair.a], members[pair.b])) for pair in self.pairs]

    @cached_property
    def columns(self) -> Ints:
        """Each pair's column, (P,)."""
        return np.array([self.column_of[members] for members in self._members], dtype=np.int64)

    @cached_property
    def stages(self) -> tuple[Ints, Ints]:
        """The stage (T+1,) of each step, and each stage's pair in each column (S, C), or −1."""
        spans = np.array([(pair.first, pair.last + 1) for pair in self.pairs])
        edges = np.unique([0, *spans.ravel()])
        table = np.full((len(edges) - 1, len(self.column_of)), -1)
        for p, (first, end) in enumerate(edges.searchsorted(spans).tolist()):
            table[first:end, self.columns[p]] = p
        return np.arange(len(table)).repeat(np.diff(edges)), table

    def pairs_at(self, steps: Ints | slice) -> Ints:
        """The pair in each column, (N, C), or −1."""
        return self.stages[1][self.stages[0][steps]]

    def by_pair(self, values: Array, steps: Ints | slice, missing: float) -> Array:
        """Values (N, C) at those steps as (N, P), with `missing` while a pair does not exist."""
        exists = self.stages[1][:, self.columns] == np.arange(len(self.pairs))
        return np.where(exists[self.stages[0][steps]], values[:, self.columns], missing)

    def by_column(self, values: Array) -> Array:
        """One value for each pair as (T+1, C), with NaN where a column has no pair."""
        return np.append(values, np.nan)[self.stages[1]][self.stages[0]]

    @cached_property
    def _schedule(self) -> tuple[Array, dict[tuple[tuple[int, ...], int, int], Ints]]:
        """The full clearances (T+1, C), and the columns that share touch steps and a span."""
        full = self.by_column(np.array([pair.clearance for pair in self.pairs]))
        groups: dict[tuple[tuple[int, ...], int, int], list[int]] = {}
        for pair, column in zip(self.pairs, self.columns.tolist(), strict=True):
            for first, last in pair.touching:
                full[max(first, pair.first) : max(min(last, pair.last) + 1, 0), column] = -np.inf
            if pair.touch_steps:
                groups.setdefault((pair.touch_steps, pair.first, pair.last), []).append(column)
        return full, {key: np.array(columns) for key, columns in groups.items()}

    @cached_property
    def felt_windows(self) -> list[tuple[int, int, int]]:
        """Each pair that is in a touch or a press, with the first and the last step of that."""
        return [
            (p, max(first, pair.first), min(last, pair.last))
            for p, pair in enumerate(self.pairs)
            for first, last in pair.felt
        ]

    @cached_property
    def leaving(self) -> Ints:
        """The pairs that start nearer than their clearance, and must move apart."""
        return np.flatnonzero([pair.start_gap is not None for pair in self.pairs])

    @cached_property
    def releases(self) -> list[tuple[int, int]]:
        """Each step at which an object is let go, with each pair of it and another object."""
        return [
            (pair.last, p)
            for p, pair in enumerate(self.pairs)
            if self.bodies[pair.a].role is Role.HELD and pair.last in pair.touch_steps
            if not any(first <= pair.last <= last for first, last in pair.touching)
        ]

    @cached_property
    def grips(self) -> dict[int, list[tuple[int, int]]]:
        """For each step at which the hand closes: each pair of one of its links and that object,
        and the same pair once the object is let go.
        """
        found: dict[int, list[tuple[int, int]]] = {}
        places = {(pair.a, pair.b): p for p, pair in enumerate(self.pairs) if pair.kind == SCENE}
        for (a, b), p in places.items():
            pair, later = self.pairs[p], places.get((a, b + 2))  # the stage between is in the hand
            is_grip = pair.last in pair.touch_steps
            if is_grip and later and self.bodies[b + 2].object == self.bodies[b].object:
                found.setdefault(pair.last, []).append((p, later))
        return found

    @cached_property
    def moves(self) -> bool:
        """Whether the bodies' places, or what they must keep, depend on the trajectory."""
        return bool(self.scene.attachments or self._schedule[1] or len(self.leaving))

    @cached_property
    def _widest(self) -> float:
        return max(pair.clearance for pair in self.pairs)

    @cached_property
    def joints(self) -> Ints:
        """The joint that each body is fixed to, (B,)."""
        return np.array([body.joint for body in self.bodies], dtype=np.int64)

    def placements(self, tip: Array, as_known_then: bool = False, ahead: float = 0.0) -> Array:
        """Each body's pose in its joint by step, (N, B, 4, 4), for the tip's poses (N, 4, 4).

        If no placement changes with the step, the result is (1, B, 4, 4). An object that was
        reported several times follows the latest report at all steps, unless `as_known_then`.
        A moving object is put where it is `ahead` steps later.
        """
        placements, changing = self._link_placements[None].copy(), []
        gripped = {grip.object for grip in self.scene.attachments}
        for index, bodies in self._bodies_of.items():
            obj = self.scene.objects[index]
            if not (index in gripped or obj.updates or obj.velocity.any()):
                placements[0, bodies[0][0]] = obj.pose
                continue
            stays = self.scene.stays(index, tip, 0 if as_known_then else np.inf)
            for b, body in bodies:
                own = [stay for stay in stays if stay.first <= body.last]
                pose = own[-1].pose
                placements[:, b] = self.robot.tip.placement @ pose if own[-1].held else pose
                own = [s for s in own[:-1] if as_known_then and s.first >= body.first] + own[-1:]
                if body.role is Role.OBJECT and (len(own) > 1 or own[0].drift.any()):
                    changing.append((b, own))
        if changing:
            placements, steps = placements.repeat(len(tip), axis=0), ahead + np.arange(len(tip))
            for b, own in changing:
                edges = [0, *(stay.first for stay in own[1:]), len(tip)]
                for stay, span in zip(own, map(slice, edges, edges[1:]), strict=True):
                    placements[span, b] = stay.at(steps[span])
        return placements

    def nearest(self, p: int, joints: Array, placements: Array) -> Nearest:
        """Where the true shapes of pair `p` are nearest.

        `joints` (J+1, 4, 4) are the joints' poses, and `placements` (B, 4, 4) those of one step.
        """
        a, b = pair = self.indices[p]
        here, there = joints[self.joints[pair]] @ placements[pair]
        return self.bodies[a].shape.nearest(here, self.bodies[b].shape, there)

    @cached_property
    def _bodies_of(self) -> dict[int, list[tuple[int, Body]]]:
        """Each object's bodies, with their indices."""
        groups = itertools.groupby(enumerate(self.bodies), lambda entry: entry[1].object)
        return {index: list(bodies) for index, bodies in groups if index >= 0}

    @cached_property
    def _link_placements(self) -> Array:
        return np.array([np.eye(4) if b.placement is None else b.placement for b in self.bodies])

    def required(self, tip: Array, margins: Margins, cautious: bool = False) -> Array:
        """The distance (N, C) that each pair must keep, and NaN where a column has no pair.

        Near its touch steps, a pair's clearance tapers off to the overlap that `margins` allow.
        With `cautious`, it includes the margins of objects whose poses are only estimates.
        """
        touch, slope = margins.overlap, margins.taper
        (full, groups), widest = self._schedule, self._widest
        full = full[: len(tip)]
        if cautious and any(extra := [obj.latest.margin for obj in self.scene.objects]):
            by_body = np.append(extra, 0.0)[[body.object for body in self.bodies]]
            full = full + self.by_column(by_body[self.indices].max(axis=1))[: len(tip)]
            widest += max(extra)
        required = np.maximum(full, -touch)
        for (steps, first, last), columns in groups.items():
            if len(ways := self._ways_from(tip, np.arange(first, min(last + 1, len(tip))), steps)):
                taper = slope * _lengths(ways).min(axis=0) - touch
                if len(near := np.flatnonzero(taper < widest)[:, None]):
                    where = first + near, columns
                    required[where] = np.minimum(required[where], taper[near])
        for p, first, last in self.felt_windows:
            required[first : max(last + 1, 0), self.columns[p]] = -_ANY_OVERLAP
        for p, step, first, last in self._over_supports(tip):
            rows, column = np.arange(first, min(last + 1, len(tip))), self.columns[p]
            taper = slope * _lengths(self._ways_from(tip, rows, (step,)))[0] - touch + HOVER
            required[rows, column] = np.minimum(required[rows, column], taper)
        return required

    def _tips_at(self, tip: Array, steps: tuple[int, ...]) -> dict[int, Array]:
        """The tip's poses at those of the steps for which they are known."""
        outside = self.cut.tips if self.cut else {}
        return {
            s: outside[s] if s in outside else tip[s] for s in steps if s in outside or s < len(tip)
        }

    def _ways_from(self, tip: Array, rows: Ints, steps: tuple[int, ...]) -> Array:
        """The tip's offsets (K, N, 3) at `rows` from its place at each of those known `steps`.

        The place of a grip moves on with what the hand closed on or opened over.
        """
        velocities = self.cut.velocities if self.cut else self.scene.grip_velocities
        places = self._tips_at(tip, steps)
        ways = np.empty((len(places), len(rows), 3))
        for way, (step, place) in zip(ways, places.items(), strict=True):
            np.subtract(tip[rows, :3, 3], place[:3, 3], out=way)
            if step in velocities:
                way -= np.outer((rows - step) * self.scene.dt, velocities[step])
        return ways

    def away_from(self, tip: Array, steps: Ints, touch_steps: tuple[int, ...]) -> Array:
        """The tip's offsets (N, 3) at `steps` from the nearest of its places at `touch_steps`."""
        ways = self._ways_from(tip, steps, touch_steps)
        return ways[_lengths(ways).argmin(axis=0), np.arange(len(steps))]

    def _over_supports(self, tip: Array) -> Iterator[tuple[int, int, int, int]]:
        """Each pair, with each of its low steps at which the object is just below the jaws, and
        the first and the last step that this one eases: as far as a few low steps on each side.
        """
        if not self._low_pairs:
            return
        placements = self.placements(tip)
        for p, pair in self._low_pairs:
            support = self.bodies[pair.b].shape, placements[-1, pair.b]
            places = self._tips_at(tip, pair.low_steps)
            low = sorted(
                s for s in places if is_low(self.robot, places[s], *support, pair.clearance)
            )
            ends = [*[pair.first] * _NEIGHBOURS, *low, *[pair.last] * _NEIGHBOURS]
            for step, first, last in zip(low, ends, ends[2 * _NEIGHBOURS :], strict=False):
                yield p, step, max(first, pair.first), min(last, pair.last)

    @cached_property
    def _low_pairs(self) -> list[tuple[int, Pair]]:
        return [(p, pair) for p, pair in enumerate(self.pairs) if pair.low_steps]

    def departures(self, poses: Array) -> Array:
        """The furthest that each `leaving` pair has moved from its start so far, (N, leaving)."""
        start = self.cut.start if self.cut else poses[0]
        poses = np.concatenate([start[None], poses])
        ways = np.zeros((len(poses), len(self.leaving)))
        for column, p in enumerate(self.leaving.tolist()):
            a, b = (self.bodies[index] for index in self.indices[p])
            mover, other = (b, a) if b.is_link else (a, b)
            assert mover.placement is not None
            centre = poses[:, mover.joint] @ mover.placement @ np.append(mover.ball[0], 1.0)
            seen = np.linalg.solve(poses[:, other.joint], centre[..., None])[:, :3, 0]
            ways[:, column] = np.linalg.norm(seen - seen[0], axis=1)
        return np.maximum.accumulate(ways)[1:]

    def label(self, pair: Pair) -> str:
        return f"{self.bodies[pair.a].name} and {self.bodies[pair.b].name}"

    def window(self, window: Window) -> "CollisionModel":
        """With the pairs that exist in the window, and their bodies."""
        shift, steps, since = (
            window.first,
            window.steps,
            max(window.start, window.first + bool(window.first)),
        )
        chosen = [p for p, x in enumerate(self.pairs) if since <= x.last and x.first <= window.last]
        used = sorted({body for p in chosen for body in (self.pairs[p].a, self.pairs[p].b)})
        index, known = {body: i for i, body in enumerate(used)}, window.known_until

        def span(member: Body | Pair) -> dict[str, Any]:
            return {"first": max(member.first - shift, 0), "last": min(member.last - shift, steps)}

        pairs = tuple(
            pair._replace(
                a=index[pair.a],
                b=index[pair.b],
                touch_steps=tuple(s - shift for s in pair.touch_steps if s <= known),
                low_steps=tuple(s - shift for s in pair.low_steps if shift - steps < s <= known),
                touching=tuple((first - shift, last - shift) for first, last in pair.touching),
                felt=tuple((first - shift, last - shift) for first, last in pair.felt),
                **span(pair),
            )
            for pair in map(self.pairs.__getitem__, chosen)
        )
        named = {s for pair in pairs for s in pair.touch_steps + pair.low_steps}
        outside = np.array([s for s in named if not 0 <= s <= steps], dtype=np.int64)
        poses = window.motion.poses(self.robot.tree, np.append(outside + shift, 0))
        tips = zip(outside.tolist(), self.robot.tip.in_world(poses, outside + shift), strict=True)
        velocities = {step - shift: v for step, v in self.scene.grip_velocities.items()}
        cut = Origin(np.array(used), np.array(chosen), dict(tips), poses[0].copy(), velocities)
        bodies = tuple(replace(self.bodies[b], **span(self.bodies[b])) for b in used)
        return CollisionModel(self.robot, window.scene, bodies, pairs, cut)

    def with_scene(self, scene: Scene) -> "CollisionModel":
        """With the same objects at other poses, or of other shapes. The pairs stay as they are."""
        if any(
            new.shape is not old.shape
            for new, old in zip(scene.objects, self.scene.objects, strict=True)
        ):
            bodies = (
                b if b.is_link else replace(b, shape=scene.objects[b.object].shape)
                for b in self.bodies
            )
            return replace(self, scene=scene, bodies=tuple(bodies))
        moved = replace(self, scene=scene)
        vars(moved).update({k: v for k, v in vars(self).items() if k not in ("scene", "moves")})
        return moved


def _lengths(ways: Array) -> Array:
    return np.sqrt(np.einsum("kni,kni->kn", ways, ways))


def is_low(robot: Robot, tip: Array, support: Shape, pose: Array, clearance: float) -> bool:
    """Whether the jaws are just above a support at `pose`, as for taking a flat object."""
    if not (gripper := robot.gripper):
        return False
    above = height_over(support, pose, tip[:3] @ gripper.frame(gripper.width / 2)[:, 3])
    return 0 < above < gripper.overhang + 2 * PURCHASE + clearance
