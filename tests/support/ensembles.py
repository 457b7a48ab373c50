"""Small ensembles as member files, and the Kalman filter's answer for one observation of them."""

import numpy as np
import pandas as pd
import xarray as xr

K, SHAPE = 8, (6, 7)
GRID = ("lat", "lon")


def noise(seed=0, shape=SHAPE):
    """Of unit variance, and strongly correlated between all points."""
    rng = np.random.default_rng(seed)
    common = rng.permutation(np.linspace(-1.4, 1.4, K)).reshape(K, *[1] * len(shape))
    return common + 0.2 * rng.standard_normal((K, *shape))


def ensemble(**variables):
    """Each variable is its values, or those and its attributes. By default there is only `t`."""
    variables = variables or {"t": (285 + noise(), {"units": "K"})}
    pairs = {n: v if isinstance(v, tuple) else (v, {}) for n, v in variables.items()}
    shape = next(iter(pairs.values()))[0].shape[1:]
    return xr.Dataset(
        {n: (("member", *GRID)[: np.ndim(v)], v, attrs) for n, (v, attrs) in pairs.items()},
        {
            "lat": ("lat", 40 + np.arange(shape[0]) / 4, {"units": "degrees_north"}),
            "lon": ("lon", 10 + np.arange(shape[1]) / 4, {"units": "degrees_east"}),
        },
    )


def written(folder, members, **saving):
    """One file for each member of a Dataset or a list."""
    if isinstance(members, xr.Dataset):
        members = [members.isel(member=i) for i in range(members.sizes["member"])]
    paths = [folder / f"mem{i}.nc" for i in range(len(members))]
    for member, path in zip(members, paths, strict=True):
        member.to_netcdf(path, engine="netcdf4", **saving)
    return paths


def read(paths, name, **opening):
    return np.array([xr.load_dataset(path, **opening)[name].values for path in paths])


def station(value=286.0, error=1.0, variable="t", row=2, column=3):
    position = {"lat": 40 + row / 4, "lon": 10 + column / 4}
    return pd.DataFrame([position | {"variable": variable, "value": value, "error_std": error}])


def kalman_mean(members, observed, value=286.0, error=1.0):
    """`observed` is H of each member."""
    X, y = members - members.mean(axis=0), observed - observed.mean()
    gain = np.tensordot(y, X, 1) / (y @ y + (len(y) - 1) * error**2)
    return members.mean(axis=0) + gain * (value - observed.mean())


def warnings_of(result):
    return {warning["code"]: warning["message"] for warning in result.diagnostics["warnings"]}
