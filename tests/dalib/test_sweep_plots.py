"""Sweeps as figures, read back from matplotlib."""

from itertools import product

import pytest
from numpy.testing import assert_allclose

from dalib.core.result import Record
from dalib.plots import sweeps


def swept(**scores):
    """Each filter's four scores, over two values of two options."""
    points = [{"radius": r, "inflation": i} for r, i in product((2, 4), (1.0, 1.1))]
    runs = [
        {"filter": name, "point": point, "rmse": rmse, "blow_ups": int(rmse is None)}
        for name, own in scores.items()
        for point, rmse in zip(points, own, strict=True)
    ]
    return Record({"runs": runs}, {})


def heat_maps(record):
    return [axes for axes in sweeps.sweep(record).axes if axes.images]


def test_heat_maps_share_a_scale_and_each_frames_its_best_cell():
    first, second = heat_maps(swept(a=[0.4, 0.3, 0.2, 0.35], b=[None, 0.25, 0.45, 0.3]))
    assert first.images[0].get_clim() == second.images[0].get_clim() == (0.2, 0.45)
    assert_allclose(first.images[0].get_array(), [[0.4, 0.3], [0.2, 0.35]])
    assert [tuple(axes.patches[0].get_center()) for axes in (first, second)] == [(0, 1), (1, 0)]
    assert second.texts[0].get_text() == "blew up"


@pytest.mark.parametrize(
    "scores, top", [([0.2, 0.22, 0.3, 4], 0.5), ([0.2, 1, 2, 4], 4), ([0, 0, 0, 1], 1)]
)
def test_the_scale_leaves_out_a_few_large_errors_but_never_most(scores, top):
    (axes,) = heat_maps(swept(a=scores))
    assert axes.images[0].get_clim() == (scores[0], top)


def test_skill_is_the_first_filter_s_error_over_the_second_s():
    lines = sweeps.skill(swept(a=[4, 6, 1, 3], b=[2, 2, 1, 6])).axes[0].lines[:2]
    assert {line.get_label(): line.get_xydata().tolist() for line in lines} == {
        "radius=2": [[1, 2], [1.1, 3]],
        "radius=4": [[1, 1], [1.1, 0.5]],
    }
