import json

import numpy as np
import pytest
from helpers import cli

import slscli


def test_it_gives_what_the_command_prints_and_saves(mug_controller, mug_file):
    flags = "--start pos=[0.3,0,0.4] --push 0.1:vel~0.2 --retarget 0.3:sugar.pos.z=6cm"
    flags += " --sensor-noise pos=1e-5 --process-noise 1e-6 --delay 1 --seed 3 --runs 2"
    printed = json.loads(cli("simulate", mug_file, *flags.split(), "--json", "-o", "a.npz").stdout)
    result = slscli.simulate(
        mug_controller,
        start={"pos": np.array([0.3, 0, 0.4])},
        push={0.1: {"vel": {"up_to": 0.2}}},
        retarget={0.3: {"sugar.pos.z": "6 cm"}},
        sensor_noise={"pos": 1e-5},
        process_noise=1e-6,
        delay=1,
        seed=3,
        runs=2,
    )
    assert result.report() | {"file": "a.npz"} == printed and result.met == printed["met"]
    result.save("b.npz")
    for name in "time", "x", "u":
        assert (getattr(result, name) == np.load("a.npz")[name]).all()
        assert (getattr(result, name) == np.load("b.npz")[name]).all()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"push": [(0.1, "pos", 1)]}, "push takes a mapping"),
        ({"push": {0.1: 1}}, "each time of push"),
        ({"push": {0.1: {"poss": 1}}}, "Did you mean 'pos'"),
        ({"push": {9: {"pos": 1}}}, "push"),
        ({"retarget": {0.5: {"mug.pos": 0}}}, "has passed"),
        ({"start": {"pos": object()}}, "not object"),
        ({"sensor_noise": -1}, "sensor_noise"),
        ({"runs": 0}, "runs must be"),
        ({"delay": 1.5}, "delay must be"),
        ({"policy": "memroy"}, "Did you mean 'memory'"),
    ],
)
def test_a_wrong_argument_is_named(mug_controller, arguments, expected):
    with pytest.raises(slscli.Error, match=expected):
        slscli.simulate(mug_controller, **arguments)
