"""The shapes of a URDF's links, and where their mesh files are."""

import functools
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import coal
import numpy as np

from slscli.arrays import Array
from slscli.model.shapes import Shape
from slscli.model.urdf import Element, Urdf, named_by, numbers, origin_of

_PACKAGE = "package://"


@dataclass(frozen=True, eq=False)
class Geometry:
    """One <visual> or <collision> of a link: a simple shape, or a mesh file."""

    link: str
    origin: Array  # (4, 4) in the link
    shape: Shape | None
    mesh: str
    scale: Array
    colour: Array  # rgba; empty if the URDF gives none


def geometries(urdf: Urdf, tag: str) -> Iterator[Geometry]:
    colours = {m.get("name"): m.find("color") for m in urdf.root.findall("material")}
    for name, link in urdf.links.items():
        for element in link.findall(tag):
            if (solid := element.find("geometry/*")) is None:
                continue
            colour = element.find("material/color")
            if colour is None:
                colour = colours.get(named_by(element, "material", "name"))
            shape, mesh = _shape(solid), solid.get("filename", "")
            if shape or mesh:
                scale = numbers(solid, "scale", 1, 1, 1)
                yield Geometry(
                    name, origin_of(element), shape, mesh, scale, numbers(colour, "rgba")
                )


def _shape(solid: Element) -> Shape | None:
    width = 2 * numbers(solid, "radius", 0)[0]
    sizes = {
        "box": numbers(solid, "size", 0, 0, 0),
        "cylinder": np.array([width, width, numbers(solid, "length", 0)[0]]),
        "sphere": np.full(3, width),
    }
    size = sizes.get(solid.tag)
    return Shape(solid.tag, size) if size is not None and (size > 0).all() else None


def places(address: str, folders: Sequence[Path]) -> list[Path]:
    """Everywhere that a file named in a URDF or a profile may be, likeliest first."""
    if not address.startswith(_PACKAGE):
        path = Path(address.removeprefix("file://"))
        return [path] if path.is_absolute() else [folder / path for folder in folders]
    package, _, rest = address.removeprefix(_PACKAGE).partition("/")
    near = [above for folder in folders for above in (folder, *folder.parents[:3])]
    found = [folder / rest for folder in near if folder.name == package]
    return list(dict.fromkeys(found + [root / package / rest for root in near + _shares()]))


def _shares() -> list[Path]:
    """The folders of ROS packages, and of the robot descriptions that pip installs."""

    def listed(variable: str) -> list[Path]:
        return [Path(entry) for entry in os.environ.get(variable, "").split(os.pathsep) if entry]

    installed = [Path(entry, "cmeel.prefix") for entry in sys.path if entry]
    prefixes = listed("AMENT_PREFIX_PATH") + [path for path in installed if path.is_dir()]
    return listed("ROS_PACKAGE_PATH") + [prefix / "share" for prefix in prefixes]


def locate(address: str, folders: Sequence[Path]) -> Path | None:
    return next((path for path in places(address, folders) if os.path.isfile(path)), None)  # noqa: PTH113


def collision_hulls(
    urdf: Urdf, folders: Sequence[Path]
) -> tuple[dict[str, list[Array]], list[str]]:
    """The corners of each link's convex collision shapes, and the meshes that cannot be read."""
    hulls: dict[str, list[Array]] = {}
    missing = []
    for geometry in geometries(urdf, "collision"):
        if geometry.shape:
            corners: Array | None = geometry.shape.corners()
        else:
            path = locate(geometry.mesh, folders)
            corners = _mesh_corners(path, path.stat().st_mtime_ns) if path else None
        if corners is None:
            missing.append(geometry.mesh)
            continue
        placed = (corners * geometry.scale) @ geometry.origin[:3, :3].T + geometry.origin[:3, 3]
        if is_solid(placed):
            hulls.setdefault(geometry.link, []).append(placed)
    return hulls, missing


def is_solid(points: Array) -> bool:
    return len(points) > 3 and np.linalg.matrix_rank(points - points[0], tol=1e-6) == 3


def triangles(path: Path) -> Array | None:
    """A mesh file's triangles (N, 3, 3), or None if it cannot be read."""
    if (mesh := _load(path)) is None:
        return None
    faces = (mesh.tri_indices(i) for i in range(mesh.num_tris))
    return mesh.vertices()[[[face[0], face[1], face[2]] for face in faces]]


def _load(path: Path) -> Any:
    try:
        return coal.MeshLoader().load(str(path))
    except (ValueError, RuntimeError):
        return None


@functools.lru_cache(maxsize=256)
def _mesh_corners(path: Path, modified: int) -> Array | None:
    if (mesh := _load(path)) is None or not is_solid(mesh.vertices()):
        return None
    mesh.buildConvexHull(False, "Qt")
    return np.array(mesh.convex.points())
