"""`assimd sample`: made-up weather over Europe, as 20 members, a truth and radiosondes of it."""

import os
from io import BytesIO
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from assimd import InvalidRequest
from dalib.core.types import Floats
from dalib.files.publishing.publisher import Publication

_LEVELS = np.array([925.0, 850, 700, 500, 400, 300])  # hPa
_LAT, _LON = np.arange(33.0, 68), np.arange(-30.0, 36)
_TIME = "2026-03-01T06:00:00"
_MEMBERS, _STATIONS, _ERROR = 20, 90, 0.5


def _weather(rng: np.random.Generator, degrees: float) -> Floats:
    """A smooth field of variance 1, whose features are about so wide."""
    grid = np.meshgrid(_LEVELS / 300, _LAT / degrees, 0.64 * _LON / degrees, indexing="ij")
    phases = np.stack(grid, axis=-1) @ rng.standard_normal((3, 50))
    return np.cos(phases + rng.uniform(0, 2 * np.pi, 50)).sum(axis=-1) / 5


def _dataset(values: Floats) -> Any:
    import xarray as xr  # slow to load, for the other commands

    dims = ("member", "level", "lat", "lon")[-values.ndim :]
    attrs = {"units": "K", "standard_name": "air_temperature"}
    coordinates = {
        "level": ("level", _LEVELS, {"units": "hPa", "standard_name": "air_pressure"}),
        "lat": ("lat", _LAT, {"units": "degrees_north"}),
        "lon": ("lon", _LON, {"units": "degrees_east"}),
        "time": np.datetime64(_TIME),
    }
    about = {"title": "Made-up temperatures from assimd sample"}
    return xr.Dataset({"t": (dims, values.astype(np.float32), attrs)}, coordinates, about)


def _sample_files() -> dict[str, bytes]:
    from dalib.formats.tables.csv import write_csv

    rng = np.random.default_rng(0)
    climate = 286 * (_LEVELS[:, None, None] / 1000) ** 0.19 - 0.6 * (_LAT[:, None] - 50)
    forecast = climate + 3 * _weather(rng, 7)
    truth, *members = (forecast + 1.2 * _weather(rng, 4) for _ in range(_MEMBERS + 1))
    files = {"background.nc": _dataset(np.array(members)), "truth.nc": _dataset(truth)}
    rows = []
    for station in range(1, _STATIONS + 1):
        lat, lon = round(rng.uniform(35, 65), 2), round(rng.triangular(-28, 15, 33), 2)
        profile = files["truth.nc"].t.interp(lat=lat, lon=lon).values
        for level, value in zip(_LEVELS, rng.normal(profile, _ERROR).round(2), strict=True):
            rows.append((f"S{station:02d}", _TIME, lat, lon, level, "t", value, "K", _ERROR))
    headers = "station,time,lat,lon,pressure (hPa),variable,value,units,error_std"
    write_csv(table := BytesIO(), headers.split(","), rows)
    packed = {name: bytes(dataset.to_netcdf(engine="scipy")) for name, dataset in files.items()}
    return packed | {"stations.csv": table.getvalue()}


def sample(
    folder: Annotated[Path, typer.Argument(help="By default the current one.")] = Path(),
) -> None:
    """Write a small made-up ensemble, stations and their truth, to try `analyse` on."""
    files = {folder / name: content for name, content in _sample_files().items()}
    for path in filter(os.path.lexists, files):
        raise InvalidRequest(f"{str(path)!r} is there already. Name another folder.")
    with Publication() as publication:
        for draft, content in zip(publication.drafts(list(files)), files.values(), strict=True):
            draft.write_bytes(content)
    print(*files, sep="\n")
