"""A solution as named arrays, and back. docs/controller-file.md describes each."""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from slscli.compiler.sources import Sources
from slscli.compiler.task import compile_task
from slscli.controller.archive import Arrays, interpreting
from slscli.controller.solution import Solution
from slscli.files import PathLike
from slscli.model.custom import CustomComponent, CustomDynamics
from slscli.model.trajectory import Trajectory
from slscli.problem.problem import Problem
from slscli.problem.recollections import component_name
from slscli.solver.isls import Search, Stop
from slscli.solver.multipliers import Multiplier
from slscli.spec.document import Document, Findings


def pack(solution: Solution) -> Arrays:
    problem, law, sources = solution.problem, solution.law, solution.task._sources
    hulls = [(link, hull) for link, group in sources.hulls.items() for hull in group]
    described = {key: getattr(sources, key) for key in ("name", "task", "profiles", "folders")}
    arrays = {
        "dt": problem.dt,
        "x": solution.plan.x,
        "u": problem.controls(solution.plan),
        "K": law.sweep.state_gains(),
        "M": law.sweep.memory_gains(),
        "memory": law.memory,
        **_layout(problem),
        "met": solution.met,
        "converged": solution.stop is Stop.CONVERGED,
        "stop": solution.stop.name.lower(),
        "iterations": solution.iterations,
        "cost": problem.cost(solution.plan),
        "task": np.bytes_(json.dumps(described).encode()),
        "urdf": np.bytes_(sources.urdf.encode()),
        "hull_links": np.array([link for link, _ in hulls], dtype=str),
        "hull_sizes": np.array([len(hull) for _, hull in hulls], dtype=np.int64),
        "hull_corners": np.vstack([np.zeros((0, 3)), *(hull for _, hull in hulls)]),
        **_warm_start(solution),
    }
    return arrays | ({"ddq": solution.plan.u} if problem.torque else {})


def _layout(problem: Problem) -> Arrays:
    writes, none = problem.memory.writes, np.zeros(0, dtype=np.int64)
    width = max((group.component.size for group in writes), default=0)
    directions = [np.pad(w.directions, [(0, 0), (0, width - w.component.size)]) for w in writes]
    labels = [component_name(problem, group.component) for group in writes]
    return {
        "keep": problem.memory.keep,
        "write_step": np.concatenate([none, *(group.steps for group in writes)]),
        "write_slot": np.concatenate([none, *(group.slots for group in writes)]),
        "write_component": np.array(labels, dtype=str).repeat([len(w.steps) for w in writes]),
        "write_direction": np.vstack([np.zeros((0, width)), *directions]),
    }


def _warm_start(solution: Solution) -> Arrays:
    """What lets replanning go on where the solve stopped."""
    problem, multipliers = solution.problem, solution.multipliers
    arrays: Arrays = {
        "solver/damping": solution.damping,
        "solver/bounds": np.reshape([(m.penalty, m.awake, m.error) for m in multipliers], (-1, 3)),
    }
    for i, (bound, multiplier) in enumerate(zip(problem.bounds, multipliers, strict=True)):
        if multiplier.shift.any():
            arrays[f"solver/shift{i}"] = multiplier.shift
        if bound.reserve is not None:
            arrays[f"solver/reserve{i}"] = bound.reserve
    if problem.clearance:
        arrays["solver/allowance"] = problem.clearance.allowance
    return arrays


def unpack(
    arrays: Arrays,
    path: PathLike,
    dynamics: CustomDynamics | None = None,
    components: Mapping[str, CustomComponent] | None = None,
) -> Solution:
    with interpreting(path):
        sources = Sources(**json.loads(arrays["task"].item()), stored=True)
        sources.urdf = arrays["urdf"].item().decode()
        corners = np.split(arrays["hull_corners"], arrays["hull_sizes"].cumsum())
        for link, hull in zip(arrays["hull_links"], corners, strict=False):
            sources.hulls.setdefault(str(link), []).append(hull)
        document = Document(str(path), sources.task, Findings())
        task = compile_task(document, sources, dynamics, components)
        problem = task._problem
        n, m, steps = problem.dynamics.states, problem.dynamics.controls, problem.steps
        inputs = arrays["ddq" if problem.torque else "u"]
        plan = Trajectory.of(arrays["x"].reshape(steps + 1, n), inputs.reshape(steps, m))
        for name, array in _layout(problem).items():
            if not (np.allclose if array.dtype.kind == "f" else np.array_equal)(
                array, arrays[name]
            ):
                raise ValueError(f"its {name} is not that of its task")
        search = _resume(problem, plan, arrays)
        if (law := search.linearise()) is None:
            raise ValueError("its plan is not finite")
        law.sweep.state_gains()[:], law.sweep.memory_gains()[:] = arrays["K"], arrays["M"]
        if not np.isfinite(law.sweep.gains).all():
            raise ValueError("its gains are not finite")
        outcome = Stop[str(arrays["stop"]).upper()], int(arrays["iterations"]), bool(arrays["met"])
        return Solution(task, law, search.multipliers, search.damping, *outcome)


def _resume(problem: Problem, plan: Trajectory, arrays: Arrays) -> Search:
    if "solver/allowance" in arrays:
        problem = problem.with_clearance(plan, arrays["solver/allowance"])
    bounds = [
        replace(b, reserve=arrays.get(f"solver/reserve{i}")) for i, b in enumerate(problem.bounds)
    ]
    search = Search.begin(replace(problem, bounds=tuple(bounds)), plan)
    states = zip(search.multipliers, arrays["solver/bounds"].tolist(), strict=True)
    search.multipliers = [
        Multiplier(fresh.shift + arrays.get(f"solver/shift{i}", 0.0), penalty, bool(awake), error)
        for i, (fresh, (penalty, awake, error)) in enumerate(states)
    ]
    search.damping = float(arrays["solver/damping"])
    return search
