"""The dashboard's first map of a large analysis, in Chromium with an empty cache.

It has 10 million values of mostly white noise, and a million observations. The bytes include
plotly.js.
"""

import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from playwright.sync_api import Page, expect, sync_playwright

from assimd import Client
from benchmarks.timing import Line
from tests.support.browser import QUIET
from tests.support.server import Server

_SHAPE, _STATIONS = (2240, 4480), 1_000_000
_BYTES = "performance.getEntries().reduce((sum, entry) => sum + (entry.transferSize ?? 0), 0)"


def _request(folder: Path, is_curvilinear: bool) -> dict[str, object]:
    """White noise over a smooth field, so that its map hardly compresses."""
    rng = np.random.default_rng(0)
    lat, lon = np.linspace(-80, 80, _SHAPE[0]), np.linspace(0, 360, _SHAPE[1], endpoint=False)
    mean = (250 + 50 * np.cos(np.radians(lat))[:, None]).astype(np.float32)
    members = mean + rng.standard_normal((4, *_SHAPE), np.float32)
    coordinates = {"lat": ("j", lat), "lon": ("i", lon)}
    if is_curvilinear:
        bent = lat[:, None] + 5 * np.sin(np.radians(2 * lon)), lon + 0.1 * lat[:, None]
        coordinates = {name: (("j", "i"), own) for name, own in zip(coordinates, bent, strict=True)}
    field = ("member", "j", "i"), members, {"units": "K"}
    xr.Dataset({"t": field}, coordinates).to_netcdf(background := folder / "background.nc")
    stations = {"lat": rng.uniform(-70, 70, _STATIONS), "lon": rng.uniform(0, 360, _STATIONS)}
    values = rng.normal(250 + 50 * np.cos(np.radians(stations["lat"])), 1)
    table = pd.DataFrame(stations | {"variable": "t", "value": values, "error_std": 1.0})
    table.to_parquet(observations := folder / "stations.parquet")
    return {"background": background, "observations": observations, "localization": {"radius": 30}}


def _seconds_until_drawn(page: Page, since: float) -> float:
    expect(page.locator(".fields-body[aria-busy=false] .point").first).to_be_attached(timeout=1e5)
    return time.perf_counter() - since


def _looked_at(page: Page, address: str, grid: str) -> Iterator[Line]:
    began = time.perf_counter()
    page.goto(address)
    yield Line(f"{grid}: seconds until the first map", _seconds_until_drawn(page, began))
    yield Line(f"{grid}: MB transferred until then", page.evaluate(_BYTES) / 1e6, at_most=3)
    times = []
    for _ in range(5):
        began = time.perf_counter()
        page.get_by_role("button", name="Zoom in").click()
        times.append(_seconds_until_drawn(page, began))
    yield Line(f"{grid}: seconds for a zoom, median of 5", float(np.median(times)))


def measure() -> Iterator[Line]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(Path(folder), "--workers", "2") as server,
        Client(server.url) as client,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        for grid in ("regular", "curvilinear"):
            job = client.submit("analyses", _request(Path(folder), grid == "curvilinear"))
            assert job.summary()["diagnostics"]["n_obs_used"] == _STATIONS
            page = browser.new_page(viewport={"width": 1920, "height": 1080})
            yield from _looked_at(page, f"{server.url}/#/jobs/{job.id}", grid)
            page.close()
