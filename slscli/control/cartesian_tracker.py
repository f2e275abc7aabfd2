"""An arm whose tip follows a point mass, by differential inverse kinematics."""

import math
from collections.abc import Generator
from dataclasses import replace
from functools import cached_property, lru_cache
from importlib import import_module

import numpy as np

from slscli.arrays import Array
from slscli.collision.continuous import continuous_check
from slscli.collision.pairing import build_collision_model
from slscli.collision.pairs import CollisionModel
from slscli.control.contact.episode import Sensed
from slscli.control.limit_filter import ArmLimitFilter
from slscli.control.plant_adapter import PlantAdapter
from slscli.control.supervisor.machine import Supervisor
from slscli.errors import printable
from slscli.model.limits import Limits
from slscli.model.trajectory import Trajectory
from slscli.motion.avoidance import CollisionAvoidance, TwistTask
from slscli.motion.differential_ik import configuration_at, joint_rates, turn_between
from slscli.problem.analysis.report import LimitResult
from slscli.problem.problem import ArmProblem, FollowedProblem, Problem

_TURN_GAIN = 0.3  # the share of an error in orientation that one step takes back
_LAG = 0.002  # m that the tip may be off the plan
_LEGS = 12


def adapter_for(problem: Problem) -> PlantAdapter:
    if isinstance(problem, FollowedProblem):
        return CartesianTracker(problem.follower, problem.dt)
    return PlantAdapter()


