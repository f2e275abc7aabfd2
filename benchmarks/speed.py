"""Every speed target, in one run: python -m benchmarks.speed"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "2"  # the dense reference gains from both cores

import platform
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import slscli
from benchmarks import against_crocoddyl
from benchmarks.robustness import disturbed
from benchmarks.tasks import READY, TASKS, shipped, solved, stretched
from benchmarks.timing import duration, interleaved, print_table, ratio_row, timed, verdict
from slscli.api import solution_of
from slscli.sim.simulate import simulate
from slscli.solver import stacked
from slscli.solver.dense import dense_esls
from slscli.solver.sweep import Sweep

SOLVE = [sys.executable, "-m", "slscli", "solve", TASKS / "pick_and_place.yaml"]


def limit_row(name, seconds, limit, percentile=50):
    value = np.percentile(seconds, percentile)
    low, high = map(duration, np.percentile(seconds, [10, 90]))
    spread = f"{low} to {high}" if percentile == 50 else f"median {duration(np.median(seconds))}"
    return name, f"{duration(value)} ({spread})", f"≤ {duration(limit)}", verdict(value <= limit)


def repeated(work, rounds):
    return [timed(work)() for _ in range(rounds + 1)][1:]


def dense_row():
    target = {"q": {"target": READY + 0.3, "precision": 1e4}, "dq": {"target": 0, "precision": 1e3}}
    law = solved(
        {
            "robot": "panda",
            "dynamics": "joint_acceleration",
            "horizon": {"steps": 100, "dt": 0.02},
            "initial": {"q": "ready"},
            "limits": "off",
            "viapoints": {"there": {"step": 60, **target}},
            "correlations": {
                "back": {"from": {"step": 30}, "to": {"step": 100}, "q": {"precision": 1e4}}
            },
        }
    ).law
    model, problem = law.model, law.model.point.problem
    Q, R = (matrix.toarray() for matrix in stacked.precisions(law)[:2])
    A, B = np.split(np.repeat(problem.dynamics.transitions, 100, axis=0), [14], axis=2)
    q = np.zeros((101, 14))
    q[60, :7] = 1e4 * (READY + 0.3)

    def dense():
        return dense_esls(A, B, Q, q.ravel(), R, np.zeros(700))

    def sweep():
        found = Sweep.factor(model.transitions, model.rows, problem.effort.precision, np.zeros(21))
        found.feedforward(model.values, model.point.slopes, 0)

    (K, k), reference = stacked.gains(law), dense()
    assert np.abs(K.toarray() - reference.K).max() < 1e-7 * np.abs(reference.K).max()
    assert np.abs(k - reference.k).max() < 1e-7 * np.abs(reference.k).max()
    times = interleaved(lambda: np.median(repeated(sweep, 20)), timed(dense), rounds=5)
    return ratio_row("Dense algorithm over the sweep, 7 joints, T = 100", *times, at_least=1000)


def run_rows():
    task = slscli.load_task("pick_and_place")
    yield limit_row(
        "Solve of the shipped task, once compiled", repeated(lambda: slscli.solve(task), 20), 0.3
    )
    controller = slscli.solve(task)
    runs = (
        simulate(solution_of(controller), disturbed(seed), seed, replan=True) for seed in range(10)
    )
    ticks = np.concatenate([record.ticks for record in runs])
    yield limit_row("Replanning tick in pushed runs, 99th percentile", ticks, 0.01, 99)
    run = controller.start()
    changes = repeated(lambda: run.retarget("place.pos", [0.5, -0.2, 0.2]), 200)
    steps = [timed(lambda x=x: run.step(x))() for x in controller.x[:-1]]
    yield limit_row("`run.step` on the gains", steps, 50e-6)
    yield limit_row("`run.retarget` at step 0", changes, 1e-3)
    stroke = slscli.load_task("repeat_stroke")
    yield limit_row(
        "Solve with a 50-step window in three axes", repeated(lambda: slscli.solve(stroke), 5), 1
    )


def scaling_rows():
    short, long = (slscli.load_task(stretched(shipped("pick_and_place"), n)) for n in (1, 10))
    counts = [slscli.solve(task).iterations for task in (long, short)]
    times = interleaved(timed(lambda: slscli.solve(long)), timed(lambda: slscli.solve(short)), 5)
    name = "Ten times the steps: time ({} iterations against {})".format(*counts)
    yield ratio_row(name, *times, at_most=12)
    peaks = []
    for task in long, short:
        tracemalloc.start()
        slscli.solve(task)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    ratio = peaks[0] / peaks[1]
    result = f"{ratio:.2f}×; {peaks[0]:.0f} MB against {peaks[1]:.1f} MB"
    yield "Ten times the steps: memory", result, "≤ 10×", verdict(ratio <= 10)


def process_rows(folder):
    plain = {key: value for key, value in os.environ.items() if key != "OPENBLAS_NUM_THREADS"}

    def run(*command, **variables):
        settings = {"cwd": folder, "env": plain | variables, "capture_output": True, "text": True}
        return subprocess.run(command, check=True, **settings)

    floor = timed(lambda: run(sys.executable, "-c", "import numba, pinocchio"))
    times = interleaved(timed(lambda: run(*SOLVE)), floor, rounds=10)
    yield ratio_row("`slscli solve`, against importing numba and Pinocchio", *times, at_most=4)
    report = "import atexit; atexit.register(lambda: print(open('/proc/self/status').read()));"
    status = run(
        sys.executable, "-c", report + "from slscli.__main__ import main; main()", *SOLVE[3:]
    )
    peak = int(re.search(r"VmHWM:\s*(\d+)", status.stdout)[1]) * 1024 / 1e6
    yield "Its peak memory", f"{peak:.0f} MB", "≤ 400 MB", verdict(peak <= 400)
    began = time.perf_counter()
    run(*SOLVE, NUMBA_CACHE_DIR=f"{folder}/kernels", XDG_CACHE_HOME=folder)
    seconds = time.perf_counter() - began
    yield "Its first run, with nothing cached", duration(seconds), "≤ 20 s", verdict(seconds <= 20)


def main():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            *against_crocoddyl.rows(),
            dense_row(),
            *run_rows(),
            *scaling_rows(),
            *process_rows(folder),
        ]
    print_table(["Work", "Result", "Target", ""], rows)


if __name__ == "__main__":
    main()
