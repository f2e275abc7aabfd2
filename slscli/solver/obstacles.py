"""What stands in the way of a single moment of a task, whatever the motion before and after it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from slscli.arrays import Array
from slscli.problem.joint_limits import JOINT_LIMITS
from slscli.problem.problem import ArmProblem
from slscli.problem.terms import CONTROL, Bound
from slscli.solver.keys import CANDIDATES, Key, is_alone, is_posture
from slscli.solver.postures import NEARLY, random_postures, settle_clear

_MOST_MOMENTS = 40
_ROUNDS = 6  # of candidates, before a fault is believed


@dataclass(frozen=True)
class OutOfReach:
    step: int
    term: str
    beyond: float
    unit: str


@dataclass(frozen=True)
class Conflict:
    step: int
    terms: tuple[str, ...]


@dataclass(frozen=True)
class Collision:
    step: int
    terms: tuple[str, ...]
    pair: str
    distance: float


Fault = OutOfReach | Conflict | Collision


def posture_faults(problem: ArmProblem) -> Iterator[Fault]:
    """Only promises count here, and of those only the ones that recall no earlier posture."""
    promises = [replace(c.promise, name=c.name) for c in problem.costs if c.promise]
    promises += [b for b in problem.bounds if b.name not in JOINT_LIMITS and b.lower.ndim == 1]
    spans = (b.residual.steps[[0, -1]].tolist() for b in promises if is_posture(b.residual))
    ends = sorted({step for span in spans for step in span} - {0})
    reported: set[str] = set()
    for step in ends[:: 1 + len(ends) // _MOST_MOMENTS]:
        here = [
            bound
            for bound in promises
            if is_posture(r := bound.residual) and step in r.steps and is_alone(r, step)
        ]
        names = {bound.name for bound in here}
        if here and not names & reported and (fault := _fault(problem, step, here)):
            reported |= names
            yield fault


def _fault(problem: ArmProblem, step: int, terms: list[Bound]) -> Fault | None:
    nearest: Collision | None = None
    for key, chains, excess in _tries(problem, step, terms, shy=True):
        if not len(fits := np.flatnonzero(excess <= NEARLY / 10)):
            continue
        at = key.stand_in(chains)
        depths, poses = key.depths(at), at.poses(problem.robot.tree, key.rows)[key.rows]
        for i in fits[np.argsort(depths[fits].sum(axis=1))][:8]:
            near = np.flatnonzero(depths[i]).tolist()
            if not (key.probe and near):
                return None
            spare, p = min((key.probe.spare(poses[i], p), p) for p in near)
            if spare >= -NEARLY / 3:
                return None
            contacts, distance = key.probe.clearance.contacts, key.probe.distance(poses[i], p)
            if nearest is None or distance > nearest.distance:
                names = tuple(dict.fromkeys(term.name for term in terms))
                nearest = Collision(step, names, contacts.label(contacts.pairs[p]), distance)
    if nearest:
        return nearest
    for count in range(1, len(terms) + 1):
        for some in itertools.combinations(terms, count) if count < 3 else [tuple(terms)]:
            if (beyond := _least_excess(problem, step, list(some))) > NEARLY / 10:
                if count == 1:
                    return OutOfReach(step, some[0].name, beyond, some[0].units[0])
                return Conflict(step, tuple(dict.fromkeys(term.name for term in some)))
    return None


def _least_excess(problem: ArmProblem, step: int, terms: list[Bound]) -> float:
    least = np.inf
    for *_, excess in _tries(problem, step, terms, shy=False):
        if (least := min(least, float(excess.min()))) <= NEARLY / 10:
            break
    return least


def _tries(
    problem: ArmProblem, step: int, terms: list[Bound], shy: bool
) -> Iterator[tuple[Key, Array, Array]]:
    """Rounds of candidates, each with how far it is beyond the terms. The best of each goes on."""
    random = np.random.default_rng(0)
    scene = [bound for bound in problem.bounds if shy and bound.residual is problem.clearance]
    effort = tuple(cost for cost in problem.costs if cost.name == CONTROL)
    key = Key(replace(problem, costs=effort, bounds=(*terms, *scene)), [0, step], 1, 0.0)
    chains = np.tile(problem.initial[: problem.dynamics.size], (2, CANDIDATES, 1))
    for _ in range(_ROUNDS):
        chains[1, 8:] = random_postures(problem, random, CANDIDATES - 8)
        pull = 1e-7 * key.firmness**2
        for _ in settle_clear(key, chains, chains[1], pull):
            pass
        for _ in range(6):
            key.step(chains, chains[1], pull)
        excess = key.excess(at := key.stand_in(chains), terms)
        yield key, chains, excess
        chains[1] = chains[1, np.argsort(excess + key.depths(at).sum(axis=1) / 10)]
