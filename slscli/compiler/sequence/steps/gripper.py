"""`gripper: close` and `gripper: open`, which act where the hand is."""

from dataclasses import dataclass, replace

import numpy as np

from slscli.arrays import Array
from slscli.compiler.sequence.grasps.base import PLAY
from slscli.compiler.sequence.keyframe import Hold, Keyframe, Stuck
from slscli.compiler.sequence.schedule import Leg
from slscli.compiler.sequence.script import Script
from slscli.compiler.sequence.steps.approach import held_width
from slscli.compiler.sequence.steps.base import HandState, Step, object_to_grip, require_gripper
from slscli.compiler.sequence.workspace import Workspace
from slscli.errors import quoted
from slscli.model import supports
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.spec import sequence as spec
from slscli.spec.text.document import Location


@dataclass(frozen=True, eq=False, kw_only=True)
class GripperStep(Step):
    keys = frozenset({"object"})

    @classmethod
    def read(cls, given: spec.Step, robot: Robot, scene: Scene, location: Location) -> Step:
        require_gripper(robot, location / "gripper")
        name, at = given.object, location / "object"
        index = None if name is None else object_to_grip(name, robot, scene, at)
        assert given.gripper
        if given.gripper.action == "close":
            return Close(location=location, object=index)
        opening, drops = given.gripper.open or np.inf, given.gripper.action == "drop"
        return Open(location=location, object=index, opening=opening, drops=drops)

    def leaves_contact(self, along: Array) -> bool:
        return False

    def legs(self, space: Workspace, before: Keyframe, keyframes: list[Keyframe]) -> list[Leg]:
        return [Leg(self, before, keyframes[0], 0.0, space.gripper.time)]


class Close(GripperStep):
    verb = "close"

    def in_turn(self, hand: HandState) -> list[Step]:
        return take(self, hand)

    def keyframes(self, space: Workspace, before: Keyframe) -> list[Keyframe]:
        self.require_known(space, before, self.object)
        hold = None if self.object is None else Hold(self.object, before.poses[self.object])
        return [replace(before.stayed(), hold=hold, closed=hold is None)]

    def emit(self, script: Script, legs: list[Leg]) -> None:
        script.use_gripper(legs[0], "close", {})
        script.grip = self.name, np.zeros(3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Open(GripperStep):
    """In the air, this is a drop or a hand-over. Only a handle stays where it is let go."""

    verb, releases = "open", True

    opening: float = np.inf
    drops: bool = False  # whether the object leaves the scene, even if it stands

    def in_turn(self, hand: HandState) -> list[Step]:
        return let_go(self, hand)

    def keyframes(self, space: Workspace, before: Keyframe) -> list[Keyframe]:
        opened, hold = replace(before.stayed(), opening=self.opening, closed=False), before.hold
        if hold and self.opening < (width := held_width(space, before)) + PLAY:
            raise Stuck(
                f"the object is {1e3 * width:.0f} mm wide, so the fingers must open further"
            )
        falls = hold and supports.why_it_falls(space.scene.objects, before.poses, hold.object)
        if hold and (self.drops or (falls and not hold.is_guided)):
            return [opened.dropped()]
        return [replace(opened, hold=None)]

    def emit(self, script: Script, legs: list[Leg]) -> None:
        is_lost = self.object is not None and legs[0].end.has_lost(self.object)
        script.use_gripper(legs[0], "drop" if is_lost else "open", {}, in_the_air=is_lost)


def take(step: Step, hand: HandState) -> list[Step]:
    """`in_turn` for a step that closes the hand. A hand that is closed on nothing opens first."""
    if hand.held is not None:
        name = quoted(hand.scene.names[hand.held])
        raise step.location.diagnostic(f"the hand still holds {name}. Place it first")
    must_open = hand.closed_on_nothing and step.object is not None
    hand.held, hand.closed_on_nothing = step.object, step.object is None
    return [Open(location=step.location), step] if must_open else [step]


def let_go(step: Step, hand: HandState) -> list[Step]:
    """`in_turn` for a step that opens the hand."""
    if step.object is not None and step.object != hand.held:
        name = quoted(hand.scene.names[step.object])
        raise step.location.diagnostic(f"the hand does not hold {name}. Pick it first")
    if hand.held is not None:
        hand.touch = None  # it was the object that touched
    step, hand.held, hand.closed_on_nothing = replace(step, object=hand.held), None, False
    return [step]
