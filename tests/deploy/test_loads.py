"""What the hand holds: in the plan, in the rehearsal, and in what the robot feels."""

import mujoco
import numpy as np
import pytest
from collision.test_touching import wipe
from deploy.cases import AT_REST, at, can_task, case, deployed, rehearsal, solved
from helpers import READY, arm_task, by_name, panda_pose, problem_of, shipped, solve

from slscli.api import solution_of
from slscli.drivers.mujoco.world import build_model
from slscli.model.trajectory import Trajectory
from slscli.sim.scenario import Force


def holding(mass, **changes):
    """A bar that is in the hand from the start, off its centre."""
    bar = {"box": [0.1, 0.03, 0.03], "position": panda_pose(READY)[:3, 3] + [0.01, 0, -0.005]}
    bar |= {"position": bar["position"].tolist(), "mass": mass, "held": True}
    goal = at(1.0, [0.45, 0.1, 0.4]) | AT_REST
    return arm_task(goal, 1.0, scene={"bar": bar}, **changes)


@pytest.mark.parametrize("mass", [0.1, 1.5])
def test_a_can_is_carried_whatever_it_weighs(mass):
    task = case("heavy-can")
    task["scene"]["can"]["mass"] = mass
    record, figures = rehearsal(solve(task), replan=False)[0].run()
    assert record.met and figures["objects"][0]["distance"] < 0.001 and figures["trip"] is None
    assert figures["felt"]["force"] == pytest.approx(9.81 * mass, rel=0.2, abs=2)


def test_planned_torques_are_those_that_mujoco_needs_with_the_object_welded_in():
    task = holding(2.0, dynamics="joint_torque")
    task["viapoints"]["calm"] = {"time": [0, 1], "dq": {"target": 0, "precision": 0.1}}
    controller = solve(task)
    problem = solution_of(controller).problem
    bare = type(problem.scene)()
    world = build_model(problem.robot, bare, 0.0, 2.0)  # its payload is made the bar
    bar = world.nbody - 1 - np.argmax(world.body_mass[::-1] == 2.0)
    in_link = problem.robot.tip.placement @ np.linalg.solve(
        panda_pose(READY), problem.scene.objects[0].pose
    )
    world.body_pos[bar], world.dof_armature[:] = in_link[:3, 3], 0
    mujoco.mju_mat2Quat(world.body_quat[bar], in_link[:3, :3].ravel())
    world.body_inertia[bar] = 2.0 / 12 * np.array([0.0018, 0.0109, 0.0109])
    data, needed = mujoco.MjData(world), np.zeros(world.nv)
    for t in 0, 20, 49:
        data.qpos[:], data.qvel[:7] = [*controller.x[t, :7], 0.04, 0.04], controller.x[t, 7:]
        mujoco.mj_forward(world, data)
        data.qacc[:] = [*(controller.x[t + 1, 7:] - controller.x[t, 7:]) / 0.02, 0, 0]
        mujoco.mj_rne(world, data, 1, needed)
        assert controller.u[t] == pytest.approx(needed[:7], abs=1e-6)
    assert controller.start().step(controller.x[0]) == pytest.approx(controller.u[0])


@pytest.mark.parametrize("dynamics", ["joint_acceleration", "joint_velocity"])
def test_the_bounds_on_torque_and_tip_speed_against_finite_differences(dynamics):
    task = can_task(2.0, dynamics=dynamics)
    del task["viapoints"]["closing"], task["viapoints"]["opening"]
    problem, random = problem_of(task), np.random.default_rng(0)
    n = problem.dynamics.states
    z, steps = random.normal(size=(problem.steps + 1, n + 7)), np.array([3, 100, 220])
    for name in "joint torque", "tip speed":
        residual, way = problem.named_constraints[name].residual, np.zeros_like(z)
        way[steps] = random.normal(size=(3, n + 7))
        up, down = (residual.value(Trajectory(z + h * way, n), steps) for h in (1e-6, -1e-6))
        slopes = residual.jacobian(Trajectory(z, n), steps)[..., : n + 7] @ way[steps, :, None]
        assert slopes[..., 0] == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-4)


