"""Measure a gripper on its shapes: which way it closes, how wide it opens, and where it holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from slscli.arrays import Array
from slscli.errors import InputError, quoted
from slscli.model.gripper.decompose import clipped, transformed
from slscli.model.gripper.parallel import Gripper
from slscli.model.robot import Robot
from slscli.model.urdf.assembly import joint_range, leader_of
from slscli.model.urdf.hulls import Part

_STANCES = 21
_INSET = 0.01  # m from the fingertips to the grasp point
_RETREAT = 0.02  # m that a single hinged jaw may swing back from the other's tip
_BITE = 0.002  # m: what stands out less between the pads does not stop an object
_SNAP = np.cos(np.radians(35))


@dataclass(frozen=True, eq=False)
class _Hand:
    """The links that move with the tip, as outlines in their own frames."""

    robot: Robot
    follows: dict[int, tuple[str, float, float]]  # joint of the tree → leader, ratio, offset
    outlines: dict[str, Array]
    roots: dict[str, int]  # finger link → the first joint on its way from the palm that moves

    def stance(self, values: Mapping[str, float]) -> Array:
        return np.array([ratio * values[name] + at for name, ratio, at in self.follows.values()])

    def poses(self, values: Mapping[str, float]) -> dict[str, Array]:
        """Of the links, in the tip frame."""
        return self.robot.poses_in_tip(tuple(self.follows), self.stance(values))

    def placed(self, values: Mapping[str, float], axes: Array) -> dict[str, Array]:
        """The outlines, along `axes`."""
        poses, turn = self.poses(values), np.eye(4)
        turn[:3, :3] = axes.T
        return {link: transformed(turn @ poses[link], o) for link, o in self.outlines.items()}


def followers(robot: Robot, leaders: Sequence[str]) -> dict[int, tuple[str, float, float]]:
    """The joints of the tree that `leaders` move, each with its leader, ratio and offset."""
    found = {j: leader_of(robot.urdf, name) for j, name in enumerate(robot.model.names) if j}
    return {j: how for j, how in found.items() if how[0] in leaders and how[1]}


def measure(
    robot: Robot, parts: Sequence[Part], leaders: Sequence[str], opened: Mapping[str, float]
) -> Gripper:
    """The gripper that the `leaders` move. Those in `opened` stand there when it is open.

    Raises an InputError that says why, if they do not move a pair of opposed jaws.
    """
    hand = _hand(robot, parts, leaders)
    ranges = {name: joint_range(robot.urdf, name) for name in leaders}
    for name, (lower, upper) in ranges.items():
        if not 0 < upper - lower < np.inf:
            raise InputError(f"{quoted(name)} has no range with two ends")
    middle = {name: sum(ends) / 2 for name, ends in ranges.items()}
    axes = _axes(hand, ranges)
    sides, opens = _sides(hand, middle, ranges, axes)
    shut = {name: ranges[name][not opens[name]] for name in leaders}
    wide = {name: opened.get(name, ranges[name][opens[name]]) for name in leaders}

    def at(share: float) -> dict[str, float]:
        return {name: (1 - share) * shut[name] + share * wide[name] for name in leaders}

    def row(share: float) -> tuple[float, ...]:
        return _pads(*_jaws(hand.placed(at(share), axes), sides))

    last = 1.0
    if 0 in sides.values() and len({*sides.values()}) == 2 and not opened:
        while last > 0.1 and np.diff(row(last)[2:4]) > _RETREAT:
            last -= 0.025
    shares = np.linspace(0, last, _STANCES)
    low, high, near, far, left, right = np.array([row(share) for share in shares]).T
    widths, widest = high - low, int((high - low).round(5).argmax())
    # Beyond where the pads meet, or where they are widest, the joint's range is of no use.
    first = int(np.flatnonzero(np.append(True, widths[1:widest] <= 1e-5))[-1])
    kept = [k for k in range(first, widest + 1) if widths[k] >= widths[first : k + 1].max()]
    if widths[widest] < 0.005 or widths[widest] - widths[first] < 0.005:
        raise InputError(
            "its jaws do not open. Lock its joint where the gripper is open, or not at all"
        )

    widths -= widths[first] if abs(widths[first]) < 1e-4 else 0.0
    fixed = len({*sides.values()} - {0}) == 1
    # Fingers that draw back as they close must still clear a table while they are open.
    near, far = (np.maximum.accumulate(z[widest::-1])[::-1] for z in (near, far))
    near, far = (np.pad(z, (0, _STANCES - len(z)), "edge") for z in (near, far))
    tips = np.full(_STANCES, far[first]) if fixed else near
    points = np.column_stack([np.full(_STANCES, (left + right)[first] / 2), (low + high) / 2, tips])
    points[:, 2] -= _INSET
    held = kept[len(kept) // 2]
    edges = hand.placed(at(shares[held]), axes)
    floor = _floor(edges, sides, fixed, low[held], high[held], points[held, 2] - _INSET)
    behind = floor + _INSET / 2, tips[held] - 2 * _INSET  # between roots and pads
    relief = _relief(_jaws(edges, sides), low[held], high[held], *behind)
    centred = np.abs(points[kept, :2]).max() < 1e-3 and np.ptp(tips[kept]) < 1e-4
    if centred and floor < 0 < tips[held]:
        points[:] = 0.0  # the tip frame is between the pads already
    stances = np.array([hand.stance(at(share)) for share in shares[kept]])
    return Gripper(
        tuple(hand.follows),
        widths[kept].round(6),
        stances,
        (points[kept] @ axes.T).round(6),
        axes,
        depth=round(float(points[held, 2] - floor), 4),
        overhang=round(float((far - points[:, 2])[kept].max()), 4),
        breadth=round(float((right - left)[first]), 4),
        relief=round(relief, 4),
    )


def _hand(robot: Robot, parts: Sequence[Part], leaders: Sequence[str]) -> _Hand:
    follows, tree = followers(robot, leaders), robot.tree
    outlines: dict[str, list[Array]] = {}
    roots = {}
    for link in dict.fromkeys(part.geometry.link for part in parts):
        if moved := [j for j in tree.chain(robot.frames[link].joint) if j in follows]:
            roots[link] = int(moved[0])
    if not roots:
        raise InputError("its fingers have no shapes that can be read")
    if not all(map(robot.carries_tip, roots)):
        raise InputError("its fingers are not on the link that carries the tip")
    for part in parts:
        if robot.carries_tip(link := part.geometry.link):
            outlines.setdefault(link, []).append(part.edges())
    return _Hand(robot, follows, {k: np.vstack(v) for k, v in outlines.items()}, roots)


def _axes(hand: _Hand, ranges: dict[str, tuple[float, float]]) -> Array:
    """Sliding fingers close along their axis, and hinged ones across theirs. The approach is
    roughly from the palm to the fingers, and exactly an axis of the palm's if one is near that.
    """
    robot, tree = hand.robot, hand.robot.tree
    middle = {name: sum(ends) / 2 for name, ends in ranges.items()}
    poses, placed = hand.poses(middle), hand.placed(middle, np.eye(3))
    roots = sorted(set(hand.roots.values()))
    roots = [j for j in roots if tree.prismatic[j]] or roots
    joints = [robot.urdf.joints[robot.model.names[j]] for j in roots]
    frames = [poses[joint.findall("child")[0].attrib["link"]] for joint in joints]
    lines = np.array([pose[:3, :3] @ tree.axis[j] for j, pose in zip(roots, frames, strict=True)])
    if np.abs(lines @ lines[0]).min() < 0.95:
        raise InputError("its fingers do not move in one plane")
    line = np.sign(lines @ lines[0]) @ lines
    line /= np.linalg.norm(line)

    palm = joints[0].findall("parent")[0].attrib["link"]
    still = [link for link in placed if link not in hand.roots]
    fingers = _centre([placed[link] for link in hand.roots if hand.roots[link] in roots])
    if tree.prismatic[roots[0]]:
        wrist = robot.tip.placement
        behind = [placed[link] for link in ([palm] if palm in placed else still)]
        rough = fingers - (_centre(behind) if behind else np.linalg.inv(wrist)[:3, 3])
    elif len(roots) > 1 or not still:
        rough = fingers - np.mean([pose[:3, 3] for pose in frames], axis=0)
    else:
        rough = _closed_jaw(hand, ranges, frames[0][:3, 3])
    rough -= line * (line @ rough)
    if np.linalg.norm(rough) < 1e-4:
        raise InputError("its fingers do not stand out from the palm")
    approach = rough / np.linalg.norm(rough)
    for frame in poses[palm][:3, :3], np.eye(3), robot.tip.placement[:3, :3].T:
        own = [axis for axis in (*frame.T, *-frame.T) if abs(axis @ line) < 0.02]
        if near := [axis for axis in own if axis @ approach > _SNAP]:
            approach = near[0]
            break
    closing = line if tree.prismatic[roots[0]] else np.cross(approach, line)
    closing = closing - approach * (approach @ closing)
    closing /= np.linalg.norm(closing) * np.sign(closing[np.abs(closing).round(3).argmax()])
    axes = np.column_stack([np.cross(closing, approach), closing, approach])
    return axes.round() + 0.0 if np.abs(axes - axes.round()).max() < 1e-3 else axes


def _centre(outlines: list[Array]) -> Array:
    """Of their edges, by length, so that a finely meshed corner counts for little."""
    edges = np.vstack(outlines)
    return np.average(edges.mean(axis=1), 0, np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1))


def _closed_jaw(hand: _Hand, ranges: dict[str, tuple[float, float]], hinge: Array) -> Array:
    """From the hinge to the tip of a single jaw, where that comes nearest to the other jaw."""
    found = []
    for share in np.linspace(0, 1, 9):
        values = {name: low + share * (high - low) for name, (low, high) in ranges.items()}
        placed = hand.placed(values, np.eye(3))
        jaw, rest = (
            np.vstack([o[:, 0] for link, o in placed.items() if (link in hand.roots) == moving])
            for moving in (True, False)
        )
        tip = jaw[np.linalg.norm(jaw - hinge, axis=1).argmax()]
        found.append((np.linalg.norm(rest - tip, axis=1).min(), tip - hinge))
    return min(found, key=lambda pair: pair[0])[1]


def _sides(
    hand: _Hand, middle: dict[str, float], ranges: dict[str, tuple[float, float]], axes: Array
) -> tuple[dict[str, int], dict[str, bool]]:
    """Each link's side along y, 0 if it is fixed, and whether each leader opens as it rises."""
    placed = hand.placed(middle, axes)
    nudged = hand.placed({n: v + 0.01 * np.ptp(ranges[n]) for n, v in middle.items()}, axes)
    where, drift, reach = {}, {}, {}
    for root in set(hand.roots.values()):
        links = [link for link, j in hand.roots.items() if j == root]
        before, after = ([outlines[link] for link in links] for outlines in (placed, nudged))
        where[root], reach[root] = _centre(before)[1], np.vstack(before)[..., 2].max()
        drift[root] = _centre(after)[1] - where[root]
    still = [outline for link, outline in placed.items() if link not in hand.roots]
    if len(ranges) > 1 or min(drift.values()) < 0 < max(drift.values()):
        divide = (min(where.values()) + max(where.values())) / 2
    else:
        rest = np.vstack([np.zeros((0, 2, 3)), *still]).reshape(-1, 3)
        if rest[:, 2].max(initial=-np.inf) < max(reach.values()) - _RETREAT:
            raise InputError("only one finger moves, and no fixed jaw stands opposite it")
        divide = rest[rest[:, 2] > rest[:, 2].max() - _INSET, 1].mean()
    side = {root: 1 if y > divide else -1 for root, y in where.items()}
    opens = dict.fromkeys(ranges, True)
    for root in sorted(reach, key=reach.__getitem__):  # the one that carries the pad decides
        opens[hand.follows[root][0]] = bool(drift[root] * side[root] > 0)
    return {link: side[hand.roots[link]] if link in hand.roots else 0 for link in placed}, opens


