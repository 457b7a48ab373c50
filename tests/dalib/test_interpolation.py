import numpy as np
import pytest
from numpy.testing import assert_allclose

from dalib.observations.interpolation import along_latitude, along_longitude, linear, nearest


def read(stencil, values):
    return np.where(
        stencil.weight.any(axis=1), (values[stencil.index] * stencil.weight).sum(axis=1), np.nan
    )


def test_an_axis_in_any_order_matches_numpy():
    rng = np.random.default_rng(0)
    axis, values, at = rng.random(9), rng.random(9), np.append(rng.uniform(-0.1, 1.1, 200), np.nan)
    order = np.argsort(axis)
    assert_allclose(
        read(linear(axis, at), values), np.interp(at, axis[order], values[order], np.nan, np.nan)
    )


@pytest.mark.parametrize(
    "axis",
    [
        np.arange(0, 360, 30.0),
        np.arange(-180, 181, 30.0),
        np.arange(345, 0, -30.0),
        np.roll(np.arange(0, 360, 30.0), 5),
    ],
)
def test_longitudes_in_any_convention_wrap(axis):
    values, at = (
        np.cos(np.radians(axis)) + np.sin(np.radians(2 * axis)),
        np.linspace(-360, 360, 501),
    )
    assert_allclose(
        read(along_longitude(axis, at), values), np.interp(at, axis, values, period=360), atol=1e-9
    )


def test_a_region_across_the_meridian_does_not_wrap():
    found = read(
        along_longitude(np.array([340.0, 350, 0, 10]), np.array([-15.0, 355, 10, 11, 180])),
        np.arange(4.0),
    )
    assert_allclose(found, [0.5, 1.5, 3, np.nan, np.nan])


def test_only_a_global_grid_covers_the_polar_caps():
    axis, at = np.array([-80.0, -40, 0, 40, 80]), np.array([89.0, -90])
    assert_allclose(read(along_latitude(axis, at, True), axis), [80, -80])
    assert np.isnan(read(along_latitude(axis, at, False), axis)).all()


def test_the_nearest_point_within_the_grids_own_spacing():
    points = np.argwhere(np.ones((5, 5))).astype(float)
    assert_allclose(
        read(nearest(points, np.array([[1.2, 2.9], [9, 9], [np.nan, 0]])), np.arange(25.0)),
        [8, np.nan, np.nan],
    )
