"""A member in several files gives the analysis of the same member in one."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.support.command import assimd, contents
from tests.support.parts import (
    BUOYS,
    CUTS,
    EAST,
    LAT,
    LOCAL,
    LON,
    WEST,
    K,
    assert_holds,
    curvilinear,
    cut,
    member,
    ocean_and_ice,
    of_whole,
    saved,
)


@pytest.mark.parametrize("how", CUTS)
@pytest.mark.parametrize("stays_on_disk", [False, True])
def test_a_decomposed_domain_is_analysed_as_the_whole(tmp_path, how, stays_on_disk, monkeypatch):
    if stays_on_disk:
        monkeypatch.setattr("dalib.core.mapped.LARGE", 16)
        monkeypatch.setattr("dalib.analysis.pipeline._FILE_BLOCK_VALUES", 200)
    paths = saved(tmp_path, cut(how))
    result = dalib.analyse(paths, BUOYS, in_place=True, **LOCAL)
    assert result.provenance["coordinates"]["members"] == K
    assert_holds(paths, cut(how))


def test_latitudes_may_run_southwards(tmp_path):
    parts_of = cut("quarters", lambda dataset: dataset.isel(lat=slice(None, None, -1)))
    dalib.analyse(paths := saved(tmp_path, parts_of), BUOYS, in_place=True, **LOCAL)
    assert_holds(paths, parts_of)


def test_a_stale_halo_is_not_read(tmp_path):
    def parts_of(dataset):
        west, east = (part.copy(deep=True) for part in cut("halos")(dataset))
        west["temp"][:, -2:] = east["temp"][:, :2] = 280
        return west, east

    dalib.analyse(paths := saved(tmp_path, parts_of), BUOYS, in_place=True, **LOCAL)
    assert_allclose(xr.load_dataset(paths[0]).temp[:, :6], of_whole().temp[0, :, :6], rtol=1e-12)


def test_nemo_says_where_its_subdomains_lie(tmp_path):
    def parts_of(dataset):
        for piece in CUTS["quarters"]:
            first = [piece["lon"].start + 1, piece["lat"].start + 1]
            attrs = {"DOMAIN_position_first": first, "DOMAIN_size_global": [len(LON), len(LAT)]}
            yield curvilinear(dataset.isel(piece)).assign_attrs(attrs)

    dalib.analyse(paths := saved(tmp_path, parts_of), BUOYS, in_place=True, **LOCAL)
    assert_holds(paths, parts_of, rtol=1e-9)


def as_mesh(dataset):
    return curvilinear(dataset).stack(node=("y", "x"), create_index=False)


@pytest.mark.parametrize("form", [curvilinear, as_mesh])
@pytest.mark.parametrize("how", ["quarters", "uneven"])
def test_h_and_localization_cross_the_edges_of_tiles(tmp_path, how, form):
    """The fields are linear, so that a triangle between the tiles gives what a cell does."""
    dalib.analyse(paths := saved(tmp_path, cut(how, form)), BUOYS, in_place=True, **LOCAL)
    assert_holds(paths, cut(how, form), atol=1e-9, rtol=0)


def test_no_observation_is_interpolated_across_a_subdomain_that_was_left_out(tmp_path):
    paths = saved(tmp_path, lambda d: [d.isel(lon=slice(0, 4)), d.isel(lon=slice(8, None))])
    assert_array_equal(dalib.analyse(paths, BUOYS, **LOCAL).obs_status, [3, 0])


def test_an_ocean_and_its_ice_may_have_other_grids_under_the_same_names(tmp_path):
    dalib.analyse(paths := saved(tmp_path, ocean_and_ice), BUOYS, in_place=True, **LOCAL)
    assert_holds(paths, ocean_and_ice)


def test_a_name_with_two_meanings_must_be_told_apart(tmp_path):
    paths = saved(tmp_path, lambda d: [d[["temp"]], d.assign(temp=d.temp - 20)])
    with pytest.raises(dalib.InputError, match=r"part1/temp.*part2/temp"):
        dalib.analyse(paths, BUOYS)
    result = dalib.analyse(paths, BUOYS.assign(variable="part1/temp"))
    assert np.abs(result.innovation).max() < 3


def test_member_of_groups_the_files_of_one_folder_in_any_order(tmp_path):
    paths = saved(tmp_path, cut("halves"), "m{member}_{part}.nc")
    with pytest.raises(dalib.InputError, match="member_of"):
        dalib.analyse(paths, BUOYS)
    order = np.random.default_rng(0).permutation(len(paths))
    out = tmp_path / "out/{member}/{name}"
    dalib.analyse(
        [paths[i] for i in order], BUOYS, member_of=(10 * (order // 2)).tolist(), out=out, **LOCAL
    )
    written = [tmp_path / f"out/{i // 2 + 1}/{path.name}" for i, path in enumerate(paths)]
    assert_holds(written, cut("halves"))


def test_files_that_each_hold_all_members_are_split_by_member(tmp_path):
    whole = xr.concat([member(number) for number in range(K)], "member")
    for name in ("temp", "ice"):
        whole[[name]].to_netcdf(tmp_path / f"{name}.nc")
    paths = [tmp_path / "temp.nc", tmp_path / "ice.nc"]
    dalib.analyse(paths, BUOYS, member_of=[1, 1], out=tmp_path / "{member}/{name}", **LOCAL)
    assert_allclose(xr.load_dataset(tmp_path / "3/ice.nc").ice, of_whole().ice[2], rtol=1e-12)


@pytest.mark.parametrize(
    ("parts_of", "name", "options", "words"),
    [
        (lambda d: [d, d + 1], "mem{member}/part{part}.nc", {}, "different places.*member_of"),
        (lambda d: [d, d + 1], "m{member}.tile{part}.nc", {}, "different tiles.*member_of"),
        (cut("halves"), "m{member}_{part}.nc", {"member_of": [1, 1, 2]}, "3 numbers.* 10 files"),
        (
            lambda d: [
                d.isel(lon=WEST),
                d.isel(lon=EAST).assign_coords(time=d.time.copy(data=6.0)),
            ],
            "mem{member}/part{part}.nc",
            {},
            "different times.*--allow member_times_differ",
        ),
        (
            lambda d: [d[["temp"]], d[["ice"]].assign_coords(time=d.time.copy(data=6.0))],
            "mem{member}/part{part}.nc",
            {},
            "different times",
        ),
    ],
)
def test_files_that_make_no_member_are_refused(tmp_path, parts_of, name, options, words):
    paths = saved(tmp_path, parts_of, name)
    before = contents(tmp_path)
    with pytest.raises(dalib.InputError, match=words):
        dalib.analyse(paths, BUOYS, in_place=True, **options)
    assert contents(tmp_path) == before


def test_the_same_days_of_several_runs_are_a_static_ensemble(tmp_path):
    static = saved(tmp_path, lambda d: [d, d + 0.5], "run{member}/day{part}.nc")
    state = saved(tmp_path, lambda d: [d], "state.nc", count=1)
    by_folder = dalib.analyse(state, BUOYS, method="enoi", static_ensemble=static)
    flat = saved(tmp_path, lambda d: [d, d + 0.5], "run{member}_day{part}.nc")
    assert_array_equal(
        by_folder.analysis,
        dalib.analyse(state, BUOYS, method="enoi", static_ensemble=flat).analysis,
    )


def test_a_truth_a_grid_and_a_static_ensemble_may_be_several_files(tmp_path):
    bare = cut("halves", lambda d: curvilinear(d).drop_vars(["nav_lon", "nav_lat"]))
    paths = saved(tmp_path, bare, "mem{member}/state.tile{part}.nc")
    grid = saved(
        tmp_path,
        cut("halves", lambda d: curvilinear(d)[["nav_lon", "nav_lat"]]),
        "grid.tile{part}.nc",
        1,
    )
    options = {"method": "enoi", "static_ensemble": paths, "grid": grid, "truth": paths[2:4]}
    result = dalib.analyse(paths[:2], BUOYS, member_of=[1, 1], **options, **LOCAL)
    error = np.sqrt(np.mean((member(0).temp - member(1).temp).values ** 2))
    assert result.diagnostics["variables"]["temp"]["background_rmse"] == pytest.approx(error)
    assert result.diagnostics["n_obs_used"] == 2


def test_the_command_finds_members_by_folder_and_writes_every_output(tmp_path):
    paths = saved(tmp_path, ocean_and_ice, count=11)
    BUOYS.to_csv(tmp_path / "buoys.csv", index=False)
    outputs = ["-o", "out/{member}/{name}", "-o", "all.nc", "--summary", "summary.nc"]
    outputs += ["--increments", "inc/{folder}/{name}", "-o", "members.zip", "--plots", "plots"]
    done = assimd(
        "analyse",
        *sorted(map(str, paths)),
        "buoys.csv",
        "--local",
        "--json",
        *outputs,
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["provenance"]["coordinates"]["members"] == 11
    before, after = (
        xr.load_dataset(tmp_path / name / "part2.nc").ice for name in ("mem10", "out/10")
    )
    assert_allclose(
        xr.load_dataset(tmp_path / "inc/mem10/part2.nc").ice, after - before, atol=1e-12
    )
    assert_array_equal(xr.load_dataset(tmp_path / "all.nc").ice[9], after)
    assert xr.load_dataset(tmp_path / "summary.nc").ice_mean.shape == before.shape


def test_no_piece_keeps_the_checksum_of_the_whole_domain(tmp_path):
    """The west's own values give it, since the east is all zeros before the analysis."""

    def parts_of(dataset):
        dataset["ice"] = dataset.ice * (LON < 16)
        total = int(dataset.ice.values.astype(float).view(np.uint64).sum())
        dataset.ice.attrs["checksum"] = f"{total:16X}"
        return cut("halves")(dataset)

    dalib.analyse(paths := saved(tmp_path, parts_of), BUOYS, in_place=True, **LOCAL)
    assert not any("checksum" in xr.load_dataset(path).ice.attrs for path in paths)
