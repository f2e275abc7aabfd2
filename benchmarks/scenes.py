"""Real meshes and clouds: python -m benchmarks.scenes FOLDER PART [--count N] [--seed S]

FOLDER has objects/, furniture/, clouds/ and depth/. docs/reference/scenes.md credits their files.
The parts are: objects, furniture, clouds, ticks and sizes. Motions are judged in MuJoCo, or on the
true points with code that the planner does not use.
"""

import argparse
import os
import tempfile
import time
import tracemalloc
from collections import Counter
from pathlib import Path

import numpy as np
import trimesh
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, KDTree

import slscli
from benchmarks.sequences import cause_of_miss, planned, rehearsed, spot
from benchmarks.timing import print_table
from slscli.api import solution_of
from slscli.geometry.rotations import from_rpy, to_rpy

MASSES = {  # kg, as the YCB set states them
    "025_mug.obj": 0.118,
    "024_bowl.stl": 0.147,
    "035_power_drill.stl": 0.895,
    "051_large_clamp.stl": 0.125,
    "011_banana.ply": 0.066,
    "040_large_marker.ply": 0.016,
    "006_mustard_bottle_textured.gltf": 0.603,
    "005_tomato_soup_can.glb": 0.349,
    "004_sugar_box.glb": 0.514,
    "009_gelatin_box.glb": 0.097,
    "043_phillips_screwdriver_mm.ply": 0.097,
}
NEAR, GOOD = 0.005, "within 5 mm"
DOWN, TABLE = {"rpy": [np.pi, 0, 0]}, {"height": 0}


def scan(folder, name, random, **where):
    mesh = {"file": folder / "objects" / name, "unit": "mm" if "_mm" in name else "m"}
    turn = {"rpy": [0, 0, random.uniform(-np.pi, np.pi)]}
    return {"mesh": mesh, "mass": MASSES[name], "orientation": turn, **where}


def carried(task, goal):
    """What becomes of a task that puts `thing` with its middle over the world's `goal`, and why."""
    controller, trouble = planned(task)
    if trouble:
        return trouble
    record = rehearsed(controller)
    scene = record.problem.scene
    index = scene.names.index("thing")
    middle = record.objects[-1, index] @ [*scene.objects[index].shape.centre, 1]
    off = np.linalg.norm(middle[:2] - goal)
    if not record.met:
        kind = "failed in MuJoCo" if record.fault or off > NEAR else "within 5 mm, with a miss"
        return kind, f"{cause_of_miss(record)}; {1e3 * off:.1f} mm"
    return GOOD if off <= NEAR else "misplaced", f"{1e3 * off:.1f} mm"


def objects(folder, seed):
    """Each scan in turn, from a random pose on the table to a random place."""
    random, name = np.random.default_rng([seed, 1]), [*MASSES][seed % len(MASSES)]
    start, goal = spot(random, 0.38, 0.65), spot(random, 0.38, 0.65)
    scene = {"table": TABLE, "thing": scan(folder, name, random, at=start)}
    steps = [{"pick": "thing"}, {"place": "thing", "at": goal}]
    return name, *carried({"robot": "panda", "scene": scene, "sequence": steps}, goal)


def furniture(folder, seed):
    """Out of the bin, and onto whichever board of the shelves the planner chooses."""
    random, name = np.random.default_rng([seed, 2]), [*MASSES][seed % len(MASSES)]
    middle, at = np.array([0.75, 0.3]), random.uniform([-0.06, -0.12], [-0.03, 0.12])
    scene = {
        "table": TABLE,
        "bin": {"mesh": folder / "furniture/bin.glb", "at": [0.3, -0.45]},
        "shelves": {"mesh": folder / "furniture/shelves.obj", "at": middle},
        "thing": scan(folder, name, random, on="bin", at=random.uniform(-1, 1, 2) * [0.1, 0.04]),
    }
    steps = [{"pick": "thing"}, {"place": "thing", "on": "shelves", "at": at}]
    return name, *carried({"robot": "panda", "scene": scene, "sequence": steps}, middle + at)


