"""Random picks and places, judged in MuJoCo: python -m benchmarks.sequences [COUNT] [FIRST_SEED]

With --plans nothing is rehearsed. With --gains the rehearsals do not replan, which is cheaper.
"""

import argparse
import time
from collections import Counter

import numpy as np

import slscli
from benchmarks.timing import print_table
from slscli.api import solution_of
from slscli.deploy.deployment import Deployment
from slscli.drivers.mujoco.arm import Conditions, PhysicsArm

GAP = 0.1  # m between an obstacle and the object, where that starts and where it ends
NEAR, UPRIGHT = 0.003, np.radians(2)


def spot(random, nearest=0.35, furthest=0.7):
    bearing = random.uniform(-1.5, 1.5)
    return random.uniform(nearest, furthest) * np.array([np.cos(bearing), np.sin(bearing)])


def standing(random, xy, box=None, radius=None, height=None):
    """A scene's entry at any yaw, and the radius of its footprint."""
    shape = {"box": [*box, height]} if box else {"cylinder": {"radius": radius, "height": height}}
    turn = {"rpy": [0, 0, random.uniform(-np.pi, np.pi)]}
    return shape | {"position": [*xy, height / 2], "orientation": turn}, radius or np.hypot(
        *box
    ) / 2


def random_task(seed):
    """Boxes from 2 cm flat to 20 cm tall, cylinders up to 30 cm, and up to three obstacles."""
    random = np.random.default_rng([seed, 14])
    start, goal = spot(random), spot(random)
    if random.random() < 0.6:
        sides = random.permutation([random.uniform(0.02, 0.065), random.uniform(0.02, 0.12)])
        size = {"box": list(sides), "height": max(random.uniform(0, 0.2), 0.02)}
    else:
        size = {"radius": random.uniform(0.012, 0.033), "height": random.uniform(0.03, 0.3)}
    obj, radius = standing(random, start, **size)
    scene = {"table": {"height": 0}, "thing": obj | {"mass": random.uniform(0.03, 0.5)}}
    count = random.integers(0, 4)
    while len(scene) < 2 + count:
        xy, height = spot(random, 0.3, 0.75), random.uniform(0.05, 0.35)
        size = {"box": list(random.uniform(0.04, 0.16, 2))}
        size = size if random.random() < 0.6 else {"radius": random.uniform(0.02, 0.07)}
        obstacle, its_radius = standing(random, xy, height=height, **size)
        if min(np.linalg.norm(xy - end) for end in (start, goal)) > radius + its_radius + GAP:
            scene[f"obstacle_{len(scene) - 1}"] = obstacle
    steps = [{"pick": "thing"}, {"place": "thing", "on": "table", "at": goal}]
    return {"robot": "panda", "scene": scene, "sequence": steps}


def planned(task):
    """Its controller; and, unless that meets the task, what became of the task and why."""
    try:
        controller = slscli.solve(slscli.load_task(task))
    except slscli.Error as error:
        return None, ("refused", str(error))
    notes = " ".join(controller.report()["notes"])
    return controller, None if controller.met else ("not solved", notes)


def cause_of_miss(record):
    entries = (*record.report.terms, *record.report.limits)
    return record.fault or ", ".join(entry.name for entry in entries if not entry.met)


def rehearsed(controller, replan=True, policy="memory", conditions=None):
    solution = solution_of(controller)
    arm = PhysicsArm(solution.problem.arm, conditions or Conditions())
    return Deployment(solution, arm, policy, replan, 0.5).run(lambda _: None)[0]


def outcome(seed, rehearse, replan):
    """What became of a task, why, the seconds for its plan, and how far the object ended off."""
    task, began = random_task(seed), time.process_time()
    (controller, trouble), seconds = planned(task), time.process_time() - began
    if trouble:
        return *trouble, seconds, None
    if not rehearse:
        return "solved", "", seconds, None
    record = rehearsed(controller, replan)
    # By MuJoCo's own pose of the object, against the numbers in the task.
    pose, wanted = record.objects[-1, 1], task["sequence"][1]["at"]
    off = np.linalg.norm(pose[:3, 3] - [*wanted, task["scene"]["thing"]["position"][2]])
    if not record.met:
        return "solved, and failed its rehearsal", cause_of_miss(record), seconds, off
    stands = off <= NEAR and pose[2, 2] >= np.cos(UPRIGHT)
    return "standing within 3 mm" if stands else "misplaced", f"{1e3 * off:.1f} mm", seconds, off


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--plans", action="store_true")
    parser.add_argument("--gains", action="store_true")
    given = parser.parse_args()
    slscli.solve(slscli.load_task("move_can"))
    outcomes = []
    for seed in range(given.first, given.first + given.count):
        outcomes.append(outcome(seed, not given.plans, not given.gains))
        if outcomes[-1][0] not in ("solved", "standing within 3 mm"):
            print(f"seed {seed}: {outcomes[-1][0]}: {outcomes[-1][1]}", flush=True)
    kinds, _, seconds, offs = zip(*outcomes, strict=True)
    rows = [[kind, f"{count} of {given.count}"] for kind, count in Counter(kinds).most_common()]
    for name, values, scale in ("Load and solve, s", seconds, 1), ("Object off, mm", offs, 1e3):
        if known := [scale * value for value in values if value is not None]:
            figures = np.percentile(known, [50, 95, 100])
            rows.append([f"{name}: median / 95% / most", " / ".join(f"{f:.2f}" for f in figures)])
    print_table(["Outcome", ""], rows)


if __name__ == "__main__":
    main()
