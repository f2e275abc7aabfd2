"""MotionBenchMaker's Panda problems: python -m benchmarks.clutter FILE [--every N]

FILE has one problem a line, as JSON: `family`, `number`, the joints' `start` and `goal`, and a
`scene` in the task format. This checkout and the last release take turns on each pose goal.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from benchmarks.clutter_tasks import is_in_range, task_of
from benchmarks.released import RELEASE, Worker
from benchmarks.timing import duration, print_table, verdict
from slscli.compiler.task import read_task
from slscli.controller.descent import in_its_scene
from slscli.solver.keys import joint_ranges
from slscli.solver.paths import Edges, connect
from slscli.solver.probe import Probe


def path_alone(problem, checks=25_600):
    """OMPL's RRT-Connect on our spheres: a path that is neither shortened nor timed."""
    arm = in_its_scene(read_task(task_of(problem, "joint")).problem)
    ends, began = np.array([problem["start"], problem["goal"]]), time.perf_counter()
    edges = Edges(Probe.during(arm.clearance, 1, arm.steps), ends)
    work = connect(edges, ends, *joint_ranges(arm, 0), checks, seed=1)
    try:
        while True:
            next(work)
    except StopIteration as end:
        return end.value is not None, time.perf_counter() - began


def row(name, problems, results):
    met, seconds = np.transpose(results)
    missed = [f"{p['family']} {p['number']}" for p, m in zip(problems, met, strict=True) if not m]
    print(f"{name}, not solved: {', '.join(missed) or 'none'}")
    solved = f"{met.sum():.0f} of {len(met)} ({100 * met.mean():.1f}%)"
    return [name, solved, *map(duration, np.percentile(seconds, [50, 95, 100]))]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only each N-th problem")
    given = parser.parse_args()
    problems = [json.loads(line) for line in given.file.read_text().splitlines()][:: given.every]
    in_range = [problem for problem in problems if is_in_range(problem)]
    ours, theirs = (Worker("clutter_tasks", released) for released in (False, True))
    for worker in ours, theirs:
        worker("attempt", problems[0], "pose")
    poses = [[worker("attempt", p, "pose") for worker in (ours, theirs)] for p in problems]
    now, then = np.transpose(poses, (1, 0, 2))
    joints = [ours("attempt", problem, "joint") for problem in in_range]
    paths = [path_alone(problem) for problem in in_range[:1] + in_range][1:]
    rows = [
        row("Joint goals within the ranges", in_range, joints),
        row("The same, by RRT-Connect: a path alone", in_range, paths),
        row("Pose goals", problems, now),
        row(f"Pose goals, by {RELEASE}", problems, then),
    ]
    print_table(["", "Solved", "Median", "95th percentile", "Longest"], rows)
    for name, percentile, target in ("median", 50, 1 / 2), ("95th percentile", 95, 1 / 3):
        ratio = np.percentile(now[:, 1], percentile) / np.percentile(then[:, 1], percentile)
        print(f"Pose goals, {name}: {ratio:.2f}× of ≤ {target:.2f}×, {verdict(ratio <= target)}")


if __name__ == "__main__":
    main()
