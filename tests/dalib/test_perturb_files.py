"""Members that `perturb` makes are the state's own files, from which its model can restart."""

import re
import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from tests.dalib import test_cice as cice
from tests.dalib import test_fv3 as fv3
from tests.dalib import test_ocean_restarts as ocean
from tests.dalib import test_veros_files as veros
from tests.dalib import test_wrf_restart as wrf
from tests.support import parts
from tests.support.command import assimd, contents
from tests.support.members import FORMATS, at_buoy, ensemble, everything_in
from tests.support.memory import least_traced

pytestmark = pytest.mark.filterwarnings("ignore:.*leave no room for more")
FLAGS = ("--members", 3, "--std", "t=0.5", "--length", 200)


def through_files(folder, state, std, length=300, members=6, **options):
    state.to_netcdf(path := folder / "state.nc")
    paths = dalib.perturb(
        path, members, std, length, seed=1, out=folder / "m{member}.nc", **options
    )
    return xr.concat(map(xr.load_dataset, paths), "member")


def assert_centred(members, state, *names):
    for name in names:
        assert members[name].std("member").max() > 0
        rounding = 10 * np.finfo(state[name].dtype).eps * np.abs(state[name]).max().item()
        assert_allclose(members[name].mean("member"), state[name], rtol=0, atol=rounding)


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(k, marks=[] if k in ("classic", "hdf5", "grib") else pytest.mark.slow)
        for k in FORMATS
    ],
)
def test_only_the_variable_changes_and_the_members_can_be_analysed(tmp_path, kind):
    (state,) = ensemble(tmp_path, kind, 1)
    std = {"t2m" if kind == "grib" else "t": 0.5}
    for folder in "ab":
        paths = dalib.perturb(
            state, 4, std, 200, seed=1, out=tmp_path / folder / "m{member}/{name}"
        )
    before = everything_in(state)
    for after in map(everything_in, paths):
        changed = {key for key in before | after if before.get(key) != after.get(key)}
        assert changed - {"@history", ":header"} == {"t"}
    assert contents(tmp_path / "a") == contents(tmp_path / "b")
    assert np.mean(list(map(at_buoy, paths))) == pytest.approx(at_buoy(state), abs=1e-3)
    result = dalib.analyse(paths, tmp_path / "buoy.csv", in_place=True)
    assert result.diagnostics["n_obs_used"] == 1


def test_without_out_the_same_members_come_as_a_dataset(tmp_path):
    written = through_files(tmp_path, state := parts.member(0), {"temp": 1})
    for given in (state, tmp_path / "state.nc", state.expand_dims("member")):
        members = dalib.perturb(given, 6, {"temp": 1}, 300, seed=1)
        assert_array_equal(members.temp, written.temp)
        assert members.ice.dims == ("lat", "lon") and "seed 1" in members.history
        assert dalib.analyse(members, parts.BUOYS).analysis.sizes["member"] == 6


@pytest.mark.parametrize("cut", ["quarters", "halos"])
def test_a_state_of_several_files_has_no_seams(tmp_path, cut):
    paths = parts.saved(tmp_path, parts.cut(cut), "part{part}.nc", 1)
    written = dalib.perturb(paths, 3, {"temp": 1}, 300, seed=1, out=tmp_path / "m{member}/{name}")
    whole = dalib.perturb(parts.member(0), 3, {"temp": 1}, 300, seed=1)
    pieces = [piece for i in range(3) for piece in parts.cut(cut)(whole.isel(member=i))]
    for path, piece in zip(written, pieces, strict=True):
        assert_allclose(xr.load_dataset(path).temp, piece.temp, atol=1e-5)
    with pytest.raises(dalib.InputError, match="one name"):
        dalib.perturb(paths, 3, {"temp": 1}, 300, out=tmp_path / "m{member}.nc")


