"""Random everyday jobs on every bundled arm that can grip, rehearsed in MuJoCo.

    python -m benchmarks.everyday [--count 300] [--seed 0] [--plans | --gains] [--robot NAME]

A job moves 2 to 6 objects of up to 1 kg: to another spot, onto a stack or a shelf, over on their
side, or through a pour. Nothing checks that a random job can be done, so each refusal is printed.
With --plans nothing is rehearsed. With --gains the rehearsals do not replan, which is cheaper.
"""

import argparse
import time
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

import slscli
from benchmarks.sequences import cause_of_miss, planned, rehearsed
from benchmarks.timing import print_table

# A box's three sides, or a cylinder's diameter and height, in mm; and the mass in g.
KITCHEN = {
    "milk": ((70, 70, 195), 1000),
    "tea": ((65, 130, 75), 70),
    "soda": ((66, 122), 360),
    "tin": ((54, 70), 150),
    "cup": ((60, 100), 250),
    "sponge": ((60, 90, 30), 10),
    "cube": ((57, 57, 57), 90),
    "block": ((50, 50, 50), 70),
    "butter": ((40, 100, 60), 250),
    "spice": ((44, 110), 120),
}
SMALL = {
    "battery": ((26, 50), 70),
    "brick": ((16, 32, 20), 5),
    "cube": ((30, 30, 30), 20),
    "die": ((25, 25, 25), 15),
    "eraser": ((22, 55, 25), 25),
    "vial": ((28, 70), 40),
    "matches": ((35, 53, 30), 15),
}
PARCELS = {
    "carton": ((160, 120, 100), 600),
    "book": ((150, 210, 30), 450),
    "cereal": ((70, 190, 130), 400),
    "paint": ((110, 120), 1000),
    "tile": ((100, 100, 10), 200),
    "tea": ((65, 130, 75), 70),
    "tin": ((84, 40), 200),
}
CUP = {
    "tool": {"position": [0, 0, 0.1]},
    "gripper": {"type": "suction", "radius": 0.02, "force": 50},
}


class Arm(NamedTuple):
    profile: object
    objects: dict
    reach: tuple[float, float]  # m from the base, between which objects stand
    jobs: tuple[str, ...]


ALL = "move", "stack", "shelf", "tip", "pour"
ARMS = {
    "panda": Arm("panda", KITCHEN, (0.38, 0.68), ALL),
    "fr3": Arm("fr3", KITCHEN, (0.38, 0.68), ALL),
    "z1": Arm("z1", SMALL, (0.28, 0.48), ALL),
    "so101": Arm("so101", SMALL, (0.16, 0.27), ALL[:2]),
    "ur5": Arm({"extends": "ur5"} | CUP, PARCELS, (0.38, 0.7), ALL[:3]),
    "xarm7": Arm({"extends": "xarm7"} | CUP, PARCELS, (0.33, 0.58), ALL[:3]),
}


class Layout:
    """Hands out spots on the table that are clear of all the spots before."""

    def __init__(self, random, arm):
        self.random, self.arm, self.taken = random, arm, []

    def spot(self, radius):
        for _ in range(300):
            bearing, distance = self.random.uniform(-1.5, 1.5), self.random.uniform(*self.arm.reach)
            xy = distance * np.array([np.cos(bearing), np.sin(bearing)])
            gap = 0.06 if self.arm.objects is not PARCELS else 0.03
            if all(np.linalg.norm(xy - there) > radius + r + gap for there, r in self.taken):
                self.taken.append((xy, radius))
                return xy.round(3).tolist()
        raise LookupError


