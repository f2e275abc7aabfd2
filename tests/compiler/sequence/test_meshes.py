"""Picking and placing meshes, judged in MuJoCo and on the triangles."""

import shutil

import numpy as np
import pytest
import trimesh
from helpers import ROOT, panda_pose, problem_of, refusal, solve

import slscli
from slscli.api import solution_of
from slscli.deploy.deployment import Deployment
from slscli.drivers.mujoco.arm import Conditions, PhysicsArm
from slscli.model.gripper.squeeze import squeeze


def task(thing, pick=(), **scene):
    steps = [{"pick": "thing", **dict(pick)}, {"place": "thing", "at": [0.5, -0.15]}]
    return {"robot": "panda", "scene": {"table": 0, "thing": thing, **scene}, "sequence": steps}


def ends_at(controller, index):
    """The object's pose after a rehearsal."""
    solution = solution_of(controller)
    arm = PhysicsArm(solution.problem.arm, Conditions())
    record, _ = Deployment(solution, arm, "memory", False, 0.5).run(lambda _: None)
    assert record.met, record.fault
    return record.objects[-1, index]


def test_a_mug_goes_between_two_shelves_from_a_file_that_stands_alone(tmp_path):
    shutil.copytree(ROOT / "tasks/shapes", "mine")
    text = (ROOT / "tasks/mug_to_shelf.yaml").read_text().replace("package://slscli", "mine")
    (tmp_path / "task.yaml").write_text(text)
    solve("task.yaml").save("controller.npz")
    mug = trimesh.load("mine/mug.stl")
    shutil.rmtree("mine")
    pose = ends_at(slscli.load_controller("controller.npz"), 1)
    assert pose[:3] @ [*mug.bounds.mean(axis=0), 1] == pytest.approx([0.63, -0.2, 0.195], abs=0.003)


def test_a_hammer_is_held_near_its_centre_of_mass_wherever_its_origin_is():
    head = trimesh.creation.box([0.04, 0.1, 0.04]).apply_translation([0.12, 0, 0])
    hammer = (trimesh.creation.box([0.2, 0.02, 0.03]) + head).apply_translation([1, 2, 3])
    hammer.export("hammer.stl")
    controller = solve(task({"mesh": "hammer.stl", "at": [0.5, 0.2], "mass": 0.6}))
    scene = solution_of(controller).problem.scene
    tip = panda_pose(controller.x[scene.attachments[0].close])
    centre = scene.objects[1].pose[:3] @ [*hammer.center_mass, 1]
    assert controller.met and abs(tip[0, 3] - centre[0]) < 0.025


def test_a_tilted_mesh_is_taken_by_the_users_grasp_and_put_on_a_face():
    trimesh.creation.box([0.04, 0.04, 0.1]).apply_translation([0.3, 0, 0.05]).export("carton.obj")
    carton = {
        "mesh": "carton.obj",
        "position": [0.2, 0.2, 0.06],
        "orientation": {"rpy": [0.2, 0, 0]},
    }
    grasp = {"position": [0.3, 0, 0.08], "orientation": {"rpy": [np.pi, 0, 0]}}
    controller = solve(task(carton, {"grasps": [grasp]}))
    problem = solution_of(controller).problem
    poses = problem.scene.poses(tips := problem.robot.tip_pose(controller.x))[:, 1]
    close = problem.scene.attachments[0].close
    assert controller.met
    assert np.linalg.solve(poses[close], tips[close])[:3, 3] == pytest.approx(
        [0.3, 0, 0.08], abs=2e-3
    )
    assert poses[-1, 2, :3] == pytest.approx([0, 0, 1], abs=0.02)
    assert poses[-1, :3] @ [0.3, 0, 0.05, 1] == pytest.approx([0.5, -0.15, 0.05], abs=0.003)


def test_what_cannot_be_gripped_or_stood_on_is_refused():
    trimesh.creation.icosphere(2, 0.06).export("ball.stl")
    assert "no two opposite faces" in refusal(task({"mesh": "ball.stl", "at": [0.5, 0.2]}))
    cloud = {"cloud": np.random.default_rng(0).normal([0.5, 0.2, 0.1], 0.01, (50, 3))}
    assert "cannot be gripped" in refusal(task(cloud))
    on_points = task({"box": [0.04] * 3, "on": "seen"}, seen=cloud)
    assert "'seen' has no level top" in refusal(on_points)


def test_contacts_on_a_line_have_no_spread_and_those_on_a_face_have():
    gripper, spreads = problem_of("move_can").robot.gripper, []
    for bar in trimesh.creation.cylinder(0.004, 0.1), trimesh.creation.box([0.1, 0.008, 0.1]):
        points, faces = trimesh.sample.sample_surface(bar, 50_000, seed=0)
        spreads.append(squeeze(gripper, points, bar.face_normals[faces, 1]).spread)
    assert spreads[0] < 0.004 and spreads[1] == pytest.approx(gripper.breadth, abs=0.001)
