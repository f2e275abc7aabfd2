"""`slscli check`"""

from slscli.cli import console

_GRID = 32


def check(task: console.TaskFile) -> bool:
    """Validate a task without solving it, and show the block pattern of its precision matrix."""
    from slscli.cli import tables
    from slscli.compiler.task import read_task
    from slscli.problem.pattern import precision_pattern

    loaded = read_task(task)
    problem = loaded.problem
    for text in loaded.notices:
        console.notice(text)
    console.say(tables.describe(loaded.sources.name, problem) + "\n", "bold")
    rows = [
        [
            term.name,
            kind,
            "{:g} s".format(*ends) if ends[0] == ends[1] else "{:g} s to {:g} s".format(*ends),
        ]
        for kind, terms in (("cost", problem.costs), ("bound", problem.bounds))
        for term in terms
        for ends in [term.residual.steps[[0, -1]] * problem.arm.dt]
    ]
    tables.show(["term", "kind", "when"], rows)
    tables.show_memory(problem)

    pattern = precision_pattern(problem, _GRID)
    console.say("Blocks of the precision matrix Q: # at one moment, o between two")
    for i, row in enumerate(pattern):
        first = -(-i * (problem.steps + 1) // len(pattern))
        cells = ("." if not cell else "#" if i == j else "o" for j, cell in enumerate(row))
        console.say(f"{f'step {first}':>12}  {' '.join(cells)}")
    console.say("\nThe task is valid.")
    return True
