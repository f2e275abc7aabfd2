"""All that a task was read from, so that a controller file can stand in for those files."""

from dataclasses import dataclass, field
from typing import Any

from slscli.arrays import Array


@dataclass
class Sources:
    name: str
    task: Any  # as a tree of text
    profiles: list[Any] = field(default_factory=list)  # each extends the next
    urdf: str = ""
    folders: list[str] = field(default_factory=list)  # where a viewer may find its meshes
    hulls: dict[str, list[Array]] = field(default_factory=dict)
    stored: bool = False  # if so, nothing more is read from disk
