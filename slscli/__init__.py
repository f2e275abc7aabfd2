"""From a YAML task to an optimal feedback controller with memory.

The names in `__all__` are the public API. Everything else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from slscli.errors import Error

if TYPE_CHECKING:
    from slscli.api import Controller, Run, Task, load_controller, load_task, solve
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
    "api": ("Controller", "Run", "Task", "load_controller", "load_task", "solve"),
    "model.custom": ("CustomComponent", "CustomDynamics"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"slscli.{module}"), name)
    raise AttributeError(f"module 'slscli' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
