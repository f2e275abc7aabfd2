"""How deep two bodies are within a given range of each other, with the gradient.

The first body of a pair is a tree of spheres; the second is one too, or a simple shape. Each
sphere's depth within range enters a 16-norm. That is close to the greatest depth and never below
it, and it stays smooth where the nearest sphere changes.
"""

import math
from typing import NamedTuple

from slscli.arrays import Array, Ints
from slscli.jit import helper, kernel
from slscli.model import vectors as v3
from slscli.model.kinematics import Tree, joint_twist

SPHERES, BOX, CYLINDER, SPHERE = -1, 0, 1, 2


class Bodies(NamedTuple):
    joint: Ints  # (B,) what each body is fixed to; 0 is the world
    placement: Array  # (B, 4, 4) in that joint
    kind: Ints  # (B,) its form as the second of a pair
    half_size: Array  # (B, 3) of a simple shape
    root: Ints  # (B,) its first row in `nodes`
    nodes: Array  # the sphere trees, one after another


@kernel
def depths(
    bodies: Bodies, pairs: Ints, poses: Array, steps: Ints, ranges: Array, work: Array, out: Array
) -> None:
    """The depth of each of `pairs` (P, 2) within `ranges` (N, P) at `steps`. NaN skips a pair.

    `work` (B, 4, 4) is scratch space.
    """
    for i in range(len(steps)):
        for b in range(len(bodies.joint)):
            v3.compose(poses[steps[i], bodies.joint[b]], bodies.placement[b], work[b])
        for p in range(len(pairs)):
            out[i, p] = 0.0
            if not math.isnan(ranges[i, p]):
                total = _contact(bodies, pairs[p, 0], pairs[p, 1], work, ranges[i, p])[0]
                if total > 0.0:
                    out[i, p] = total ** (1 / 16)


@kernel
def depth_gradients(
    tree: Tree,
    bodies: Bodies,
    pairs: Ints,
    poses: Array,
    steps: Ints,
    ranges: Array,
    work: Array,
    out: Array,
    normals: Array,
) -> None:
    """Add ∂depth/∂q to `out` (N, ≥ dof), and ∂depth/∂(the second body's position) to `normals`.

    Here each step has one pair and one range.
    """
    for i in range(len(steps)):
        for b in pairs[i]:
            v3.compose(poses[steps[i], bodies.joint[b]], bodies.placement[b], work[b])
        total, force, moment = _contact(bodies, pairs[i, 0], pairs[i, 1], work, ranges[i])
        if not total > 0.0:
            continue
        pose = work[pairs[i, 1]]
        force, moment = v3.rotate(pose, force), v3.rotate(pose, moment)
        for k in range(3):
            normals[i, k] += force[k] * total ** (-15 / 16)
        for side in range(2):
            scale = (2 * side - 1) * total ** (-15 / 16)
            j = bodies.joint[pairs[i, side]]
            while j:
                if tree.driver[j] >= 0:
                    linear, angular = joint_twist(tree, j, poses[steps[i], j], v3.origin(pose))
                    power = v3.dot(linear, force) + v3.dot(angular, moment)
                    out[i, tree.driver[j]] += scale * power
                j = tree.parent[j]


@helper
def _contact(
    bodies: Bodies, a: int, b: int, poses: Array, reach: float
) -> tuple[float, v3.Vector, v3.Vector]:
    """Σ depth¹⁶, and the force and moment of Σ depth¹⁵ · normal on a, in the frame of b."""
    nodes, kind = bodies.nodes, bodies.kind[b]
    total, force, moment = 0.0, v3.ZERO, v3.ZERO
    i = bodies.root[a]
    end = i + int(nodes[i, 4])
    while i < end:
        centre = v3.transform_back(poses[b], v3.transform(poses[a], v3.row(nodes, i)))
        radius, leaf = nodes[i, 3] + reach, nodes[i, 4] == 1
        if kind == SPHERES:
            share, push = _against_spheres(nodes, bodies.root[b], centre, radius, leaf)
        else:
            distance, normal = signed_distance(kind, v3.row(bodies.half_size, b), centre)
            share, push = _weigh(radius - distance, normal)
        if leaf and share > 0.0:
            total += share
            force, moment = v3.plus(force, 1.0, push), v3.plus(moment, 1.0, v3.cross(centre, push))
        i += 1 if share > 0.0 else int(nodes[i, 4])
    return total, force, moment


@helper
def _weigh(depth: float, normal: v3.Vector) -> tuple[float, v3.Vector]:
    if depth <= 0.0:
        return 0.0, v3.ZERO
    weight = depth**15
    return weight * depth, v3.plus(v3.ZERO, weight, normal)


@helper
def _against_spheres(
    nodes: Array, root: int, centre: v3.Vector, radius: float, leaf: bool
) -> tuple[float, v3.Vector]:
    """One sphere against a tree. For an inner sphere it is enough to know that it may touch."""
    total, push = 0.0, v3.ZERO
    i, end = root, root + int(nodes[root, 4])
    while i < end:
        apart = v3.plus(centre, -1.0, v3.row(nodes, i))
        squared, reach = v3.dot(apart, apart), radius + nodes[i, 3]
        if reach <= 0.0 or squared >= reach * reach:
            i += int(nodes[i, 4])
            continue
        if not leaf and (nodes[i, 4] == 1 or nodes[i, 3] < 0.5 * radius):
            return 1.0, push
        if nodes[i, 4] == 1:
            distance = math.sqrt(squared) + 1e-30
            share, part = _weigh(reach - distance, v3.plus(v3.ZERO, 1.0 / distance, apart))
            total, push = total + share, v3.plus(push, 1.0, part)
        i += 1
    return total, push


@helper
def signed_distance(kind: int, half: v3.Vector, point: v3.Vector) -> tuple[float, v3.Vector]:
    """From a simple shape to a point in its frame, negative inside, with the way out."""
    x, y, z = point
    if kind == SPHERE:
        length = math.sqrt(v3.dot(point, point)) + 1e-30
        return length - half[0], v3.plus(v3.ZERO, 1.0 / length, point)
    along = (0.0, 0.0, math.copysign(1.0, z))
    if kind == CYLINDER:
        length = math.sqrt(x * x + y * y) + 1e-30
        gaps = (length - half[0], -math.inf, abs(z) - half[2])
        normals = ((x / length, y / length, 0.0), v3.ZERO, along)
    else:
        gaps = (abs(x) - half[0], abs(y) - half[1], abs(z) - half[2])
        normals = ((math.copysign(1.0, x), 0.0, 0.0), (0.0, math.copysign(1.0, y), 0.0), along)
    outward = v3.plus(v3.ZERO, max(gaps[0], 0.0), normals[0])
    outward = v3.plus(v3.plus(outward, max(gaps[1], 0.0), normals[1]), max(gaps[2], 0.0), along)
    distance = math.sqrt(v3.dot(outward, outward))
    if distance > 0.0:
        return distance, v3.plus(v3.ZERO, 1.0 / distance, outward)
    if gaps[2] >= max(gaps[0], gaps[1]):
        return gaps[2], along
    return (gaps[0], normals[0]) if gaps[0] >= gaps[1] else (gaps[1], normals[1])
