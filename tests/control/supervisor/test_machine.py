import json
import os
from dataclasses import replace

import numpy as np
import pytest
from helpers import READY, arm_task, double_integrator, panda_pose, roll_out, shipped, solve
from references import panda_gap

import slscli
from benchmarks import retargets
from benchmarks.sequences import random_task
from slscli.api import solution_of
from slscli.collision.continuous import continuous_check
from slscli.collision.pairing import build_collision_model
from slscli.control.limit_filter import limit_filter_for
from slscli.control.supervisor import recovery
from slscli.control.supervisor.braking import clearest_stop
from slscli.deploy.deployment import Deployment
from slscli.drivers.mujoco.arm import Conditions, PhysicsArm
from slscli.storage.run_file import load_record

REACH = {"pos": {"target": [0.45, 0.35, 0.3], "tolerance": 0.001}}
AT_REST = {"dq": {"target": 0, "tolerance": 0.03}}
WALL = {"box": [0.4, 0.03, 0.7], "position": [0.62, -0.22, 0.35]}
BEHIND_THE_WALL = [0.62, -0.42, 0.2]


@pytest.fixture(scope="module")
def post():
    return solve(shipped("around_obstacle"))


def beside_a_wall(dynamics="joint_acceleration"):
    scene = {"table": 0, "clearance": 0.01, "wall": WALL}
    goal = REACH | AT_REST if dynamics != "joint_velocity" else REACH
    return solve(arm_task(goal, 3.0, scene=scene, dynamics=dynamics))


@pytest.fixture(scope="module")
def wall():
    return beside_a_wall()


@pytest.fixture
def soon_pausing(monkeypatch):
    """The way round the wall is found while the arm moves, unless the run stops sooner."""
    monkeypatch.setattr(recovery, "RECOVERY", replace(recovery.RECOVERY, moving_ticks=(2, 2)))


def least_gap(problem, x):
    """On the true shapes. Below zero is contact."""
    shapes = problem.robot, problem.scene, 0.0, x[0], problem.steps
    nearest = continuous_check(build_collision_model(*shapes), *problem.joint_motion(x), problem.dt)
    return min(closest.margin for closest in nearest.values())


@pytest.mark.parametrize(("time", "place"), [(3.46, [0.435, -0.017]), (3.76, [0.396, 0.376])])
def test_a_place_that_moves_far_is_met(post, time, place):
    assert slscli.simulate(post, retarget={time: {"place.pos.xy": place}}, replan=True).met


@pytest.mark.parametrize(
    "seed", [2152, 2220, 2001, 2616], ids=["lift", "early lift", "stop before lift", "late detour"]
)
def test_a_recovery_keeps_the_lift_and_saves_the_time_that_is_left(post, seed):
    assert retargets.run(solution_of(post), retargets.moved_place(seed), pauses=True).met


@pytest.mark.parametrize("seed", [2215, 2947])
def test_an_object_is_not_put_down_into_a_post(post, seed):
    record = retargets.run(solution_of(post), retargets.moved_place(seed), pauses=True)
    centre = panda_pose(record.motion.x[:316][-1])[:2, 3]  # the cylinder's, as it is let go
    beside = np.maximum(np.abs(centre - [0.66, 0.03]) - 0.04, 0)
    assert not record.met and np.linalg.norm(beside) > 0.02


def jump(joints):
    return np.append(joints, np.zeros(7))


def test_a_hand_that_a_push_leaves_inside_its_object_gets_out_without_a_pause(pick):
    x, _ = roll_out(pick, {99: jump(np.random.default_rng(3).uniform(-0.3, 0.3, 7))}, replan=True)
    grasp, place = (panda_pose(x[step])[:3, 3] for step in (150, 315))
    assert least_gap(solution_of(pick).problem, np.tile(x[99], (401, 1))) < -0.01
    assert grasp[:2] == pytest.approx([0.55, 0.3], abs=1e-3)
    assert place == pytest.approx([0.55, -0.15, grasp[2]], abs=1e-3)


@pytest.mark.parametrize("seed", [3, 17, 22])
def test_a_grip_off_centre_does_not_send_the_arm_away(pick, seed):
    random = np.random.default_rng(seed)
    x, _ = roll_out(pick, {random.integers(138, 151): jump(random.uniform(-0.06, 0.06, 7))}, True)
    grasp, place = (panda_pose(x[step])[:3, 3] for step in (150, 315))
    assert np.linalg.norm(grasp[:2] - [0.55, 0.3]) > 0.015
    assert place == pytest.approx([0.55, -0.15, grasp[2]], abs=1e-3)
    assert np.abs(x[200:, 7:]).max() < 0.5


