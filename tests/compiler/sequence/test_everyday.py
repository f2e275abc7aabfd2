"""Everyday jobs, judged by Pinocchio's poses of the hand and by MuJoCo."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pinocchio as pin
import pytest
import yaml
from helpers import READY, cli, panda_pose, refusal, solve

import slscli
from benchmarks.sequences import rehearsed
from slscli.api import solution_of
from slscli.compiler.task import read_task
from slscli.drivers.mujoco.arm import Conditions
from slscli.planning import regrasp

CASES = Path(__file__).parent / "cases"
DOWN = {"rpy": ["180 deg", 0, 0]}
BLOCK = {"box": [0.04, 0.04, 0.06], "position": [0.5, 0.2, 0.03]}
CUP = {"type": "suction", "radius": "15 mm", "force": "30 N"}
UR5 = {"extends": "ur5", "tool": {"position": [0, 0, 0.1]}, "gripper": CUP}
PARCEL = {"box": [0.2, 0.2, 0.1], "position": [0.5, 0.25, 0.05], "mass": 0.5}
CARRY = [{"pick": "it"}, {"place": "it", "at": [0.5, -0.2]}]


def job(steps, robot="panda", **scene):
    return {"robot": robot, "scene": {"table": 0, "it": BLOCK} | scene, "sequence": steps}


def step_of(controller, name):
    return solution_of(controller).problem.viapoints[name][0]


def carried(controller, pick, position):
    """The object's poses from the pick on, if it stays in the hand as it was gripped."""
    tips = np.array([panda_pose(x) for x in controller.x])
    start = pin.SE3(np.eye(3), np.array(position)).homogeneous
    return tips @ np.linalg.solve(tips[step_of(controller, pick)], start)


def test_a_pour_turns_about_the_lip_and_is_upright_otherwise():
    controller = solve("pour")
    cup = carried(controller, "pick_cup", [0.55, 0.3, 0.06])
    pick, over, tipped, back, place = (
        step_of(controller, name) for name in ("pick_cup", "move", "turn", "turn_2", "place_cup")
    )
    tilts, lip = np.degrees(np.arccos(cup[:, 2, 2].clip(-1, 1))), cup[:, :3] @ [0, -0.03, 0.06, 1]
    assert controller.met and max(*tilts[pick:over], *tilts[back:place]) < 5
    assert cup[tipped, :3, 2] == pytest.approx([0, -0.985, -0.174], abs=0.02)
    assert np.abs(lip[over:back] - lip[over]).max() < 3e-3
    assert panda_pose(controller.x[over])[:3, 3] == pytest.approx([0.55, -0.14, 0.2], abs=2e-3)


def test_a_lever_is_turned_where_it_is_and_not_lifted():
    lever = {"box": [0.12, 0.02, 0.03], "position": [0.5, 0, 0.2]}
    steps = [{"pick": "it"}, {"turn": "60 deg", "about": "z", "through": [0.4, 0, 0]}]
    controller = solve(job([*steps, {"gripper": "open"}], it=lever))
    record = rehearsed(controller, replan=False)
    end = record.objects[step_of(controller, "turn"), 1, :3, 3]
    assert record.met and end == pytest.approx([0.45, 0.1 * np.sin(np.pi / 3), 0.2], abs=3e-3)


def test_a_move_in_a_frame_follows_its_object_at_no_more_than_its_speed():
    move = {"position": [0, 0, 0.15], "orientation": DOWN, "frame": "it"}
    controller = solve(job([{"move": move, "speed": "20 cm/s"}, {"move": {"q": [*READY]}}]))
    there = step_of(controller, "move")
    tips = np.array([panda_pose(x)[:3, 3] for x in controller.x[: there + 1]])
    assert 0.12 < np.linalg.norm(np.diff(tips, axis=0), axis=1).max() / controller.dt <= 0.2
    run = slscli.simulate(controller, retarget={0.2: {"it": [0.5, 0.17, 0.03]}}, replan=True)
    assert panda_pose(run.x[there])[:3, 3] == pytest.approx([0.5, 0.17, 0.18], abs=2e-3)
    assert run.x[-1, :7] == pytest.approx(READY, abs=0.01)


def test_a_dropped_object_is_no_obstacle_and_is_not_judged():
    drop = [{"move": [0.5, -0.2, 0.15]}, {"gripper": "open"}]
    other = BLOCK | {"position": [0.4, 0.3, 0.03]}
    controller = solve(job([{"pick": "it"}, *drop, {"pick": "other"}, *drop], other=other))
    record = rehearsed(controller, replan=False)
    assert record.met and record.objects[-1, 1, 2, 3] < 0.05


