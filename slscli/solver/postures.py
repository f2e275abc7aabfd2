"""Choose an arm's postures at the task's key steps, before any motion is optimised.

An arm reaches one pose in several ways (elbow up or out, the wrist one way round or the other), and
joint limits wall these off from each other. iSLS stays with the way that it starts in. So this runs
inverse kinematics from many starts at once, key after key, and ranks the sequences by their cost.
"""

from dataclasses import replace

import numpy as np

from slscli.arrays import Array
from slscli.model.components import FrameComponent, Part
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.problem.residuals import Comparison, Past
from slscli.problem.terms import Bound, Cost
from slscli.solver.multipliers import cost_unit

_CANDIDATES, _ITERATIONS, _MOST_KEYS = 64, 12, 24
_LONGEST_STEP, _END_MARGIN = 0.7, 0.03  # rad
_FIRMNESS = 1e6  # the greatest precision here, in units of the control's


def _is_posture(residual: object) -> bool:
    if not isinstance(residual, Comparison) or (residual.past and residual.past.count > 1):
        return False
    component = residual.component
    if isinstance(component, Part):
        return component.columns.start == 0
    return isinstance(component, FrameComponent) and not component.reads_velocity


def key_steps(problem: Problem) -> list[int]:
    """Where terms on the posture begin and end. None unless one of them needs kinematics."""
    residuals = [c.residual for c in problem.costs if _is_posture(c.residual) and len(c.root)]
    if problem.robot is None or all(residual.linear for residual in residuals):
        return []
    steps = {int(step) for residual in residuals for step in residual.steps[[0, -1]]}
    steps |= {int(step) for r in residuals if r.past for step in r.past.first[[0, -1]]}
    keys = sorted(steps - {0})
    return keys[:: -(-len(keys) // _MOST_KEYS) or 1]


def posture_sequences(problem: Problem, keys: list[int], random: np.random.Generator) -> Array:
    """Postures (candidates, keys, dof), the cheapest sequence first."""
    assert problem.robot
    dof, count = len(problem.robot.joints), _CANDIDATES
    start, limits = problem.initial[:dof], problem.limits
    lower, upper = np.full(dof, -np.inf), np.full(dof, np.inf)
    if limits:
        margin = np.minimum(_END_MARGIN, (limits.upper - limits.lower) / 20)
        lower, upper = limits.lower + margin, limits.upper - margin
    near = np.maximum(lower, start - np.pi * 1.5), np.minimum(upper, start + np.pi * 1.5)

    steps = [0, *keys]
    chains, scores = np.tile(start, (len(steps), count, 1)), np.zeros(count)
    for k in range(1, len(steps)):
        # Most go on from where they are. The worst give way to random restarts of the best.
        ranked = np.argsort(scores, kind="stable")
        parents = np.append(ranked[: count * 3 // 4], ranked[: count // 4])
        chains, scores = chains[:, parents], scores[parents]
        boldness = np.linspace(0, 1, count) if k == 1 else 1.0 * (np.arange(count) >= count * 3 // 4)
        chains[k] = chains[k - 1] + boldness[:, None] * (random.uniform(*near, (count, dof)) - chains[k - 1])
        scores += _Key(problem, steps, k, count).settle(chains, lower, upper)
    return chains[1:, np.argsort(scores, kind="stable")].transpose(1, 0, 2)


class _Key:
    """The posture terms of one step, on a stand-in trajectory with a row per key and candidate."""

    def __init__(self, problem: Problem, steps: list[int], k: int, count: int) -> None:
        self.problem, self.steps, self.k, self.count = problem, steps, k, count
        self.firmness = np.sqrt(_FIRMNESS * cost_unit(problem))
        self.costs = [
            (residual, cost.softened(self.firmness).root)
            for cost in problem.costs
            if (residual := self._here(cost))
        ]
        self.bounds = [(r, bound) for bound in problem.bounds if bound.lower.ndim == 1 and (r := self._here(bound))]
        # What it costs to move a joint by one radian, from rest to rest, in the time there is.
        dt, time = problem.dt, (steps[k] - steps[k - 1]) * problem.dt
        effort = 1 / time if problem.kind == "joint_velocity" else 12 / time**3
        self.stiffness = min(cost_unit(problem) * effort / dt, 1e-3 * self.firmness**2)

    def _here(self, term: Cost | Bound) -> Comparison | None:
        residual, rows = term.residual, np.arange(self.count)
        if not _is_posture(residual):
            return None
        assert isinstance(residual, Comparison)
        i, past = self.steps[self.k] - residual.steps[0], residual.past
        if not 0 <= i < len(residual.steps) or (past and past.first[i] not in self.steps[: self.k]):
            return None
        past = past and Past(self.steps.index(past.first[i]) * self.count + rows, 1)
        target = np.repeat(residual.target[i : i + 1], self.count, axis=0)
        return replace(residual, steps=self.k * self.count + rows, target=target, past=past)

    def settle(self, chains: Array, lower: Array, upper: Array) -> Array:
        """Move this key's postures in `chains` to their terms' optimum. Returns their costs."""
        q, before, dof = chains[self.k], chains[self.k - 1], chains.shape[2]
        for _ in range(_ITERATIONS):
            values, jacobians = self._rows(self._stand_in(chains), dof)
            slopes = (values[:, None] @ jacobians)[:, 0] + self.stiffness * (q - before)
            free = ~(((q <= lower) & (slopes > 0)) | ((q >= upper) & (slopes < 0)))
            jacobians *= free[:, None]
            damping = 2 * self.stiffness + 0.05 * (values**2).sum(axis=1)
            hessians = jacobians.transpose(0, 2, 1) @ jacobians + damping[:, None, None] * np.eye(dof)
            change = np.linalg.solve(hessians, (slopes * free)[..., None])[..., 0]
            change /= np.maximum(1, np.abs(change).max(axis=1, keepdims=True) / _LONGEST_STEP)
            np.clip(q - change, lower, upper, out=q)
        trajectory = self._stand_in(chains)
        misses = (self._rows(trajectory, dof)[0] ** 2).sum(axis=1) + self._collisions(trajectory)
        return misses + self.stiffness * ((q - before) ** 2).sum(axis=1)

    def _stand_in(self, chains: Array) -> Trajectory:
        dynamics, postures = self.problem.dynamics, chains.reshape(-1, chains.shape[2])
        z = np.zeros((len(postures), dynamics.states + dynamics.controls))
        z[:, : postures.shape[1]] = postures
        return Trajectory(z, dynamics.states)

    def _rows(self, trajectory: Trajectory, dof: int) -> tuple[Array, Array]:
        values, jacobians = [np.zeros((self.count, 0))], [np.zeros((self.count, 0, dof))]
        for residual, root in self.costs:
            values.append(residual.value(trajectory, slice(None)) @ root.T)
            jacobians.append(root @ residual.jacobian(trajectory, slice(None))[..., :dof])
        for residual, bound in self.bounds:
            value = residual.value(trajectory, slice(None))
            values.append(self.firmness * (value - np.clip(value, bound.lower, bound.upper)))
            jacobian = residual.jacobian(trajectory, slice(None))[..., :dof]
            jacobians.append(self.firmness * (values[-1] != 0)[..., None] * jacobian)
        return np.concatenate(values, axis=1), np.concatenate(jacobians, axis=1)

    def _collisions(self, trajectory: Trajectory) -> Array | float:
        """With the arm itself, and with what no grip moves."""
        if (clearance := self.problem.clearance) is None:
            return 0.0
        rows = self.k * self.count + np.arange(self.count)
        depths = np.minimum(clearance.fixed_margins(trajectory, rows, self.steps[self.k]), 0)
        return ((0.3 * self.firmness * depths) ** 2).sum(axis=1)
