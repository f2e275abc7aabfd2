"""Replanning round an obstacle: python -m benchmarks.retargets [COUNT [FIRST_SEED]] [--no-pause]"""

import numpy as np

from benchmarks.tasks import GRASP
from slscli.controller.careful import policy_for
from slscli.sim.loop import Change, Outcome, Pilot, drive
from slscli.sim.model_plant import ModelPlant
from slscli.sim.record import Record
from slscli.sim.scenario import Scenario


def moved_place(seed):
    """To anywhere 0.35 to 0.7 m from the base and up to 70° to either side, the post's own place
    too, at any step from the grasp to 1.4 s before the object is put down.
    """
    random = np.random.default_rng([seed, 2])
    radius, bearing = random.uniform(0.35, 0.7), np.radians(random.uniform(-70, 70))
    place = radius * np.array([np.cos(bearing), np.sin(bearing)])
    return Change(int(random.integers(GRASP + 1, 246)), "place.pos.xy", place)


def run(solution, change, pauses):
    """Until the change the run is the plan, so those ticks are spared their iteration."""
    pilot = Pilot(policy_for(solution, True, pauses))
    plant = ModelPlant(solution.problem, Scenario(), np.random.default_rng(0))

    def before_step(_):
        if pilot.policy.t < change.step:
            pilot.policy.skip_replan()
        elif pilot.policy.t == change.step:
            pilot.retarget(change.name, change.value)

    drive(pilot, plant, before_step, outcome := Outcome())
    return Record(solution, "", plant.history, pilot.changes, fault=outcome.fault), outcome