def test_the_fingers_open_only_partly_in_a_tray():
    wall = {"box": [0.16, 0.01, 0.035]}
    walls = {
        f"wall{i}": wall | {"position": [0.5, y, 0.0175]} for i, y in enumerate((-0.15, -0.25))
    }
    box = {"box": [0.1, 0.04, 0.04], "position": [0.5, 0.25, 0.02]}
    task = job([{"pick": "it", "from": "above"}, CARRY[1]], it=box, **walls)
    controller = solve(task)
    record, release = rehearsed(controller, replan=False), step_of(controller, "place_it")
    assert record.met and 0.044 < record.widths[release:].max() < 0.05
    assert record.objects[-1, 1, :3, 3] == pytest.approx([0.5, -0.2, 0.02], abs=1e-3)
    run = controller.start()
    for x in controller.x[: release + 2]:
        run.step(x)
    assert run.gripper == "open" and run.opening == 0.046


def test_the_first_of_the_users_grasps_that_works_is_taken():
    from_below = {"position": [0, 0, 0], "orientation": {"rpy": [0, 0, 0]}}
    grasps = [from_below, {"position": [0.005, 0, 0.02], "orientation": DOWN}]
    controller = solve(job([{"pick": "it", "grasps": grasps}]))
    tip = panda_pose(controller.x[step_of(controller, "pick_it")])
    assert tip[:3] == pytest.approx(np.c_[np.diag([1, -1, -1]), [0.505, 0.2, 0.05]], abs=2e-3)


def test_a_tilted_object_on_nothing_is_put_down_on_a_face():
    tilted = BLOCK | {"position": [0.5, 0.2, 0.1], "orientation": {"rpy": ["20 deg", 0, 0]}}
    record = rehearsed(solve(job(CARRY, it=tilted)), replan=False)
    assert record.met and record.objects[-1, 1, 2, 2:] == pytest.approx([1, 0.03], abs=1e-3)


def test_the_grasp_suits_the_users_terms():
    controller = solve(CASES / "pour.yaml")
    cup = carried(controller, "pick_cup", [0.55, 0.3, 0.06])[step_of(controller, "tipped")]
    assert controller.met and cup[:3, 2] == pytest.approx([0, -1, 0], abs=0.06)


def test_another_grasp_is_tried_when_a_solve_fails(monkeypatch):
    plan, tips = regrasp.plan, []

    def failing_once(task, *arguments, **keywords):
        solution, verdict = plan(task, *arguments, **keywords)
        tips.append(panda_pose(solution.plan.x[solution.problem.viapoints["pick_it"][0]]))
        return replace(solution, met=len(tips) > 1), verdict

    monkeypatch.setattr(regrasp, "plan", failing_once)
    monkeypatch.setattr(regrasp, "step_at_fault", lambda *_: "place_it")
    assert solve(job(CARRY)).met and len(tips) == 2
    assert np.linalg.norm(pin.log3(tips[0][:3, :3] @ tips[1][:3, :3].T)) > 0.6


def test_a_miss_names_its_step():
    task = job([{"wait": 0.2}, {"move": [0.5, -0.3, 0.3], "duration": 0.1, "name": "dash"}])
    notes = slscli.solve(slscli.load_task(task), time_limit=0).report()["notes"]
    assert any("The step that fails is 'dash'" in note for note in notes)


@pytest.mark.parametrize(
    "case", ["milk-on-tea", "touching-ignored", "wrong-conflict", "four-joint-box/task"]
)
def test_it_solves_as_written(case):
    assert solve(CASES / f"{case}.yaml").met


@pytest.mark.parametrize("case", ["lying-can", "tip-light-carton", "handle", "z1-ball"])
def test_what_is_accepted_works_in_physics(case):
    assert rehearsed(solve(CASES / f"{case}.yaml"), replan=False).met


@pytest.mark.parametrize(("robot", "reach"), [("z1", 0.35), ("so101", 0.22)])
def test_a_hinged_jaw_does_not_press_an_object_on_its_support(robot, reach):
    battery = {"cylinder": {"radius": 0.013, "height": 0.05}, "at": [reach, 0.08], "mass": 0.07}
    controller = solve(
        job([{"pick": "it"}, {"place": "it", "at": [reach, -0.08]}], robot, it=battery)
    )
    record = rehearsed(controller, replan=False)
    heights = record.objects[[step_of(controller, "place_it"), -1], 1, 2, 3]
    assert record.met and 0 < heights[0] - heights[1] < 0.0015


def test_a_heavy_object_is_handed_over_within_the_check_of_rest():
    steps = [{"pick": "it"}, {"move": [0.65, -0.2, 0.3]}, {"gripper": "open"}]
    assert rehearsed(solve(job(steps, it=BLOCK | {"mass": 1.5})), replan=False).met


def test_a_four_joint_arm_names_a_turn_that_it_cannot_make():
    with pytest.raises(slscli.Error, match=r"turned by 2\d° from the jaws"):
        slscli.load_task(CASES / "four-joint-box/task.yaml", params={"at": [0.2, 0.09, 0.02]})


