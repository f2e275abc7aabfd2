"""Synthetic demonstrations with known ties. `python -m benchmarks.learning_sets` writes the bundled
set again.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

HEADER = "time,x,y,z,qx,qy,qz,qw,gripper"
DOWN = Rotation.from_euler("xyz", [np.pi, 0, 0])
START, GRASP, LIFT, ABOVE, RELEASE, END = range(6)
NAMES = "start", "grasp", "stop_1", "stop_2", "release", "end"
_PLACES = [
    [0.35, 0.0, 0.45],
    [0.5, 0.22, 0.16],
    [0.5, 0.22, 0.36],
    [0.48, -0.2, 0.4],
    [0.48, -0.2, 0.19],
    [0.36, -0.12, 0.42],
]


@dataclass(frozen=True)
class Rule:
    """Six stops. Some of their axes are free, and some follow an earlier free one."""

    places: np.ndarray  # (6, 3)
    ranges: np.ndarray  # (6, 3)
    ties: dict  # (stop, axis) → (earlier stop, gain)
    noise: float  # m, with which each stop is hit

    def stops(self, random):
        shifts = self.ranges * random.uniform(-0.5, 0.5, self.ranges.shape)
        for (stop, axis), (source, gain) in self.ties.items():
            shifts[stop, axis] = gain * shifts[source, axis]
        return self.places + shifts + random.normal(0, self.noise, shifts.shape)

    def relation(self, source, to, axis):
        """The true gain between two stops, also through a third, or None."""
        (first, down), (second, up) = (self.ties.get((s, axis), (s, 1.0)) for s in (source, to))
        return up / down if first == second and self.ranges[first, axis] else None


def random_rule(random, tied=True, ranges=(0.06, 0.16)):
    """The release's height follows the grasp's. In half the sets so does the lift's, and in half
    the end's x or y follows the grasp's, by a gain of 1, −1 or 0.5. Two more axes are just free.
    Without ties, each of those axes is free by itself.
    """
    ties = {(RELEASE, 2): (GRASP, 1.0)}
    if random.random() < 0.5:
        ties[LIFT, 2] = GRASP, 1.0
    if random.random() < 0.5:
        ties[END, int(random.integers(2))] = GRASP, float(random.choice([1, -1, 0.5]))
    free = {(source, axis) for (_, axis), (source, _) in ties.items()}
    others = [key for key in itertools.product(range(6), range(3)) if key not in free | set(ties)]
    free |= {others[i] for i in random.choice(len(others), 2, replace=False)}
    spans = np.zeros((6, 3))
    for key in sorted(free if tied else free | set(ties)):
        spans[key] = random.uniform(*ranges)
    places = _PLACES + random.uniform(-0.02, 0.02, (6, 3))
    return Rule(places, spans, ties if tied else {}, random.uniform(0.001, 0.002))


def performed(stops, random, rate=50, grips=(GRASP, RELEASE), hand=DOWN, pace=1.0, aim=0.0):
    """Rows of HEADER, and when the hand was at each stop (stops, 2).

    It moves with minimum jerk on slightly bowed lines, at a pace of its own, hesitates on some of
    them, waits at each stop and `aim` seconds more before it grasps, and trembles. The sensor adds
    0.3 mm of white noise.
    """
    pace *= random.uniform(0.8, 1.25)
    moves, waits, now = [], [], 0.0  # each move: its leg, start, duration and share of the leg
    for leg, stop in enumerate(stops):
        wait = random.uniform(1.0, 1.6) if leg in grips else random.uniform(0.3, 0.8)
        aims = aim * (leg in grips[:1])
        waits.append((now, now := now + pace * wait + aims))
        if leg + 1 < len(stops):
            cut = random.uniform(0.25, 0.75) if random.random() < 0.15 else 1.0
            for share in filter(None, (cut, 1 - cut)):
                length = share * np.linalg.norm(stops[leg + 1] - stop)
                seconds = pace * random.uniform(0.85, 1.2) * (0.7 + 3 * length)
                moves.append((leg, now, seconds, share))
                now += seconds + (share == cut != 1) * pace * random.uniform(0.2, 0.7)
    time = np.arange(0, now, 1 / rate)
    gone = np.zeros((len(stops) - 1, len(time)))
    for leg, start, seconds, share in moves:
        t = np.clip((time - start) / seconds, 0, 1)
        gone[leg] += share * t**3 * (10 - 15 * t + 6 * t**2)
    ways = np.diff(stops, axis=0)
    bows = random.normal(0, 0.015, ways.shape) * np.linalg.norm(ways, axis=1, keepdims=True)
    waves = np.sin(np.outer(time, random.uniform(3, 20, 6)) + random.uniform(0, 7, 6))
    position = stops[0] + gone.T @ ways + np.sin(np.pi * gone.T) @ bows + 2e-4 * waves[:, :3]
    position += random.normal(0, 3e-4, position.shape)
    tilts = random.normal(0, 0.005, (len(stops), 3))
    turn = Rotation.from_rotvec(tilts[0] + gone.T @ np.diff(tilts, axis=0) + 1e-3 * waves[:, 3:])
    shut = [np.clip((time - waits[stop][1]) / (0.5 * pace) + 1.5, 0, 1) for stop in grips]
    width = 0.08 - 0.04 * (sum(shut[::2]) - sum(shut[1::2])) + 0 * time
    return np.column_stack([time, position, (turn * hand).as_quat(), width]), np.array(waits)


def write_csv(path, rows, title="", digits=6):
    with Path(path).open("w") as stream:
        np.savetxt(stream, rows, f"%.{digits}f", ",", header=title + HEADER, comments="")
    return path


def write_bundled(folder):
    """A bar that lies along y is taken from above, anywhere along it, and laid in one place."""
    places = np.array(
        [
            [0.62, 0.1, 0.3],
            [0.62, 0.1, 0.03],
            [0.62, 0.1, 0.15],
            [0.45, -0.2, 0.15],
            [0.45, -0.2, 0.03],
            [0.45, -0.2, 0.25],
        ]
    )
    random, across = np.random.default_rng(0), Rotation.from_euler("z", np.pi / 2) * DOWN
    folder.mkdir(parents=True, exist_ok=True)
    for index, along in enumerate(random.permutation(np.linspace(-0.06, 0.06, 8))):
        stops = places + np.outer([0, 1, 1, 1, 1, 0], [0, along, 0])
        stops += random.normal(0, 0.001, stops.shape)
        rows, _ = performed(stops, random, rate=20, hand=across, aim=1.5)
        title = "# SYNTHETIC: made by benchmarks/learning_sets.py. No person or robot moved.\n"
        write_csv(folder / f"{index + 1}.csv", rows, title, digits=4)


if __name__ == "__main__":
    write_bundled(Path(__file__).parent.parent / "demos/synthetic_bar")
