"""Members of atmospheric models in files, and what an analysis makes of them."""

import numpy as np
import pandas as pd
import xarray as xr

import dalib

K = 8
# Each member departs from the mean by its own multiple of one pattern, so regressions are exact.
DEPARTURES = np.linspace(-1, 1, K)


def written(folder, members, name="restart.nc"):
    paths = [folder / f"mem{number}" / name for number in range(len(members))]
    for path, member in zip(paths, members, strict=True):
        path.parent.mkdir(parents=True)
        member.to_netcdf(path)
    return paths


def together(paths):
    members = [xr.load_dataset(path, decode_times=False, mask_and_scale=False) for path in paths]
    return xr.concat(members, "member", data_vars="all")


def analysed(folder, members, row, **options):
    """Return the members before and after an analysis in place of one observation, and the result."""
    paths = written(folder, members)
    before = together(paths)
    options = {"qc": {"outlier_threshold": None}} | options
    result = dalib.analyse(paths, pd.DataFrame([row]), in_place=True, **options)
    return before, together(paths), result


def kalman_shift(slope, innovation, error_std):
    """Return the change in the mean departure, where the observed value has this slope in it."""
    variance = DEPARTURES.var(ddof=1)
    return slope * variance * innovation / (slope**2 * variance + error_std**2)


def changed(before, after):
    return {name for name in before.data_vars if not after[name].equals(before[name])}
