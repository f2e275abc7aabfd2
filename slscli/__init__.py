"""From a YAML task to an optimal feedback controller with memory.

The names in `__all__` are the public API. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from slscli.errors import Error

if TYPE_CHECKING:
    from slscli.compiler.task import Task, load_task
    from slscli.controller.controller import Controller, load_controller, solve
    from slscli.controller.run import Run
    from slscli.model.custom import CustomComponent, CustomDynamics

__all__ = [
    "Controller",
    "CustomComponent",
    "CustomDynamics",
    "Error",
    "Run",
    "Task",
    "load_controller",
    "load_task",
    "solve",
]

# Imported at first use, so that `slscli --help` and `slscli check` do not wait for the solver.
_HOMES = {
    "compiler.task": ("Task", "load_task"),
    "controller.controller": ("Controller", "load_controller", "solve"),
    "controller.run": ("Run",),
    "model.custom": ("CustomComponent", "CustomDynamics"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"slscli.{module}"), name)
    raise AttributeError(f"module 'slscli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
