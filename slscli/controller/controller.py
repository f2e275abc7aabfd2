"""The public face of a solution: `solve`, `load_controller` and `Controller`."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from slscli.arrays import Array
from slscli.compiler.task import Task
from slscli.controller.archive import read_archive, write_archive
from slscli.controller.controller_file import pack, unpack
from slscli.controller.matrices import save_matrices
from slscli.controller.planning import plan
from slscli.controller.review import Review, review
from slscli.controller.run import Policy, Run
from slscli.controller.solution import Solution
from slscli.errors import FileError, InputError
from slscli.files import PathLike
from slscli.model.custom import CustomComponent, CustomDynamics
from slscli.solver.isls import Stop


class Controller:
    """A plan and its feedback law with memory. `solve` and `load_controller` make it."""

    def __init__(self, solution: Solution, verdict: Review | None = None) -> None:
        self._solution, self._verdict = solution, verdict

    def __repr__(self) -> str:
        return f"<Controller for {self._solution.task.name!r}: {len(self.u)} steps, met={self.met}>"

    @property
    def dt(self) -> float:
        return self._solution.problem.dt

    @cached_property
    def x(self) -> Array:
        """The planned states, (T+1, n). Read-only."""
        return _frozen(self._solution.plan.x.copy())

    @cached_property
    def u(self) -> Array:
        """The planned controls, (T, m). Read-only."""
        return _frozen(self._solution.problem.controls(self._solution.plan))

    @property
    def cost(self) -> float:
        return self._solution.problem.cost(self._solution.plan)

    @property
    def iterations(self) -> int:
        return self._solution.iterations

    @property
    def converged(self) -> bool:
        return self._solution.stop is Stop.CONVERGED

    @property
    def met(self) -> bool:
        """Whether the solve converged, and the plan keeps every tolerance and limit."""
        return self._solution.met

    def report(self) -> dict[str, Any]:
        """The plan's `terms` and `limits`, and more, as `slscli solve --json` prints them."""
        self._verdict = self._verdict or review(self._solution)
        return {
            "met": self.met,
            "converged": self.converged,
            "stop": self._solution.stop.value,
            "iterations": self.iterations,
            "cost": self.cost,
            **self._verdict.report.as_json(self._verdict.spreads),
            "notes": list(self._verdict.notes),
        }

    def start(self, replan: bool = False) -> Run:
        """A new run. With `replan`, each step also improves what is left of the plan."""
        return Run(Policy(self._solution, replan))

    def save(self, path: PathLike) -> None:
        """Write the controller file, whole or not at all."""
        write_archive(path, "controller", pack(self._solution))

    def save_matrices(self, folder: PathLike) -> None:
        """Write the paper's Q, R, K, k, Φx and Φu into a folder, one file each."""
        save_matrices(self._solution.law, folder)


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def solve(task: Task) -> Controller:
    """The optimal controller for a task. One that misses its task has `met` false."""
    if not isinstance(task, Task):
        raise InputError(f"solve takes what load_task returns, not {type(task).__name__}")
    return Controller(*plan(task))


def load_controller(
    path: PathLike,
    *,
    dynamics: CustomDynamics | None = None,
    components: Mapping[str, CustomComponent] | None = None,
) -> Controller:
    """Read a controller file. `dynamics` and `components` are as for `load_task`."""
    kind, arrays = read_archive(path)
    if kind != "controller":
        raise FileError(f"{path} is a {kind} file, not a controller. `slscli visualize` opens it")
    return Controller(unpack(arrays, path, dynamics, components))
