"""What `deploy` needs from an arm: MuJoCo's and the real one both provide it."""

from typing import Any, NamedTuple, Protocol

from slscli.arrays import Array
from slscli.deploy.servo import Servo
from slscli.model.limits import Limits
from slscli.model.scene import Scene
from slscli.sim.record import Record

FINGER_SPEED, GRIP_ERROR = 0.1, 0.01  # m/s of width, m


def grip_tolerance(width: float) -> float:
    """How far from an object's width the fingers may stop in a grasp that succeeds."""
    return min(GRIP_ERROR, width / 2)


class Reading(NamedTuple):
    time: float  # on the arm's clock, when it was measured
    q: Array
    dq: Array


class Arm(Protocol):
    """Its methods raise Fault, with the cause, once it cannot go on."""

    label: str  # what it is, for the log
    model: str  # whose limits these are
    limits: Limits
    paced: bool  # whether its clock runs on while the policy computes

    def now(self) -> float: ...

    def read(self) -> Reading:
        """The newest measurement."""

    def follow(self, servo: Servo) -> None:
        """Start the 1 kHz impedance loop, and feed it from the servo from now on."""

    def pass_time(self, until: float) -> None:
        """Let a little time pass, but not much beyond `until`."""

    def grip(self, width: float | None) -> None:
        """Begin to close on an object of this width, or to open. It does not wait."""

    def gripping(self) -> bool:
        """Whether the fingers are still on their way."""

    def release(self) -> None:
        """End the impedance loop with the arm at rest. The gripper stays as it is."""

    def begin_task(self, time: float) -> None:
        """The task's own time starts then, on the arm's clock."""
        return

    def rearrange(self, scene: Scene) -> None:
        """Live targets say that the objects stand there. Only a simulation has to move them."""
        return

    def witness(self, times: list[float], run: Record) -> tuple[Record, dict[str, Any]]:
        """The record and further figures, with what this arm knows beyond its joints."""
        return run, {}