@pytest.mark.parametrize("fill", [-32767, 0])
def test_packed_values_stay_packed_and_clear_of_the_fill_value(tmp_path, fill):
    state = parts.member(0)
    state["temp"] = state.temp.copy(data=np.linspace(247.25, 312.75, 96).reshape(8, 12))
    packing = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 280.0, "_FillValue": fill}
    state.temp.encoding = packing
    members = through_files(tmp_path, state, {"temp": 1})
    assert xr.load_dataset(tmp_path / "m1.nc").temp.encoding["dtype"] == "i2"
    assert_allclose(members.temp.mean("member", skipna=False), state.temp, atol=1e-3)
    assert members.temp.std("member").median() > 0.5
    with pytest.raises(dalib.InputError, match=r"steps of 0\.001"):
        through_files(tmp_path, state, {"temp": 5e-4})
    unpacked = through_files(tmp_path, state, {"temp": 1}, keep_packing=False)
    assert unpacked.temp.var("member", ddof=1).mean() == pytest.approx(1)


def test_unsigned_bytes_do_not_wrap_round(tmp_path):
    state = parts.member(0)
    state["temp"] = state.temp.copy(data=np.linspace(0, 25.4, 96).round(1).reshape(8, 12))
    state.temp.encoding = {
        "dtype": "i1",
        "_Unsigned": "true",
        "scale_factor": 0.1,
        "_FillValue": -1,
    }
    members = through_files(tmp_path, state, {"temp": 1})
    assert_allclose(members.temp.mean("member", skipna=False), state.temp, atol=0.05)
    assert members.temp.std("member").median() > 0.5


def test_veros_gets_one_noise_on_its_time_levels_and_keeps_its_land_and_halos(tmp_path):
    before = veros.read([veros.write_restart(tmp_path / "restart.h5", 0)])
    veros.snapshot().to_netcdf(tmp_path / "snapshot.nc")
    done = assimd(
        "perturb", "restart.h5", "grid=snapshot.nc", "--members", 9, "--std", "temp=0.5",
        "--std", "u=1 cm/s", "--length", 400, "-o", "mem{member:02d}/restart.h5", "--seed", 1, cwd=tmp_path,
    )  # fmt: skip
    assert "core/temp: spread 0.5 degC, length 400 km" in done.stdout, done.stderr
    after = veros.read(sorted(tmp_path.glob("mem0?/restart.h5")))
    assert {n for n in before if (after[n] != before[n]).any()} == {"temp", "u", "w"}
    noise = after["temp"] - before["temp"]
    assert_allclose(noise, noise[..., [0, 0, 0]], atol=1e-12)
    assert_allclose(noise[:, [0, 1, -2, -1]], noise[:, [-4, -3, 2, 3]])
    assert_array_equal(veros.inner(noise).all(axis=(0, 4)), veros.WET)
    assert veros.inner(noise)[:, veros.WET].var(axis=0, ddof=1).mean() == pytest.approx(0.25)
    flow = veros.inner(after["u"] - before["u"]) * veros.DZ[:, None]
    assert_allclose(flow.sum(axis=3), 0, atol=1e-12)


@pytest.mark.parametrize("name", ["tn", "tb"])
def test_nemo_s_time_levels_get_one_noise(tmp_path, name, recwarn):
    members = through_files(tmp_path, state := ocean.nemo(1.0), {name: 0.5, "sshn": 0.1})
    assert_centred(members, state, "tn", "sshn", "e3t_n")
    assert_allclose(members.tb - state.tb, members.tn - state.tn, atol=1e-12)
    assert not members.tn.values[:, ocean.WET == 0].any()
    assert any("'tb' follows it" in str(each.message) for each in recwarn) == (name == "tb")
    with pytest.raises(dalib.InputError, match="both stand for 'tn'"):
        dalib.perturb(state, 4, {"tn": 0.5, "tb": 0.5}, 300)


