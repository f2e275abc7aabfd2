"""A fixed-base arm: its joints, frames, limits and shapes."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pinocchio as pin

from slscli.arrays import Array
from slscli.model.kinematics import Frame, Tree
from slscli.model.limits import Limits
from slscli.model.rigid_body import RigidBody
from slscli.model.urdf import Urdf


@dataclass(frozen=True, eq=False)
class Gripper:
    """Parallel fingers, which a plan treats as locked open."""

    fingers: dict[int, float]  # joint of the tree → how far it moves per metre of width
    width: float  # m between the open fingers
    time: float  # s to close or open
    force: float  # N


@dataclass(frozen=True, eq=False)
class Robot:
    name: str
    urdf: Urdf
    folders: tuple[Path, ...]  # where its meshes are looked for
    model: Any  # Pinocchio's, with every joint of the tree
    tree: Tree
    joints: tuple[str, ...]  # the driven ones, in the order of q
    frames: dict[str, Frame]
    tip: Frame
    limits: Limits
    hulls: dict[str, list[Array]] = field(default_factory=dict)  # link → convex shapes' corners
    touching: frozenset[frozenset[str]] = frozenset()  # pairs of links that may touch
    poses: dict[str, Array] = field(default_factory=dict)
    gripper: Gripper | None = None
    impedance: tuple[Array, Array] | None = None  # the joints' stiffness and damping

    @cached_property
    def units(self) -> tuple[str, ...]:
        indices = [self.model.getJointId(name) for name in self.joints]
        return tuple("m" if self.tree.prismatic[j] else "rad" for j in indices)

    @property
    def effort_units(self) -> tuple[str, ...]:
        return tuple("N" if unit == "m" else "Nm" for unit in self.units)

    @cached_property
    def body(self) -> RigidBody:
        return RigidBody(self.model, self.tree)

    @cached_property
    def weightless_body(self) -> RigidBody:
        """The same dynamics with gravity compensated."""
        return RigidBody(self.model, self.tree, gravity=False)

    def tree_at_width(self, width: float) -> Tree:
        """The tree with the fingers `width` apart."""
        offset = self.tree.offset.copy()
        if self.gripper:
            for joint, rate in self.gripper.fingers.items():
                offset[joint] += rate * (width - self.gripper.width)
        return self.tree._replace(offset=offset)

    def placed(self, q: Array) -> tuple[Any, Array]:
        """Pinocchio's data for one posture, with its Jacobians, and the matrix that takes the
        driven joints' rates to all joints'. It needs no compiled kernel.
        """
        tree, data = self.tree, self.model.createData()
        spread = ((tree.driver[:, None] == np.arange(len(q))) * tree.ratio[:, None])[1:]
        pin.computeJointJacobians(self.model, data, spread @ q + tree.offset[1:])
        return data, spread

    def tip_pose(self, q: Array) -> Array:
        """(N, 4, 4), for N rows that begin with q."""
        return self.tip.in_world(self.tree.poses(np.atleast_2d(q)))