def test_a_continuous_joint_takes_the_short_way():
    assert np.ptp(solve(CASES / "wound-joint/task.yaml").x[:, 1]) < 0.04


@pytest.mark.parametrize(("at", "stands"), [(0.02, True), (0.028, False), (0.07, False)])
def test_a_stack_topples_once_its_centre_of_mass_leaves_the_base(at, stands):
    """The two objects' centre of mass is 6/7 of `at` from the middle of a base 5 cm wide."""
    task = yaml.safe_load((CASES / "plank-topples.yaml").read_text())
    task["sequence"][-1]["at"] = [at, 0]
    assert read_task(task) if stands else "'plank' would topple" in refusal(task)


def test_suction_carries_a_parcel_under_a_ceiling_and_can_lose_it():
    base = {"position": [0, 0, 0.9], "orientation": DOWN}
    controller = solve(job(CARRY, UR5 | {"base": base}, it=PARCEL))
    record = rehearsed(controller, replan=False)
    assert record.met and record.objects[-1, 1, :3, 3] == pytest.approx([0.5, -0.2, 0.05], abs=1e-3)
    heavier = replace(solution_of(controller).problem.scene.objects[1], mass=3.2)  # 31 N
    record = rehearsed(controller, replan=False, conditions=Conditions(world={"it": heavier}))
    assert "dropped 'it'" in record.fault and record.objects[:, 1, 2, 3].max() < 0.055


def test_gravity_follows_the_mounting():
    def torques(**base):
        robot = read_task({"robot": {"extends": "ur5", "base": base}, "sequence": [{"wait": 1}]})
        q = np.array([0.3, -1, 1, 0.2, 0.5, 0])
        return robot.problem.robot.body.torque(q, 0 * q, 0 * q)

    assert torques(orientation=DOWN) == pytest.approx(-torques(position=[0, 0, 1]), abs=1e-9)


@pytest.mark.parametrize(("mass", "side"), [(3.2, "above"), (0.4, "side")])
def test_suction_that_would_pull_or_peel_off_is_refused(mass, side):
    task = job([{"pick": "it", "from": side}], UR5, it=PARCEL | {"mass": mass, "box": [0.2] * 3})
    task["scene"]["it"]["position"] = [0.55, 0.25, 0.1]
    controller = slscli.solve(slscli.load_task(task), time_limit=0)
    assert not controller.met and "too heavy for the suction cup" in str(controller.report())


def test_deploy_refuses_a_franka_on_the_ceiling():
    robot = {"extends": "panda", "base": {"position": [0, 0, 1], "orientation": DOWN}}
    solve({"robot": robot, "sequence": [{"wait": 0.2}]}).save("controller.npz")
    result = cli("deploy", "--robot", "panda")
    assert result.returncode and "only upright" in result.stderr


def test_a_carton_goes_squarely_between_its_neighbours():
    controller = solve("palletise")
    end = carried(controller, "pick_c", [0.58, 0.15, 0.025])[step_of(controller, "place_c")]
    assert controller.met and end[:3, 3] == pytest.approx([0.5, -0.22, 0.045], abs=1e-3)
    assert end[0, 0] > np.cos(np.radians(2))


def test_the_bundled_suction_job_is_met():
    assert solve("suction").met


@pytest.mark.parametrize(
    ("steps", "robot", "expected"),
    [
        ([{"turn": 90, "about": "z"}], "panda", "such as `90 deg`"),
        ([{"turn": "90 deg"}], "panda", "say what it turns about"),
        ([{"move": {"q": [0] * 7}}], "panda", "panda_joint4 would be at 0, outside its range"),
        ([{"move": {"q": [0, 0]}}], "panda", "a list of 7"),
        ([{"move": "ready", "frame": "it"}], "panda", "no `frame`"),
        ([{"wait": 1, "speed": 1}], "panda", "takes no `speed`"),
        ([{"pick": "it", "upright": 5}], "panda", "such as `5 deg`"),
        ([{"pick": "it"}, {"move": [0, 0, 0.1], "frame": "it"}], "panda", "holds 'it'"),
        ([{"gripper": {"open": "9 cm"}}], "panda", "opens only to 80 mm"),
        ([{"pick": "it"}], UR5 | {"gripper": CUP | {"radius": 0.04}}, "no flat patch"),
        ([{"pick": "it"}], UR5 | {"gripper": {"type": "suction"}}, "'force' is missing"),
        (
            [
                {"pick": "it", "upright": "5 deg"},
                CARRY[1] | {"orientation": {"rpy": [0, "pi/2", 0]}},
            ],
            "panda",
            "tilt more than its `upright`",
        ),
    ],
)
def test_a_mistake_names_its_cause(steps, robot, expected):
    assert expected in refusal(job(steps, robot))
