"""A Panda or an FR3, through the franky client."""

import ipaddress
import queue
import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np

from slscli.deploy.arm import FINGER_SPEED, Arm, Reading, grip_tolerance
from slscli.deploy.servo import PERIOD, Servo
from slscli.errors import RefusalError
from slscli.model.robot import Robot
from slscli.sim.loop import Fault

_SILENCE = 1.0  # s of the robot's clock standing still that mean a lost connection
_WHEELS = (
    "The franky-control wheel that pip installs speaks protocol 10, that of an FR3 on system 5.9 "
    "or later. An original Panda speaks protocol 5 and needs franky's wheel built on libfranka "
    "0.9.2. franky's README names the index that has one wheel for each protocol"
)


def client() -> Any:
    try:
        import franky
    except ImportError as error:
        raise RefusalError(
            f"--host needs the Franka client ({error}). In slscli's folder, run "
            "pip install '.[franka]', which adds franky-control (Linux on x86-64). For an "
            "original Panda, install franky's wheel built on libfranka 0.9.2 instead"
        ) from error
    return franky


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class Connection:
    """Connected, with nothing moved yet."""

    def __init__(self, host: str, needs_gripper: bool, realtime_kernel: bool) -> None:
        franky, self.host = client(), host
        # A loopback address is a simulator, which asks for no real-time kernel.
        enforced = realtime_kernel and not is_loopback(host)
        config = franky.RealtimeConfig.Enforce if enforced else franky.RealtimeConfig.Ignore
        try:
            self.robot = franky.Robot(host, realtime_config=config)
            self.gripper: Any = franky.Gripper(host) if needs_gripper else None
            mode, holds = self.robot.state.robot_mode.name, self.gripper and self.gripper.is_grasped
            self.urdf = str(getattr(self.robot, "model_urdf", ""))
        except franky.IncompatibleVersionException as error:
            raise RefusalError(f"{_first_line(error)}\n  {_WHEELS}") from error
        except franky.RealtimeException as error:
            advice = "Boot a real-time kernel, or accept the risk with --no-realtime-kernel"
            raise RefusalError(f"{_first_line(error)}. {advice}") from error
        except Exception as error:  # the client's errors share no base
            advice = "Check the address and the cable, and activate FCI in Desk"
            raise RefusalError(
                f"cannot connect to {host}: {_first_line(error)}. {advice}"
            ) from error
        if mode != "Idle":
            advice = "Release the user stop, and clear any error in Desk"
            raise RefusalError(f"the robot is not ready: its mode is {mode}. {advice}")
        if holds:
            raise RefusalError(
                "the hand holds something, which opening would drop. Take it out first"
            )

    @property
    def model(self) -> str:
        """The bundled profile for what is connected. Only the FR3's protocol sends a URDF."""
        return "fr3" if self.urdf else "panda"


class FrankaArm(Arm):
    paced = True

    def __init__(self, connection: Connection, robot: Robot) -> None:
        """`robot` has the limits and gains to use: the client's own tables are not trusted."""
        self._robot, self._gripper, self._profile = connection.robot, connection.gripper, robot
        self.model, self.limits = robot.name, robot.limits
        self.label = (
            f"{'simulator' if is_loopback(connection.host) else robot.name} at {connection.host}"
        )
        self._tracker: Any = None
        self._reading, self._heard = _reading(self._robot.state), time.monotonic()
        self._failure = self._grip_failure = ""
        self._streamer = threading.Thread(target=lambda: None)
        self._released = False
        # One worker, since a second call to the gripper during the first can hang.
        self._grips = queue.Queue[float | None]()
        threading.Thread(target=self._work_gripper, daemon=True).start()

    def now(self) -> float:
        return self._reading.time

    def read(self) -> Reading:
        if self._tracker is None:
            self._reading = _reading(self._robot.state)
        return self._reading

    def follow(self, servo: Servo) -> None:
        assert self._profile.impedance
        (stiffness, damping), limits = self._profile.impedance, self.limits
        try:
            self._tracker = client().JointImpedanceTracker(
                self._robot,
                stiffness=stiffness,
                damping=damping,
                max_delta_tau=0.99e-3 * float(limits.torque_rate.min()),
                lower_joint_limits=limits.lower,
                upper_joint_limits=limits.upper,
                joint_limit_activation_distance=0.02,
            )
            self._reading, self._heard = _reading(self._robot.state), time.monotonic()
        except Exception as error:
            self._failure = self._cause(error)
            raise Fault(self._failure) from error
        self._streamer = threading.Thread(target=self._stream, args=(servo,), daemon=True)
        self._streamer.start()

    def _stream(self, servo: Servo) -> None:
        """It runs beside the policy, so the servo can stop the arm if the policy hangs."""
        try:
            while not self._released:
                if not self._tracker.is_running:  # the client takes set-points even after a fault
                    self._tracker.stop()
                    raise RuntimeError("the controller ended")
                if (reading := _reading(self._robot.state)).time > self._reading.time:
                    self._reading, self._heard = reading, time.monotonic()
                    self._tracker.set_target(*servo.sample(reading.time + PERIOD / 2, reading.q))
                time.sleep(PERIOD / 2)
        except Exception as error:
            self._failure = self._cause(error)

    def _cause(self, error: Exception) -> str:
        text = _first_line(error)
        if isinstance(error, client().NetworkException):
            return f"the connection to the robot was lost ({text})"
        if "user stop" in text.lower():
            return f"the user stop was pressed ({text}). Release it by hand"
        if "reflex" in text.lower():
            return f"a reflex stopped the arm ({text}). Clear it in Desk"
        return f"the robot stopped ({text})"

    def pass_time(self, until: float) -> None:
        time.sleep(PERIOD / 4)
        if not self._failure and time.monotonic() > self._heard + _SILENCE:
            time.sleep(0.1)  # this process may have been the one that was stopped
            if time.monotonic() > self._heard + _SILENCE:
                self._failure = f"the connection to the robot was lost (silent for {_SILENCE:g} s)"
        if self._failure:
            raise Fault(self._failure)

    def grip(self, width: float | None) -> None:
        self._grips.put(width)

    def gripping(self) -> bool:
        busy = bool(self._grips.unfinished_tasks)
        if self._failure or self._grip_failure:
            raise Fault(self._failure or self._grip_failure)
        return busy

    def _work_gripper(self) -> None:
        while not self._grip_failure:
            width, hand = self._grips.get(), self._profile.gripper
            assert hand
            action = "the gripper did not open" if width is None else "the grasp failed"
            try:
                if self._released or self._failure:  # after a stop, the object stays in the hand
                    return
                if width is None:
                    done = self._gripper.move(
                        min(hand.width, self._gripper.max_width), FINGER_SPEED
                    )
                else:
                    slack = grip_tolerance(width)
                    done = self._gripper.grasp(width, FINGER_SPEED, hand.force, slack, slack)
                self._grip_failure = "" if done else action
            except client().NetworkException as error:
                self._grip_failure = self._cause(error)
            except Exception as error:
                self._grip_failure = f"{action} ({_first_line(error)})"
            finally:
                self._grips.task_done()

    def release(self) -> None:
        self._released = True
        if self._tracker is not None and not self._failure:
            self._streamer.join(_SILENCE)
            with suppress(Exception):  # the run has its cause already
                self._tracker.stop()


def _reading(state: Any) -> Reading:
    return Reading(state.time.to_sec(), np.array(state.q), np.array(state.dq))


def _first_line(error: Exception) -> str:
    return " ".join(str(error).split("\n")[:2]).strip().rstrip(".") or type(error).__name__
