"""`duration: shortest` against TOPP-RA: python -m benchmarks.shortest [COUNT] [FIRST_SEED]

TOPP-RA times the plan's own path under the joints' velocity and acceleration limits, from one
wait for the gripper to the next. The tasks are those of benchmarks.sequences.
"""

import sys

import numpy as np
import toppra
from toppra import algorithm, constraint

import slscli
from benchmarks.sequences import random_task
from benchmarks.timing import print_table, verdict
from slscli.api import solution_of


def toppra_seconds(path, limits):
    way = np.append(0, np.linalg.norm(np.diff(path, axis=0), axis=1).cumsum())
    # A spline through postures that are nearly the same would wiggle, and slow the oracle down.
    marks = np.linspace(0, way[-1], max(int(way[-1] / 0.02), 5))
    even = np.column_stack([np.interp(marks, way, joint) for joint in path.T])
    kept = [
        constraint.JointVelocityConstraint(np.outer(limits.velocity, [-1, 1])),
        constraint.JointAccelerationConstraint(np.outer(limits.acceleration, [-1, 1])),
    ]
    grid = np.linspace(0, way[-1], 8 * len(marks))
    timed = algorithm.TOPPRA(kept, toppra.SplineInterpolator(marks, even), gridpoints=grid)
    return timed.compute_trajectory(0, 0).duration


def ratio(controller):
    """The plan's time over TOPP-RA's, waits aside."""
    problem = solution_of(controller).problem
    waits = [
        ends for name, ends in problem.viapoints.items() if name.endswith(("closing", "opening"))
    ]
    legs = np.reshape([0, *np.ravel(waits), problem.steps], (-1, 2))
    paths = [controller.x[first : last + 1, :7] for first, last in legs if last > first]
    ours = sum(len(path) - 1 for path in paths) * controller.dt
    return ours / sum(toppra_seconds(path, problem.robot.limits) for path in paths)


def main(count=30, first=0):
    ratios = []
    for seed in range(first, first + count):
        controller = slscli.solve(
            slscli.load_task(random_task(seed) | {"horizon": {"duration": "shortest"}})
        )
        ratios += [ratio(controller)] if controller.met else []
        if not controller.met or ratios[-1] > 1.25:
            print(
                f"seed {seed}: {f'{ratios[-1]:.2f}×' if controller.met else 'not solved'}",
                flush=True,
            )
    figures = " / ".join(f"{figure:.2f}×" for figure in np.percentile(ratios, [0, 50, 100]))
    row = f"{len(ratios)} of {count}", figures, "≤ 1.25×", verdict(max(ratios) <= 1.25)
    print_table(["Solved", "Time over TOPP-RA's: least / median / most", "Target", ""], [row])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
