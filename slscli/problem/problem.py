"""A task as mathematics: dynamics, a start, costs and bounds."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from slscli.arrays import Array
from slscli.model.components import Component, Position, Torque
from slscli.model.dynamics import Dynamics, Integrator, LinearDynamics
from slscli.model.limits import Limits
from slscli.model.robot import Robot
from slscli.model.scene import Scene
from slscli.model.trajectory import Trajectory
from slscli.problem.clearance import Clearance, clearance_bound
from slscli.problem.contacts import Contacts
from slscli.problem.joint_limits import JOINT_LIMITS, limit_bounds
from slscli.problem.memory import Memory
from slscli.problem.residuals import Comparison
from slscli.problem.terms import Bound, Cost, Effort


@dataclass(frozen=True, eq=False)
class Noise:
    """Standard deviations (n,) of independent Gaussian noise on the state."""

    initial: Array
    process: Array  # added at each step
    sensor: Array  # added to each measurement


@dataclass(frozen=True, eq=False)
class Problem:
    """Under `joint_torque` the input of `dynamics` is still the acceleration, and `torque` turns
    it into the control. That change of variables is exact, and keeps the dynamics linear.
    """

    kind: str  # the task's `dynamics`
    dynamics: Dynamics
    steps: int
    dt: float
    initial: Array
    effort: Effort
    memory: Memory
    components: dict[str, Component]
    costs: tuple[Cost, ...] = ()
    bounds: tuple[Bound, ...] = ()
    implied: tuple[Bound, ...] = ()  # limits that the bounds imply: checked, but not solved for
    viapoints: dict[str, tuple[int, int]] = field(default_factory=dict)  # first and last step
    noise: Noise | None = None
    robot: Robot | None = None  # if the state begins with its joint positions
    limits: Limits | None = None
    margin: Array | float = 0.0  # that `limits` keep from the joints' ends, for a run to use up
    torque: Torque | None = None
    scene: Scene = field(default_factory=Scene)
    contacts: Contacts | None = None
    follower: "Problem | None" = None  # the arm whose tip follows a point mass

    @property
    def terms(self) -> tuple[Cost | Bound, ...]:
        return self.costs + self.bounds

    @property
    def arm(self) -> "Problem":
        """The problem in whose state the robot's joints are, if there is a robot."""
        return self.follower or self

    @property
    def real_robot(self) -> Robot | None:
        """The arm, unless it only stands for a point mass in a scene."""
        return self.arm.robot if self.follower or self.kind != "point_mass" else None

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether one step of the solver is exact while no bound is active."""
        plain = all(cost.residual.linear and cost.huber is None for cost in self.costs)
        return plain and isinstance(self.dynamics, LinearDynamics)

    @property
    def clearance(self) -> Clearance | None:
        last = self.bounds[-1].residual if self.bounds else None
        return last if isinstance(last, Clearance) else None

    def with_clearance(self, trajectory: Trajectory, allowance: Array | None = None) -> "Problem":
        """This problem with its contacts as its last bound."""
        assert self.contacts
        bound = clearance_bound(self.contacts, trajectory, allowance)
        others = self.bounds[:-1] if self.clearance else self.bounds
        return replace(self, bounds=(*others, bound))

    def anchored(self, trajectory: Trajectory) -> "Problem":
        """This problem with objects gripped and put down where `trajectory` does so."""
        if not (self.contacts and self.clearance and self.scene.grips):
            return self
        residual = self.clearance.anchored(trajectory, self.contacts)
        return replace(self, bounds=(*self.bounds[:-1], self.bounds[-1].on(residual)))

    def with_scene(self, scene: Scene) -> "Problem":
        contacts = self.contacts and replace(self.contacts, scene=scene)
        follower = self.follower and self.follower.with_scene(scene)
        return replace(self, scene=scene, contacts=contacts, follower=follower)

    def with_limits(self, limits: Limits) -> "Problem":
        """For judging a motion: other joint limits on the arm, which are only checked."""
        if self.follower:
            return replace(self, follower=self.follower.with_limits(limits))
        assert self.robot and isinstance(self.dynamics, Integrator)
        needed, implied = limit_bounds(self.robot, limits, self.dynamics, self.steps, self.initial)
        bounds = tuple(bound for bound in self.bounds if bound.name not in JOINT_LIMITS)
        return replace(self, bounds=bounds, implied=(*needed, *implied))

    def cost(self, trajectory: Trajectory) -> float:
        deviation = trajectory.u - self.effort.target
        total = float(np.vdot(deviation @ self.effort.precision, deviation))
        for cost in self.costs:
            total += cost.total(cost.residual.value(trajectory, slice(None)) @ cost.root.T)
        return total

    def controls(self, trajectory: Trajectory) -> Array:
        """The task's controls (T, m) along a trajectory."""
        if self.torque is None:
            return trajectory.u.copy()
        return self.torque.along(trajectory)

    def is_tip_target(self, residual: Comparison, step: int) -> bool:
        """Whether a term says where the tip, or the point mass, is to be from a step on."""
        component = residual.component
        if self.kind == "point_mass":
            at_tip = component is self.components["pos"]
        else:
            at_tip = bool(
                self.robot
                and isinstance(component, Position)
                and component.frame.is_at(self.robot.tip)
            )
        return at_tip and not residual.past and residual.steps[0] == step

    def input_for(self, x: Array, u: Array) -> Array:
        """The input of the dynamics that a control makes."""
        if self.torque is None:
            return u
        return self.torque.body.acceleration(x[: len(u)], x[len(u) :], u)

    def joint_motion(self, x: Array) -> tuple[Array, Array | None]:
        """The joint positions in states (N, n), and the velocities if they are there."""
        assert isinstance(self.dynamics, Integrator)
        dof = self.dynamics.size
        return x[:, :dof], x[:, dof:] if self.dynamics.order == 2 else None
