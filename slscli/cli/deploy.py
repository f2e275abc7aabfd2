"""`slscli deploy`"""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from slscli.cli import console
from slscli.cli.simulate import Delay, SensorNoise
from slscli.errors import FileError, InputError, RefusalError

if TYPE_CHECKING:
    from slscli.deploy.arm import Arm
    from slscli.problem.problem import ArmProblem
    from slscli.sim.record import Record


def _in_simulation(text: str, metavar: str) -> Any:
    return typer.Option(metavar=metavar, help=f"In simulation: {text}")


def deploy(
    robot: Annotated[str, typer.Option(metavar="NAME", help="The robot that you mean to move.")],
    controller: console.ControllerFile = console.DEFAULT_CONTROLLER,
    host: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Franka's address. Without it: MuJoCo.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before the arm moves.")] = False,
    replan: Annotated[
        bool, typer.Option(help="Improve the plan at every tick that has time.")
    ] = True,
    targets: Annotated[
        str | None, typer.Option(metavar="PIPE", help="Live targets as JSON lines; - is stdin.")
    ] = None,
    max_departure: Annotated[
        str, typer.Option(metavar="ANGLE", help="Stop once pushes have moved a joint this far.")
    ] = "0.5",
    realtime_kernel: Annotated[bool, typer.Option(help="With --host: insist on one.")] = True,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The log. [default: run-DATE-TIME.npz]")
    ] = None,
    start: Annotated[
        list[str] | None, _in_simulation("where the arm stands at first.", "q=VALUES")
    ] = None,
    push: Annotated[
        list[str] | None,
        _in_simulation("newtons on the tip: 1.0:[0,0,-30]:0.5", "TIME:FORCE[:SECONDS]"),
    ] = None,
    friction: Annotated[
        str | None, _in_simulation("dry friction of the strongest joint.", "NM")
    ] = None,
    payload: Annotated[
        str | None, _in_simulation("a mass at the tip, unknown to the model.", "KG")
    ] = None,
    sensor_noise: SensorNoise = None,
    delay: Delay = 0,
    memory: Annotated[
        bool, typer.Option(help="In simulation: --no-memory is the baseline.")
    ] = True,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="In simulation: keep to the clock.")
    ] = False,
    seed: console.Seed = 0,
    as_json: console.AsJson = False,
) -> bool:
    """Run a controller on a Franka arm, or rehearse it in physics."""
    from slscli.cli import tables
    from slscli.cli.flags import Flags
    from slscli.controller.controller_file import load_solution
    from slscli.controller.review import restless_grips
    from slscli.deploy import preflight
    from slscli.deploy.deployment import Deployment
    from slscli.deploy.physics import Conditions, PhysicsArm
    from slscli.deploy.targets import open_source
    from slscli.sim.record import Record, require_run_path

    simulated = start, push, friction, payload, sensor_noise, delay, not memory, realtime
    if host is not None and (any(simulated) or not host.strip()):
        raise InputError(
            "--host takes an address, and none of the flags that are for the simulation"
        )
    output = output or _unused(time.strftime("run-%Y%m%d-%H%M%S"))
    require_run_path(output, controller)
    solution = load_solution(controller)
    preflight.require_deployable(solution, robot)
    problem = preflight.arm_of(solution)
    flags = Flags(problem)
    departure = flags.quantity("--max-departure", max_departure, "rad")
    conditions = Conditions(
        flags.posture(problem.robot.limits, start, seed),
        flags.each("--push", push, flags.force),
        flags.quantity("--friction", friction, "Nm"),
        flags.quantity("--payload", payload, "kg"),
        flags.joint_noise(sensor_noise),
        delay,
        seed,
        realtime or targets is not None,
    )
    for text in flags.finish():
        console.notice(text)
    source = None if targets is None else open_source(targets)

    arm = (
        _connect(host, problem, robot, realtime_kernel) if host else PhysicsArm(problem, conditions)
    )
    deployment = Deployment(
        solution, arm, "memory" if memory else "no-memory", replan and memory, departure
    )
    if source is not None:
        deployment.listen(source, console.notice_in_passing)
    for text in restless_grips(problem, Record.of_plan(solution).motion):
        console.notice(text)
    approach, task = len(deployment.path) * problem.dt, problem.steps * problem.dt
    moving = f"{approach:.1f} s to the start, then {task:g} s of task"
    if host is None:
        console.say(f"This is a simulation in MuJoCo, and no robot moves: {moving}.", stderr=True)
    else:
        console.say(f"The {arm.label} will move: {moving}. Ctrl-C stops it.", "bold", stderr=True)
        if not yes:
            _confirm()
    written: list[str] = []
    record, figures = deployment.run(lambda log: written.extend(_keep(log, output)))
    report = record.as_json() | figures | {"file": next(iter(written), None)}
    lines = [
        *_summary(report),
        f"The run ({record.label}) {'met' if record.met else 'missed'} its task.",
        *(f"Wrote {file}." for file in written),
    ]
    met = tables.conclude(report, solution.problem, solution.name, lines, as_json)
    return met and bool(written)


