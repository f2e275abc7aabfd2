"""Clearance for many postures at once, with the scene as it stands at some steps."""

from dataclasses import dataclass, replace

import numpy as np

from slscli.arrays import Array, Ints
from slscli.model import proximity
from slscli.problem.clearance import REACH, Clearance


@dataclass(frozen=True, eq=False)
class Probe:
    clearance: Clearance
    ranges: Array  # (P,) as the clearance has them for one step; NaN leaves a pair out

    @classmethod
    def during(cls, clearance: Clearance, first: int, last: int) -> "Probe":
        """The most that each pair must keep at any of those steps."""
        return cls(clearance, np.fmax.reduce(clearance.ranges[first : last + 1]))

    def of_fixtures(self) -> "Probe":
        """Without the objects that a grip has moved, whose places depend on the rest of a plan."""
        contacts = self.clearance.contacts
        moved = np.array([bool(body.object >= 0 and body.first) for body in contacts.bodies])
        left_out = moved[contacts.indices].any(axis=1)
        return replace(self, ranges=np.where(left_out, np.nan, self.ranges))

    def margins(self, poses: Array, rows: Ints, least: Array | None = None) -> Array:
        """(N, P), for those rows of the joints' poses; but only up to the first below `least`."""
        bodies, pairs = self.clearance.bodies, self.clearance.contacts.indices
        ranges, depths = np.empty((len(rows), len(pairs))), np.zeros((len(rows), len(pairs)))
        ranges[:] = self.ranges
        work = proximity.Scratch.of(bodies, pairs, None if least is None else REACH - least)
        proximity.depths(bodies, pairs, poses, rows, ranges, work, depths)
        return np.subtract(REACH, depths, out=depths)

    def along(self, q: Array, least: Array | None = None) -> Array:
        """(N, P), for joint positions (N, dof)."""
        return self.margins(self.clearance.contacts.robot.tree.poses(q), np.arange(len(q)), least)

    def slopes(self, poses: Array, rows: Ints, pairs: Ints) -> Array:
        """∂margin/∂q (N, dof) of one pair for each row."""
        contacts, count = self.clearance.contacts, len(rows)
        deeper, normals = np.zeros((count, len(contacts.robot.joints))), np.zeros((count, 3))
        where = contacts.indices[pairs], poses, rows, self.ranges[pairs], np.empty((3, 4, 4))
        tree, bodies = contacts.robot.tree, self.clearance.bodies
        proximity.depth_gradients(tree, bodies, *where, deeper, normals)
        return -deeper

    def distance(self, joints: Array, p: int) -> float:
        """Between a pair's true shapes, for one posture's poses of the joints."""
        contacts, bodies = self.clearance.contacts, self.clearance.bodies
        a, b = contacts.indices[p]
        placed = joints[bodies.joint[[a, b]]] @ bodies.placement[[a, b]]
        return contacts.bodies[a].distance(placed[0], contacts.bodies[b], placed[1])

    def spare(self, joints: Array, p: int) -> float:
        """By how much that is more than the pair must keep."""
        required = self.ranges[p] - REACH + self.clearance.allowance[p]
        return self.distance(joints, p) - max(float(required), 0.0)


def eased_allowance(clearance: Clearance, q: Array, steps: list[int]) -> Array:
    """The allowance, with more for the pairs whose spheres alone are too near at those steps."""
    more = np.zeros(clearance.size)
    for step, poses in zip(steps, clearance.contacts.robot.tree.poses(q), strict=True):
        probe = Probe.during(clearance, step, step)
        margins = probe.margins(poses[None], np.arange(1))[0]
        for p in np.flatnonzero(margins < 1e-3).tolist():
            if (spare := probe.spare(poses, p)) >= 0:
                more[p] = max(more[p], max(0.75 * spare, 1e-3) - margins[p])
    return clearance.allowance + more
