"""A small made-up forecast as NetCDF, and stations for it."""

import json
import random

import numpy as np
import xarray as xr

from assimd.cli.local import run_locally
from dalib.files.saving import Outputs

STATIONS = """station,variable,lat,lon,level,value,error_std
Zürich,t,47.25,8.5,850,271.125,0.5
Quito,t,-0.25,-78.5,700,279.5,0.25
Alert,t,82.5,-62.25,500,250.375,0.5
Suva,ps,-18.0,178.5,,1011.25,1.5
Seam,t,10.0,-2.5,850,282.75,0.5
"""


def forecast(members=6):
    rng, lat, lon = np.random.default_rng(0), np.arange(90, -91, -15.0), np.arange(0, 360, 20.0)
    level = np.array([850.0, 500.0])
    t = (
        283
        - 0.25 * np.abs(lat)[:, None]
        + 20 * np.log(level / 850)[:, None, None]
        + 2 * rng.standard_normal((members, 2, 13, 18))
    )
    return xr.Dataset(
        {
            "t": (
                ("number", "level", "lat", "lon"),
                t,
                {"units": "K", "standard_name": "air_temperature"},
            ),
            "ps": (
                ("number", "lat", "lon"),
                1010 + 3 * rng.standard_normal((members, 13, 18)),
                {"units": "hPa"},
            ),
            "height": (("lat", "lon"), rng.random((13, 18))),
            "count": (("number", "lat"), rng.integers(0, 9, (members, 13)).astype(np.int32)),
        },
        {
            "number": np.arange(members, dtype=np.int32),
            "level": ("level", level, {"units": "hPa", "positive": "down"}),
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
        {"title": "A made-up forecast"},
    )


def analysed(folder, background, observations=STATIONS, spec="{}", others=(), **saving):
    """Analyse files as --local does. Returns arrays, document, NetCDF and CSV."""
    files = list(others)
    for i, dataset in enumerate(background if isinstance(background, list) else [background]):
        dataset.to_netcdf(path := folder / f"background{i}.nc", **{"engine": "netcdf4"} | saving)
        files.append(("background", path))
    if isinstance(observations, xr.Dataset):
        observations.to_netcdf(folder / "stations", engine="netcdf4")
    elif observations is not None:
        (folder / "stations").write_bytes(
            observations.encode() if isinstance(observations, str) else observations
        )
    files += [("observations", folder / "stations")] * (observations is not None)
    request = {role: [path for r, path in files if r == role] for role, _ in files}
    result = run_locally("analysis", request | json.loads(spec or "{}"))
    for name in ("out.nc", "out.csv"):
        result.save(folder / name)
    result.save(folder / "out.json")
    return (
        result.record.arrays,
        {key: json.loads((folder / "out.json").read_text())[key] for key in result.summary()},
        xr.load_dataset(folder / "out.nc", engine="netcdf4"),
        (folder / "out.csv").read_text(),
    )


def save_members(result, pattern, members):
    Outputs([(pattern, None)], inputs=[("background", path) for path in members]).publish(result)


def mutations(original, count):
    rng = random.Random(0)
    pieces = [
        b"\0",
        b'"',
        b"\n",
        b",",
        b"-",
        b"9" * 25,
        b"1e999",
        b"nan",
        b"\xff\xff\xff\xff",
        b"(",
        b" OBS 3\n",
        b"kind\n",
    ]
    for _ in range(count):
        data = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data) or 1)
            piece = rng.choice([*pieces, bytes([rng.randrange(256)]), b""])
            data[at : at + rng.choice([len(piece), len(piece), 0, 1, 30, 10**6])] = piece
        yield bytes(data)
