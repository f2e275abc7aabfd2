"""A rehearsal that knows a truth which the controller does not."""

import json
import os

import numpy as np
import pytest
from deploy.cases import deployed, rehearsal, solved
from deploy.test_live_targets import BLOCK

import slscli
from slscli.api import solution_of
from slscli.compiler.world import read_world
from slscli.viz.meshcat.actors import Actors

START = np.array([0.5, 0.2, 0.03])


def world_of(task, **scene):
    return read_world({"scene": scene}, solution_of(solved(task)).problem.scene)


def seen(positions, **scene):
    """A run of BLOCK, whose block is reported at 30 Hz."""
    ours, theirs = os.pipe()
    lines = ({"name": "block", "value": list(p), "at": i / 30} for i, p in enumerate(positions))
    os.write(theirs, "".join(json.dumps(line) + "\n" for line in lines).encode())
    deployment, arm = rehearsal(solved(BLOCK), world=world_of(BLOCK, **scene))
    deployment.listen(ours, pytest.fail)
    return *deployment.run(), arm


def test_a_noisy_stream_of_a_still_object_causes_no_pause():
    truth = START + np.array([0.03, 0, 0])
    positions = truth + np.random.default_rng(0).normal(0, 0.002, (130, 3))
    record, figures, _ = seen(positions, block={"position": truth})
    assert record.met and not record.pauses and figures["objects"][0]["distance"] < 0.002
    cast = Actors.of(record)
    assert list(cast.estimates) == ["block"]
    assert cast.estimates["block"][0, :3, 3] == pytest.approx(START)
    assert cast.objects["block"][0, :3, 3] == pytest.approx(truth, abs=1e-3)


def test_an_object_that_drifts_is_carried_along_until_it_is_lifted():
    velocity = np.array([0, -0.1, 0])
    record, _, arm = seen(
        START + np.outer(np.arange(93) / 30, velocity), block={"velocity": velocity}
    )
    assert record.met and not record.pauses
    closed = record.problem.viapoints["pick_block_closing"][1]
    way = START + np.outer(record.times[:closed], velocity)
    assert record.objects[:closed, 1, :3, 3] == pytest.approx(way, abs=0.003)
    assert arm.data.body("o1").xpos == pytest.approx([0.5, -0.2, 0.03], abs=0.002)


@pytest.mark.parametrize(
    ("truth", "cause"),
    [
        ("block: {position: [0.508, 0.2, 0.03]}", "from its goal"),
        ("post: {position: [0.5, -0.6, 0.15], velocity: [0, 0.1, 0]}", "hit post"),
    ],
)
def test_a_miss_or_a_hit_that_the_controller_cannot_see_exits_1(capfd, tmp_path, truth, cause):
    (world := tmp_path / "world.yaml").write_text(f"scene: {{{truth}}}")
    result = deployed(capfd, solved(BLOCK), "--robot", "panda", "--no-replan", "--world", world)
    assert result.code == 1 and cause in result.report["fault"]


def test_the_table_turns_about_the_middle_of_its_top():
    table = world_of(BLOCK, table={"height": 0.01, "orientation": {"rpy": [0, "5 deg", 0]}})[
        "table"
    ]
    assert table.pose @ [0, 0, table.shape.size[2] / 2, 1] == pytest.approx([0, 0, 0.01, 1])
    assert table.pose[0, 2] == pytest.approx(np.sin(np.radians(5)))


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ({"blok": {"mass": 1}}, "Did you mean 'block'"),
        ({"block": {"velocity": [0, "1 mm", 0]}}, "measured in m/s"),
        ({"block": {"speed": 1}}, "unknown key 'speed'"),
    ],
)
def test_a_wrong_world_is_refused(scene, cause):
    with pytest.raises(slscli.Error, match=cause):
        world_of(BLOCK, **scene)


def test_a_run_whose_ball_rolls_away_is_not_met():
    ball = {"sphere": 0.02, "position": [0.5, 0.1, 0.02], "mass": 0.05}
    scene = {"table": 0, "ball": ball, "board": {"box": [0.3, 0.3, 0.02], "at": [0.5, -0.2]}}
    steps = [{"pick": "ball"}, {"place": "ball", "on": "board"}]
    task = {"robot": "panda", "scene": scene, "sequence": steps}
    deployment, arm = rehearsal(solved(task), replan=False)
    arm.world.body("o2").quat[:] = np.cos(0.008), np.sin(0.008), 0, 0  # tilted by 1°
    assert "from its goal" in deployment.run()[0].fault
