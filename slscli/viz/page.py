"""One self-contained page: Meshcat's viewer script, recorded commands, and a player.

Meshcat's own server is never started. It listens on every interface and outlives its parent.
"""

import base64
import io
import json
import re
import struct
import zlib
from collections.abc import Iterator
from importlib import resources
from typing import Any

import numpy as np
import umsgpack
from scipy.spatial.transform import Rotation

from slscli.arrays import Array
from slscli.errors import printable
from slscli.model.scene import TABLE
from slscli.model.shapes import Shape
from slscli.viz.actors import Actors, drawn_robot
from slscli.viz.comparison import MEMORY, MET, MISSED, Shown
from slscli.viz.marks import Marks, memories
from slscli.viz.solids import Solid, link_solids, object_solid, shape_solid

_MOST_FRAMES = 2000
Command = dict[str, Any]


def build_page(runs: list[Shown]) -> bytes:
    record = runs[0].record
    title = printable(record.solution.task.name)
    if record.problem.kind in ("linear", "custom"):  # a state with no place in space has its plots
        from slscli.viz.plots import draw_plots

        picture = io.BytesIO()
        draw_plots(runs, picture, "png")
        return _fill(
            "plots.html", data=_json({"title": title}), picture=_base64(picture.getvalue())
        )

    casts = [Actors.of(run.record) for run in runs]
    corners = _corners(runs[0], casts)
    scale = max(float(np.linalg.norm(np.ptp(corners, axis=0))), 1e-6)
    duration = max(float(run.record.times[-1]) for run in runs) or record.problem.arm.dt
    commands = [*_objects(runs[0], scale), _animation(runs, casts, duration)]
    packed = b"".join(struct.pack("<I", len(p)) + p for p in map(umsgpack.packb, commands))
    dt = record.problem.arm.dt
    data = {
        "title": title,
        "duration": duration,
        "scale": scale,
        "corners": corners.tolist(),
        "floor": not any(thing.name == TABLE for thing in record.problem.scene.objects),
        "colours": {"met": MET, "missed": MISSED, "memory": MEMORY},
        "runs": [
            _run_entry(i, run, cast) for i, (run, cast) in enumerate(zip(runs, casts, strict=True))
        ],
        "marks": Marks(record, casts[0].tip, scale).all(),
        "memories": memories(record),
        "moments": [
            {"name": printable(name), "time": first * dt}
            for name, (first, last) in record.problem.viapoints.items()
            if first == last
        ],
    }
    viewer = resources.files("meshcat") / "viewer/dist/main.min.js"
    return _fill(
        "page.html",
        viewer=viewer.read_text(encoding="utf-8").replace("</script", "<\\/script"),
        player=_resource("player.js"),
        data=_json(data),
        commands=_base64(zlib.compress(packed, 2)),
    )


def node_name(name: str) -> str:
    """A name as the viewer's tree can hold it: no markup, no slash, no property of every object."""
    safe = re.sub(r"[^A-Za-z0-9_-]", lambda match: f"%{ord(match[0]):x};", name)
    reserved = re.fullmatch(r"__\w+__|constructor|(to|has|is|value|property)[A-Z]\w+|", safe)
    return safe + "%" * bool(reserved)


def _objects(run: Shown, scale: float) -> Iterator[Command]:
    """The first run's shapes. The player copies them for the ghosts."""
    solids: dict[str, list[Solid]] = {}
    if robot := drawn_robot(run.record):
        solids = {f"robot/{node_name(name)}": parts for name, parts in link_solids(robot).items()}
    else:
        ball = Shape("sphere", np.full(3, 0.035 * scale))
        solids["tip"] = [shape_solid(ball, int(run.colour[1:], 16))]
    for index, thing in enumerate(t for t in run.record.problem.scene.objects if t.name != TABLE):
        solids[f"scene/{node_name(thing.name)}"] = [object_solid(thing, index)]
    solids |= {
        f"scene/{TABLE}": [object_solid(t, 0)]
        for t in run.record.problem.scene.objects
        if t.name == TABLE
    }
    for parent, parts in solids.items():
        for index, (solid, place) in enumerate(parts):
            path = f"/run0/{parent}/{index}"
            yield {"type": "set_object", "path": path, "object": solid}
            yield {"type": "set_transform", "path": path, "matrix": place.T.ravel().tolist()}


