"""What users of neighbouring tools ran into.

The others have their tests elsewhere: the sign of the gains in controller/test_files.py, the viewer
that must keep serving in viz/test_server.py, and those of a moving arm under deploy/.
"""

import json

import numpy as np
import pytest
from helpers import (
    MUG,
    MUG_COST,
    PANDA_URDF,
    READY,
    arm_task,
    by_name,
    cli,
    panda_pose,
    refusal,
    roll_out,
    solve,
    write,
)

import slscli


@pytest.mark.parametrize("spelling", ["1e5", "1.0e5", "100000"])
def test_exponents_and_integers_are_numbers(spelling, tmp_path):
    (tmp_path / "task.yaml").write_text(MUG.replace("1e5", spelling))
    assert solve(tmp_path / "task.yaml").cost == pytest.approx(MUG_COST)


def test_four_bare_numbers_are_no_quaternion():
    message = refusal(arm_task({"rot": {"target": [0, 1, 0, 0], "tolerance": 0.1}}))
    assert "quat_wxyz" in message and "quat_xyzw" in message


def test_a_continuous_joint_is_one_angle_and_a_mimic_joint_is_honoured(odd_robot):
    goal = {"q": {"target": [7, 0.1, 0.5], "tolerance": 1e-3}}
    task = slscli.load_task(
        arm_task(goal, robot=odd_robot, initial={"q": 0}, dynamics="joint_torque")
    )
    controller = slscli.solve(task)
    assert controller.met and controller.x[-1, :3] == pytest.approx([7, 0.1, 0.5], abs=1e-3)
    assert controller.u.shape == (100, 3) and "flap" in task.notices[0]


def test_solving_needs_no_meshes_and_the_viewer_says_where_it_looked(tmp_path):
    (tmp_path / "lost.urdf").write_text(
        PANDA_URDF.read_text().replace("example-robot-data", "lost")
    )
    robot = {"urdf": "lost.urdf", "tip": "panda_hand"}
    task = arm_task(
        {"pos": {"target": [0.4, 0, 0.4], "tolerance": 1e-3}}, robot=robot, initial={"q": READY}
    )
    solved = cli("solve", write(tmp_path / "task.yaml", task))
    assert solved.returncode == 0 and "not checked for collisions" in solved.stderr
    shown = cli("visualize", "--html", "page.html")
    assert shown.returncode == 0 and "simple shapes" in shown.stderr
    assert f"{tmp_path}/lost/robots/panda_description" in shown.stderr


def test_a_xacro_file_that_is_not_named_so_is_told_its_command(tmp_path):
    name = "arm.urdf"
    (tmp_path / name).write_text('<robot name="a"><xacro:include filename="b"/></robot>')
    assert f"{name} > robot.urdf" in refusal(arm_task({}, robot={"urdf": name, "tip": "a"}))


@pytest.mark.parametrize("tolerance", [0.001, [0.001, 0.001, "free"]])
@pytest.mark.parametrize("rpy", [[np.pi, 0, 0], [np.pi, 0, np.pi], [0, 0, 0]])
def test_an_orientation_error_of_exactly_zero_or_pi(rpy, tolerance):
    controller = solve(arm_task({"rot": {"target": {"rpy": rpy}, "tolerance": tolerance}}, 4.0))
    assert controller.met and panda_pose(controller.x[-1])[2, 2] == pytest.approx(
        np.cos(rpy[0]), abs=1e-5
    )


def test_a_yaw_across_pi_goes_the_short_way():
    start = READY + np.array([1.5, 0, 0, 0, 0, 0, -1.5])  # a yaw of 3 rad
    goal = {"rot": {"target": {"rpy": [np.pi, 0, -3]}, "tolerance": 1e-3}}
    controller = solve(arm_task(goal, initial={"q": start}))
    assert controller.met and np.abs(controller.x[:, :7] - start).max() < 0.3


def test_a_yaw_goes_the_long_way_where_a_limit_bars_the_short_one():
    locked = dict(zip([f"panda_joint{i}" for i in range(1, 7)], READY, strict=False))
    goal = {"rot": {"target": {"rpy": [np.pi, 0, np.pi / 4 + 2.7]}, "tolerance": 1e-3}}
    robot = {"extends": "panda", "locked": locked}
    controller = solve(arm_task(goal, 4.0, robot=robot, initial={"q": 2.7}))
    assert controller.met and controller.x[-1, 0] == pytest.approx(-2.7, abs=1e-3)


def test_a_mistyped_frame_is_refused_with_the_nearest_names():
    assert "Did you mean 'panda_hand'" in refusal(
        arm_task({}, state={"p": {"position": "panda_hnd"}})
    )
    assert "Did you mean 'panda_hand'" in refusal(
        arm_task({}, robot={"extends": "panda", "tip": "panda_hnd"})
    )


def test_a_point_out_of_reach_names_its_miss_and_the_tip(tmp_path):
    goal = {"pos": {"target": [1.5, 0, 0.33], "tolerance": 0.001}}
    result = cli("solve", path := write(tmp_path / "task.yaml", arm_task(goal, 3.0)))
    assert result.returncode == 1 and "tip frame is panda_hand_tcp" in result.stdout
    assert "worst term is goal.pos: it misses by 55" in result.stderr and " mm " in result.stderr
    assert "nan" not in result.stdout.lower() and "Out of reach: goal.pos" in result.stdout
    file = np.load("controller.npz")
    assert not file["met"] and np.isfinite(file["x"]).all() and np.isfinite(file["K"]).all()
    assert not by_name(json.loads(cli("solve", path, "--json").stdout)["terms"])["goal.pos"]["met"]


def test_a_plan_beyond_the_limits_never_exits_0(tmp_path):
    goal = {"q.panda_joint4": {"target": 0.5, "tolerance": 0.01}}
    result = cli("solve", write(tmp_path / "task.yaml", arm_task(goal, 3.0)))
    assert result.returncode == 1 and "limit: joint position, panda_joint4" in result.stdout
    assert np.load("controller.npz")["x"][:, 3].max() <= -0.0698


@pytest.mark.parametrize("robot", ["panda", "fr3"])
def test_a_start_just_beyond_a_limit_is_steered_back(robot):
    end = {"panda": 2.8973, "fr3": 2.9007}[robot]
    controller = solve(arm_task({}, robot=robot, initial={"q": [end + 1e-4, *READY[1:]]}))
    x, _ = roll_out(controller)
    assert controller.met and x[:, 0].max() < end + 1e-3 and x[20:, 0].max() <= end
    assert "outside its range" in refusal(
        arm_task({}, robot=robot, initial={"q": [3.0, *READY[1:]]})
    )


def test_a_hand_that_does_not_wait_for_its_gripper_is_remarked_on():
    scene = {"cube": {"box": [0.03] * 3, "position": panda_pose(READY)[:3, 3] - [0, 0, 0.05]}}
    task = arm_task({"pos.z": {"target": 0.6, "tolerance": 0.01}}, scene=scene)
    grip = {"gripper": "close", "object": "cube", "pos": {"target": "cube", "tolerance": 1e-3}}
    task["viapoints"]["grip"] = {"time": 1.0} | grip
    assert "The gripper takes 1 s to close" in solve(task).report()["notes"][0]
