"""A fixed-base arm: its joints, frames, limits and shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pinocchio as pin
from numpy.typing import ArrayLike

from slscli.arrays import Array
from slscli.model.gripper.parallel import Gripper
from slscli.model.kinematics import Frame, Tree
from slscli.model.limits import Limits, PositionServo, Reflex
from slscli.model.rigid_body import RigidBody
from slscli.model.urdf.parse import Urdf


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
    base: Array  # (4, 4) the root link's pose in the world
    hulls: dict[str, list[Array]] = field(default_factory=dict)  # link → convex shapes' corners
    touching: frozenset[frozenset[str]] = frozenset()  # pairs of links that may touch
    poses: dict[str, Array] = field(default_factory=dict)
    gripper: Gripper | None = None
    unread: dict[str, str] = field(default_factory=dict)  # link → why a shape of it is missing
    impedance: tuple[Array, Array] | None = None  # the joints' stiffness and damping
    payload: float = np.inf  # kg that the hand may hold
    reflex: Reflex | None = None
    servo: PositionServo | None = None  # if it takes positions, and no torques

    @cached_property
    def units(self) -> tuple[str, ...]:
        indices = [self.model.getJointId(name) for name in self.joints]
        return tuple("m" if self.tree.prismatic[j] else "rad" for j in indices)

    @property
    def has_hinged_jaw(self) -> bool:
        return bool(self.gripper and not self.tree.prismatic[list(self.gripper.joints)].all())

    @property
    def effort_units(self) -> tuple[str, ...]:
        return tuple("N" if unit == "m" else "Nm" for unit in self.units)

    @cached_property
    def armatures(self) -> Array:
        """The inertia of each joint's motor, which URDFs leave out."""
        return np.minimum(0.1, 0.01 * self.limits.torque)

    @cached_property
    def body(self) -> RigidBody:
        return RigidBody(self.model, self.tree)

    @cached_property
    def weightless_body(self) -> RigidBody:
        """The same dynamics with gravity compensated."""
        return RigidBody(self.model, self.tree, gravity=False)

    def tree_at_width(self, width: float) -> Tree:
        """The tree with the fingers `width` apart."""
        hand = self.gripper
        return self.locked_at(hand.joints, hand.stance(width)).tree if hand else self.tree

    def forward_kinematics(self, q: Array) -> tuple[Any, Array]:
        """Pinocchio's data for one configuration, with its Jacobians, and the matrix that takes the
        driven joints' rates to all joints'. It needs no compiled kernel.
        """
        tree, data = self.tree, self.model.createData()
        spread = ((tree.q_index[:, None] == np.arange(len(q))) * tree.mimic_multiplier[:, None])[1:]
        pin.computeJointJacobians(self.model, data, spread @ q + tree.offset[1:])
        return data, spread

    def link_poses(self, q: Array) -> dict[str, Array]:
        """Each link's pose (4, 4) in one configuration. It needs no compiled kernel."""
        joints = [placement.homogeneous for placement in self.forward_kinematics(q)[0].oMi]
        frames = (self.frames[link] for link in self.urdf.links)
        return {frame.name: joints[frame.joint] @ frame.placement for frame in frames}

    def poses_in_tip(self, joints: Sequence[int] = (), stance: ArrayLike = ()) -> dict[str, Array]:
        """Each link's pose in the tip frame, with these locked joints at `stance`."""
        moved, q = self.locked_at(joints, stance), np.zeros(len(self.joints))
        tip = moved.forward_kinematics(q)[0].oMi[self.tip.joint].homogeneous @ self.tip.placement
        return {link: np.linalg.solve(tip, pose) for link, pose in moved.link_poses(q).items()}

    def locked_at(self, joints: Sequence[int], stance: ArrayLike) -> "Robot":
        offset = self.tree.offset.copy()
        offset[list(joints)] = stance
        return replace(self, tree=self.tree._replace(offset=offset))

    def movers(self, frame: Frame) -> set[int]:
        """The joints of the tree that a plan moves, between the base and a frame."""
        chain = self.tree.chain(frame.joint)
        return set(chain[self.tree.q_index[chain] >= 0].tolist())

    def moves(self, link: str) -> bool:
        return bool(self.movers(self.frames[link]))

    def carries_tip(self, link: str) -> bool:
        """Whether a link is of the hand: no plan moves it against the tip."""
        return self.movers(self.frames[link]) == self.movers(self.tip)

    def is_finger(self, joint: int) -> bool:
        """Whether the gripper moves a joint of the tree."""
        return bool(
            self.gripper and set(self.gripper.joints) & set(self.tree.chain(joint).tolist())
        )

    def tip_pose(self, q: Array) -> Array:
        """(N, 4, 4), for N rows that begin with q."""
        return self.tip.in_world(self.tree.poses(np.atleast_2d(q)))

    def tip_state(self, q: Array) -> tuple[Array, Array]:
        """The tip's pose (4, 4) and its Jacobian (6, dof) in world axes. It needs no kernel."""
        (data, to_all_joints), joint = self.forward_kinematics(q), self.tip.joint
        offset = pin.SE3(self.tip.placement)
        jacobian = pin.getFrameJacobian(self.model, data, joint, offset, pin.LOCAL_WORLD_ALIGNED)
        pose = data.oMi[joint].homogeneous @ self.tip.placement
        return pose, jacobian.reshape(6, -1) @ to_all_joints