class CartesianTracker(PlantAdapter):
    """The tip keeps its first orientation as far as its position and the scene leave it room to."""

    def __init__(self, arm: ArmProblem, dt: float) -> None:
        self.arm, self.robot, self.dt = arm, arm.robot, dt
        self.slowdown, self.dof = arm.dt / dt, len(arm.robot.joints)
        self.limit_filter = ArmLimitFilter(arm, arm.limits or Limits.none(self.dof))
        self._home = self.robot.tip_state(arm.initial[: self.dof])[0]
        self._z, self._t = np.zeros((arm.steps, 3 * self.dof)), 0
        self._avoidance = arm.collision_model and CollisionAvoidance(arm.collision_model, arm.dt)
        self._left_plan = self._swerves = False

    def begin(self, plan: Trajectory) -> None:
        self._swerves = _comes_too_close(self.arm, self.dt, plan)

    def command(self, supervisor: Supervisor, state: Array, sensed: Sensed) -> Array:
        x, arm = self._observe(state), supervisor.problem.arm
        self._left_plan |= (
            np.abs(x[:3] - supervisor.solution.plan.x[supervisor.t, :3]).max() > 2 * _LAG
        )
        if self._avoidance and isinstance(arm, ArmProblem) and arm.collision_model:
            self._left_plan |= (
                arm.collision_model is not self._avoidance.collision_model
            )  # an object has moved
            self._avoidance.collision_model = arm.collision_model
        return self._step(state, x[3:] + self.dt * supervisor.step(x))

    def restrain(self, supervisor: Supervisor, limit_filter: ArmLimitFilter) -> None:
        self.limit_filter = limit_filter

    def _observe(self, state: Array) -> Array:
        """The point mass's [pos, vel] for the arm's [q, dq], in the task's own time."""
        pose, jacobian = self.robot.tip_state(state[: self.dof])
        return np.append(pose[:3, 3], self.slowdown * jacobian[:3] @ state[self.dof :])

    def _step(self, state: Array, velocity: Array) -> Array:
        """The joint accelerations that give the point mass `velocity` after this step."""
        (q, dq), dt, t = state.reshape(2, -1), self.arm.dt, self._t
        self._z[t, : 2 * self.dof] = state
        before = self._z[t - 1, -self.dof :] if t else np.zeros(self.dof)
        reachable, following = dq + dt * self.limit_filter.window(q.copy(), dq.copy(), before), dq
        turn = _TURN_GAIN / dt * turn_between(self.robot.tip_state(q)[0], self._home)
        linear = velocity / self.slowdown

        def jacobian(rates: Array) -> Array:  # it is wanted where the step ends
            return self.robot.tip_state(q + dt * (dq + rates) / 2)[1]

        for _ in range(3):
            following = joint_rates(jacobian(following), linear, turn, *reachable)
        if self._avoidance and (self._swerves or self._left_plan):
            twist = TwistTask(jacobian, linear, turn, reachable, dq)
            past = self._z[: t + 1, : self.dof]
            following = self._avoidance.rates(past, following, twist, self._left_plan)
        self._z[t, -self.dof :], self._t = (following - dq) / dt, t + 1
        return self.limit_filter.limit(self._z, t)

    def motion(self, plan: Trajectory) -> Trajectory:
        self.begin(plan)
        return self._along(plan) if self._swerves else _plain_motion(self.arm, self.dt, plan)

    def _along(self, plan: Trajectory) -> Trajectory:
        z = np.zeros((len(plan.z), 3 * self.dof))
        z[0, : 2 * self.dof] = self.arm.initial
        states, accelerations = z[:, : 2 * self.dof], z[:, 2 * self.dof :]
        for t in range(len(plan.u)):
            behind = plan.x[t, :3] - self._observe(states[t])[:3]
            accelerations[t] = self._step(states[t], plan.x[t + 1, 3:] + 0.3 * behind / self.dt)
            states[t + 1] = self.arm.dynamics.step(t, states[t], accelerations[t])
        return Trajectory(z, 2 * self.dof)

    def in_task_terms(self, motion: Trajectory) -> Trajectory:
        x = np.array(list(map(self._observe, motion.x)))
        return Trajectory.of(x, np.diff(x[:, 3:], axis=0) / self.dt)

    def moved(self, state: Array, shift: Array) -> Array:
        q, dq = (state + shift[6:] if len(shift) > 6 else state.copy()).reshape(2, -1)
        pose, jacobian = self.robot.tip_state(q)
        if shift[:3].any():
            q = configuration_at(self.robot, pose[:3, 3] + shift[:3], q)
        return np.append(q, dq + np.linalg.lstsq(jacobian[:3], shift[3:6] / self.slowdown)[0])

    def fidelity(self, plan: Trajectory, motion: Trajectory) -> tuple[list[LimitResult], list[str]]:
        off = self._lags(plan, motion)
        worst, time = float(off.max()), float(off.argmax() * self.arm.dt)
        name, tip, met = "tip's distance from the plan", self.robot.tip.name, worst <= _LAG
        lag = LimitResult(name, tip, time, worst, _LAG, _LAG - worst, "m", met)
        return [lag], [] if met else [self._why_it_lags(plan)]

    def _lags(self, plan: Trajectory, motion: Trajectory) -> Array:
        return np.linalg.norm(self.robot.tip_pose(motion.x)[:, :3, 3] - plan.x[:, :3], axis=1)

    def _why_it_lags(self, plan: Trajectory) -> str:
        """Follow the plan with no limits, and see by how much that breaks them."""
        free = _plain_motion(replace(self.arm, limits=None), self.dt, plan)
        if (limits := self.arm.limits) and self._lags(plan, free).max() <= _LAG:
            _, dq, ddq = np.abs(free.z).reshape(len(free.z), 3, -1).transpose(1, 0, 2)
            needs = np.array([dq / limits.velocity, np.sqrt(ddq / limits.acceleration)])
            kind, step, joint = np.unravel_index(needs.argmax(), needs.shape)
            if needs.max() > 1:
                slowdown = math.ceil(1.2 * needs.max() * self.slowdown)
                return (
                    f"The arm cannot keep up: {printable(self.robot.joints[joint])} meets its "
                    f"{('velocity', 'acceleration')[kind]} limit at {step * self.arm.dt:.2f} s. "
                    f"Give the task more time, or put `slowdown: {slowdown}` in its horizon."
                )
        return "The plan goes where the arm cannot reach within its joint limits."

    def prepare(self) -> None:
        self._touching(*[self.arm.initial[: self.dof]] * 2)
        import_module("scipy.optimize")

    def obstacle(self, future: Array) -> Generator[None, None, str]:
        """A point mass goes anywhere, so take the arm along its path, one leg at each turn."""
        points, q = future[:, :3], (self._z[self._t - 1] if self._t else self.arm.initial)
        evenly = np.linspace(0, len(points) - 1, _LEGS + 1, dtype=int)[1:]
        for point in points[np.union1d(evenly, [*points.argmin(axis=0), *points.argmax(axis=0)])]:
            before, q = q[: self.dof], configuration_at(self.robot, point, q[: self.dof], 20)
            if np.linalg.norm(self.robot.tip_pose(q)[0, :3, 3] - point) > _LAG:
                return "the arm does not reach that far"
            if touching := self._touching(before, q):
                return f"{printable(touching)} would touch"
            yield
        return ""

    @cached_property
    def _fixtures(self) -> CollisionModel:
        """The arm against itself and the objects that it never grips, for one straight leg."""
        scene, gripped = self.arm.scene, {grip.object for grip in self.arm.scene.attachments}
        fixtures = tuple(obj for i, obj in enumerate(scene.objects) if i not in gripped)
        scene = replace(scene, objects=fixtures, attachments=())
        return build_collision_model(self.robot, scene, 0.0, self.arm.initial, 1)

    def _touching(self, start: Array, end: Array) -> str:
        if not self._fixtures.pairs:
            return ""
        nearest = continuous_check(self._fixtures, np.array([start, end]), None, 1.0).values()
        return next((closest.pair for closest in nearest if closest.distance < 0), "")


@lru_cache(maxsize=4)
def _plain_motion(arm: ArmProblem, dt: float, plan: Trajectory) -> Trajectory:
    return CartesianTracker(arm, dt)._along(plan)


@lru_cache(maxsize=4)
def _comes_too_close(arm: ArmProblem, dt: float, plan: Trajectory) -> bool:
    """If not, the arm has no reason to swerve for as long as it keeps to the plan."""
    if not (arm.collision_model and np.isfinite((motion := _plain_motion(arm, dt, plan)).z).all()):
        return False
    nearest = continuous_check(arm.collision_model, *arm.joint_motion(motion.x), arm.dt)
    return any(closest.margin < 0 for closest in nearest.values())
