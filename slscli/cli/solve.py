"""`slscli solve`"""

import time
from pathlib import Path
from typing import Annotated

import typer

from slscli.cli import console
from slscli.cli.check import Settings


def solve(
    task: console.TaskFile,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The controller file to write.")
    ] = console.DEFAULT_CONTROLLER,
    matrices: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Also save Q, R, K, k, Φx and Φu there.")
    ] = None,
    csv: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the joints' motion, if it meets the task."),
    ] = None,
    time_limit: Annotated[
        float,
        typer.Option(min=0, metavar="SECONDS", help="For the search, if the first descent fails."),
    ] = 30.0,
    as_json: console.AsJson = False,
    settings: Settings = None,
) -> bool:
    """Turn a task into a controller, and show how well it meets the task."""
    from slscli.api import Controller
    from slscli.cli import tables
    from slscli.compiler.task import read_task
    from slscli.controller.matrices import require_room
    from slscli.controller.planning import plan
    from slscli.controller.table import require_table, save_table
    from slscli.files import require_writable
    from slscli.spec.params import parse_settings

    loaded = read_task(task, params=parse_settings(settings))
    require_writable(output, source=task)
    if matrices:
        require_room(loaded.problem, matrices)
    if csv:
        require_table(loaded.problem, csv, task, output)
    for text in loaded.notices:
        console.notice(text)
    began = time.perf_counter()
    with console.progress(f"Solving {loaded.sources.name}") as update:
        solution, verdict = plan(loaded, update, time_limit)
    controller, seconds = Controller(solution, verdict), time.perf_counter() - began
    if matrices:
        controller.save_matrices(matrices)
    controller.save(output)
    if csv and controller.met:
        save_table(solution, csv)

    report = controller.report() | {"file": str(output)}
    ending = "Converged" if controller.converged else "Stopped"
    count = f"{controller.iterations} iteration{'s' * (controller.iterations != 1)}"
    lines = [
        f"{ending} after {count} and {seconds:.2f} s: {report['stop']}.",
        f"Cost {controller.cost:.9g}.",
        f"Wrote {output}" + ("" if controller.met else ", marked as missing its task") + ".",
    ]
    lines += [f"Wrote the matrices to {matrices}."] if matrices else []
    if csv:
        lines.append(f"Wrote {csv}." if controller.met else f"Did not write {csv}.")
    return tables.conclude(report, solution.problem, solution.name, lines, as_json)
