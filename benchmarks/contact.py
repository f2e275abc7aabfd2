"""Touch and force in MuJoCo: python -m benchmarks.contact [--count N] [--seed S] [CASE ...]

Each run has objects that are not where the task has them, dry friction of 0.5 to 1.5 Nm in the
strongest joint, noise on the joints' sensors, and the simulated force estimate. All is judged on
MuJoCo's own contacts and poses. A force is the mean over the last 20 ms, as in a run file, since
a sliding contact in MuJoCo comes and goes at every millisecond. The spike of 1 ms is listed too.
"""

import argparse
from functools import cache

import mujoco
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import slscli
from benchmarks.sequences import cause_of_miss
from benchmarks.timing import print_table
from slscli.api import solution_of
from slscli.compiler.world import read_world
from slscli.deploy.deployment import Deployment
from slscli.drivers.mujoco.arm import Conditions, PhysicsArm
from slscli.drivers.mujoco.world import TIMESTEP
from slscli.geometry.rotations import from_rotation_vector, to_rpy

TOUCH = {
    "robot": "panda",
    "scene": {"table": {}, "plate": {"box": [0.3, 0.4, 0.04], "position": [0.5, 0, 0.08]}},
    "sequence": [
        {"gripper": "close"},
        {"move": [0.5, 0, 0.2]},
        {"touch": "plate"},
        {"move": {"by": [0, 0, 0.05]}},
    ],
}
OUTWARD = TOUCH | {  # the direction in which friction bends the arm into the surface
    "sequence": [
        {"gripper": "close"},
        {"move": [0.4, 0, 0.2]},
        {"touch": "plate"},
        {"move": {"by": [0.2, 0, 0]}, "press": 10},
        {"move": {"by": [0, 0, 0.05]}},
    ]
}
PLACE = {
    "robot": "panda",
    "scene": {
        "table": {},
        "shelf": {"box": [0.25, 0.25, 0.02], "position": [0.5, 0.2, 0.15]},
        "can": {"cylinder": {"radius": 0.025, "height": 0.12}, "position": [0.45, -0.2, 0.06]}
        | {"mass": 0.4},
    },
    "sequence": [{"pick": "can"}, {"place": "can", "on": "shelf", "touch": True}],
}
TASKS = {
    "touch": TOUCH,
    "wipe": "wipe",
    "outward": OUTWARD,
    "place": PLACE,
    "insert": "find_and_insert",
}


class Watched(PhysicsArm):
    """Logs the force on some objects, and the tip's position, after each step of the physics."""

    def __init__(self, problem, conditions, watched):
        self.rows, self.stopped_at = [], None
        super().__init__(problem, conditions)
        self.bodies = [self.world.body(f"o{problem.scene.names.index(n)}").id for n in watched]

    def _joint_state(self):
        if self._origin < self.now() and not (self.rows and self.rows[-1][0] == self.now()):
            mujoco.mj_rnePostConstraint(self.world, self.data)
            force = self.data.cfrc_ext[self.bodies, 3:].sum(axis=0)
            self.rows.append((self.now(), *force, *self._tip()))
        return super()._joint_state()


class Trial:
    """One rehearsal, in which the objects `moved` are shifted, and turned about their centres."""

    def __init__(self, task, random, moved, shift, turn=(0, 0, 0), memory=True, stop_at=None):
        solution = solved(task)
        self.scene, self.dt = solution.problem.scene, solution.problem.dt
        rpy = to_rpy(from_rotation_vector(np.array(turn, dtype=float))).tolist()
        world = {
            name: {
                "position": (self.pose(name)[:3, 3] + shift).tolist(),
                "orientation": {"rpy": rpy},
            }
            for name in moved
        }
        conditions = Conditions(
            friction=random.uniform(0.5, 1.5),
            sensor=np.repeat([1e-5, 1e-3], 7),
            seed=int(random.integers(2**31)),
            world=read_world({"scene": world}, self.scene),
        )
        self.arm = Watched(solution.problem, conditions, moved)
        policy = "memory" if memory else "no-memory"
        self.deployment = Deployment(solution, self.arm, policy, memory, stop_at=stop_at)
        self.record, self.figures = self.deployment.run()
        rows = np.array(self.arm.rows)
        self.time, self.tip, count = rows[:, 0], rows[:, 4:], round(self.dt / TIMESTEP)
        self.force = sliding_window_view(
            np.pad(rows[:, 1:4], [(count - 1, 0), (0, 0)]), count, 0
        ).mean(2)
        self.peak, self.spike = (
            np.linalg.norm(f, axis=1).max() for f in (self.force, rows[:, 1:4])
        )

    def pose(self, name):
        return self.scene.objects[self.scene.names.index(name)].pose

    def true_poses(self, name):
        return self.record.objects[:, self.scene.names.index(name)]

    @property
    def trouble(self):
        """Why `deploy` would not exit 0, or a real arm would have stopped."""
        return cause_of_miss(self.record) or "a reflex" * bool(self.figures["trip"])


@cache
def solved(task):
    controller = slscli.solve(slscli.load_task(TASKS[task]))
    assert controller.met, controller.report()["notes"]
    return solution_of(controller)


