"""Choose an arm's postures at the task's key steps, before any motion is optimised.

An arm reaches one pose in several ways (elbow up or out, the wrist one way round or the other), and
joint limits wall these off from each other. iSLS stays with the way that it starts in. So this runs
inverse kinematics from many starts at once, key after key, and ranks the sequences by their cost.
"""

import bisect
from dataclasses import replace
from typing import TypeGuard

import numpy as np

from slscli.arrays import Array, Ints
from slscli.model.components import FrameComponent, Part
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import ArmProblem
from slscli.problem.residuals import Comparison, Past
from slscli.problem.terms import Bound, Cost
from slscli.solver.multipliers import cost_unit

_CANDIDATES, _ITERATIONS, _MOST_KEYS = 64, 10, 24
_LONGEST_STEP, _END_MARGIN = 0.7, 0.03  # rad
_TURNS = np.array([0, -0.8, 0.8, -1.6, 1.6, -2.6, 2.6])
_FIRMNESS = 1e6  # the greatest precision here, in units of the control's


def _is_posture(residual: object) -> TypeGuard[Comparison]:
    if not isinstance(residual, Comparison) or (residual.past and residual.past.count > 1):
        return False
    component = residual.component
    if isinstance(component, Part):
        return component.columns.start == 0
    return isinstance(component, FrameComponent) and not component.reads_velocity


