"""`solve` knows what a real arm can follow. MuJoCo and finite differences are the judges."""

import numpy as np
import pytest
from deploy.cases import AT_REST, can_task, case, deployed, rehearsal, solved
from helpers import arm_task, by_name, problem_of

import slscli
from slscli.api import solution_of
from slscli.deploy import preflight
from slscli.model.franka import torque_path_of
from slscli.model.torque_path import next_torque
from slscli.model.trajectory import Trajectory
from slscli.planning import assessment
from slscli.problem.constraints.torque_rate import torque_rate_constraints


@pytest.mark.parametrize(("robot", "rate"), [("panda", 386), ("fr3", 990)])
def test_a_step_of_torque_arrives_at_the_rate_that_the_client_delivers(robot, rate):
    path, torque = torque_path_of(problem_of(arm_task({}, robot=robot)).robot), np.zeros(7)
    for _ in range(50):
        torque = next_torque(torque, np.full(7, 80.0), *path)
    assert torque / 0.05 == pytest.approx(rate, abs=0.5)


@pytest.mark.parametrize("dynamics", ["joint_acceleration", "joint_velocity"])
def test_the_torque_rates_jacobians_match_finite_differences(dynamics):
    task = arm_task({}, 0.1, dynamics=dynamics)
    problem, random = problem_of(task), np.random.default_rng(0)
    states, every = problem.dynamics.states, slice(None)
    z, change = random.normal(size=(2, problem.steps + 1, states + 7))
    for constraint in torque_rate_constraints(problem):
        residual = constraint.residual
        up, down = (
            residual.value(Trajectory(z + h * change, states), every) for h in (1e-6, -1e-6)
        )
        past = [
            change[r.first, states:] * (r.first <= r.last)[:, None] for r in residual.memory_reads
        ]
        read = np.hstack([change[residual.steps], *past])
        expected = np.einsum("nij,nj->ni", residual.jacobian(Trajectory(z, states), every), read)
        assert (up - down) / 2e-6 == pytest.approx(expected, rel=1e-5, abs=1e-3)


def test_a_calm_plan_gets_no_bound_on_the_torque_rate(pick):
    for controller in pick, solved(can_task(1.0)):
        assert controller.met and "joint torque rate" not in by_name(controller.report()["limits"])
    assert (
        solution_of(
            solved(arm_task({"q.panda_joint1": {"target": 0.3, "tolerance": 0.01}}))
        ).problem.memory.size
        == 0
    )


def test_a_plan_with_a_bound_on_the_torque_rate_is_stored_whole():
    (controller := solved(case("fast-swing"))).save("fast.npz")
    again = slscli.load_controller("fast.npz")
    assert by_name(again.report()["limits"])["joint torque rate"]["met"]
    for replan in False, True:
        runs = [each.start(replan) for each in (controller, again)]
        for x in controller.x[:10] + 1e-3:
            assert runs[0].step(x) == pytest.approx(runs[1].step(x), abs=1e-6)


def test_a_file_with_a_plan_that_outruns_the_torque_is_refused(monkeypatch, capfd):
    with monkeypatch.context() as unaware:
        unaware.setattr(assessment, "predict_failures", lambda *_: [])
        controller = slscli.solve(slscli.load_task(case("fast-swing")))
    run = deployed(capfd, controller, "--robot", "panda")
    assert controller.met and run.code == 2 and "386 Nm/s" in run.errors
    monkeypatch.setattr(preflight, "predict_failures", lambda *_: [])
    assert "passed its velocity limit" in rehearsal(controller)[0].run()[0].fault


def test_a_joint_may_rest_at_the_end_of_its_range_while_the_others_move_briskly():
    start = [0, -1.7628, 0, -2.5, 0, 1.5, 0.785]
    goal = {"q": {"target": [1, -1.7628, 0.5, -1.5, 0, 2, 0], "tolerance": 0.002}} | AT_REST
    task = arm_task(goal, 1.0, initial={"q": start}, limits={"margin": 0})
    task["viapoints"]["stay"] = {"time": [0, 1], "q.panda_joint2": {"max": -1.76279}}
    assert slscli.solve(slscli.load_task(task), time_limit=0).met


def test_solve_names_the_torque_rate_if_only_that_keeps_a_task_from_being_met():
    goal = {"q.panda_joint1": {"target": 0.35, "tolerance": 0.005}} | AT_REST
    task = arm_task(goal, 0.32, initial={"q": [0, 1.2, 0, -0.5, 0, 2.9, 0.785]})
    controller = slscli.solve(slscli.load_task(task), time_limit=0)
    assert not controller.met and "only 386 Nm/s" in " ".join(controller.report()["notes"])


@pytest.mark.parametrize("dynamics", ["joint_acceleration", "joint_torque", "joint_velocity"])
def test_a_fast_reach_passes_its_rehearsal(dynamics):
    goal = {"pos": {"target": [0.5, 0.45, 0.3], "tolerance": 0.001}}
    rest = {} if dynamics == "joint_velocity" else {"dq": {"target": 0, "tolerance": 0.01}}
    controller = solved(arm_task(goal | rest, 0.8, dynamics=dynamics))
    assert controller.met and rehearsal(controller)[0].run()[0].met
