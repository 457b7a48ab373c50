"""Smooth random fields with a known truth, as arrays and as labelled members with a table."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

ERROR = 0.5


def smooth(rng, count, shape, length):
    """Fields of variance 1. Their correlation falls to exp(-1/2) at `length` times the root of 2."""
    lengths = np.broadcast_to(length, len(shape))
    fields = gaussian_filter(rng.standard_normal((count, *shape)), (0, *lengths), mode="wrap")
    return fields / fields.std()


def on_a_grid(seed, members, length, count, shape=(48, 48)):
    """A request of plain arrays, with its truth."""
    rng = np.random.default_rng([seed, members, count])
    truth, *background = smooth(rng, members + 1, shape, length)
    index = rng.choice(truth.size, count, replace=False)
    values = truth.ravel()[index] + ERROR * rng.standard_normal(count)
    arrays = {"observations": values, "obs_index": index, "obs_std": ERROR, "truth": truth}
    return {"background": np.array(background), **arrays}


def labelled(seed, members=12, count=150, shape=(24, 30), **lengths):
    """A request of an xarray Dataset and a table. Each variable has its length, and is observed."""
    rng, dims = np.random.default_rng(seed), ("depth", "lat", "lon")[-len(shape) :]
    axes = {"lat": (0.5, "degrees_north"), "lon": (0.5, "degrees_east"), "depth": (10.0, "m")}
    coords = {
        dim: (dim, axes[dim][0] * np.arange(size), {"units": axes[dim][1]})
        for dim, size in zip(dims, shape, strict=True)
    }
    states, tables = xr.Dataset(coords=coords), []
    if "depth" in states.coords:
        states.depth.attrs["positive"] = "down"
    for name, length in (lengths or {"a": 2}).items():
        fields = smooth(rng, members + 1, shape, length)
        states[name] = ("member", *dims), fields, {"units": "m"}
        index = np.unravel_index(rng.choice(fields[0].size, count, replace=False), shape)
        where = {dim: coords[dim][1][at] for dim, at in zip(dims, index, strict=True)}
        values = fields[0][index] + ERROR * rng.standard_normal(count)
        tables.append(
            pd.DataFrame({"variable": name, **where, "value": values, "error_std": ERROR})
        )
    return {
        "background": states.isel(member=slice(1, None)),
        "observations": pd.concat(tables, ignore_index=True),
        "truth": states.isel(member=0),
    }
