"""How much of a Gauss-Newton step to take."""

from collections.abc import Sequence

import numpy as np

from slscli.solver.law import Law
from slscli.solver.multipliers import Multiplier
from slscli.solver.objective import Point

_SHRINK, _SUFFICIENT = 0.4, 0.1


def line_search(
    law: Law, promise: float, multipliers: Sequence[Multiplier], strictness: float, trials: int
) -> tuple[float, Point] | None:
    """The longest share of `law.k` whose closed-loop rollout lowers the merit enough.

    Tight terms make narrow, curved valleys, whose walls would stop all but the shortest steps. So
    each row counts as quadratic only up to a knee, `strictness` times what the step expects to
    leave of it, and as linear beyond. The step minimises that merit's model too, so it descends.
    """
    model, point = law.model, law.model.point
    quadratic = model.quadratic_rows()
    knees = np.full(len(quadratic), np.inf)
    if not point.problem.is_quadratic:
        left = law.sweep.predict(model.values(), law.sweep.respond(law.k, point.start))
        knees = np.where(quadratic, strictness * np.abs(left[: len(knees)]), knees)

    def relief(at: Point) -> float:
        beyond = np.maximum(np.abs(model.cost_values(at)) - knees, 0.0)
        return float(beyond @ beyond)

    eased = relief(point)
    here, gain = point.merit(multipliers) - eased, promise - eased
    length = 1.0
    for _ in range(trials):
        trajectory = law.with_feedforward(length * law.k).rollout(point.start)
        trial = Point(point.problem, trajectory, point.start)
        enough = here - _SUFFICIENT * length * gain + relief(trial)
        # The bounds are the dearer part, and can only add to the merit.
        if trial.cost <= enough < np.inf and trial.merit(multipliers) <= enough:
            return length, trial
        length *= _SHRINK
    return None
