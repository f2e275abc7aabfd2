"""Touches and presses in MuJoCo, with a surface that is not where the task has it."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from contacts import FINGERTIP, TOP, plate_task
from deploy.cases import deployed, rehearsal, solved
from matplotlib.figure import Figure

from slscli.api import solution_of
from slscli.storage.run_file import load_record
from slscli.viz.comparison import load_comparison
from slscli.viz.meshcat.markers import Marks
from slscli.viz.plots.panels import time_panels

TILTED = {"plate": {"position": [0.5, 0, 0.072], "orientation": {"rpy": ["4 deg", 0, 0]}}}


def in_world(capfd, task, scene, *flags):
    Path("world.yaml").write_text(yaml.safe_dump({"scene": scene}))
    robot = task["robot"]
    return deployed(capfd, solved(task), "--robot", robot, "--world", "world.yaml", *flags)


def test_a_wipe_on_a_lower_and_tilted_plate(capfd):
    run = in_world(capfd, plate_task(), TILTED, "--friction", 1)
    assert run.code == 0 and not run.report["trip"]
    record, wrench = load_record("log.npz"), np.load("log.npz")["wrench"]
    assert wrench.shape == (len(record.motion.z), 6)
    touch, press = record.problem.scene.contacts
    assert np.linalg.norm(wrench[: touch.last, :3], axis=1).max() < 15
    tips = record.problem.robot.tip_pose(record.motion.x)[:, :3, 3]
    stroke = np.arange(press.first, press.last)
    force = wrench[stroke[(tips[stroke, 1] > 0.003) & (tips[stroke, 1] < 0.057)], 2]
    assert len(force) > 50 and force.min() > 0 and np.sqrt(np.mean((force - 10) ** 2)) < 2
    assert tips[touch.last, 2] == pytest.approx(TOP + FINGERTIP - 0.008, abs=0.0015)
    # The controller was given an estimate, which is off by newtons.
    assert np.linalg.norm((record.signals["wrench"][:, 1:4] - wrench[:-1, :3]).mean(axis=0)) > 0.5

    poses = record.problem.robot.tip_pose(record.motion.x)
    assert "10 N" in {mark.get("text") for mark in Marks(record, poses, 1.0).all()}
    axes = Figure().add_subplot()
    time_panels(load_comparison([Path("log.npz")]))[0](axes)
    assert "force" in axes.get_title() and (axes.lines[2].get_ydata() == wrench[:, 2]).all()


def test_a_wipe_goes_away_from_the_base_and_back():
    strokes = [{"move": {"by": [x, 0, 0]}, "press": "10 N"} for x in (0.06, -0.06)]
    controller = solved(plate_task([{"touch": "plate", "within": "12 mm"}, *strokes]))
    record, _ = rehearsal(controller, replan=False)[0].run()
    _, out, back = record.problem.scene.contacts
    force = record.wrench[out.first + 30 : back.last - 40, 2]
    assert record.met and force.max() < 22 and force.mean() == pytest.approx(10, abs=1)


def test_a_stop_in_a_press_takes_the_force_off_and_leaves_no_spring():
    controller = solved(plate_task())
    press = solution_of(controller).problem.scene.contacts[1]
    deployment, arm = rehearsal(controller, replan=False, stop_at=0.02 * press.first + 1.2)
    record, figures = deployment.run()
    assert record.wrench[-1, 2] == pytest.approx(10, abs=3)
    times, forces = np.array([(row[0], row[3][2]) for row in arm.log]).T
    after = np.convolve(forces, np.ones(5) / 5, "same")[times > deployment._plant._deadline + 0.04]
    assert after.max() < record.wrench[-10:, 2].max() + 0.5 and after[-1] == 0
    assert figures["held"] and figures["drift"] < 1e-4


def test_a_place_feels_for_a_lower_shelf(capfd):
    can = {"cylinder": {"radius": 0.025, "height": 0.1}, "position": [0.5, 0, 0.23], "held": True}
    task = plate_task(
        initial={"position": [0.5, 0, 0.26]},
        scene=plate_task()["scene"] | {"can": can | {"mass": 0.5}},
        sequence=[{"place": "can", "on": "plate", "touch": True, "within": "15 mm"}],
    )
    run = in_world(capfd, task, {"plate": {"position": [0.5, 0, 0.068]}}, "--no-replan")
    record = load_record("log.npz")
    heights = record.objects[record.problem.scene.attachments[0].open :, -1, 2, 3]
    assert run.code == 0 and run.report["objects"][0]["standing"]
    assert heights[-1] == pytest.approx(TOP - 0.012 + 0.05, abs=5e-4) and np.ptp(heights) < 1e-3
    assert record.wrench[:, 2].max() < 15


def test_an_arm_with_no_force_signal_is_refused(capfd):
    task = plate_task(robot="ur5", sequence=[{"touch": "plate", "within": "12 mm"}])
    task["initial"] = {"position": [0.5, 0, TOP + 0.03], "orientation": {"rpy": ["pi", 0, 0]}}
    run = deployed(capfd, solved(task), "--robot", "ur5")
    assert run.code == 2 and "measures no force" in run.errors