def test_a_load_counts_against_the_torque_limits():
    def nearest(mass, **changes):
        return by_name(solve(holding(mass, **changes)).report()["limits"])["joint torque"]["value"]

    lever = 0.5  # from joint 4 to the goal, on the level
    assert nearest(2.0) - nearest(0.01) == pytest.approx(2 * 9.81 * lever, rel=0.05)
    assert 31 < nearest(2.0, limits={"torque": {"panda_joint4": 32}}) <= 32


@pytest.mark.parametrize(
    ("mass", "force", "expected"),
    [(5, 70, "`payload` is 2.27 kg"), (1, 10, "too heavy for the grip")],
)
def test_solve_says_what_is_too_heavy(mass, force, expected):
    gripper = {"joint": "panda_finger_joint1", "width": 0.08, "force": force}
    report = solve(holding(mass, robot={"extends": "panda", "gripper": gripper})).report()
    assert not report["met"] and expected in report["notes"][0] and "'bar'" in report["notes"][0]


def test_a_task_may_start_with_an_object_in_the_hand():
    deployment, _ = rehearsal(solved(holding(1.0)), start=READY + 0.1)
    record, figures = deployment.run()
    tip = panda_pose(record.motion.x[-1])[:3, 3]
    assert record.met and np.linalg.norm(record.objects[-1, 0, :3, 3] - tip) < 0.013
    assert figures["drift"] < 0.003


def test_a_sponge_wipes_the_table_and_a_stop_leaves_it_there():
    controller = solve(wipe(["sponge", "table"]))
    assert rehearsal(controller, replan=False)[0].run()[0].met
    push = Force(3.3, 0.3, np.array([25.0, 0, 0]))
    deployment, arm = rehearsal(controller, replan=False, stop_at=4.0, forces=[push])
    assert deployment.run()[1]["held"]
    assert arm.log[-1][1][1, 2, 3] == pytest.approx(0.025, abs=0.002)


def test_the_mug_is_held_at_first_and_the_gripper_works():
    record, _ = rehearsal(solve(shipped("mug_and_sugar")), replan=False)[0].run()
    assert record.met and record.widths[[0, 19, 60, 95]] == pytest.approx(
        [0.064, 0.064, 0.08, 0.02], abs=0.001
    )


def test_a_dropped_object_stops_the_run():
    deployment, arm = rehearsal(solved(can_task(1.0)), replan=False)
    step = deployment.executor.step

    def snatching(*sensed):
        if deployment.supervisor.t == 150:
            arm.data.joint("o1").qpos[:2] = 0.9, -0.4
        return step(*sensed)

    deployment.executor.step = snatching
    record, figures = deployment.run()
    assert record.fault == "the hand dropped 'can'" and len(record.motion.u) < 160
    assert figures["held"] and figures["drift"] < 0.001


def test_the_rehearsal_says_when_a_push_would_trip_the_reflex(capfd):
    controller, flags = solved(arm_task({}, 1.0)), ["--robot", "panda", "--push", "0.2:[0,0,-36]"]
    run = deployed(capfd, controller, *flags)
    assert run.report["thresholds"] == {"torque": [20] * 7, "force": 30}
    assert run.report["trip"]["time"] == pytest.approx(0.23, abs=0.03)
    assert "reflex" in run.errors and "--reflex-force 3" in run.errors
    run = deployed(capfd, controller, *flags, "--reflex-force", "37")
    assert run.report["trip"] is None and "reflex" not in run.errors


def test_a_push_that_ends_just_before_the_grip_does_not_spoil_the_place():
    push = Force(2.5, 1.0, np.array([0, 0, -25.0]))
    record, figures = rehearsal(solved(shipped("move_can")), forces=[push])[0].run()
    assert record.met and figures["objects"][0]["distance"] < 0.001


def test_a_push_is_felt_in_the_joints_by_its_lever():
    task = arm_task({}, 1.0, robot={"extends": "panda", "reflex": {"torque": 5}})
    push = Force(0.1, 0.5, np.array([0, 20.0, 0]))
    _, figures = rehearsal(solve(task), forces=[push])[0].run()
    assert figures["trip"]["axis"] == "panda_joint3" and figures["trip"]["threshold"] == 5
    lever = np.cross(panda_pose(READY)[:3, 3] - [0, 0, 0.333], [0, 1, 0]) @ [
        -(0.5**0.5),
        0,
        0.5**0.5,
    ]
    assert figures["felt"]["torque"] == pytest.approx(20 * lever, rel=0.03)
