"""The objects around a robot, and how its hand carries them."""

from dataclasses import dataclass, replace

import numpy as np

from slscli.arrays import Array
from slscli.model.shapes import Shape

TABLE = "table"


@dataclass(frozen=True, eq=False)
class SceneObject:
    name: str
    shape: Shape
    pose: Array  # (4, 4) in the world, at the start
    mass: float
    colour: str | None
    solid: bool  # if not, it is only drawn


@dataclass(frozen=True)
class Grip:
    """The hand holds an object from step `close` to step `open`, or to the end if that is None."""

    object: int
    close: int
    open: int | None


@dataclass(frozen=True)
class Touch:
    """Two objects, or an object and a link, may touch from step `first` to step `last`."""

    names: frozenset[str]
    first: int
    last: int


@dataclass(frozen=True, eq=False)
class Scene:
    objects: tuple[SceneObject, ...] = ()
    grips: tuple[Grip, ...] = ()
    gestures: tuple[tuple[int, str], ...] = ()  # steps at which the empty hand must close or open
    touching: tuple[Touch, ...] = ()

    @property
    def names(self) -> list[str]:
        return [thing.name for thing in self.objects]

    def with_pose(self, index: int, pose: Array) -> "Scene":
        """The same scene, with one object standing elsewhere at the start."""
        objects = list(self.objects)
        objects[index] = replace(objects[index], pose=pose)
        return replace(self, objects=tuple(objects))

    def grip_steps(self, index: int) -> tuple[int, ...]:
        """The steps at which the hand closes on an object and opens, in turn."""
        grips = [grip for grip in self.grips if grip.object == index]
        return tuple(step for grip in grips for step in (grip.close, grip.open) if step is not None)

    def gripper_events(self) -> list[tuple[int, str, SceneObject]]:
        """Each step at which the hand must "close" or "open", and on what."""
        return [
            (step, action, self.objects[grip.object])
            for grip in self.grips
            for step, action in ((grip.close, "close"), (grip.open, "open"))
            if step is not None
        ]

    def poses(self, tip: Array) -> Array:
        """Each object's pose at each step, (N, objects, 4, 4), from the tip's (N, 4, 4).

        A held object keeps the place in the hand that it had when the hand closed.
        """
        poses = np.empty((len(tip), len(self.objects), 4, 4))
        poses[:] = np.reshape([thing.pose for thing in self.objects], (-1, 4, 4))
        for grip in self.grips:
            if grip.close < len(tip):
                end = len(tip) if grip.open is None else min(grip.open + 1, len(tip))
                path = poses[:, grip.object]
                in_hand = np.linalg.solve(tip[grip.close], path[grip.close])
                path[grip.close : end] = tip[grip.close : end] @ in_hand
                path[end:] = path[end - 1]
        return poses

    def grip_width(
        self, grip: Grip, tip: Array, pose: Array, closing: Array | None = None
    ) -> float:
        """How wide the object at `pose` is along `closing`, which is in the tip frame, or its y."""
        across = tip[:3, 1] if closing is None else tip[:3, :3] @ closing
        return self.objects[grip.object].shape.width(across @ pose[:3, :3])
