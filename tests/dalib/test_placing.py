"""With obs_coords and no H, arrays are interpolated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.cases import warning_codes


def seen(field, at, **request):
    """H of a field, and the statuses."""
    background = np.asarray(field, float) + np.reshape([-1, 0, 1], (3, *[1] * np.ndim(field)))
    result = dalib.analyse(background, np.zeros(len(at)), R=1, obs_coords=at, **request)
    return -result.innovation, result.obs_status.tolist()


def test_as_many_observations_as_values_are_not_taken_for_the_identity():
    background = np.add.outer([-1, 0, 1], [1, 11, 21])
    places = {"state_coords": [[0], [1], [2]], "obs_coords": [[2], [0.5], [0]]}
    result = dalib.analyse(background, [21, 6, 1], R=1, **places)
    assert_array_equal(result.innovation, 0)
    assert warning_codes(result.diagnostics) == set()


def test_index_units_along_a_members_axes_and_across_a_seam():
    field = np.add.outer(10 * np.arange(3), np.arange(4))
    values, status = seen(field, [[0.5, 1.25], [2, 3], [1, 3.5]])
    assert_allclose(values, [6.25, 23, np.nan])
    assert status == [0, 0, 3]
    local = {"radius": 2, "period": [None, 4]}
    assert_allclose(seen(field, [[1, 3.5], [1, -0.25]], localization=local)[0], [11.5, 10.75])


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("scattered", [False, True])
def test_a_linear_field_is_found_among_points_in_any_order(axes, scattered):
    rng = np.random.default_rng(axes)
    nodes = [np.append([0, 1], rng.random(3)) for _ in range(axes)]
    points = np.reshape(np.meshgrid(*nodes), (axes, -1)).T
    if scattered:
        points = np.vstack([points, rng.random((9, axes))])
    points, at, slopes = rng.permutation(points), rng.random((20, axes)), rng.random(axes)
    at[0] = 1.5
    values, status = seen(points @ slopes, at, state_coords=points)
    assert_allclose(values[1:], at[1:] @ slopes, atol=1e-6)
    assert status == [3] + [0] * 19


def test_on_the_sphere_and_by_variable():
    lon, lat = np.reshape(np.meshgrid([0, 90, 180, 270], [-30, 30]), (2, -1))
    request = {
        "state_coords": np.tile(np.column_stack([lon, lat]), (2, 1)),
        "variable_names": ["a", "b"],
        "state_variable": np.repeat([0, 1], 8),
        "localization": {"radius": 9000, "geometry": "sphere"},
    }
    values, _ = seen([*lon, *lat], [[-45, 0], [-45, 15]], obs_variable=[0, 1], **request)
    assert_allclose(values, [135, 15])
    with pytest.raises(dalib.InputError, match="obs_variable must say"):
        seen([*lon, *lat], [[-45, 0]], **request)


def test_observations_on_all_points_in_order_stay_the_identity():
    points = [[0, 0], [0, 0], [1, 3]]
    assert_allclose(seen([4, 5, 6], points, state_coords=points)[0], [4, 5, 6])


@pytest.mark.parametrize(
    ("points", "at", "words"),
    [
        ([[0], [0], [1]], [[0.5]], "several values at one position"),
        ([[0, 0], [1, 1], [2, 2]], [[0.5, 0.5]], "neither a rectilinear grid"),
        ([[0], [1], [2]], [[0.5, 1]], "as many coordinates"),
    ],
)
def test_what_cannot_be_interpolated_is_refused(points, at, words):
    with pytest.raises(dalib.InputError, match=words):
        seen([1, 2, 3], at, state_coords=points)


def test_candidates_for_targeting_are_placed_likewise():
    background = np.random.default_rng(0).standard_normal((8, 3))
    placed = dalib.target(background, R=1, obs_coords=[0.5, 2])
    assert_allclose(
        placed.reduction, dalib.target(background, R=1, H=[[0.5, 0.5, 0], [0, 0, 1]]).reduction
    )
