"""Sweeps and studies as figures, read back from matplotlib."""

from itertools import product

import pytest
from numpy.testing import assert_allclose

from dalib.core.result import Record
from dalib.plots import studies, twin
from dalib.plots.drawing import styled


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
    return [axes for axes in twin.sweep(record).axes if axes.images]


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
    lines = twin.skill(swept(a=[4, 6, 1, 3], b=[2, 2, 1, 6])).axes[0].lines[:2]
    assert {line.get_label(): line.get_xydata().tolist() for line in lines} == {
        "radius=2": [[1, 2], [1.1, 3]],
        "radius=4": [[1, 1], [1.1, 0.5]],
    }


def test_a_sweep_says_how_many_heat_maps_it_shows():
    scores = {f"filter {i}": [1, 2, 3, 4] for i in range(9)}
    assert twin.sweep(swept(**scores)).get_suptitle() == "8 of 9 heat maps are shown"
    scores.popitem()
    assert not twin.sweep(swept(**scores)).get_suptitle()


@pytest.mark.parametrize("name, shown", [("skill", 21), ("by_part", 7), ("largest_variance", 21)])
def test_curves_differ_and_the_figure_says_how_many_it_shows(name, shown):
    scores = dict.fromkeys(("rmse", "rmse_observed", "rmse_unobserved", "largest_variance"), 1.0)
    runs = [
        {"filter": own, "point": {"radius": radius, "inflation": 1.0}, **scores}
        for own, radius in product("ab", range(22))
    ]
    with styled(dark=False, narrow=False):
        figure = getattr(twin, name)(Record({"runs": runs}, {}))
    total = 44 if name == "largest_variance" else 22
    titles = figure.get_suptitle() + figure.axes[0].get_title("left")
    assert f"{shown} of {total} curves are shown" in titles
    marked = [line for line in figure.axes[0].lines if line.get_marker() == "o"]
    assert len({(line.get_color(), line.get_linestyle()) for line in marked}) == shown
    assert len(marked) == shown


def test_a_study_says_how_many_cases_and_filters_it_shows():
    curve = {"at": [0, 1], "third_moment": [0, 1]}
    pairs = product("abcdefghijklm", "ABCDEFGH")
    runs = [{"case": case, "filter": name, "influence": curve} for case, name in pairs]
    figure = studies.influence(Record({"runs": runs}, {}))
    assert [len(axes.lines) for axes in figure.axes] == [7] * 12
    assert figure.get_suptitle().splitlines() == [
        "Influence functions",
        "12 of 13 cases are shown",
        "7 of 8 filters are shown",
    ]