def test_a_target_behind_a_wall_is_found_in_a_pause(wall, soon_pausing):
    result = slscli.simulate(wall, retarget={0.6: {"goal.pos": BEHIND_THE_WALL}}, replan=True)
    (pause,) = result.report()["pauses"]
    assert result.met and len(result.u) == len(wall.u)
    assert statuses(result.report())[:4] == ["recovering", "braking", "holding", "tracking"]
    assert np.abs(result.x[round(pause["time"] / wall.dt), 7:]).max() < 1e-3
    result.save("run.npz")
    assert load_record("run.npz").as_json() == result.report()
    again = slscli.simulate(wall, retarget={0.6: {"goal.pos": BEHIND_THE_WALL}}, replan=True)
    assert (again.x == result.x).all()


def test_a_run_that_may_pause_holds_the_arm_still_meanwhile(wall, soon_pausing):
    run, states, held = wall.start(replan=True, pause=True), [wall.x[0]], []
    while not run.done:
        if run.steps_taken == 30:
            run.retarget("goal.pos", BEHIND_THE_WALL)
        held += [states[-1]] * run.paused
        states.append(double_integrator(states[-1], run.step(states[-1]), wall.dt))
    assert len(states) == len(wall.x) + len(held) and np.ptp(held, axis=0).max() < 1e-4
    assert panda_pose(states[-1])[:3, 3] == pytest.approx(BEHIND_THE_WALL, abs=1e-3)


@pytest.mark.parametrize("dynamics", ["joint_acceleration", "joint_velocity"])
@pytest.mark.parametrize(
    ("target", "progress"), [(BEHIND_THE_WALL, 0), (WALL["position"], 0.05), ([0.5, 0, -0.2], 0.2)]
)
def test_a_run_of_fixed_length_gets_near_and_touches_nothing(wall, dynamics, target, progress):
    controller, step = wall, None
    if dynamics == "joint_velocity":
        controller, step = beside_a_wall(dynamics), lambda t, x, u: x + 0.02 * u
    x, _ = roll_out(controller, {100: lambda run: run.retarget("goal.pos", target)}, True, step)
    assert panda_gap(x[100:], WALL["box"], WALL["position"]) > 0
    assert panda_gap(x[100:], [3, 3, 0.1], [0, 0, -0.05]) > 0
    then, at_last = (np.linalg.norm(panda_pose(x[step])[:3, 3] - target) for step in (100, 150))
    assert not progress or at_last < then - progress


def test_an_obstacle_that_is_moved_into_the_way_is_passed(wall):
    post = {"box": [0.05, 0.05, 0.45], "position": [0.7, -0.4, 0.225]}
    task = arm_task(REACH | AT_REST, 4.0, scene={"table": 0, "clearance": 0.01, "post": post})
    controller, moved = solve(task), [0.4, 0.18, 0.225]
    assert panda_gap(controller.x[::5], post["box"], moved) <= 0
    result = slscli.simulate(controller, retarget={0.2: {"post": moved}}, replan=True)
    assert result.met and panda_gap(result.x[::2], post["box"], moved) > 0.005
    assert panda_pose(result.x[-1])[:3, 3] == pytest.approx(REACH["pos"]["target"], abs=1e-3)


def statuses(report):
    return [entry["status"] for entry in report["transitions"]]


def follow(controller, events, **how):
    """A user's loop. Returns the run, and its status and its gripper after each tick."""
    run, x, seen = controller.start(**how), controller.x[0], []
    while not run.done:
        events.pop(run.steps_taken, lambda _: None)(run)
        x = double_integrator(x, run.step(x), controller.dt)
        seen.append((run.status, run.gripper))
    return run, *zip(*seen, strict=True)


@pytest.mark.parametrize("replan", [False, True])
def test_a_run_says_when_to_grip_and_how_it_went(pick, replan):
    early = []
    run, status, gripper = follow(
        pick, {200: lambda run: early.append(run.report())}, replan=replan
    )
    assert set(status[:-1]) == {"tracking"} and status[-1] == "done"
    assert np.flatnonzero(np.equal(gripper, "closed"))[[0, -1]].tolist() == [150, 314]
    assert not early[0]["met"] and early[0]["steps"] == 200
    report, simulated = run.report(), slscli.simulate(pick, replan=replan).report()
    assert report["met"] and report.keys() == simulated.keys()
    assert report["cost"] == pytest.approx(simulated["cost"])


