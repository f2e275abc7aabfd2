"""Touches and presses in a user's own loop, and on the model."""

import numpy as np
import pytest
from contacts import FINGERTIP, TOP, WIPE, against_a_spring, plate_task
from deploy.cases import solved

import slscli
from slscli.api import solution_of


@pytest.mark.parametrize(
    ("rise", "slope", "replan"), [(0.01, 0.08, False), (-0.01, -0.08, False), (0.008, -0.05, True)]
)
def test_it_finds_the_surface_wipes_it_and_returns_to_where_it_touched(rise, slope, replan):
    done = against_a_spring(plate_task(), rise, slope, replan)
    report = done.run.report()
    assert report["met"] and done.run.status == "done"
    assert report["contacts"][0]["offset"] == pytest.approx(-rise, abs=2e-4)
    sliding = [force for t, force in done.forces.items() if 0.002 < done.tips[t][1] < 0.058]
    sliding = sliding[: int(np.argmax(np.append(sliding, 0) == 0))]
    assert len(sliding) > 50 and np.sqrt(np.mean((np.array(sliding) - 10) ** 2)) < 2
    assert done.at["stroke"][2] == pytest.approx(TOP + FINGERTIP + rise + 0.06 * slope, abs=1e-3)
    assert done.at["back"] - done.at["top"] == pytest.approx([0, -0.02, 0.05], abs=5e-4)


def test_it_does_not_wait_out_the_travel_that_it_did_not_need():
    task = plate_task(WIPE[:1])
    high, low = (against_a_spring(task, rise) for rise in (0.01, -0.01))
    assert (low.ticks - high.ticks) * 0.02 == pytest.approx(0.02 / 0.004, rel=0.1)
    skipped = high.run.report()["contacts"][0]["skipped"]
    assert high.ticks + round(skipped / 0.02) == len(solved(task).u)


def test_no_contact_by_the_far_end_is_a_fault_and_the_arm_then_stands():
    done = against_a_spring(plate_task(), rise=-0.016)
    assert "the touch of 'plate' failed: there was no contact" in done.run.report()["fault"]
    lowest = min(tip[2] for tip in done.tips.values()) - FINGERTIP
    assert lowest == pytest.approx(TOP - 0.012, abs=0.001)
    assert np.abs(done.x[7:]).max() < 1e-3 and abs(done.at["back"][1]) < 1e-3


def test_a_surface_that_falls_away_under_a_press_is_a_fault():
    done = against_a_spring(plate_task(), slope=-2.0)
    assert "the contact was lost" in done.run.report()["fault"]


def test_a_wall_in_the_way_of_a_press_is_a_fault():
    done = against_a_spring(plate_task(), slope=2.0)
    assert "the force rose" in done.run.report()["fault"] and max(done.forces.values()) < 60


@pytest.mark.parametrize("wrench", [None, [1, 2, 3], [np.nan] * 6, "hard"])
def test_a_step_needs_a_wrench(wrench):
    controller = solved(plate_task())
    run = controller.start()
    with pytest.raises(slscli.Error, match="wrench"):
        run.step(controller.x[0], wrench)
    assert run.steps_taken == 0


@pytest.mark.parametrize("dynamics", ["joint_velocity", "joint_torque"])
def test_other_dynamics_on_the_model(dynamics):
    simulation = slscli.simulate(solved(plate_task(dynamics=dynamics)))
    assert simulation.met and abs(simulation.report()["contacts"][0]["offset"]) < 2e-4


def test_the_force_is_in_the_planned_torques():
    controller = solved(plate_task(dynamics="joint_torque"))
    problem, plan = solution_of(controller).problem, solution_of(controller).plan
    step = sum(problem.viapoints["stroke_press"]) // 2
    extra = controller.u[step] - problem.robot.body.torques(plan.z[[step]])[0]
    assert extra == pytest.approx(-10 * problem.robot.tip_state(plan.x[step, :7])[1][2])
    steps, rows = np.full(7, step), plan.z[step] + 1e-6 * np.eye(7, 21)
    slopes = (problem.torque.torques(rows, steps) - controller.u[step]).T / 1e-6
    assert problem.torque.jacobian(plan, steps[:1])[0, :, :7] == pytest.approx(slopes, abs=1e-3)


def test_later_steps_follow_a_touched_table_and_what_stands_on_it():
    block = {"box": [0.04] * 3, "position": [0.58, 0.1, TOP + 0.02]}
    steps = [
        {"touch": "table", "within": "12 mm"},
        {"move": [0.5, 0, TOP + 0.05], "frame": "table", "name": "over"},
        {"pick": "block"},
        {"place": "block", "at": [0.5, -0.05]},
    ]
    task = plate_task(steps, scene={"table": {"height": TOP, "size": [0.4, 1], "center": [0.5, 0]}})
    task["scene"]["block"] = block
    level, higher = against_a_spring(task), against_a_spring(task, rise=0.01)
    assert higher.run.report()["met"]
    for name in "over", "pick_block", "place_block":
        assert higher.at[name] - level.at[name] == pytest.approx([0, 0, 0.01], abs=7e-4)