def test_mom6_keeps_its_depth_and_its_checksums(tmp_path):
    state = ocean.mom6(0.0)
    state.h.attrs["checksum"] = f"{ocean.checksum(state.h.values):16X}"
    members = through_files(tmp_path, state, {"h": 80})
    assert_centred(members, state, "h")
    assert members.h.min() > 0
    assert_allclose(members.h.sum("Layer"), 4000)
    with netCDF4.Dataset(tmp_path / "m2.nc") as file:
        assert int(file["h"].checksum, 16) == ocean.checksum(file["h"][:])


@pytest.mark.parametrize(("number", "dtype"), [(3, "f8"), (6, "f4"), (9, "f8")])
@pytest.mark.parametrize("std", [{"aicen": 0.05}, {"aicen": 0.1, "vicen": 0.3, "vsnon": 0.01}])
def test_cice_can_restart_and_its_mean_is_the_state(tmp_path, number, dtype, std):
    state = cice.ice(0.95 * cice.edge(number).aicen.values).astype(dtype)
    members = through_files(tmp_path, state, std)
    cice.assert_restartable(members)
    assert_centred(members, state, "aicen", "vicen", "vsnon")
    ratio = ((members.vicen / members.aicen) / (state.vicen / state.aicen)).fillna(1)
    assert np.abs(np.log2(ratio)).max() <= ("vicen" in std) + 10 * np.finfo(dtype).eps


@pytest.mark.filterwarnings("ignore:The model restarts from 'THM'")
def test_wrf_gets_the_noise_of_t_in_the_variable_that_it_restarts_from(tmp_path):
    members = through_files(tmp_path, state := wrf.wrfinput(0.0), {"T": 1, "QVAPOR": 1e-3})
    wrf.assert_starts(members)
    assert members.THM.var("member", ddof=1).mean() == pytest.approx(1)
    with pytest.raises(dalib.InputError, match="not stored, but derived"):
        dalib.perturb(state, 4, {"air_temperature": 1}, 300)


def test_fv3_s_tiles_share_their_edges_and_a_wind_that_it_would_lose_is_refused(tmp_path, data):
    paths = [data / "real/fv3" / name for name in fv3.NAMES]
    request = {"grid": fv3.grid_files(tmp_path, tiles=[1, 2]), "seed": 1}
    dalib.perturb(paths, 10, {"T": 1}, 4000, out=tmp_path / "m{member}/{name}", **request)
    one, other = (
        np.stack([xr.load_dataset(p)["T"] for p in sorted(tmp_path.glob(f"m*/{path.name}"))])
        for path in paths[1:3]
    )
    seam = one[..., -1] - other[..., 0]  # a cell apart, where independent noise would give 1.4
    assert seam.std(axis=0).mean() < 0.3
    assert (tmp_path / "m01" / paths[0].name).read_bytes() == paths[0].read_bytes()
    tile = xr.load_dataset(paths[1])
    with pytest.raises(dalib.InputError, match="would lose the noise of 'ua'"):
        dalib.perturb(tile.assign(ua=tile["T"]), 4, {"ua": 1}, 4000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("state", "std", "table"),
    [
        ("wrf/wrf_m1.nc", {"U": 1, "T": 1, "QVAPOR": "1 g/kg"}, "wrf/wrf_sonde.csv"),
        ("cam/cam_m1.nc", {"T": 1, "PS": "1 hPa"}, "cam/cam_sondes_hpa.csv"),
        ("mpas/mpas_m1.nc", {"surface_pressure": 100}, "mpas/mpas.csv"),
        ("nemo/nemocut_m1.nc", {"tos": 1}, "nemo/gulf_stream.csv"),
        ("roms/roms_m1.nc", {"zeta": 0.1}, "roms/roms_ssh.csv"),
        ("um/rot_m1.nc", {"air_pressure_at_sea_level": 100}, "um/rot.csv"),
        ("um/glosea1.nc", {"surface_temperature": 1}, "um/gl.csv"),
    ],
)
def test_members_of_real_files_are_analysed_from_that_state(tmp_path, data, state, std, table):
    state, table = data / "real" / state, data / "real" / table
    paths = dalib.perturb(state, 8, std, 300, seed=1, out=tmp_path / "m{member}.nc")
    before, *members = (xr.load_dataset(path, decode_times=False) for path in (state, *paths))
    members = xr.concat(members, "member", "all")
    for name in std:
        assert_allclose(members[name].mean("member"), before[name], rtol=1e-6, atol=1e-6)
    assert dalib.analyse(paths, table, in_place=True).diagnostics["n_obs_used"]


