"""Each kind of gripper is measured on its shapes, and picks and places a block in MuJoCo."""

import json
from pathlib import Path

import numpy as np
import pytest
from hands import write_hand
from helpers import arm_task, problem_of, refusal, solve
from typer.testing import CliRunner

from slscli.cli.app import app
from slscli.problem.analysis.prechecks import jaws_in_the_way
from slscli.seeding.guesses import guesses


def robot_of(profile, q="ready"):
    return problem_of(arm_task({}, robot=profile, initial={"q": q})).robot


def on_a_ur5(kind, **more):
    joint = ["a", "b"] if kind == "sliders" else "a"
    urdf = str(write_hand(kind, Path.cwd()))
    return {"extends": "ur5", "urdf": urdf, "gripper": {"joint": joint}} | more


@pytest.mark.parametrize(
    ("kind", "width", "closing", "stance", "fingertips"),
    [
        (
            "linkage",
            0.07,
            [1, 0, 0],
            np.arcsin(0.4) * np.array([1, -1, 1, -1]),
            0.14,
        ),
        ("sliders", 0.064, [0.75**0.5, 0.5, 0], [0.015, -0.015], 0.1),
        ("hooks", 0.06, [0, 1, 0], [0.015, 0.015], 0.11),
    ],
)
def test_what_is_measured_is_what_was_built(kind, width, closing, stance, fingertips):
    hand = robot_of(on_a_ur5(kind)).gripper
    assert hand.width == pytest.approx(width) and hand.closing == pytest.approx(closing)
    assert hand.stance(0.03) == pytest.approx(stance, abs=1e-3) and hand.sidestep(0.03) == 0
    assert hand.frame(0.03)[:3, 3] == pytest.approx([0, 0, fingertips - 0.01], abs=1e-4)
    assert hand.axes[:, 2] == pytest.approx([0, 0, 1]) and hand.breadth == pytest.approx(0.02)


def test_the_room_behind_the_pads_is_measured():
    """In the Panda's URDF, the box behind each pad stands back by 7 mm at its nearest corner."""
    assert 0.007 <= robot_of("panda").gripper.relief < 0.01
    assert robot_of(on_a_ur5("sliders")).gripper.relief == 0


def test_a_gripper_is_measured_in_a_turned_tools_frame():
    tool = {"position": [0.01, 0.02, 0.03], "orientation": {"rpy": [0.3, 1.0, -2.0]}}
    plain, turned = robot_of(on_a_ur5("pincers")), robot_of(on_a_ur5("pincers", tool=tool))
    here, there = (r.tip_pose(r.poses["ready"])[0] @ r.gripper.frame(0.03) for r in (plain, turned))
    assert here[:, 2:] == pytest.approx(there[:, 2:], abs=1e-5)


def test_the_pandas_hand_is_as_its_maker_says():
    hand = robot_of("panda").gripper
    assert hand.frame(0.05) == pytest.approx(np.eye(4)) and hand.width == 0.08
    assert hand.stance(0.05) == pytest.approx([0.025, 0.025])


def test_a_gripper_that_is_locked_shut_is_refused():
    profile = on_a_ur5("hooks", locked={"a": 0})
    assert "Lock its joint where the gripper is open" in refusal(arm_task({}, robot=profile))


@pytest.mark.parametrize("kind", ["linkage", "sliders", "pincers", "hooks", "z1", "so101"])
def test_each_kind_picks_and_places_a_block(kind):
    reach = {"z1": 0.35, "so101": 0.22}.get(kind, 0.5)
    robot = kind if kind in ("z1", "so101") else on_a_ur5(kind, name=kind)
    block = {"box": [0.025, 0.03, 0.04], "position": [reach, 0.06, 0.02], "mass": 0.05}
    steps = [{"pick": "block"}, {"place": "block", "on": "table", "at": [reach, -0.06]}]
    controller = solve(
        {"robot": robot, "scene": {"table": {"height": 0}, "block": block}, "sequence": steps}
    )
    assert controller.met
    controller.save("controller.npz")
    result = CliRunner().invoke(app, ["deploy", "--robot", kind, "--no-replan", "--json"])
    (placed,) = json.loads(result.stdout)["objects"]
    assert result.exit_code == 0 and placed["standing"] and placed["distance"] < 0.003


@pytest.mark.parametrize(("turn", "blocked"), [(0.01, True), ("free", False)])
def test_a_jaw_in_the_way_is_said_at_once(turn, blocked):
    """The plank is too long for the jaws as the target turns them, and fits a quarter turn on."""
    down = {"target": {"rpy": [np.pi, 0, np.pi / 2]}, "tolerance": [0.01, 0.01, turn]}
    goal = {"pos": {"target": [0.35, 0, 0.12], "tolerance": 1e-3}, "rot": down}
    scene = {"plank": {"box": [0.12, 0.015, 0.06], "position": [0.35, 0, 0.1]}}
    task = arm_task(goal | {"gripper": "close", "object": "plank"}, robot="z1", scene=scene)
    problem = problem_of(task)
    assert bool(jaws_in_the_way(problem, next(guesses(problem, 1)))) == blocked
    if blocked:
        controller = solve(task)
        assert not controller.met and controller.iterations < 30
        assert "jaw is in the way" in controller.report()["notes"][-1]