def _jaws(placed: dict[str, Array], sides: dict[str, int]) -> list[Array]:
    """The lower jaw along y and the upper. The fixed links stand in for one that is missing."""
    wanted = [side if side in sides.values() else 0 for side in (-1, 1)]
    if any(side not in sides.values() for side in wanted):
        raise InputError("its fingers are not opposite each other")
    return [np.vstack([placed[link] for link in sides if sides[link] == side]) for side in wanted]


def _pads(lower: Array, upper: Array) -> tuple[float, ...]:
    """The pads' faces along y, the nearer and the farther tip along z, and their ends along x."""
    near, far = sorted(jaw[..., 2].max() for jaw in (lower, upper))
    start = min(far - 2 * _INSET, near - 1e-3)
    below, above = (clipped(jaw, 2, start, np.inf).reshape(-1, 3) for jaw in (lower, upper))
    across = np.append(below[:, 0], above[:, 0])
    return below[:, 1].max(), above[:, 1].min(), near, far, across.min(), across.max()


def _relief(jaws: list[Array], low: float, high: float, start: float, end: float) -> float:
    """How far both jaws stand back from their pads, at `low` and `high`, on a stretch along z."""
    below, above = (clipped(jaw, 2, start, end)[..., 1] for jaw in jaws)
    if start >= end or not (below.size and above.size):
        return 0.0
    return max(float(min(low - below.max(), above.min() - high)), 0.0)


def _floor(
    placed: dict[str, Array],
    sides: dict[str, int],
    fixed: bool,
    low: float,
    high: float,
    top: float,
) -> float:
    """How far back along z the room between the pads goes. A single jaw gives way a little."""
    ends = []
    for link, outline in placed.items():
        bite = min(_BITE * (2.5 if fixed and sides[link] else 1), (high - low) / 3)
        ends.append(clipped(outline, 1, low + bite, high - bite)[..., 2].max(initial=-np.inf))
    back = min(outline[..., 2].min() for outline in placed.values())
    return float(min(max(*ends, back), top))
