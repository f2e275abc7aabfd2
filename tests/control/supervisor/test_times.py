"""A run chooses its times again, and the world's clock runs on while it waits."""

from dataclasses import replace

import numpy as np
import pytest
from control.observer.test_observer import PICK, Loop

import slscli
from benchmarks import moving
from slscli.api import solution_of
from slscli.collision.continuous import continuous_check
from slscli.control.supervisor import recovery


def on_belt(y, speed):
    block = PICK["scene"]["block"] | {"position": [0.5, y, 0.03], "velocity": [0, -speed, 0]}
    return PICK | {"scene": PICK["scene"] | {"block": block}}


@pytest.mark.parametrize(("y", "sooner"), [(0.7, True), (1.0, True), (2.5, False)])
def test_an_object_that_is_far_from_its_planned_time_is_met(y, sooner):
    loop = Loop(on_belt(2.0, 0.2))
    loop.run.retarget("block", [0.5, y, 0.03])
    loop.until(20)
    assert loop.run.gripper == "closed"
    assert loop.tip[0][:2] == pytest.approx([0.5, y - 0.2 * loop.now], abs=0.003)
    assert (loop.now < loop.run.steps_taken * loop.controller.dt - 1) == sooner


def test_a_waiting_arm_gives_way_and_goes_on_afterwards():
    loop = Loop()
    loop.run.retarget("block", {"position": [0.5, 1.6, 0.03], "velocity": [0, -0.15, 0]})
    while not loop.until(loop.now + 0.01).run.paused:
        pass
    hand, began, gaps = loop.tip[0] + np.array([0, 0, 0.05]), loop.now, []
    loop.run.retarget("ball", {"position": hand + np.array([0, -0.9, 0]), "velocity": [0, 0.3, 0]})
    while loop.now < began + 4:
        ball = hand + np.array([0, -0.9 + 0.3 * (loop.until(loop.now + 0.01).now - began), 0])
        gaps.append(np.linalg.norm(loop.tip[0] + np.array([0, 0, 0.05]) - ball))
    assert min(gaps) > 0.09
    assert any("gives way" in t["reason"] for t in loop.run.report()["transitions"])
    assert loop.until(30).run.gripper == "closed"


def test_the_report_says_when_a_waiting_arm_could_not_give_way():
    loop = Loop()
    loop.run.retarget("block", {"position": [0.5, 1.6, 0.03], "velocity": [0, -0.15, 0]})
    while not loop.until(loop.now + 0.01).run.paused:
        pass
    loop.run.retarget("ball", {"position": [0, -0.6, 0.25], "velocity": [0, 0.5, 0]})
    assert "could not give way" in loop.until(loop.now + 3).run.report()["fault"]


def test_clearance_is_from_where_an_obstacle_is_at_each_moment():
    """Against the distance between two spheres, which a point mass's report must match."""
    ball = {"sphere": 0.1, "position": [0.32, -1, 0.01], "velocity": [0, 1, 0]}
    end = {"time": 2, "pos": {"target": [1, 0, 0], "tolerance": 0.001}}
    task = {
        "dynamics": "point_mass",
        "horizon": {"duration": 2, "dt": 0.02},
        "viapoints": {"end": end},
        "scene": {"clearance": 0.05, "ball": ball},
    }
    controller = slscli.solve(slscli.load_task(task))
    times = np.linspace(0, 2, 2001)
    path = np.transpose([np.interp(times, times[::20], axis) for axis in controller.x[:, :3].T])
    least = np.linalg.norm(path - [0.32, -1, 0.01] - np.outer(times, [0, 1, 0]), axis=1).min() - 0.1
    problem = solution_of(controller).problem
    found = continuous_check(problem.collision_model, *problem.joint_motion(controller.x), 0.02)
    assert controller.met and 0.05 <= least < 0.07
    assert next(iter(found.values())).distance == pytest.approx(least, abs=0.002)


def test_an_arm_that_gave_way_does_not_dive_back_to_a_waypoint(monkeypatch):
    """The sidestep ends a few steps before the lift. To rush there would throw the arm down."""
    monkeypatch.setattr(recovery, "TRAFFIC", replace(recovery.TRAFFIC, patience=4.5))
    random = np.random.default_rng([1084, 25])
    record, figures, _ = moving.rehearse(*moving.crossing(random), random)
    assert any("gives way" in transition.reason for transition in record.transitions)
    assert figures["table_force"] < 15 and np.abs(record.motion.u).max() < 10
