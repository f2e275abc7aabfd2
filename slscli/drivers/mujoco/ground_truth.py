"""What only a simulation can tell: where the objects ended."""

from dataclasses import replace
from typing import Any

import numpy as np

from slscli.arrays import Array
from slscli.control.record import Record
from slscli.errors import amount
from slscli.geometry.shapes import Shape
from slscli.model.robot import Robot
from slscli.model.scene import TABLE, Scene
from slscli.model.supports import highest_under
from slscli.problem.analysis.goals import object_goals

_STANDING = np.radians(2.0)
_ROCKING = np.radians(30.0)  # by which a rounded mesh, such as a banana, may roll where it lies
_FALL = 0.02  # m. An object that is let go further above its support has not been put down
_MISS = 0.005  # m between where an object ends and where the controller believes that it does


def judge_objects(
    robot: Robot, run: Record, poses: Array, ends: Array, is_known: bool = True
) -> tuple[Record, list[Any]]:
    """`poses` are the objects' at the run's steps, and `ends` theirs after it.

    `is_known` says that the controller knew where they were, so that its own verdict is right.
    """
    scene, plan = run.problem.scene, Record.of_plan(run.solution)
    believed = scene.poses(robot.tip_pose(run.motion.x))
    drawn = [not obj.solid for obj in scene.objects]  # physics does not know these
    poses[:, drawn] = believed[:, drawn]
    planned = plan.problem.scene.poses(robot.tip_pose(plan.motion.x))
    objects, fault = [], run.fault
    goals = object_goals(run.problem, run.trajectory) if run.complete else {}
    for index, grip in {grip.object: grip for grip in scene.attachments}.items():
        obj = scene.objects[index]
        if obj.solid and grip.open is not None and run.complete and not grip.dropped:
            if _is_in_the_air(scene, planned[grip.open], index):
                continue  # it was handed over, or left on something that the scene does not have
            put, meant = believed[grip.open], planned[grip.open, index]
            goal = goals.get(index, meant[:3, 3] + _target_shift(run, grip.open))
            end = ends[index].copy()
            if grip.support is not None:  # as if the support were where it was believed to be
                end = put[grip.support] @ np.linalg.solve(ends[grip.support], end)
            elif TABLE in scene.names:
                end[:3, :3] = ends[scene.names.index(TABLE), :3, :3].T @ end[:3, :3]
            standing = bool(_tilt(obj.shape, meant, end) < _STANDING)
            swung = (end - put[index])[:3, :3] @ obj.shape.centre  # a mesh's origin is anywhere
            distance = float(np.linalg.norm((end[:3, 3] + swung - goal)[:2]))
            objects.append({"name": obj.name, "distance": distance, "standing": standing})
            fault = fault or ("" if standing else f"{obj.name} fell over")
            moved = (end - put[index])[:3, 3] + swung
            if moved[2] < -_FALL:
                fault = fault or f"{obj.name} fell {amount(-moved[2], 'm')} after it was let go"
            rolled = (end - poses[grip.open, index])[:3] @ [*obj.shape.centre, 1]
            rolled *= obj.latest.step < grip.open  # or else a report has put it elsewhere
            if np.linalg.norm((rolled if is_known else moved)[:2]) > _MISS:
                fault = fault or f"{obj.name} ended {amount(distance, 'm')} from its goal"
    return replace(run, objects=poses, fault=fault), objects


def _is_in_the_air(scene: Scene, poses: Array, index: int) -> bool:
    _, gap = highest_under(scene.objects, poses, index) or (None, np.inf)
    return gap > _FALL


def _tilt(shape: Shape, meant: Array, end: Array) -> float:
    """The angle by which an object leans from the pose that it should have. Rolling is no tilt."""
    if shape.kind == "sphere":
        return 0.0
    if shape.kind == "cylinder":
        return float(np.ptp(np.arccos(np.clip([meant[2, 2], end[2, 2]], -1, 1))))
    tilt = float(np.arccos(np.clip(meant[2, :3] @ end[2, :3], -1, 1)))
    if shape.is_surface and tilt < _ROCKING:  # only the slope of its longest axis counts
        axis = np.linalg.eigh(shape.inertia(1.0).inertia)[1][:, 0]
        return float(np.ptp(np.arccos(np.clip([meant[2, :3] @ axis, end[2, :3] @ axis], -1, 1))))
    return tilt


def _target_shift(run: Record, step: int) -> Array:
    """How far live targets moved the tip's place at a step."""
    shift = np.zeros(3)
    for old, new in zip(run.solution.problem.costs, run.problem.costs, strict=True):
        if run.problem.is_tip_target(new.residual, step):
            shift[new.residual.axes] = (new.residual.target - old.residual.target)[0]
    return shift
