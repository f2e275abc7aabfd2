"""A program that was written against a release keeps working."""

import json
from pathlib import Path

import pytest
from release import surface

import slscli

RELEASED = json.loads((Path(__file__).parent / "92331a8.json").read_text())


def test_every_name_flag_key_and_array_is_still_there():
    # `new` writes another example unless it is asked for this one.
    changed = {"new --from: one, default first_task"}
    assert set(RELEASED["facts"]) - set(surface.surface()["facts"]) == changed


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_signature_only_gains_optional_arguments(name):
    then, now = RELEASED["signatures"][name], surface.signatures()[name]
    positional = [argument for argument in then if argument[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional and all(argument in now for argument in then)
    assert all(argument[2] != "required" for argument in now if argument not in then)


def test_a_task_has_its_name_and_notices_and_errors_share_their_base():
    task = slscli.load_task("first_task")
    assert task.name == "first_task" and task.notices == () and isinstance(task, slscli.Task)
    with pytest.raises(slscli.Error):
        slscli.load_task("no such task")
