"""Run a controller on its own model."""

import numpy as np

from slscli.controller.solution import Solution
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