def _nodes(cast: Actors) -> dict[str, Array]:
    links = {f"robot/{node_name(name)}": poses for name, poses in cast.links.items()}
    return (
        links
        | {f"scene/{node_name(name)}": p for name, p in cast.objects.items()}
        | {"tip": cast.tip}
    )


def _animation(runs: list[Shown], casts: list[Actors], duration: float) -> Command:
    clips = []
    for index, (run, cast) in enumerate(zip(runs, casts, strict=True)):
        steps = _frames(run)
        times = run.record.times[steps].tolist()
        if times[-1] < duration:  # a run that ended early stays where it ended
            steps, times = np.append(steps, steps[-1]), [*times, duration]
        for node, poses in _nodes(cast).items():
            tracks = [
                {
                    "name": name,
                    "type": kind,
                    "keys": [
                        {"time": t, "value": v} for t, v in zip(times, values.tolist(), strict=True)
                    ],
                }
                for name, kind, values in (
                    (".position", "vector3", poses[steps, :3, 3]),
                    (
                        ".quaternion",
                        "quaternion",
                        Rotation.from_matrix(poses[steps, :3, :3]).as_quat(),
                    ),
                )
            ]
            clips.append(
                {"path": f"/run{index}/{node}", "clip": {"fps": 1, "name": "run", "tracks": tracks}}
            )
    return {
        "type": "set_animation",
        "path": "",
        "animations": clips,
        "options": {"play": False, "repetitions": 10**9},
    }


def _frames(run: Shown) -> Any:
    count = len(run.record.times)
    moments = [step for window in run.record.problem.viapoints.values() for step in window]
    steps = np.union1d(np.arange(0, count, -(-count // _MOST_FRAMES)), [*moments, count - 1])
    return steps[steps < count]


def _run_entry(index: int, run: Shown, cast: Actors) -> dict[str, Any]:
    record = run.record
    moving = [node for node, poses in _nodes(cast).items() if np.ptp(poses, axis=0).max() > 1e-9]
    return {
        "label": run.label,
        "colour": run.colour,
        "verdict": printable(f"stopped: {record.fault}")
        if record.fault
        else ""
        if record.met
        else "missed",
        "path": cast.tip[_frames(run), :3, 3].tolist(),
        "ghosts": moving if index else [],
    }


def _corners(run: Shown, casts: list[Actors]) -> Array:
    """Points that the camera must see."""
    points = [cast.tip[_frames(run)[_frames(run) < len(cast.tip)], :3, 3] for cast in casts]
    margin = 0.06 * np.vstack([np.eye(3), -np.eye(3)])
    for poses in casts[0].links.values():
        points.append((poses[:: max(len(poses) // 12, 1), None, :3, 3] + margin).reshape(-1, 3))
    for thing in run.record.problem.scene.objects:
        if thing.name != TABLE and thing.shape.size.max() < 2:
            for pose in casts[0].objects[thing.name][:: max(len(casts[0].tip) // 8, 1)]:
                points.append(thing.shape.corners() @ pose[:3, :3].T + pose[:3, 3])
    return np.unique(np.vstack(points).round(4), axis=0)


def _json(data: Any) -> str:
    return json.dumps(data).replace("<", "\\u003c")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _resource(name: str) -> str:
    return (resources.files("slscli.viz") / name).read_text(encoding="utf-8")


def _fill(template: str, **parts: str) -> bytes:
    return re.sub(r"\{\{(\w+)\}\}", lambda match: parts[match[1]], _resource(template)).encode()
