"""Replanning round an obstacle: python -m benchmarks.retargets [COUNT [FIRST_SEED]] [--no-pause]"""

import sys

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.tasks import GRASP, shipped, solved
from benchmarks.timing import print_table
from slscli.collision.continuous import continuous_check
from slscli.collision.pairing import build_collision_model
from slscli.control.loop import Executor, Outcome, drive
from slscli.control.policy import Change
from slscli.control.record import Record
from slscli.control.supervisor.machine import Supervisor
from slscli.control.supervisor.options import Mode
from slscli.sim.model_plant import ModelPlant
from slscli.sim.scenario import Scenario


def moved_place(seed):
    """To anywhere 0.35 to 0.7 m from the base and up to 70° to either side, the post's own place
    too, at any step from the grasp to 1.4 s before the object is put down.
    """
    random = np.random.default_rng([seed, 2])
    radius, bearing = random.uniform(0.35, 0.7), np.radians(random.uniform(-70, 70))
    place = radius * np.array([np.cos(bearing), np.sin(bearing)])
    return Change(int(random.integers(GRASP + 1, 246)), "place.pos.xy", place)


def run(solution, change, pauses):
    """Until the change the run is the plan, so those ticks are spared their iteration."""
    supervisor = Supervisor(solution, Mode(replans=True, pauses=pauses))
    plant = ModelPlant(solution.problem, Scenario(), np.random.default_rng(0))

    def before_step(_):
        if supervisor.t < change.step:
            supervisor.skip_work()
        elif supervisor.t == change.step:
            supervisor.retarget(change.name, change.value)

    drive(Executor(supervisor), plant, before_step, outcome := Outcome())
    return Record.of_run(supervisor, "", plant.history, outcome)


def touches(record):
    """On the true shapes, and between the steps too."""
    problem = record.problem
    shapes = problem.robot, problem.scene, 0.0, problem.initial, problem.steps
    motion = problem.joint_motion(record.motion.x)
    nearest = continuous_check(build_collision_model(*shapes), *motion, problem.dt)
    return any(closest.margin < 0 for closest in nearest.values())


def what_is_left(solution, change):
    """A task of its own, which starts as the arm is at the change, with the cylinder in hand."""
    task, problem, now = shipped("around_obstacle"), solution.problem, change.step
    tip = problem.robot.tip_pose(solution.plan.x)
    pose = problem.scene.poses(tip)[now, problem.scene.names.index("cylinder")]
    turn = {"rpy": Rotation.from_matrix(pose[:3, :3]).as_euler("xyz")}
    task["scene"]["cylinder"] |= {"position": pose[:3, 3], "orientation": turn, "held": True}
    task["initial"] = dict(zip(("q", "dq"), np.split(solution.plan.x[now], 2), strict=True))
    task["horizon"] = {"steps": problem.steps - now, "dt": problem.dt}
    left = {}
    for name, viapoint in task["viapoints"].items():
        first, last = np.subtract(problem.viapoints[name], now)
        if last > 0:
            del viapoint["time"]
            left[name] = viapoint | {"step": [max(first, 1), last] if first < last else last}
    height = tip[GRASP, 2, 3]
    left["lift"]["pos.z"] = {"min": height + 0.05}
    left["place"]["pos"] = {"target": [*change.value, height], "tolerance": 0.001}
    del task["correlations"]
    return task | {"viapoints": left}


def main(count=1000, first=0, pauses=True):
    """A run that meets its task shows it feasible. For each other one, a full solve decides."""
    solution, met, touching, missed, waits = solved("around_obstacle"), 0, [], [], []
    for seed in range(first, first + count):
        record = run(solution, change := moved_place(seed), pauses)
        touching += [seed] * touches(record)
        if record.met:
            met += 1
            waits += [sum(n for _, n in record.pauses) * solution.problem.dt] * bool(record.pauses)
        elif solved(what_is_left(solution, change)).met:
            missed.append(seed)
    feasible = met + len(missed)
    header = ["Changes", "With contact", "Feasible", "Met", "Met after a pause", "Longest pause"]
    row = [count, len(touching), feasible, f"{met} ({100 * met / max(feasible, 1):.1f}%)"]
    print_table(header, [[*row, len(waits), f"{max(waits, default=0):.1f} s"]])
    print(f"Seeds with contact: {touching or 'none'}. Feasible and missed: {missed or 'none'}.")


if __name__ == "__main__":
    main(
        *(int(word) for word in sys.argv[1:] if word.isdigit()), pauses="--no-pause" not in sys.argv
    )
