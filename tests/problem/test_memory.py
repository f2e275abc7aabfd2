import numpy as np
import pytest
from helpers import mug, problem_of, refusal, roll_out, shipped, solve


def with_ties(*ties):
    correlations = {
        f"tie{i}": {"from": {"step": source}, "to": {"step": to}, **term}
        for i, (source, to, term) in enumerate(ties)
    }
    return mug(correlations=correlations)


ALL, HEIGHT = {"pos": {"precision": 1}}, {"pos.z": {"precision": 1}}


@pytest.mark.parametrize(
    ("ties", "slots"),
    [
        ([(10, 50, ALL)], 3),
        ([(10, 50, {"pos": {"tolerance": ["free", 1, "free"]}})], 1),
        ([(10, 50, ALL), (10, 70, HEIGHT)], 3),
        ([(10, 50, ALL), (50, 70, ALL)], 3),
        ([(10, 50, ALL), (49, 70, HEIGHT)], 4),
        ([(10, 50, {"pos.z": {"matrix": [[1, 2, 3]], "precision": 1}})], 1),
        ([([10, 40], 50, ALL)], 3),
        ([(10, [20, 90], ALL)], 3),
        ([([10, 19], [40, 49], HEIGHT)], 10),
        ([([10, 59], [12, 61], HEIGHT)], 2),
    ],
)
def test_registers_are_few(ties, slots):
    assert problem_of(with_ties(*ties)).memory.size == slots


def test_pick_and_place_remembers_one_number():
    assert problem_of(shipped("pick_and_place")).memory.size == 1


def test_a_wobble_in_the_first_stroke_is_repeated():
    controller = solve(shipped("repeat_stroke"))
    x, _ = roll_out(controller, {60: np.array([0, 0, 0, 0, 0.2, 0])})
    assert np.abs(x - controller.x)[40:90, 1].max() > 0.005
    assert np.abs(x[140:190, :3] - x[40:90, :3] - [0, 0.12, 0]).max() < 1e-3


def test_too_many_registers_are_refused():
    task = with_ties(([0, 20_000], [30_000, 50_000], ALL)) | {"horizon": {"steps": 50_000, "dt": 1}}
    assert "the limit is 1,000" in refusal(task)
