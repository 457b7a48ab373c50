"""Requests that the dashboard and the plots are tried on."""

import numpy as np
import pandas as pd
import xarray as xr

START = np.datetime64("2026-03-01T00")


def river(gauges=("Basel", "Mainz", "Lobith"), seed=0):
    """Discharge at some gauges over ten days, with two parameters of the catchment."""
    rng, times = np.random.default_rng(seed), START + np.arange(40) * np.timedelta64(6, "h")
    runoff, delay = rng.normal(0.5, 0.1, (31, 1, 1)), rng.normal(12, 2, (31, 1, 1))
    lag = np.arange(40)[:, None] - delay - 5 * np.arange(len(gauges))
    truth, *flow = 900 + 3000 * runoff * np.exp(-((lag / 6) ** 2))
    members = xr.Dataset(
        {
            "discharge": (("member", "time", "station"), flow, {"units": "m3 s-1"}),
            "runoff_share": ("member", runoff[1:].ravel(), {"units": "1"}),
            "delay": ("member", 6 * delay[1:].ravel(), {"units": "h"}),
        },
        {"time": times.astype("M8[ns]"), "station": list(gauges)},
    )
    rows = [
        (gauge, f"{times[i]}:00", "discharge", truth[i, g] + rng.normal(0, 80), "m3 s-1", 80)
        for g, gauge in enumerate(gauges)
        for i in range(1, 26, 3)
    ]
    columns = ["station", "time", "variable", "value", "units", "error_std"]
    return {"background": members, "observations": pd.DataFrame(rows, columns=columns)}


def cycle(series, number, bias=0.0):
    """One of a series: a small field on three levels, a parameter, and stations."""
    rng, time = np.random.default_rng(number), START + number * np.timedelta64(6, "h")
    lat, lon, levels = np.arange(45.0, 57), np.arange(-5.0, 13), [850.0, 700, 500]
    waves = np.sin(lat[:, None] / 3 + rng.uniform(0, 7, (21, 3, 1, 1)))
    truth, *t = 270 + 2 * waves * np.cos(lon / 4 + rng.uniform(0, 7, (21, 3, 1, 1)))
    members = xr.Dataset(
        {
            "t": (("member", "level", "lat", "lon"), t, {"units": "K"}),
            "drag": (
                "member",
                rng.normal(2 - 0.9**number, 0.05 + 0.2 * 0.9**number, 20),
                {"units": "s-1"},
            ),
        },
        {"level": ("level", levels, {"units": "hPa"}), "lat": lat, "lon": lon},
    )
    k, j, i = (rng.integers(n, size=60 + number % 4 * 10) for n in truth.shape)
    table = {"variable": "t", "lat": lat[j], "lon": lon[i], "pressure (hPa)": np.take(levels, k)}
    table |= {"value": rng.normal(truth[k, j, i] + bias, 0.5), "units": "K", "error_std": 0.5}
    return {
        "background": members,
        "observations": pd.DataFrame(table),
        "localization": {"radius": 900},
        "inflation": {"adaptive": {}},
        "series": series,
        "analysis_time": str(time),
    }
