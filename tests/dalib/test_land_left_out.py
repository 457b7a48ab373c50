"""Land is left out of the update, and changes nothing by that."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dalib
from dalib.analysis.land import Sea
from dalib.core.limits import Limits
from dalib.files.inputs import gather
from dalib.files.run import run_analysis
from dalib.files.saving import InMemory, Outputs
from tests.support.ocean import OPTIONS, ocean, write
from tests.support.splitting import flattened


def coast(fill):
    """The first rows are all land, and one member has a value where the others have none."""
    members = ocean()
    members.temp[..., :5, :] = fill
    members.temp[:, 2:, 7, 3:9] = fill
    members.temp[3, 3, 7, 4] = 10
    return members[["temp", "count"]]


def analysed(request, block_values):
    limits = Limits.of_this_process()
    return run_analysis(gather(request, limits), InMemory(), limits, 1, block_values).record


@pytest.mark.parametrize("fill", [np.nan, 1e20])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "denkf"},
        {"method": "eakf"},
        {"method": "etkf", "localization": None},
        {"localization": {"radius": 900, "stride": 2}},
        {"obs_error": "lognormal", "inflation": {"rtps": 0.5}},
    ],
    ids=str,
)
def test_the_result_is_that_with_land_in_the_update(tmp_path, monkeypatch, fill, options):
    paths = write(tmp_path, coast(fill), {})
    request = OPTIONS | {"background": paths, "observations": tmp_path / "obs.csv"} | options
    whole, split = analysed(request, 10**6), analysed(request, 500)
    monkeypatch.setattr(Sea, "read", lambda *_: None)
    plain = analysed(request, 10**6)
    assert split.document["diagnostics"]["method"].pop("tiles") > 3
    assert split.document["diagnostics"]["method"] == whole.document["diagnostics"]["method"]
    for record in (whole, split):
        for name, values in plain.arrays.items():
            assert_allclose(record.arrays[name], values, rtol=2e-7, atol=1e-10, err_msg=name)
        figures = [flattened(r.document["diagnostics"] | {"method": {}}) for r in (record, plain)]
        assert figures[0] == pytest.approx(figures[1])


def test_land_is_not_analysed(tmp_path):
    members = coast(np.nan)
    result = dalib.analyse(write(tmp_path, members, {}), tmp_path / "obs.csv", **OPTIONS)
    assert_array_equal(np.isnan(result.analysis), np.isnan(members.temp))
    anywhere = int(members.temp.notnull().any("member").sum())
    assert result.diagnostics["method"]["n_kernel"] == anywhere


@pytest.mark.parametrize("storage", [{}, {"format": "NETCDF3_CLASSIC"}], ids=["4", "classic"])
def test_land_keeps_its_bytes_in_each_member(tmp_path, storage):
    members = ocean((4, 40, 50))[["temp", "count"]]
    paths = write(tmp_path, members, storage | {"encoding": {"temp": {"_FillValue": -1e10}}})
    with netCDF4.Dataset(paths[2], "r+") as file:
        file.set_auto_mask(False)
        file["temp"][1, 5:9, 0] = np.nan  # which is as missing as the others' fill value
    request = OPTIONS | {"background": paths, "observations": tmp_path / "obs.csv"}
    limits, inputs = Limits.of_this_process(), [("background", path) for path in paths]
    outputs = Outputs([(tmp_path / "out" / "{name}", None)], inputs=inputs)
    run_analysis(gather(request, limits), outputs, limits, 2, 5000)
    for path in paths:
        before, after = (
            xr.load_dataarray(p, drop_variables="count", mask_and_scale=False).values
            for p in (path, tmp_path / "out" / path.name)
        )
        assert before[..., :2].tobytes() == after[..., :2].tobytes()
        assert (before != after)[..., 2:].mean() > 0.9
