"""A tolerance is a promise: where its weight is not enough, it is a bound."""

import numpy as np
import pytest
from helpers import READY, arm_task, by_name, panda_pose, roll_out, solve
from scipy import optimize

import slscli

PASS_BY = np.array([0.5, 0.3, 0.3])


def passing(tolerance, precision=0.1):
    stop = {
        "pos": {"target": [0.4, -0.3, 0.3], "tolerance": 1e-3},
        "dq": {"target": 0, "tolerance": 0.01},
    }
    task = arm_task(stop, control={"precision": precision})
    task["viapoints"]["pass_by"] = {"time": 0.7, "pos": {"target": PASS_BY, "tolerance": tolerance}}
    return task


@pytest.fixture(scope="module")
def loose():
    return solve(passing(0.05))


@pytest.mark.parametrize("tolerance", [0.002, 0.02, 0.05, 0.15])
def test_loosening_a_tolerance_keeps_the_task_met(tolerance):
    controller = solve(passing(tolerance))
    assert controller.met
    assert np.abs(panda_pose(controller.x[35])[:3, 3] - PASS_BY).max() <= tolerance


def mixed_task(seed):
    """Its viapoints lie on a smooth motion within the limits, so it can be met."""
    random = np.random.default_rng(seed)
    task = arm_task({"dq": {"target": 0, "tolerance": 0.01}}, 3.0)
    for time in 1, 2, 3:
        pose = panda_pose(READY + random.uniform(-0.5, 0.5, 7))
        terms = {"pos": {"target": pose[:3, 3], "tolerance": 10 ** random.uniform(-3, -0.7)}}
        task["viapoints"][f"at {time}"] = {"time": time} | terms
    return task | {"control": {"precision": 10 ** random.uniform(-3, 2)}}


@pytest.mark.parametrize("seed", range(6))
def test_mixed_tolerances_and_efforts(seed):
    controller = solve(task := mixed_task(seed))
    assert controller.met
    for time in 1, 2, 3:
        term = task["viapoints"][f"at {time}"]["pos"]
        reached = panda_pose(controller.x[50 * time])[:3, 3]
        assert np.abs(reached - term["target"]).max() <= term["tolerance"]


def on_a_line(**terms):
    viapoints = {name: {"step": 10, "pos": term} for name, term in terms.items()}
    horizon = {"steps": 10, "dt": 0.1}
    return {
        "dynamics": {"type": "point_mass", "dim": 1},
        "horizon": horizon,
        "viapoints": viapoints,
    }


def test_the_plan_is_the_weighted_optimum_a_tenth_inside_the_tolerance():
    controller = solve(
        on_a_line(goal={"target": 1, "tolerance": 0.2}) | {"control": {"precision": 5}}
    )
    end = 0.01 * (np.arange(10, 0, -1) - 0.5)
    found = optimize.minimize(
        lambda u: 5 * u @ u + (end @ u - 1) ** 2 / 0.2**2,
        np.ones(10),
        constraints={"type": "ineq", "fun": lambda u: end @ u - (1 - 0.9 * 0.2)},
    )
    assert controller.met and controller.u[:, 0] == pytest.approx(found.x, rel=5e-3)


def test_a_precision_stays_a_plain_weight():
    controller = solve(
        on_a_line(goal={"target": 1, "precision": 25}) | {"control": {"precision": 5}}
    )
    reach = np.square(0.01 * (np.arange(10, 0, -1) - 0.5)).sum()
    assert controller.x[-1, 0] == pytest.approx(25 * reach / (25 * reach + 5))


def test_two_tolerances_that_barely_overlap_are_both_met():
    terms = {"near": {"target": 1, "tolerance": 0.01}, "far": {"target": 1.505, "tolerance": 0.5}}
    controller = solve(on_a_line(**terms))
    assert controller.met and 1.005 <= controller.x[-1, 0] <= 1.01


@pytest.mark.parametrize("replan", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_pushed_run_keeps_the_tolerance_with_calm_commands(loose, seed, replan):
    push = np.append(np.random.default_rng(seed).uniform(-0.03, 0.03, 7), np.zeros(7))
    x, u = roll_out(loose, {10: push}, replan)
    assert np.abs(panda_pose(x[35])[:3, 3] - PASS_BY).max() <= 0.05
    assert np.abs(u - loose.u).max() < 0.5 * np.abs(loose.u).max()


def test_replanning_enforces_a_tolerance_that_the_weight_kept_at_first():
    task = passing(0.05)
    task["viapoints"]["pass_by"]["pos"]["target"] = [0.33, -0.08, 0.43]
    controller = solve(task)
    x, _ = roll_out(
        controller, {1: lambda run: run.retarget("pass_by.pos", [0.45, 0.1, 0.4])}, True
    )
    assert np.abs(panda_pose(x[35])[:3, 3] - [0.45, 0.1, 0.4]).max() <= 0.05


def test_it_is_stored_with_its_bound(loose):
    loose.save("loose.npz")
    loaded, events = slscli.load_controller("loose.npz"), {10: 0.01}
    assert roll_out(loaded, events, True)[1] == pytest.approx(roll_out(loose, events, True)[1])
    assert by_name(loaded.report()["terms"])["pass_by.pos"]["met"]


def test_torque_control_does_not_spin_the_wrist():
    goal = {
        "pos": {"target": [0.4, 0.3, 0.3], "tolerance": 1e-3},
        "dq": {"target": 0, "tolerance": 0.01},
    }
    controller = solve(arm_task(goal, dynamics="joint_torque"))
    assert controller.met and np.abs(controller.x[:, 11:]).max() < 2.61 / 3
    controller.save("torque.npz")
    assert slscli.load_controller("torque.npz").cost == controller.cost
