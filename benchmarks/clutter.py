"""MotionBenchMaker's Panda problems: python -m benchmarks.clutter FILE [--goal joint|pose]

FILE has one problem a line, as JSON: `family`, `number`, the joints' `start` and `goal`, and a
`scene` in the task format. This checkout and the last release take turns on each pose goal.
A first attempt loads the kernels, and is left out.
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

HEADER = ["", "Solved", "Median", "95th percentile", "Longest"]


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


def joint_goals(problems):
    problems, ours = list(filter(is_in_range, problems)), Worker("clutter_tasks", released=False)
    results = [(ours("attempt", p, "joint"), path_alone(p)) for p in problems[:1] + problems]
    plans, paths = np.transpose(results[1:], (1, 0, 2))
    rows = row("Joint goals in range", problems, plans), row("RRT-Connect alone", problems, paths)
    print_table(HEADER, rows)


def pose_goals(problems):
    workers = [Worker("clutter_tasks", released) for released in (False, True)]
    results = [[work("attempt", p, "pose") for work in workers] for p in problems[:1] + problems]
    now, then = np.transpose(results[1:], (1, 0, 2))
    print_table(HEADER, [row("Pose goals", problems, now), row(f"By {RELEASE}", problems, then)])
    for name, percentile, target in ("median", 50, 1 / 2), ("95th percentile", 95, 1 / 3):
        ratio = np.percentile(now[:, 1], percentile) / np.percentile(then[:, 1], percentile)
        print(f"Pose goals, {name}: {ratio:.2f}× of ≤ {target:.2f}×, {verdict(ratio <= target)}")


def main():
    goals, parser = {"joint": joint_goals, "pose": pose_goals}, argparse.ArgumentParser()
    parser.add_argument("file", type=Path)
    parser.add_argument("--goal", choices=goals)
    parser.add_argument("--every", type=int, default=1, help="take only each N-th problem")
    given = parser.parse_args()
    problems = [json.loads(line) for line in given.file.read_text().splitlines()][:: given.every]
    for goal in [given.goal] if given.goal else goals:
        goals[goal](problems)


if __name__ == "__main__":
    main()
