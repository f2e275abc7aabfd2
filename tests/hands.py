"""Grippers of each kind that no installed robot has, on a UR5."""

import itertools

import numpy as np
from helpers import ROBOTS
from scipy.spatial import ConvexHull

INERTIAL = (
    '<inertial><mass value="0.05"/>'
    '<inertia ixx="2e-5" iyy="2e-5" izz="2e-5" ixy="0" ixz="0" iyz="0"/></inertial>'
)


def box(size, centre):
    return (
        f'<collision><origin xyz="{centre}"/><geometry><box size="{size}"/></geometry></collision>'
    )


def part(name, parent, kind, origin, shapes, axis="1 0 0", ends=(0, 0), mimic=None):
    follows = f'<mimic joint="{mimic[0]}" multiplier="{mimic[1]}"/>' if mimic else ""
    return (
        f'<link name="{name}_link">{INERTIAL}{shapes}</link><joint name="{name}" type="{kind}">'
        f'<parent link="{parent}"/><child link="{name}_link"/><origin {origin}/>{follows}'
        f'<axis xyz="{axis}"/><limit lower="{ends[0]}" upper="{ends[1]}" effort="20" velocity="1"/>'
        "</joint>"
    )


def linkage():
    """Open at zero. Its pads stay parallel, and close along x, from 70 mm."""
    parts = []
    for name, side in ("a", 1), ("b", -1):
        crank = box("0.008 0.02 0.05", "0 0 0.025")
        pad, at = box("0.01 0.02 0.05", "0 0 0.025"), f'xyz="{0.04 * side} 0 0.04"'
        follows, axis = None if side > 0 else ("a", 1), f"0 {-side} 0"
        parts += [
            part(name, "palm_link", "revolute", at, crank, axis, (0, 0.8), follows),
            part(
                f"{name}2",
                f"{name}_link",
                "revolute",
                'xyz="0 0 0.05"',
                pad,
                axis,
                (-1, 0),
                ("a", -1),
            ),
        ]
    return "".join(parts)


def sliders():
    """Two joints of their own, one with a negative range. They close 30° from x, from 64 mm."""
    at = 'xyz="0 0 0.04" rpy="0 0 0.5235987756"'
    return "".join(
        part(name, "palm_link", "prismatic", at, box("0.01 0.02 0.06", f"{x} 0 0.03"), ends=ends)
        for name, x, ends in (("a", 0.005, (0, 0.032)), ("b", -0.005, (-0.032, 0)))
    )


def pincers():
    """Two hinged fingers, closed at zero, along y."""
    return "".join(
        part(
            name,
            "palm_link",
            "revolute",
            f'xyz="0 {0.025 * side} 0.04"',
            shapes,
            f"{-side} 0 0",
            (0, 0.4),
            follows,
        )
        for name, side, follows in (("a", 1, None), ("b", -1, ("a", 1)))
        for shapes in [
            box("0.02 0.008 0.1", "0 0 0.05")
            + box("0.02 0.025 0.015", f"0 {-0.0125 * side} 0.0925")
        ]
    )


def write_boxes(path, *boxes):
    """One mesh of several boxes, each given by two corners."""
    lines = []
    for index, (low, high) in enumerate(boxes):
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))), dtype=float)
        lines += ["v {} {} {}".format(*corner) for corner in corners]
        lines += ["f {} {} {}".format(*f) for f in ConvexHull(corners).simplices + 8 * index + 1]
    path.write_text("\n".join(lines) + "\n")


def hooks(folder):
    """L-shaped meshes whose racks pass each other, so that their hulls fill the 60 mm gap."""
    rack, finger = ([-0.01, -0.05, 0], [0.01, 0.01, 0.01]), ([-0.01, 0, 0], [0.01, 0.01, 0.07])
    write_boxes(folder / "hook.obj", rack, finger)
    mesh = '<collision><geometry><mesh filename="hook.obj"/></geometry></collision>'
    return "".join(
        part(
            name,
            "palm_link",
            "prismatic",
            f'xyz="0 0 0.04" rpy="0 0 {turn}"',
            mesh,
            "0 1 0",
            (0, 0.03),
            follows,
        )
        for name, turn, follows in (("a", 0, None), ("b", np.pi, ("a", 1)))
    )


def write_hand(kind, folder):
    fingers = {"linkage": linkage, "sliders": sliders, "pincers": pincers}.get(kind)
    palm = part("palm", "tool0", "fixed", 'xyz="0 0 0"', box("0.08 0.08 0.04", "0 0 0.02"))
    arm = (ROBOTS / "ur_description/urdf/ur5_robot.urdf").read_text()
    path = folder / f"{kind}.urdf"
    path.write_text(
        arm.replace("</robot>", f"{palm}{fingers() if fingers else hooks(folder)}</robot>")
    )
    return path