def cloud_entry(folder, which):
    """One of the real clouds, placed so that it stands up in front of the arm."""
    if which < 2:  # the camera sees a table whose upward normal is (0.016, -0.838, -0.546)
        name = ["table_scene_mug_stereo_textured.pcd", "table_mug_binary.pcd"][which]
        turn = from_rpy(np.array([0, 0, -np.pi / 2])) @ from_rpy(np.array([-2.148, 0, 0]))
        return {
            "cloud": folder / "clouds" / name,
            "position": [-0.1, 0, 0.65],
            "orientation": {"rpy": to_rpy(turn)},
        }
    if which < 4:
        name, z = [("tote.ply", 0.1), ("krylon.pcd", 0.2)][which - 2]
        return {"cloud": folder / "clouds" / name, "position": [0.55, 0, z]}
    depth = {
        "depth": folder / f"depth/input-{which - 4}.depth.png",
        "intrinsics": folder / f"depth/camera-{which - 4}.intrinsics.txt",
        "unit": "0.1 mm",
    }
    return {"cloud": depth, "position": [0.65, 0, 0.75], "orientation": DOWN}


def reach(scene, random):
    """From one side of the table to the other, at a height at which the hand is clear."""
    for _ in range(20):
        ends = [
            random.uniform([0.3, 0.25, 0.12], [0.6, 0.5, 0.4]) * [1, side, 1] for side in (1, -1)
        ]
        steps = [{"move": {"position": end, "orientation": DOWN}} for end in ends]
        try:
            return slscli.load_task({"robot": "panda", "scene": scene, "sequence": steps})
        except slscli.Error as error:
            why = error
    raise why


def least_distance(problem, x, obj):
    """From the links' hulls to a cloud's points, up to 2 cm, by non-negative least squares."""
    robot, least = problem.robot, 0.02
    points = obj.shape.points @ obj.pose[:3, :3].T + obj.pose[:3, 3]
    tree, q = KDTree(points), x[:, : len(robot.joints)]
    hulls = [(link, h, ConvexHull(h).equations) for link, own in robot.hulls.items() for h in own]
    for row in np.vstack([q, (q[1:] + q[:-1]) / 2]):
        poses = robot.link_poses(row)
        for link, hull, planes in hulls:
            pose, centre = poses[link], hull.mean(axis=0)
            radius = np.linalg.norm(hull - centre, axis=1).max() + least
            near = (
                tree.query_ball_point(pose[:3] @ [*centre, 1], radius) if robot.moves(link) else []
            )
            local = (points[near] - pose[:3, 3]) @ pose[:3, :3]
            for plane in planes:  # a face's plane is never further than the hull
                local = local[local @ plane[:3] + plane[3] < least]
            for point in local:
                shares = nnls(np.vstack([(hull - point).T, np.ones(len(hull))]), [0, 0, 0, 1])[0]
                least = min(least, np.linalg.norm(shares @ hull / shares.sum() - point))
    return least


def clouds(folder, seed):
    entry, random = cloud_entry(folder, seed % 6), np.random.default_rng([seed, 3])
    name = Path(entry["cloud"]["depth"] if seed % 6 > 3 else entry["cloud"]).name
    try:
        controller = slscli.solve(reach({"table": TABLE, "seen": entry}, random))
    except slscli.Error as error:
        return name, "refused", str(error)
    if not controller.met:
        return name, "not solved", " ".join(controller.report()["notes"])
    problem = solution_of(controller).problem
    least = least_distance(problem, controller.x, problem.scene.objects[1])
    return name, "clear" if least >= 0.01 else "TOO NEAR", f"{1e3 * least:.1f} mm"


def tick_time(scene, seed):
    """The median CPU time of a replanning tick, in a reach with a little noise."""
    controller = slscli.solve(reach({"table": TABLE, **scene}, np.random.default_rng(seed)))
    run, x, times = controller.start(replan=True), controller.x[0].copy(), []
    random, dt = np.random.default_rng(seed), controller.dt
    while not run.done:
        began = time.process_time()
        u = run.step(x)
        times.append(time.process_time() - began)
        x = x + np.append(dt * x[7:] + dt**2 / 2 * u, dt * u + random.normal(0, 1e-3, 7))
    return np.median(times)


