"""Run a controller on its own model, once or many times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from slscli.controller.solution import Solution
from slscli.problem.terms import CONTROL
from slscli.sim.baselines import make_policy
from slscli.sim.loop import Outcome, Pilot, drive
from slscli.sim.model_plant import ModelPlant
from slscli.sim.record import Record
from slscli.sim.scenario import Scenario


def simulate(
    solution: Solution,
    scenario: Scenario,
    seed: int = 0,
    policy: str = "memory",
    replan: bool = False,
) -> Record:
    pilot = Pilot(make_policy(policy, solution, replan))
    plant = ModelPlant(solution.problem, scenario, np.random.default_rng(seed))

    def apply_changes(_: Outcome) -> None:
        for change in scenario.changes:
            if change.step == pilot.policy.t:
                pilot.retarget(change.name, change.value)

    with np.errstate(all="ignore"):
        drive(pilot, plant, apply_changes, outcome := Outcome())
    label = "replanning" if replan else policy.replace("no-", "no ")
    return Record(solution, label, plant.history, pilot.changes, outcome.ticks, outcome.fault)


@dataclass
class _Moments:
    """Welford's running mean and sum of squared deviations."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    def add(self, value: Any) -> None:
        self.count += 1
        deviation = value - self.mean
        self.mean = self.mean + deviation / self.count
        self.squares = self.squares + deviation * (value - self.mean)

    @property
    def deviation(self) -> Any:
        return np.sqrt(self.squares / max(self.count - 1, 1))


def statistics(
    records: Iterable[Record], progress: Callable[[int], None] | None = None
) -> dict[str, Any]:
    """The worst run's report for each term and limit, with rates, mean misses and spreads.

    A spread is the standard deviation of the signed error, at the step where that is largest.
    """
    successes, costs = _Moments(), _Moments()
    worst: dict[tuple[str, int], dict[str, Any]] = {}
    rates: dict[tuple[str, int], _Moments] = {}
    errors: dict[str, tuple[_Moments, _Moments]] = {}
    for record in records:
        successes.add(float(record.met))
        if progress:
            progress(successes.count)
        if not record.complete:
            continue
        costs.add(record.problem.cost(record.trajectory))
        for group, entries in record.report.as_json().items():
            for key, entry in zip(((group, i) for i in range(len(entries))), entries, strict=True):
                rates.setdefault(key, _Moments()).add(float(entry["met"]))
                worst[key] = _worse(worst.get(key, entry), entry)
        for cost in record.problem.costs:
            error = cost.residual.value(record.trajectory, slice(None))[:, cost.root.any(axis=0)]
            signed, absolute = errors.setdefault(cost.name, (_Moments(), _Moments()))
            signed.add(error)
            absolute.add(np.abs(error).max(axis=0))
    errors.pop(CONTROL, None)
    summary: dict[str, Any] = {"terms": [], "limits": []}
    for key, entry in worst.items():
        summary[key[0]].append(entry | {"success_rate": rates[key].mean})
    for term in summary["terms"]:
        signed, absolute = errors[term["name"]]
        for axis, spread, mean in zip(
            term["axes"], signed.deviation.max(axis=0), absolute.mean, strict=True
        ):
            axis |= {"spread": float(spread), "mean_miss": float(mean)}
            term |= axis if axis["axis"] == term["axis"] else {}
    totals = {"runs": successes.count, "success_rate": successes.mean, "met": successes.mean == 1}
    return totals | {"cost": float(costs.mean), "cost_spread": float(costs.deviation)} | summary


def _worse(a: dict[str, Any], b: dict[str, Any]) -> dict[str, Any]:
    if "margin" in a:
        return min(a, b, key=lambda limit: (limit["met"], limit["margin"]))
    axes = [
        max(pair, key=lambda axis: axis["miss"]) for pair in zip(a["axes"], b["axes"], strict=True)
    ]
    top: dict[str, Any] = max(
        axes, key=lambda axis: axis["miss"] / (axis["tolerance"] or 1), default={}
    )
    return a | top | {"met": a["met"] and b["met"], "axes": axes}