def _random_task(random, arm):
    layout, scale = Layout(random, arm), arm.reach[1] / 0.68
    scene, steps, sizes = {"table": {"height": 0}}, [], {}
    names = [str(name) for name in random.choice([*arm.objects], random.integers(2, 7), False)]
    for name in names:
        size = sizes[name] = np.array(arm.objects[name][0]) / 1e3
        shape = {"box": size.tolist()}
        if len(size) == 2:
            shape = {"cylinder": {"radius": size[0] / 2, "height": size[1]}}
        scene[name] = shape | {
            "position": [*layout.spot(np.linalg.norm(size[:-1]) / 2), size[-1] / 2],
            "orientation": {"rpy": [0, 0, round(random.uniform(-np.pi, np.pi), 3)]},
            "mass": arm.objects[name][1] / 1e3,
        }
    tops = list(names)  # that nothing stands on, and that stand as they stood
    for name in names[: random.integers(1, 4)]:
        size, job = sizes[name], random.choice(arm.jobs)
        bases = [top for top in tops if top != name and sizes[top][:-1].min() >= 0.8 * size[0]]
        if name not in tops:
            continue
        steps.append({"pick": name})
        if job == "stack" and bases:
            tops.remove(base := bases[random.integers(len(bases))])
            steps.append({"place": name, "on": base})
        elif job == "shelf" and "shelf" not in scene:
            x, y = layout.spot(0.15 * scale)
            scene["shelf"] = {
                "box": [0.18 * scale, 0.26 * scale, 0.02],
                "position": [x, y, random.uniform(0.1, 0.25) * scale],
                "orientation": {"rpy": [0, 0, np.arctan2(y, x)]},
            }
            steps.append({"place": name, "on": "shelf"})
        elif job == "tip" and size[-1] > 1.2 * size[:-1].max():
            tops.remove(name)
            lying = {"rpy": [0, np.pi / 2, round(random.uniform(-np.pi, np.pi), 3)]}
            steps.append({"place": name, "at": layout.spot(size[-1] / 2), "orientation": lying})
        else:
            if job == "pour" and len(size) == 2:
                x, y = layout.spot(0.05)
                steps[-1] |= {"upright": "5 deg"}
                steps.append({"move": [x, y, 0.3 * scale]})
                angle = random.choice([-1, 1]) * random.uniform(1.2, 1.9)
                steps += [{"turn": turn, "about": [x, y, 0]} for turn in (angle, -angle)]
            steps.append({"place": name, "at": layout.spot(np.linalg.norm(size[:-1]) / 2)})
    return {"robot": arm.profile, "scene": scene, "sequence": steps}


def random_task(seed, robot=None):
    """The arm's name, and the task."""
    random, robot = np.random.default_rng([seed, 27]), robot or [*ARMS][seed % len(ARMS)]
    while True:
        try:
            return robot, _random_task(random, ARMS[robot])
        except LookupError:  # the table is full
            continue


def outcome(task, rehearse, replan):
    """What became of a task, and why."""
    controller, trouble = planned(task)
    if trouble:
        return trouble
    if not rehearse:
        return "solved", ""
    try:
        record = rehearsed(controller, replan)
    except slscli.Error as error:
        return "failed its rehearsal", str(error)
    return ("solved", "") if record.met else ("failed its rehearsal", cause_of_miss(record))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0, help="the first one")
    parser.add_argument("--robot", choices=ARMS)
    parser.add_argument("--plans", action="store_true")
    parser.add_argument("--gains", action="store_true")
    given, counts = parser.parse_args(), defaultdict(Counter)
    for seed in range(given.seed, given.seed + given.count):
        (robot, task), began = random_task(seed, given.robot), time.process_time()
        kind, cause = outcome(task, not given.plans, not given.gains)
        for row in robot, "all":
            counts[row][kind] += 1
        if cause:
            seconds = time.process_time() - began
            print(f"seed {seed}, {robot}, {seconds:.0f} s: {kind}: {cause}", flush=True)
    kinds = "solved", "failed its rehearsal", "not solved", "refused"
    rows = [[row, *(str(counts[row][kind]) for kind in kinds)] for row in (*ARMS, "all")]
    print_table(["Arm", *kinds], rows)


if __name__ == "__main__":
    main()
