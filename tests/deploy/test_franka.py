"""The real client against franky-sim, which speaks the FR3's protocol on 127.0.0.1."""

import json
import signal
import socket
import struct
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from helpers import arm_task, by_name, cli, panda_pose, solve

from slscli.sim.record import load_record

pytestmark = pytest.mark.realtime
HOST, PORT = "127.0.0.1", 1337
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
SIMULATORS_START = [0, 0, 0, -1.57, 0, 1.57, 0.785]
# The command, with a policy that says when it is at step 60 and then does what a test asks.
WATCHED = """
import sys, time
from slscli.__main__ import main
from slscli.controller.run import Policy

step = Policy.step

def watched(self, x):
    if self.t == 60:
        print("moving", file=sys.stderr, flush=True)
        {then}
    return step(self, x)

Policy.step = watched
main()
"""


@pytest.fixture
def simulator():
    command = [
        sys.executable,
        "-u",
        "-m",
        "franky_sim.run_server",
        "-s",
        "mujoco",
        "--hostname",
        HOST,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any("Connect to the server" in line for line in process.stdout)
            yield process
        finally:
            process.kill()


@pytest.fixture
def swing():
    """Joint 1 is at its fastest around step 60."""
    goal = {
        "q.fr3_joint1": {"target": 1.5, "tolerance": 0.01},
        "dq": {"target": 0, "tolerance": 0.1},
    }
    solve(arm_task(goal, 3.0, robot="fr3", initial={"q": SIMULATORS_START})).save("controller.npz")


def interrupted(act, then="pass"):
    flags = ["deploy", "--robot", "fr3", "--host", HOST, "--yes", "--json", "-o", "log.npz"]
    with subprocess.Popen(
        [sys.executable, "-c", WATCHED.format(then=then), *flags], **PIPES
    ) as process:
        try:
            assert any(line == "moving\n" for line in process.stderr)
            act(process)
            output, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    report, record = json.loads(output), load_record("log.npz")
    assert process.returncode == 1 and "Traceback" not in errors and report["fault"] in errors
    assert record.fault == report["fault"] and 55 <= len(record.motion.u) < 140
    assert cli("visualize", "log.npz", "--html", "log.html").returncode == 0
    return report, record


def assert_held(report, record):
    """Asked afresh, the simulator has the arm at rest, a little beyond where the run ended."""
    ask = (
        f"import franky; r = franky.Robot('{HOST}', realtime_config=franky.RealtimeConfig.Ignore);"
        "s = r.state; print(*s.q, *s.dq)"
    )
    state = np.array(
        subprocess.check_output([sys.executable, "-c", ask], timeout=30).split(), dtype=float
    )
    assert report["held"] and report["final_speed"] < 0.05 and record.motion.x[-1, 7] > 0.4
    assert np.abs(state[7:]).max() < 0.05 and 0 < state[0] - record.motion.x[-1, 0] < 0.3


def test_the_whole_task(simulator, pick_file):
    flags = "--robot", "panda", "--host", HOST, "--yes", "--json", "-o", "log.npz"
    result = cli("deploy", pick_file, *flags)
    report, x = json.loads(result.stdout), np.load("log.npz")["x"]
    assert report["fault"] is None and report["steps"] == 400 and report["tracking_rms"] < 0.01
    assert "fr3, so its limits hold too" in result.stderr and report["simulation"]
    assert panda_pose(x[315])[:3, 3] == pytest.approx(
        [0.55, -0.15, panda_pose(x[150])[2, 3]], abs=0.005
    )
    assert by_name(report["terms"])["place.pos"]["miss"] < 0.005
    # The gripper's calls block for most of a second, and no tick waited for them.
    assert report["tick_ms"]["max"] < 120


@pytest.mark.parametrize(("stop", "name"), [(signal.SIGINT, "Ctrl-C"), (signal.SIGTERM, "SIGTERM")])
def test_a_signal_ends_in_a_hold(simulator, swing, stop, name):
    report, record = interrupted(lambda process: process.send_signal(stop))
    assert report["fault"] == f"interrupted by {name}"
    assert_held(report, record)


def test_a_stalled_policy_ends_in_a_hold(simulator, swing):
    report, record = interrupted(lambda _: None, then="time.sleep(2)")
    assert "the policy stalled" in report["fault"]
    assert_held(report, record)


def test_a_lost_connection_ends_the_run(simulator, swing):
    report, _ = interrupted(lambda _: simulator.kill())
    assert "connection to the robot was lost" in report["fault"] and not report["held"]


def test_nothing_moves_without_a_confirmation_or_beyond_the_connected_limits(simulator, swing):
    result = cli("deploy", "--robot", "fr3", "--host", HOST, stdin="yes\n")
    assert result.returncode == 2 and "--yes" in result.stderr
    goal = {"q.panda_joint6": {"target": 0.2, "tolerance": 0.01}}  # the FR3 ends at 0.44
    task = arm_task(
        goal,
        robot={
            "extends": "panda",
            "touching": [
                ["panda_link5", "panda_link7"],
                ["panda_link5", "panda_hand"],
                ["panda_link5", "panda_leftfinger"],
                ["panda_link5", "panda_rightfinger"],
            ],
        },
    )
    solve(task).save("controller.npz")
    result = cli("deploy", "--robot", "panda", "--host", HOST, "--yes")
    assert result.returncode == 2 and "fr3's joint position limit on panda_joint6" in result.stderr


def test_a_robot_with_another_protocol_is_told_which_wheel(swing):
    def answer_as_a_panda(server):
        connection, _ = server.accept()
        with connection:
            command, number, _ = struct.unpack("<III", connection.recv(64)[:12])
            connection.sendall(struct.pack("<IIIBH", command, number, 15, 1, 5))
            time.sleep(1)

    with socket.create_server((HOST, PORT)) as server:
        threading.Thread(target=answer_as_a_panda, args=(server,), daemon=True).start()
        result = cli("deploy", "--robot", "fr3", "--host", HOST, "--yes")
    assert result.returncode == 2 and "libfranka 0.9.2" in result.stderr


def test_a_missing_extra_says_what_to_install(swing, tmp_path):
    (tmp_path / "franky.py").write_text("raise ImportError('No module named franky')")
    result = cli("deploy", "--robot", "fr3", "--host", HOST, PYTHONPATH=str(tmp_path))
    assert result.returncode == 2 and "[franka]" in result.stderr


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        ('motion aborted by reflex! ["cartesian_reflex"]', "a reflex stopped the arm"),
        ("Move command aborted: User Stop pressed!", "the user stop was pressed"),
    ],
)
def test_the_robots_own_stops_end_the_run_with_their_cause(simulator, swing, error, expected):
    """The simulator has neither, so the client is made to report them."""
    then = (
        "import franky; Tracker = franky.JointImpedanceTracker; Tracker.is_running = False; "
        f"Tracker.stop = lambda _: (_ for _ in ()).throw(franky.ControlException({error!r}))"
    )
    report, _ = interrupted(lambda _: None, then)
    assert report["fault"].startswith(expected) and error.rstrip(".") in report["fault"]