def _keep(record: "Record", output: Path) -> list[str]:
    """The file that was written, if any. The arm has moved, so a failure is no refusal."""
    for path in output, Path(tempfile.gettempdir(), f"slscli-{os.urandom(4).hex()}-{output.name}"):
        try:
            record.save(path)
            return [str(path)]
        except FileError as error:
            console.notice_in_passing(str(error))
    return []


def _unused(stem: str) -> Path:
    names = (Path(f"{stem}{f'-{count}' if count else ''}.npz") for count in range(10**6))
    return next(path for path in names if not path.exists())


def _connect(host: str, problem: "ArmProblem", named: str, realtime_kernel: bool) -> "Arm":
    from slscli.deploy.franka import Connection, FrankaArm
    from slscli.deploy.preflight import connected_robot, require_franka

    require_franka(problem.robot)
    grips = any(thing.solid for *_, thing in problem.scene.gripper_events())
    connection = Connection(host, grips, realtime_kernel)
    robot = connected_robot(connection, problem.robot)
    if robot.name != named.casefold():
        console.notice(f"what is connected is of the model {robot.name}, so its limits hold too")
    return FrankaArm(connection, robot)


def _confirm() -> None:
    if not sys.stdin.isatty():
        raise RefusalError("there is no terminal to confirm on. In a script, pass --yes")
    console.say(
        "Is the workspace clear, and the user stop in reach? Type yes to move.", stderr=True
    )
    if sys.stdin.readline().strip().casefold() not in ("y", "yes"):
        raise RefusalError("not confirmed, so nothing moved")


def _summary(report: dict[str, Any]) -> list[str]:
    from slscli.cli.tables import amount

    ticks = ", ".join(f"{name} {value:.1f} ms" for name, value in report["tick_ms"].items())
    late, skipped = report["late_ticks"], report["ticks_on_gains"]
    lines = [f"Ticks: {ticks}; {late} late, {skipped} fell back to the gains."]
    if report["tracking_rms"] is not None:
        lines.append(f"The joints tracked to {1e3 * report['tracking_rms']:.2f} mrad RMS.")
    if any(report["targets"].values()):
        lines.append("Live targets: {taken} taken, {ignored} ignored.".format(**report["targets"]))
    for thing in report.get("objects", ()):
        state = "stands" if thing["standing"] else "lies"
        lines.append(f"{thing['name']} {state} {amount(thing['distance'], 'm')} from its goal.")
    if report.get("table_force"):
        lines.append(f"The greatest force on the table was {report['table_force']:.1f} N.")
    if report["fault"] and report["held"]:
        lines.append("The arm came to a hold, and the gripper was left as it was.")
    return lines