def test_a_drawn_seed_is_printed_and_gives_the_same_bytes(tmp_path):
    ensemble(tmp_path, count=1)
    done = assimd("perturb", "mem1.nc", *FLAGS, "-o", "a/m{member}.nc", cwd=tmp_path)
    (seed,) = re.findall(r"3 members with seed (\d+): a/m1.nc to a/m3.nc", done.stdout)
    assimd("perturb", "mem1.nc", *FLAGS, "-o", "b/m{member}.nc", "--seed", seed, cwd=tmp_path)
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


@pytest.mark.parametrize(
    "kind", ["classic", "hdf5", pytest.param("zarr 3", marks=pytest.mark.slow)]
)
def test_members_are_replaced_only_until_they_have_changed(tmp_path, kind):
    (state,) = ensemble(tmp_path, kind, 1)
    command = ("perturb", state, *FLAGS, "-o", tmp_path / "run/m{member}/{name}")
    assert assimd(*command, "--members", 4).returncode == 0
    fewer = assimd(*command)
    assert fewer.returncode == 0 and "m4/mem1" in fewer.stderr
    shutil.rmtree(tmp_path / "run/m4")
    dalib.analyse(sorted(tmp_path.glob("run/m?/mem*")), tmp_path / "buoy.csv", in_place=True)
    before, refused = contents(tmp_path), assimd(*command)
    assert refused.returncode == 2 and "--overwrite" in refused.stderr
    assert contents(tmp_path) == before
    assert assimd(*command, "--overwrite").returncode == 0
    result = dalib.analyse(sorted(tmp_path.glob("run/m?/mem*")), tmp_path / "buoy.csv")
    assert result.diagnostics["n_obs_used"] == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("mem1.nc -o out.nc", "Add {member}"),
        ("mem1.nc -o mem{member}.nc --overwrite", "is the input"),
        ("mem1.nc -o m{member}.grib", "does not suit"),
        ("mem1.nc -o m{member}{x}.nc", "stands for nothing"),
        ("mem1.nc mem2.nc -o m{member}/{name}", "Give one state"),
        ("buoy.csv -o m{member}.nc", "is not NetCDF"),
        ("grid=mem1.nc -o m{member}.nc", "Name the file of the state"),
        ("mem1.nc truth=mem2.nc -o m{member}.nc", "no role"),
        ("mem1.nc -o m{member}.nc --std 0.5", "needs VAR=X"),
        ("mem1.nc -o m{member}.nc --std t=1", "twice"),
        ("mem1.nc -o m{member}.nc --set inflation.prior=2", "Unknown array or option"),
        ("mem1.nc -o m{member}.nc --set convention=none", "convention"),
        ("mem1.nc -o new/m{member}.nc --set attributes.t.valid_max=0", "masked everywhere"),
    ],
)
def test_a_bad_command_is_refused_and_writes_nothing(tmp_path, words, message):
    ensemble(tmp_path, count=2)
    before, done = contents(tmp_path), assimd("perturb", *words.split(), *FLAGS, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr, done.stderr
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_memory_does_not_grow_with_the_members(tmp_path):
    x = ("x", np.arange(3000.0), {"units": "km"})
    state = xr.Dataset({"t": (("lev", "x"), np.full((100, 3000), 280.0))}, {"x": x})
    state.to_netcdf(path := tmp_path / "state.nc")

    def peak(count):
        out = tmp_path / f"{count}" / "m{member}.nc"
        return least_traced(lambda _: dalib.perturb(path, count, {"t": 1}, 2, out=out)).peak

    assert peak(20) < peak(3) + state.t.nbytes