def ticks(folder, seed):
    """Ten scans on stands in the hand's way, their bounding boxes, or 300,000 points on them."""
    random = np.random.default_rng([seed, 4])
    places = [[0.36 + 0.2 * (i % 2), 0.06 * (i // 2) - 0.12, 0.04 * i] for i in range(10)]
    meshes = {
        f"o{i}": scan(folder, n, random, position=places[i]) for i, n in enumerate([*MASSES][:10])
    }
    known = slscli.solve(reach({"table": TABLE, **meshes}, np.random.default_rng(seed)))
    boxes, points = {}, []
    for obj in solution_of(known).problem.scene.objects[1:]:
        centre, turn = obj.pose[:3] @ [*obj.shape.centre, 1], meshes[obj.name]["orientation"]
        boxes[obj.name] = {"box": obj.shape.size, "position": centre, "orientation": turn}
        surface = trimesh.Trimesh(obj.shape.points, obj.shape.faces).apply_transform(obj.pose)
        points.append(trimesh.sample.sample_surface(surface, 30_000, seed=seed)[0])
    scenes = boxes, meshes, {"seen": {"cloud": np.vstack(points)}}
    return [tick_time(scene, seed) for scene in scenes]


def cost(task):
    """CPU seconds and peak megabytes of NumPy's arrays, to load and solve a task."""
    tracemalloc.start()
    began = time.process_time()
    assert slscli.solve(slscli.load_task(task)).met
    figures = time.process_time() - began, tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return np.array(figures)


def seconds(task):
    began = time.process_time()
    assert slscli.solve(slscli.load_task(task)).met
    return time.process_time() - began


def sizes(folder, seed):
    """A second solve of the mug's task; and ten times the triangles or points, with no cache."""
    random = np.random.default_rng([seed, 5])
    mug = scan(folder, "025_mug.obj", random, at=[0.5, 0.2])
    steps = [{"pick": "thing"}, {"place": "thing", "at": [0.5, -0.2]}]
    task = {"robot": "panda", "scene": {"table": TABLE, "thing": mug}, "sequence": steps}
    can, second = (min(seconds(each) for _ in range(4)) for each in ("move_can", task))
    rows = [["Second solve of the mug, against move_can", f"{second:.2f} s, {second / can:.1f}×"]]
    moves = [{"move": {"position": [0.45, y, 0.15], "orientation": DOWN}} for y in (0.35, -0.35)]
    with tempfile.TemporaryDirectory() as scratch:
        for kind in "mesh", "cloud":
            costs = []
            for count in 10_000, 100_000, 1_000_000:  # the first only loads the code
                size = 0.12 + os.getpid() * 1e-9 + time.time() % 1 * 1e-5  # in no cache yet
                ball = trimesh.creation.uv_sphere(size, [int((count / 4) ** 0.5)] * 2)
                ball.export(path := Path(scratch) / "ball.stl")
                shape = path if kind == "mesh" else trimesh.sample.sample_surface(ball, count)[0]
                scene = {"table": TABLE, "ball": {kind: shape, "position": [0.5, 0, 0.15]}}
                costs.append(cost({"robot": "panda", "scene": scene, "sequence": moves}))
            (took, memory), ratios = costs[2], costs[2] / costs[1]
            said = f"{took:.1f} s, {ratios[0]:.1f}×; {memory:.0f} MB, {ratios[1]:.1f}×"
            rows.append([f"A {kind} of 1,000,000, against 100,000", said])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    counts = {"objects": 110, "furniture": 30, "clouds": 50, "ticks": 3, "sizes": 1}
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=counts)
    parser.add_argument("--count", type=int)
    parser.add_argument("--seed", type=int, default=0, help="The first of `count` seeds.")
    given = parser.parse_args()
    seeds, part = range(given.seed, given.seed + (given.count or counts[given.part])), given.part
    if part == "sizes":
        rows = sizes(given.folder, given.seed)
    elif part == "ticks":
        times = np.median([ticks(given.folder, seed) for seed in seeds], axis=0)
        names = "10 boxes", "10 meshes", "300,000 points"
        rows = [
            [n, f"{1e3 * t:.2f} ms, {t / times[0]:.2f}×"] for n, t in zip(names, times, strict=True)
        ]
    else:
        outcomes = Counter()
        for seed in seeds:
            name, outcome, why = globals()[part](given.folder, seed)
            print(f"seed {seed}, {name}: {outcome}: {why}", flush=True)
            outcomes[outcome] += 1
        rows = [[kind, f"{count} of {len(seeds)}"] for kind, count in outcomes.most_common()]
    print_table([part.capitalize(), ""], rows)


if __name__ == "__main__":
    main()