def key_steps(problem: ArmProblem) -> list[int]:
    """Where terms on the posture begin and end. None unless one of them needs kinematics."""
    residuals = [c.residual for c in problem.costs if _is_posture(c.residual) and len(c.root)]
    if all(residual.linear for residual in residuals):
        return []
    steps = {int(step) for residual in residuals for step in residual.steps[[0, -1]]}
    steps |= {int(step) for r in residuals if r.past for step in r.past.first[[0, -1]]}
    keys = sorted(steps - {0})
    return keys[:: -(-len(keys) // _MOST_KEYS) or 1]


def suggested_postures(problem: ArmProblem) -> dict[int, Array]:
    """The task's own, if it has a target for all of q wherever a moment needs kinematics."""
    moments = [c for c in problem.costs if _is_posture(c.residual) and len(c.residual.steps) == 1]
    own = {
        int(c.residual.steps[0]): c.residual.target[0]
        for c in moments
        if c.residual.linear and len(c.root) == len(problem.robot.joints) and not c.residual.past
    }
    needed = {int(c.residual.steps[0]) for c in moments if not c.residual.linear}
    return dict(sorted(own.items())) if needed and needed <= own.keys() else {}


def posture_sequences(problem: ArmProblem, keys: list[int], random: np.random.Generator) -> Array:
    """Postures (candidates, keys, dof), the cheapest sequence first."""
    dof, count = len(problem.robot.joints), _CANDIDATES
    start, limits = problem.initial[:dof], problem.limits
    lower, upper = np.full(dof, -np.inf), np.full(dof, np.inf)
    if limits:
        margin = np.minimum(_END_MARGIN, (limits.upper - limits.lower) / 20)
        lower, upper = limits.lower + margin, limits.upper - margin
    near = np.maximum(lower, start - np.pi * 1.5), np.minimum(upper, start + np.pi * 1.5)

    steps = [0, *keys]
    every = [_Key(problem, steps, k) for k in range(1, len(steps))]
    # Begin where the task is most specific, since that key decides among the ways; go on outwards.
    pivot = max(every, key=lambda key: key.specificity).k
    chains = np.tile(start, (len(steps), count, 1))
    chains[pivot, 1:] = random.uniform(*near, (count - 1, dof))
    misses = every[pivot - 1].settle(chains, 0, lower, upper, 2 * _ITERATIONS)
    for k in *range(pivot - 1, 0, -1), *range(pivot + 1, len(steps)):
        neighbour = k + 1 if k < pivot else k - 1
        chains[k] = chains[neighbour]
        misses += every[k - 1].settle(chains, neighbour, lower, upper, _ITERATIONS)
    stiffness = [_stiffness(problem, length) for length in np.diff(steps).tolist()]
    scores = misses + stiffness @ (np.diff(chains, axis=0) ** 2).sum(axis=2)
    return chains[1:, np.argsort(scores, kind="stable")].transpose(1, 0, 2)


def _stiffness(problem: ArmProblem, steps: int) -> float:
    """What it costs to move a joint by one radian, from rest to rest, in so many steps."""
    time = steps * problem.dt
    effort = 1 / time if problem.kind == "joint_velocity" else 12 / time**3
    return cost_unit(problem) * min(effort / problem.dt, 1e-3 * _FIRMNESS)


class _Key:
    """The posture terms of one step, on a stand-in trajectory with a row per key and candidate."""

    def __init__(self, problem: ArmProblem, steps: list[int], k: int) -> None:
        self.problem, self.steps, self.k = problem, steps, k
        self.firmness = np.sqrt(_FIRMNESS * cost_unit(problem))
        costs = [(self._here(cost), cost.softened(self.firmness).root) for cost in problem.costs]
        self.costs = [(residual, root) for residual, root in costs if residual]
        bounds = [(self._here(bound), bound) for bound in problem.bounds if bound.lower.ndim == 1]
        self.bounds = [(residual, bound) for residual, bound in bounds if residual]
        alone = [
            root
            for r, root in self.costs
            if not r.past and min(r.component.recalled, default=np.inf) >= steps[k]
        ]
        own = [np.square(root).sum() / self.firmness**2 for root in alone]
        self.specificity = sum(own) + 0.5 * len(self.bounds)

    def _here(self, term: Cost | Bound) -> Comparison | None:
        residual, step = term.residual, self.steps[self.k]
        if not _is_posture(residual):
            return None
        i, past = step - residual.steps[0], residual.past
        if not 0 <= i < len(residual.steps) or (past and past.first[i] not in self.steps[: self.k]):
            return None
        if past:
            source = (past.source or residual.component).pinned(past.first[i], self._rows)
            past = Past(self._rows(past.first[i]), 1, source)
        target = np.repeat(residual.target[i : i + 1], _CANDIDATES, axis=0)
        component, rows = residual.component.pinned(step, self._rows), self._rows(step)
        return replace(residual, component=component, steps=rows, target=target, past=past)

    def _rows(self, step: int) -> Ints:
        """Those of the stand-in for the first key from a step on."""
        k = min(bisect.bisect_left(self.steps, step), len(self.steps) - 1)
        return k * _CANDIDATES + np.arange(_CANDIDATES)

    def settle(
        self, chains: Array, neighbour: int, lower: Array, upper: Array, iterations: int
    ) -> Array:
        """Move this key's postures to their terms' optimum near a neighbour. Returns the misses."""
        q, near, dof = chains[self.k], chains[neighbour], chains.shape[2]
        stiffness = _stiffness(self.problem, abs(self.steps[self.k] - self.steps[neighbour]))
        # Face the target first. Small steps would drag the hand past the base instead.
        bases, scores = np.clip(q[:, 0] + _TURNS[:, None], lower[0], upper[0]), []
        for q[:, 0] in bases:
            scores.append(self._misses(self._stand_in(chains)) + stiffness * (q - near)[:, 0] ** 2)
        q[:, 0] = bases[np.argmin(scores, axis=0), np.arange(len(q))]
        for _ in range(iterations):
            trajectory = self._stand_in(chains)
            values, jacobians = self._values(trajectory), self._jacobians(trajectory, dof)
            jacobians *= (values != 0)[..., None]  # a bound that holds does not pull
            slopes = (values[:, None] @ jacobians)[:, 0] + stiffness * (q - near)
            free = ~(((q <= lower) & (slopes > 0)) | ((q >= upper) & (slopes < 0)))
            jacobians *= free[:, None]
            damping = (2 * stiffness + 0.05 * (values**2).sum(axis=1))[:, None, None]
            hessians = jacobians.transpose(0, 2, 1) @ jacobians + damping * np.eye(dof)
            change = np.linalg.solve(hessians, (slopes * free)[..., None])[..., 0]
            change /= np.maximum(1, np.abs(change).max(axis=1, keepdims=True) / _LONGEST_STEP)
            np.clip(q - change, lower, upper, out=q)
        trajectory = self._stand_in(chains)
        return self._misses(trajectory) + self._collisions(trajectory)

    def _stand_in(self, chains: Array) -> Trajectory:
        dynamics, postures = self.problem.dynamics, chains.reshape(-1, chains.shape[2])
        z = np.zeros((len(postures), dynamics.states + dynamics.controls))
        z[:, : postures.shape[1]] = postures
        return Trajectory(z, dynamics.states)

    def _values(self, trajectory: Trajectory) -> Array:
        values = [residual.value(trajectory, slice(None)) @ root.T for residual, root in self.costs]
        for residual, bound in self.bounds:
            value = residual.value(trajectory, slice(None))
            values.append(self.firmness * (value - np.clip(value, bound.lower, bound.upper)))
        return np.hstack([np.zeros((_CANDIDATES, 0)), *values])

    def _jacobians(self, trajectory: Trajectory, dof: int) -> Array:
        firm = [(residual, self.firmness * np.eye(residual.size)) for residual, _ in self.bounds]
        rows = [
            root @ r.jacobian(trajectory, slice(None))[..., :dof] for r, root in self.costs + firm
        ]
        return np.hstack([np.zeros((_CANDIDATES, 0, dof)), *rows])

    def _misses(self, trajectory: Trajectory) -> Array:
        return (self._values(trajectory) ** 2).sum(axis=1)

    def _collisions(self, trajectory: Trajectory) -> Array | float:
        """With the arm itself, and with what no grip moves."""
        if (clearance := self.problem.clearance) is None:
            return 0.0
        rows = self.k * _CANDIDATES + np.arange(_CANDIDATES)
        depths = np.minimum(clearance.fixed_margins(trajectory, rows, self.steps[self.k]), 0)
        return ((self.firmness * depths) ** 2).sum(axis=1)