def touch(random):
    rise = random.uniform(-0.025, 0.025)
    trial = Trial("touch", random, ["plate"], [0, 0, rise])
    believed = trial.record.problem.scene.objects[1].latest_pose[2, 3]
    error = 1e3 * abs(believed - trial.pose("plate")[2, 3] - rise)
    return trial.trouble, {
        "error, mm": (error, 0.5),
        "peak, N": (trial.peak, 15),
        "spike, N": (trial.spike, np.inf),
    }


def tilted_wipe(random, stop_at=None, task="wipe"):
    heading, tilt = random.uniform(0, 2 * np.pi), np.radians(random.uniform(0, 5))
    turn = tilt * np.array([np.cos(heading), np.sin(heading), 0])
    shift = [0, 0, random.choice([-0.01, 0.01])]
    return Trial(task, random, ["plate"], shift, turn, stop_at=stop_at)


def wipe(random, task="wipe", axis=1):
    trial = tilted_wipe(random, task=task)
    pressed, along = np.flatnonzero(trial.force[:, 2] < -5), trial.tip[:, axis]
    if len(pressed) < 100:
        return trial.trouble or "it never pressed", {}
    start, end = along[pressed[[0, -1]]]
    rows = np.arange(pressed[0], pressed[-1])
    force = -trial.force[rows[(start + 0.002 < along[rows]) & (along[rows] < end - 0.002)], 2]
    return trial.trouble or "contact was lost" * bool(force.min() <= 0), {
        "RMS error, N": (np.sqrt(np.mean((force - 10) ** 2)), 2),
        "largest dip, N": (10 - force.min(), 10),
        "stroke's error, mm": (1e3 * abs(end - start - 0.2), 5),
    }


def place(random):
    trial = Trial("place", random, ["shelf"], [0, 0, random.uniform(-0.02, 0.02)])
    if not trial.record.complete:
        return trial.trouble, {}
    heights = trial.true_poses("can")[trial.scene.attachments[0].open :, 2, 3]
    return trial.trouble, {
        "drop, mm": (1e3 * (heights[0] - heights[-1]), 1),
        "peak beyond the weight, N": (trial.peak - 0.4 * 9.81, 15),
    }


def insert(random, memory=True):
    parts = [name for name in solved("insert").problem.scene.names if name not in ("table", "peg")]
    trial = Trial("insert", random, parts, random.uniform(-0.008, 0.008, 3), memory=memory)
    peg = trial.true_poses("peg")[-1]
    end = np.linalg.solve(trial.true_poses("fixture")[-1], peg @ [0, 0, -0.05, 1])
    is_in = np.abs(end[:2]).max() < 0.002 and end[2] < 0.06 - 0.01
    trouble = ("not inserted. " * (not is_in) + trial.trouble).strip()
    return trouble, {"peak, N": (trial.peak, 20)}


def stop(random):
    """In the press, or in the last moments of the touch that comes before it."""
    press = solved("wipe").problem.scene.contacts[1]
    when = random.uniform(press.first, press.last) * solved("wipe").problem.dt
    if random.uniform() < 0.25:
        again = np.random.default_rng(seed := random.integers(2**31))
        found = tilted_wipe(again, stop_at=press.first * 0.02).record.findings[0]
        when = (found.step - found.skipped) * 0.02 - random.uniform(0.25, 0.6)
        random = np.random.default_rng(seed)
    trial = tilted_wipe(random, stop_at=when)
    force = -trial.force[:, 2]
    # The tick that is under way is finished first. The force may do in it what it would anyway.
    began = trial.time.searchsorted(trial.deployment._plant._deadline + 2 * trial.dt)
    rise = force[began:].max() - force[began - 100 : began].max()
    trouble = "" if "--stop-at" in trial.record.fault else trial.trouble
    return trouble, {"rise, N": (rise, 0.5), "spring, mm": (1e3 * trial.figures["drift"], 0.5)}


CASES = {
    "touch": touch,
    "wipe": wipe,
    "wipe-outward": lambda random: wipe(random, "outward", axis=0),
    "place": place,
    "insert": insert,
    "insert-without-memory": lambda random: insert(random, memory=False),
    "stop": stop,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    given, rows = parser.parse_args(), []
    for case in given.cases:
        passed, figures = 0, {}
        for seed in range(given.seed, given.seed + given.count):
            trouble, measured = CASES[case](np.random.default_rng(seed))
            beyond = [f"{name} is {v:.3g}" for name, (v, most) in measured.items() if v > most]
            if causes := [trouble] * bool(trouble) + beyond:
                print(f"{case}, seed {seed}: {'; '.join(causes)}", flush=True)
            passed += not causes
            for name, (value, _) in measured.items():
                figures.setdefault(name, []).append(value)
        spreads = (f"{n}: {np.median(v):.2f} / {max(v):.2f}" for n, v in figures.items())
        rows.append([case, f"{passed} of {given.count}", "; ".join(spreads)])
    print_table(["", "Passed", "Median / worst"], rows)


if __name__ == "__main__":
    main()
