"""A torque-level arm in MuJoCo, with the impedance loop and a gripper that grips by contact."""

import logging
import time
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import mujoco
import numpy as np

from slscli.arrays import Array
from slscli.deploy.arm import FINGER_SPEED, GRIP_ERROR, Arm, Reading, grip_tolerance
from slscli.deploy.physics_model import TIMESTEP, armatures, build_model
from slscli.deploy.rehearsal import judge_objects
from slscli.deploy.servo import PERIOD, Servo
from slscli.errors import printable
from slscli.model.scene import TABLE, Scene
from slscli.problem.problem import ArmProblem
from slscli.sim.loop import Fault
from slscli.sim.record import Record
from slscli.sim.scenario import Force

_FINGER_STIFFNESS = 4000.0  # N/m


@dataclass(frozen=True, eq=False)
class Conditions:
    start: Array | None = None  # where the arm stands at first, if not at the plan's start
    forces: list[Force] = field(default_factory=list)
    friction: float = 0.0
    payload: float = 0.0
    sensor: Array | None = None  # standard deviations of [q, dq]
    delay: int = 0  # ticks
    seed: int = 0
    realtime: bool = False


class PhysicsArm(Arm):
    label = "simulation in MuJoCo"
    paced = False  # it waits for the policy, so a run is repeatable

    def __init__(self, problem: ArmProblem, conditions: Conditions) -> None:
        robot = self._robot = problem.robot
        self.limits, self._scene, self._conditions = robot.limits, problem.scene, conditions
        self.model = robot.name
        mujoco.set_mju_user_warning(logging.getLogger("slscli").debug)  # or it writes a log file
        self._world = build_model(robot, problem.scene, conditions.friction, conditions.payload)
        self.data = mujoco.MjData(self._world)
        self._joints = self._addresses([robot.model.getJointId(name) for name in robot.joints])
        q = problem.initial[: len(robot.joints)] if conditions.start is None else conditions.start
        tree, fingers = robot.tree, robot.gripper.fingers if robot.gripper else {}
        moving = [j for j in range(len(tree.parent)) if tree.driver[j] >= 0 or j in fingers]
        positions = tree.offset + (tree.driver >= 0) * tree.ratio * q[tree.driver]
        self.data.qpos[self._addresses(moving)] = positions[moving]
        mujoco.mj_forward(self._world, self.data)

        inertias = np.diag(robot.body.mass(q)) + armatures(robot)
        gains: tuple[Array, Array] = robot.impedance or (625 * inertias, 35 * inertias)
        self._stiffness, self._damping = gains
        self._fingers = self._addresses(list(fingers))
        self._rates = np.array(list(fingers.values()))
        self._aim = self._goal = self._open = robot.gripper.width if robot.gripper else 0.0
        self._expected: float | None = None
        self._done_at = 0.0
        self._torque, self._servo = np.zeros(len(q)), Servo(q, robot.limits)
        self._random, self._began = np.random.default_rng(conditions.seed), 0.0
        self._recent = deque[Reading](maxlen=1 + round(conditions.delay * problem.dt / PERIOD))
        self._origin = np.inf  # the time of the task's start
        self.table_force = 0.0  # the greatest so far
        self.log: list[tuple[float, Array, float]] = []  # time, the objects' poses, the width
        self._measure()

    def _addresses(self, joints: list[int]) -> Array:
        """The robot's joints come first, so these index both positions and velocities."""
        return np.array([self._world.joint(f"j{j}").qposadr[0] for j in joints], dtype=int)

    def now(self) -> float:
        return self.data.time

    def read(self) -> Reading:
        return self._recent[0]

    def follow(self, servo: Servo) -> None:
        self._servo, self._began = servo, time.monotonic()

    def pass_time(self, until: float) -> None:
        data, joints, limits = self.data, self._joints, self.limits
        count = min(max(round((until - data.time) / TIMESTEP), 1), round(PERIOD / TIMESTEP))
        target, speed, push = self._servo.sample(
            data.time + count * TIMESTEP / 2, data.qpos[joints]
        )
        self._apply_forces()
        self._move_fingers(count * TIMESTEP)
        rate, still = limits.torque_rate * TIMESTEP, np.zeros(len(joints))
        for _ in range(count):
            q, dq = data.qpos[joints], data.qvel[joints]
            wanted = self._stiffness * (target - q) + self._damping * (speed - dq) + push
            self._torque += np.minimum(np.maximum(wanted - self._torque, -rate), rate)
            total = self._torque + self._robot.body.torque(q, dq, still)
            data.qfrc_applied[joints] = np.minimum(np.maximum(total, -limits.torque), limits.torque)
            mujoco.mj_step(self._world, data)
            if data.warning.number[mujoco.mjtWarning.mjWARN_BADQACC]:
                raise Fault("the simulation became unstable. Is a force or a mass far too large?")
        self._measure()
        if self._conditions.realtime:
            time.sleep(max(self._began + data.time - time.monotonic(), 0))
        if not (speeds := np.abs(data.qvel[joints]) / limits.velocity).max() <= 1.05:
            joint = printable(self._robot.joints[int(speeds.argmax())])
            raise Fault(f"a reflex stopped the arm: {joint} passed its velocity limit")

    def _apply_forces(self) -> None:
        data, tip, now = self.data, self._robot.tip, self.data.time - self._origin
        active = [f.newtons for f in self._conditions.forces if 0 <= now - f.time < f.duration]
        if self._conditions.forces:
            body, force = data.body(f"j{tip.joint}"), np.sum([np.zeros(3), *active], axis=0)
            lever = body.xpos + body.xmat.reshape(3, 3) @ tip.placement[:3, 3] - body.xipos
            body.xfrc_applied[:] = [*force, *np.cross(lever, force)]

    def _width(self) -> float:
        return (
            float(np.mean(self.data.qpos[self._fingers] / self._rates)) if len(self._rates) else 0.0
        )

    def _move_fingers(self, seconds: float) -> None:
        if gripper := self._robot.gripper:
            reach = FINGER_SPEED * seconds
            self._aim += min(max(self._goal - self._aim, -reach), reach)
            pull = _FINGER_STIFFNESS * (self._aim * self._rates - self.data.qpos[self._fingers])
            most = gripper.force / len(self._rates)
            self.data.qfrc_applied[self._fingers] = np.clip(pull, -most, most)

    def grip(self, width: float | None) -> None:
        self._goal = self._open if width is None else width - 2 * GRIP_ERROR
        self._done_at = self.data.time + abs(self._goal - self._aim) / FINGER_SPEED + 0.1
        self._expected = width

    def gripping(self) -> bool:
        if self.data.time < self._done_at:
            return True
        expected = self._expected
        if expected is not None and abs(self._width() - expected) > grip_tolerance(expected):
            raise Fault(
                f"the grasp failed: the fingers are {self._width() * 1e3:.0f} mm apart, and the "
                f"object is {expected * 1e3:.0f} mm wide"
            )
        return False

    def release(self) -> None:
        self._servo.hold()

    def begin_task(self, time: float) -> None:
        self._origin = time

    def rearrange(self, scene: Scene) -> None:
        """Slide the objects that a new target says are elsewhere."""
        for i, (old, new) in enumerate(zip(self._scene.objects, scene.objects, strict=True)):
            if new is not old and new.solid:
                self.data.joint(f"o{i}").qpos[:3] += new.pose[:3, 3] - old.pose[:3, 3]
        self._scene = scene

    def _measure(self) -> None:
        data, sensor = self.data, self._conditions.sensor
        state = np.append(data.qpos[self._joints], data.qvel[self._joints])
        if sensor is not None:
            state += sensor * self._random.standard_normal(len(state))
        self._recent.append(Reading(data.time, *state.reshape(2, -1)))
        poses = np.reshape([thing.pose for thing in self._scene.objects], (-1, 4, 4))
        for i, thing in enumerate(self._scene.objects):
            if thing.solid:
                body = data.body(f"o{i}")
                poses[i, :3, :3], poses[i, :3, 3] = body.xmat.reshape(3, 3), body.xpos
                if thing.name == TABLE and data.time > self._origin:
                    mujoco.mj_rnePostConstraint(self._world, data)
                    self.table_force = max(
                        self.table_force, float(np.linalg.norm(body.cfrc_ext[3:]))
                    )
        self.log.append((data.time, poses, self._width()))

    def witness(self, times: list[float], run: Record) -> tuple[Record, dict[str, Any]]:
        stamps, poses, widths = zip(*self.log, strict=True)
        nearest = np.minimum(np.searchsorted(stamps, np.array(times) - PERIOD / 2), len(stamps) - 1)
        run = replace(run, widths=np.array(widths)[nearest])
        run, objects = judge_objects(self._robot, run, np.array(poses)[nearest], poses[-1])
        return run, {"objects": objects, "table_force": self.table_force}
