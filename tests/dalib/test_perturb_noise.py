"""The noise of `perturb` against its formula, on each kind of grid, and within masks and limits."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.grids import EAST, GRIDS, NORTH, km
from tests.support.manual import DOCS, blocks

# A correlation is found from 200 members and ten or more independent places, to about 0.014.
K, WITHIN = 200, 0.05
X = np.arange(120.0)
REGIONAL = ("curvilinear over the date line", "curvilinear over the pole", "regional mesh")


def line(values=5.0, x=X, units="km", **attrs):
    return xr.Dataset({"f": ("x", values + 0 * x, attrs)}, {"x": ("x", x, {"units": units})})


def noise_of(state, length, members=K, std=2.0, **options):
    ensemble = dalib.perturb(state, members, {"f": std}, length, seed=1, **options)
    return (ensemble.f - state.f).values


def correlation(one, other):
    return np.mean(one * other) / np.sqrt(np.mean(one**2) * np.mean(other**2))


def assert_gaussian(noise, distances_from, length):
    """Compare pairs of points near half, one, two and three lengths apart with the formula."""
    noise = noise.reshape(len(noise), -1)
    assert_allclose(noise.mean(axis=0), 0, atol=1e-12)
    assert noise.var(axis=0, ddof=1).mean() == pytest.approx(4)
    assert np.abs(noise.std(axis=0) / 2 - 1).max() < 6 / np.sqrt(2 * K)
    some = np.linspace(0, noise.shape[1] - 1, 150).astype(int)
    lengths = np.stack([distances_from(point).ravel() for point in some]) / length
    found = noise[:, some].T @ noise / (K - 1) / 4
    errors = found - np.exp(-(lengths**2) / 2)
    for apart in (0.5, 1, 2, 3):
        # Each point counts once, or a pole with its many neighbours would outweigh all others.
        pairs = np.ma.array(errors, mask=np.abs(lengths - apart) > 0.2)
        assert abs(pairs.mean(axis=1).mean()) < WITHIN


@pytest.mark.parametrize(
    "kind",
    [pytest.param(kind, marks=[] if kind in REGIONAL else pytest.mark.slow) for kind in GRIDS],
)
def test_the_correlation_follows_the_distance_on_the_earth(kind):
    grid = GRIDS[kind](np.random.default_rng(0))
    state, length = grid.dataset().isel(member=1), 2.5 * grid.step
    lon, lat = grid.lon, grid.lat
    assert_gaussian(
        noise_of(state, length), lambda i: km(lon, lat, lon.flat[i], lat.flat[i]), length
    )


@pytest.mark.parametrize(("units", "per_km"), [("km", 1), ("m", 1000)])
def test_the_correlation_follows_the_distance_on_a_plane(units, per_km):
    x, y = np.meshgrid(X[:60], 2 * X[:30])
    axes = {"x": x[0], "y": y[:, 0]}
    coords = {name: (name, per_km * axis, {"units": units}) for name, axis in axes.items()}
    noise = noise_of(xr.Dataset({"f": (("y", "x"), 1 + x)}, coords), 5)
    assert_gaussian(noise, lambda i: np.hypot(x - x.flat[i], y - y.flat[i]), 5)


def test_a_line_a_ring_and_a_meridian():
    assert_gaussian(noise_of(line(), "3000 m"), lambda i: np.abs(X - i), 3)
    ring = noise_of(line(), 3, attributes={"x": {"period": 120}})
    assert_gaussian(ring, lambda i: np.abs((X - i + 60) % 120 - 60), 3)
    assert correlation(ring[:, 0], ring[:, -1]) > 0.9
    section = xr.Dataset({"f": ("lat", 1 + X)}, {"lat": ("lat", X - 60, NORTH)})
    assert_gaussian(noise_of(section, 333), lambda i: km(0, X - 60, 0, i - 60), 333)


@pytest.mark.parametrize(("period", "apart"), [(360, 90), (60, 15)])
def test_a_long_length_holds_across_the_date_line_and_a_channel_s_seam(period, apart):
    lon = (175 + np.arange(0.0, period, 5) + 180) % 360 - 180
    attrs = EAST | ({"period": period} if period < 360 else {})
    coords = {"lon": ("node", lon, attrs), "lat": ("node", 0 * lon, NORTH)}
    noise = noise_of(xr.Dataset({"f": ("node", 1 + 0 * lon)}, coords), km(0, 0, apart, 0), 4000)
    across = np.roll(noise, apart // 5, axis=1)
    assert correlation(noise, across) == pytest.approx(np.exp(-0.5), abs=0.025)
    assert correlation(noise[:, 0], across[:, 0]) == pytest.approx(np.exp(-0.5), abs=0.04)


@pytest.mark.parametrize(
    ("vertical_length", "levels"), [(None, 5), ("2 levels", 2), ("0.3 km", 3), ("700 m", 7)]
)
def test_the_noise_is_smooth_in_the_vertical_and_alike_on_other_dimensions(vertical_length, levels):
    depth = ("depth", 100.0 * np.arange(20), {"units": "m", "positive": "down"})
    state = line().expand_dims(two=2, depth=20).assign_coords(depth=depth)
    noise = noise_of(state.transpose("x", "two", "depth"), 3, vertical_length=vertical_length)
    assert_array_equal(noise[:, :, 0], noise[:, :, 1])
    for apart in (1, levels, 2 * levels):
        expected = np.exp(-((apart / levels) ** 2) / 2)
        assert abs(correlation(noise[..., apart:], noise[..., :-apart]) - expected) < WITHIN


def test_two_members_are_smooth_mirror_images_with_the_right_spread():
    one, other = noise_of(line(), 10, members=2)
    assert_allclose(one, -other, atol=1e-12)
    assert np.mean(one**2 + other**2) == pytest.approx(4)
    assert np.abs(np.diff(one)).max() < 0.5 * np.abs(one).max()


def test_variables_are_independent_and_each_keeps_its_noise_beside_others():
    state = line().assign(g=line().f)
    both = dalib.perturb(state, K, {"g": 2, "f": 2}, 3, seed=1) - 5
    assert abs(correlation(both.f.values, both.g.values)) < WITHIN
    assert_array_equal(both.f, noise_of(state, 3))
    assert not np.allclose(both.f, dalib.perturb(state, K, {"f": 2}, 3, seed=2).f - 5)


def test_each_parameter_has_just_its_spread():
    state = line().assign(drag=0.3, rates=("rate", [1.5, 2.5, 3.5]))
    with pytest.warns(UserWarning, match="'rates' has no positions"):
        members = dalib.perturb(state, K, {"f": 1, "drag": 0.01, "rates": 0.1}, 3, seed=1)
    assert_allclose([members.drag.mean(), members.drag.std(ddof=1)], [0.3, 0.01])
    assert_allclose(members.rates.std("member", ddof=1), 0.1)
    assert np.abs(np.corrcoef(members.rates.T) - np.eye(3)).max() < 4 / np.sqrt(K)


def test_a_data_array_comes_back_as_one_and_std_may_have_units():
    state = line(1e5).f.assign_attrs(units="Pa")
    members = dalib.perturb(state, 4, {"f": "2 hPa"}, 3)
    assert members.dims == ("member", "x") and (members.name, members.attrs) == ("f", state.attrs)
    assert members.var("member", ddof=1).mean() == pytest.approx(200**2)
    assert_array_equal(state, 1e5)


@pytest.mark.parametrize("fill", [np.nan, -999, 1e20, 9.969209968386869e36])
def test_missing_values_stay_whether_declared_or_not(fill):
    values = np.where(X % 7 < 2, fill, 10 + X / 100)
    members = dalib.perturb(line(values), 5, {"f": 1}, 3, seed=1).f.values
    assert_array_equal(members[:, X % 7 < 2], fill)
    assert members[:, X % 7 >= 2].var(axis=0, ddof=1).mean() == pytest.approx(1)


@pytest.mark.parametrize(
    "attrs", [{"standard_name": "sea_ice_area_fraction"}, {"valid_range": [0.0, 1.0]}]
)
def test_near_a_limit_the_noise_shrinks_and_its_mean_stays_zero(attrs):
    values = np.clip(X / 100 - 0.1, 0, 1)
    state = line(values, **attrs)
    state.f.attrs["units"] = "1"
    with pytest.warns(UserWarning, match="leave no room for more"):
        noise = noise_of(state, 3, 20, std=0.05)
    assert (values + noise).min() == 0 and (values + noise).max() == 1
    assert_allclose(noise.mean(axis=0), 0, atol=1e-15)
    assert_array_equal(noise.any(axis=0), (values > 0) & (values < 1))
    far = np.abs(values - 0.5) < 0.2
    assert_allclose(noise[:, far], noise_of(line(), 3, 20, std=0.05)[:, far], atol=1e-12)


def test_the_manual_s_example_runs():
    exec("".join(blocks(DOCS / "perturb.md", "python")), names := {})
    assert names["members"].drag.std(ddof=1) == pytest.approx(0.02)


BARE = xr.Dataset({"f": ("i", 1.5 + X)})
GLOBE = GRIDS["regular"](np.random.default_rng(0)).dataset()


@pytest.mark.parametrize(
    ("state", "request_", "message"),
    [
        (line(), {"members": 1}, "greater than or equal to 2"),
        (line(), {"members": 10**9}, "less than or equal to 10000"),
        (line(), {"std": {}}, "std is"),
        (line(), {"std": {"f": 0}}, "a positive number is needed"),
        (line(), {"std": {"f": np.nan}}, "std"),
        (line(), {"std": {"f": "1 K"}}, "states no units"),
        (line().assign(f=line().f.assign_attrs(units="K")), {"std": {"f": "1 m"}}, "it is in 'K'"),
        (line(), {"std": {"g": 1}}, "Unknown variable 'g'"),
        (line(), {"std": {"f": 1, "F": 2}}, "both stand for 'f'"),
        (line().assign(n=("x", np.arange(120))), {"std": {"n": 1}}, "holds integers"),
        (line().astype(int), {}, "holds only integers"),
        (line(), {"std": {"x": 1}}, "a coordinate"),
        (line(np.nan), {}, "masked everywhere"),
        (line(280).astype("f4"), {"std": {"f": 1e-6}}, "steps of 3.1e-05"),
        (line().astype("f4"), {"std": {"f": 1e38}}, "too much for float32"),
        (line(0, valid_min=0.0), {}, "would not differ in 'f'"),
        (xr.Dataset({"f": np.float32(1.5)}), {"std": {"f": 2e-7}, "members": 50}, "be alike"),
        (line(), {"length": None}, "length must say"),
        (line(), {"length": -3}, "a positive number is needed"),
        (line(), {"length": "3 degrees"}, "must be in km"),
        (line(), {"length": 1e-300}, "too small"),
        (line(units=""), {}, "states no units"),
        (line(units="degrees"), {}, "is in 'degrees'"),
        (BARE, {}, "leave length out"),
        (BARE.expand_dims(j=3), {"length": None}, "no positions along"),
        (GLOBE, {}, "has 3 members along 'member' already"),
        (GLOBE.isel(member=0), {"length": 800e3}, "no two points on the Earth"),
        (line(), {"vertical_length": 3}, "needs units"),
        (line(), {"vertical_length": "3 levels"}, "has no use"),
        (line().expand_dims(lev=3), {"vertical_length": "9 m"}, "not known in 'm'"),
        (line(), {"method": "etkf"}, "Unknown array or option 'method'"),
        (line(), {"out": "m{member}.nc"}, "Give the state's paths"),
        (line(), {"overwrite": True}, "no use without out"),
        (X, {}, "must be an xarray object"),
    ],
)
def test_a_request_that_gives_no_sound_members_is_refused(state, request_, message):
    request = {"members": 4, "std": {"f": 1}, "length": 3, "seed": 1} | request_
    with pytest.raises(dalib.InputError, match=message):
        dalib.perturb(state, **request)
