"""The gripper's part in a task, and when the arm bears an object's weight."""

import numpy as np

from slscli.deploy.driver import Driver, EmptyHand, Grasp
from slscli.deploy.servo import Servo
from slscli.errors import RefusalError, quoted
from slscli.model.components.payload import load_of, loaded_body
from slscli.model.gripper.suction import SuctionCup
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.model.trajectory import Trajectory
from slscli.motion.setpoints import TAKE_UP
from slscli.problem.problem import ArmProblem

Grips = dict[int, Grasp | None]  # by step: what the hand closes on, or None where it opens


def grips_by_step(problem: ArmProblem, motion: Trajectory) -> Grips:
    robot, scene = problem.robot, problem.scene
    if not robot.gripper:
        return {}
    tip = robot.tip_pose(motion.x)
    poses = scene.poses(tip)
    grips = {step: Grasp() if action == "close" else None for step, action in scene.gestures}
    for grip in scene.attachments:
        obj, pose = scene.objects[grip.object], poses[grip.close, grip.object]
        in_tip = np.linalg.solve(tip[grip.close], pose)
        width = scene.grip_width(grip, tip[grip.close], pose, robot.gripper)
        if obj.solid or width < robot.gripper.width:
            load = load_of(obj, in_tip) if obj.solid else None
            grips[grip.close] = Grasp(obj.name, width, load)
            grips |= {} if grip.open is None else {grip.open: None}
    return grips


def held_at_first(grips: Grips) -> Grasp | None:
    return grasp if (grasp := grips.get(0)) and grasp.width else None


def require_fingers(robot: Robot, label: str) -> None:
    """For a driver that can work only a gripper with fingers."""
    if isinstance(robot.gripper, SuctionCup):
        raise RefusalError(
            f"the task uses a suction cup, and slscli cannot switch one on {label}. Run the "
            "controller from Python, and switch the vacuum as `Run.gripper` says"
        )


def gripper_briefing(grips: Grips) -> list[str]:
    """What the operator should know of the gripper before the arm moves."""
    lines = []
    if first := held_at_first(grips):
        lines.append(
            f"The task starts with {quoted(first.name)} in the hand. If the hand does not hold "
            "it yet, put it between the fingers. They close on it before the arm moves."
        )
    elif grips:
        lines.append("The hand opens when the arm starts to move.")
    if drawn := [g.name for g in grips.values() if g and g.width and g.load is None]:
        names = ", ".join(map(quoted, dict.fromkeys(drawn)))
        lines.append(
            "The hand also grips objects that are not `solid`, but they are not checked for "
            f"collisions: {names}."
        )
    return lines


class Hand:
    """Works the gripper, and keeps the arm's dynamics in step with what the gripper holds.

    The arm takes an object's weight once the grasp has succeeded, and gives it up as it lets go.
    """

    def __init__(self, robot: Robot, arm: Driver, grips: Grips, scene: Scene) -> None:
        self._arm, self.grips, self._scene = arm, grips, scene
        self._bodies = {
            step: loaded_body(robot, grasp.load)
            for step, grasp in grips.items()
            if grasp and grasp.load is not None
        }
        self._bare = self.body = robot.body  # with the object that is held, or on its way in or out
        self._closing, self._settled = False, -np.inf
        self.carrying = False
        self.servo: Servo | None = None

    def grip(self, grasp: Grasp | None, opening: float = np.inf) -> None:
        assert self._arm.gripper, "a driver refuses a task with grips if it has no gripper"
        self._arm.gripper.grip(grasp, opening)

    def act(self, step: int) -> None:
        """Do what the task has the gripper do at this step."""
        self.grip(self.grips[step], self._scene.opening_at(step))
        self._carry(False)
        self._closing = step in self._bodies
        self.body = self._bodies.get(step, self.body)

    def busy(self) -> bool:
        """Ask often: a failed grasp or a dropped object raises its Fault here."""
        try:
            if self._arm.gripper and self._arm.gripper.is_moving():
                return True
        except EmptyHand:
            self._closing = False
            self._carry(False)
            raise
        if self._closing:
            self._closing = False
            self._carry(True)
        if self.servo and self._arm.now() < self._settled:
            return True
        self.body = self.body if self.carrying else self._bare
        return False

    def _carry(self, carrying: bool) -> None:
        if carrying != self.carrying:
            self.carrying = carrying
            if self.servo:
                self.servo.carry(carrying)
                self._settled = self._arm.now() + TAKE_UP
