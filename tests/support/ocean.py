"""A small ocean with land, as a dataset and as member files with a table beside them."""

import numpy as np
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

K, SHAPE = 5, (4, 13, 17)
OPTIONS = {"localization": {"radius": 900}, "obs_std": 0.5, "seed": 1}


def ocean(shape=SHAPE):
    rng, dims = np.random.default_rng(0), ("member", "depth", "lat", "lon")
    temp = rng.normal(10, 1, (K, *shape)).astype(np.float32)
    temp[..., :2] = np.nan
    coords = {"lat": np.linspace(0, 12, shape[1]), "lon": np.linspace(0, 16, shape[2])}
    variables = {
        "temp": (dims, temp),
        "count": ("depth", np.arange(shape[0], dtype=np.int16)),
        "height": (("member", "lon", "lat"), rng.standard_normal((K, shape[2], shape[1]))),
    }
    depth = {"depth": ("depth", 10.0 * np.arange(shape[0]), {"units": "m"})}
    return xr.Dataset(variables, coords | depth, {"history": "made", "title": "sea"})


def write(folder, dataset, storage):
    rng = np.random.default_rng(1)
    rows = rng.uniform([0, 0, 0, 9], [12, 16, 30, 11], (40, 4))
    text = "".join(f"temp,{lat},{lon},{depth},{value}\n" for lat, lon, depth, value in rows)
    (folder / "obs.csv").write_text(f"variable,lat,lon,depth,value\n{text}")
    paths = [folder / f"m{i}.nc" for i in range(K)]
    for i, path in enumerate(paths):
        dataset.isel(member=i).to_netcdf(path, engine="netcdf4", **storage)
    return paths


def assert_holds(paths, expected):
    for i, path in enumerate(paths):
        with xr.open_dataset(path) as found:
            for name in ("temp", "height"):
                assert_allclose(found[name], expected[name][i], rtol=2e-7, atol=1e-12)
            assert_array_equal(found["count"], expected["count"])
            assert found.title == "sea" and found.history.startswith("made\nassimd")
