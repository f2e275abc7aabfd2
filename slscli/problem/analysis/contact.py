"""Whether an arm can feel the forces of its touches and presses, and bear them."""

from collections.abc import Iterator

import numpy as np

from slscli.errors import amount, printable, quoted
from slscli.geometry.rotations import placement
from slscli.geometry.shapes import Sphere
from slscli.model.components.payload import Carry, carries
from slscli.model.contact import CONTACT, Contact, force_uncertainty
from slscli.model.gripper.grasp_force import GRAVITY, needed_force
from slscli.model.limits import Reflex
from slscli.model.trajectory import Trajectory
from slscli.motion.tracking import tip_compliance
from slscli.problem.analysis.report import LimitResult
from slscli.problem.problem import ArmProblem, Problem

Failure = tuple[LimitResult, str]
_SPEED, _RESOLUTION = "speed of a touch", "least force that can be told"
_GRIP, _REFLEX = "force that the grip needs in contact", "reflex threshold in contact"
CONTACT_LIMITS = _SPEED, _RESOLUTION, _GRIP, _REFLEX  # no other path would meet these
_OVERSHOOT = 1600.0  # N beyond its force for each m/s of a search, on a Panda and a rigid surface
_PRESS_OVERSHOOT = 0.2  # of its force
_JAMMING_FRICTION = 2.0  # twice rubber's, since the tip hops well before it locks
_SPACING = 10  # steps between the configurations that are checked


def contact_failures(problem: Problem, motion: Trajectory, reflex: Reflex | None) -> list[Failure]:
    """The first limit that a contact would break, with a note on what to do about it."""
    if not (isinstance(problem, ArmProblem) and np.isfinite(motion.z).all()):
        return []
    found = (f for c in problem.scene.contacts for f in _failures(problem, motion, c, reflex))
    return [first] if (first := next(found, None)) else []


def jamming_notes(problem: Problem, motion: Trajectory) -> list[str]:
    """Friction bends an arm. In some directions that pushes the tip into the surface, and jams it.

    The surface's friction is not known, so this is a warning and no failure.
    """
    robot, notes = problem.real_robot, []
    for contact in problem.scene.contacts if robot and robot.impedance else ():
        assert robot
        steps = [contact.first, (contact.first + contact.last) // 2, contact.last]
        start, middle, end = motion.x[steps, : len(robot.joints)]
        along, way = contact.direction, (robot.tip_state(end)[0] - robot.tip_state(start)[0])[:3, 3]
        bending = along @ tip_compliance(robot, middle)
        across = way - (way @ along) * along
        digging = -bending @ across / max(float(np.linalg.norm(across)), 1e-3)
        if contact.is_press and _JAMMING_FRICTION * digging > bending @ along:
            notes.append(
                f"In {quoted(contact.name)}, friction bends the arm into the surface, so the tip "
                "may jam or hop unless the surface is slippery. Slide the other way, or sideways."
            )
    return notes[:1]


def _failures(
    problem: ArmProblem, motion: Trajectory, contact: Contact, reflex: Reflex | None
) -> Iterator[Failure]:
    robot, scene, dt, name = problem.robot, problem.scene, problem.dt, quoted(contact.name)
    steps = np.append(np.arange(contact.first, contact.last, _SPACING), contact.last)
    configurations = motion.x[steps, : problem.dynamics.size]
    tips, jacobians = map(np.array, zip(*map(robot.tip_state, configurations), strict=True))

    def beyond(kind: str, value: float, limit: float, unit: str, note: str) -> Failure:
        found = contact.first * dt, value, limit, limit - value
        return LimitResult(kind, contact.name, *found, unit, False), note

    peak = (1 + _PRESS_OVERSHOOT) * contact.force
    if contact.within is not None:
        way = (tips[-1] - tips[0])[:3, 3] @ contact.direction + contact.within + CONTACT.deflection
        speed = float(way / ((contact.last - contact.first) * dt - CONTACT.touch_rest))
        peak = contact.force + _OVERSHOOT * speed
        if speed > CONTACT.max_search_speed:
            note = (
                f"{name} would search at {amount(speed, 'm')}/s, too fast to stop at its force. "
                "Give it more time, or a smaller `within`."
            )
            yield beyond(_SPEED, speed, CONTACT.max_search_speed, "m/s", note)
    # An arm that takes positions has a force sensor of its own, or none.
    least = 0.0 if robot.servo else 2 * max(map(force_uncertainty, jacobians))
    if least > contact.force:
        note = (
            f"With the joint angles of {name}, the arm cannot detect a force of "
            f"{contact.force:g} N. It estimates the force from its joint torques, and there it "
            f"can detect only {least:.3g} N or more. This gets worse near a singularity. Work "
            "where the arm is less stretched, or raise the force."
        )
        yield beyond(_RESOLUTION, least, contact.force, "N", note)
    held = [c for c in carries(scene, problem.steps) if c.first < contact.last <= c.end]
    if held and robot.gripper:
        needed, most = _grip_force(problem, motion, contact, held[0]), robot.gripper.force
        if needed > most:
            note = (
                f"In {name}, {quoted(held[0].obj.name)} would slip or turn between the fingers. "
                f"Holding it takes {needed:.0f} N, and the gripper's `force` is {most:g} N. Lower "
                "the force, or touch nearer to where the fingers hold it."
            )
            yield beyond(_GRIP, needed, most, "N", note)
    if reflex is None:
        return
    # The robot is not told of a load while it moves, so it feels that weight too.
    mass = sum(carry.obj.mass for carry in held)
    force = mass * GRAVITY - peak * contact.direction
    torques = np.abs(force @ jacobians[:, :3]).max(axis=0)
    joint = int((torques / reflex.torque).argmax())
    for value, limit, unit, where in (
        (float(np.abs(force).max()), reflex.force, "N", "the tip"),
        (float(torques[joint]), float(reflex.torque[joint]), "Nm", printable(robot.joints[joint])),
    ):
        if value > limit:
            note = (
                f"{name} would trip the robot's reflex: {where} feels up to {value:.0f} {unit}, "
                f"and its threshold is {limit:g}. Lower the force, or raise the robot's `reflex`."
            )
            yield beyond(_REFLEX, value, limit, unit, note)


def _grip_force(problem: ArmProblem, motion: Trajectory, contact: Contact, held: Carry) -> float:
    """At the contact's end, with the shortest lever that the touched object allows."""
    gripper, along = problem.robot.gripper, contact.direction
    assert gripper
    tips = problem.robot.tip_pose(motion.x[: contact.last + 1])
    tip, poses = tips[-1], problem.scene.poses(tips)[-1]
    width = problem.scene.grip_width(held.grip, tip, poses[held.grip.object], gripper)
    frame, own = tip @ gripper.frame(width), poses[held.grip.object]
    reach = held.obj.shape.extent(along @ own[:3, :3])[1] + (own - frame)[:3, 3] @ along
    front = placement(frame[:3, 3] + reach * along)
    surface = problem.scene.objects[contact.object].shape
    nearest = Sphere(np.full(3, 1e-4)).nearest(front, surface, poses[contact.object])
    lever = max(nearest.distance, 0.0) * nearest.normal
    force = -contact.force * along
    loads = [force + held.obj.mass * GRAVITY, np.cross(lever, force)] @ frame[:3, :3]
    return float(needed_force(gripper, width, loads[:1], loads[1:])[0])