@pytest.mark.parametrize("pause", [False, True])
def test_a_run_learns_that_a_lid_blocks_its_object(pause):
    task = shipped("move_can")
    task["scene"]["lid"] = {"box": [0.4, 0.4, 0.02], "position": [-0.5, 0.5, 0.25]}
    events = {20: lambda run: run.retarget("lid", [0.55, 0.3, 0.215])}
    run, status, gripper = follow(solve(task), events, replan=True, pause=pause)
    assert "closed" not in gripper and not run.report()["met"]
    assert {"blocked", "degraded", "fault"} & set(status) and "tracking" not in status[25:]


def test_replanning_does_not_cut_a_corner_that_the_plan_only_just_clears():
    assert slscli.simulate(solve(random_task(507)), replan=True, sensor_noise={"q": 1e-6}).met


def test_a_stop_keeps_to_its_path_and_its_limits(wall):
    problem, plan = solution_of(wall).problem, solution_of(wall).plan
    stop = clearest_stop(problem, limit_filter_for(problem), plan, 75)
    x, u = stop.motion.x, stop.motion.u
    assert not stop.violation and 75 < stop.end < 100 and not x[stop.end :, 7:].any()
    assert (np.abs(u) <= problem.limits.acceleration).all()
    fine = np.transpose([np.interp(np.arange(75, 100, 0.01), range(151), q) for q in plan.x.T[:7]])
    assert max(np.abs(fine - q).max(axis=1).min() for q in x[75:, :7]) < 2e-3


@pytest.mark.parametrize("replan", [True, False])
def test_a_rehearsal_searches_for_a_live_target_and_says_why_it_leaves_another(
    wall, replan, soon_pausing
):
    lines = [
        {"name": "goal.pos", "value": [0.5, 0, -0.2], "at": 0.1},
        {"name": "goal.pos", "value": BEHIND_THE_WALL, "at": 0.6},
    ]
    ours, theirs = os.pipe()
    os.write(theirs, "".join(json.dumps(line) + "\n" for line in lines[replan:]).encode())
    solution, complaints = solution_of(wall), []
    deployment = Deployment(solution, PhysicsArm(solution.problem, Conditions()), replan=replan)
    deployment.listen(ours, complaints.append)
    record, figures = deployment.run()
    assert record.met and record.pauses and figures["targets"]["taken"] == 1
    assert len(complaints) == (not replan) and all("would" in why for why in complaints)


def test_a_pause_needs_replanning():
    with pytest.raises(slscli.Error, match="needs `replan`"):
        solve(arm_task({"q": {"target": READY, "precision": 1}})).start(pause=True)


def test_an_arm_without_a_scene_keeps_clear_of_itself():
    controller = solve(arm_task(REACH | AT_REST, 3.0))
    problem = solution_of(controller).problem
    x, _ = roll_out(controller, {20: lambda run: run.retarget("goal.pos", [0, 0, 0.3])}, True)
    assert problem.clearance is None and least_gap(problem, x) > 0
    assert np.linalg.norm(panda_pose(x[-1])[:3, 3] - [0, 0, 0.3]) < 0.2


def test_a_point_mass_does_not_jump_over_a_thin_wall_between_two_steps():
    goal = {"pos": {"target": [1, 0], "tolerance": 1e-3}, "vel": {"target": 0, "tolerance": 0.01}}
    task = {
        "dynamics": {"type": "point_mass", "dim": 2},
        "horizon": {"steps": 150, "dt": 0.02},
        "scene": {"clearance": 0.02, "wall": {"box": [0.6, 0.1, 1], "position": [0, 0.5, 0]}},
        "viapoints": {"goal": {"step": 150} | goal},
    }
    result = slscli.simulate(solve(task), retarget={0.3: {"goal.pos": [0, 1]}}, replan=True)
    assert result.met


@pytest.mark.parametrize("step", [151, 155])
def test_a_place_that_moves_just_beyond_the_window_is_met_without_a_pause(post, step):
    change = retargets.Change(step, "place.pos.xy", np.array([0.3, 0.36]))
    record = retargets.run(solution_of(post), change, pauses=True)
    assert record.met and not record.pauses


def test_a_plan_that_misses_its_place_does_not_put_the_object_into_the_table(post):
    change = retargets.Change(191, "place.pos.xy", np.array([0.7, -0.03]))
    assert not retargets.touches(retargets.run(solution_of(post), change, pauses=False))
