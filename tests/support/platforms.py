"""A twin of sea surface temperature, observed by buoys and by two biased satellites."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.support.fields import smooth

SHAPE, STEP, ERROR, SEA = (24, 32), 0.5, 0.3, 288.0
BIASES = {"A": {"constant": 1.0, "scan_angle": 0.02}, "B": {"constant": -0.6, "scan_angle": -0.015}}
COUNTS = {"buoy": 40, "A": 200, "B": 200}
OPTION = {"sst": {"by": "platform", "predictors": ["scan_angle"]}}
TIMES = [time.isoformat() for time in pd.date_range("2026-03-01", periods=100, freq="6h")]


def anomalies(rng, count):
    return smooth(rng, count, SHAPE, 2.5)


def forecast(rng, states):
    """Anomalies drift eastward, fade, and are renewed by noise."""
    return SEA + 0.9 * np.roll(states - SEA, 1, axis=-1) + 0.3 * anomalies(rng, len(states))


def dataset(members):
    coords = {
        "lat": ("lat", STEP * np.arange(SHAPE[0]), {"units": "degrees_north"}),
        "lon": ("lon", STEP * np.arange(SHAPE[1]), {"units": "degrees_east"}),
    }
    attrs = {"units": "K", "standard_name": "sea_surface_temperature"}
    return xr.Dataset({"sst": (("member", "lat", "lon"), members, attrs)}, coords)


def observed(rng, truth, counts=COUNTS, biases=BIASES):
    """A table in which the buoys name no platform. Its column `put_in` has each row's bias."""
    platform = np.repeat(list(counts), list(counts.values()))
    j, i = rng.integers(0, SHAPE, (len(platform), 2)).T
    angle = rng.uniform(-50, 50, len(platform))
    constant, slope = (
        np.array([biases.get(name, {}).get(term, 0) for name in platform])
        for term in ("constant", "scan_angle")
    )
    bias, is_buoy = constant + slope * angle, platform == "buoy"
    return pd.DataFrame(
        {
            "variable": "sst",
            "lat": STEP * j,
            "lon": STEP * i,
            "value": truth[j, i] + bias + ERROR * rng.standard_normal(len(platform)),
            "error_std": ERROR,
            "platform": np.where(is_buoy, "", platform),
            "scan_angle": np.where(is_buoy, np.nan, angle),
            "put_in": bias,
        }
    )


def one_analysis(seed, members=20, **network):
    """A request of a Dataset and a table, with its truth."""
    rng = np.random.default_rng(seed)
    truth, *background = SEA + 0.5 * anomalies(rng, members + 1)
    return {
        "background": dataset(np.array(background)),
        "observations": observed(rng, truth, **network),
        "truth": dataset(truth[None]).isel(member=0),
    }


def twin(seed, cycles, analyse, model_bias=0.0, **network):
    """Yield each cycle's RMS error. `analyse` turns members, a table and a time into members."""
    rng = np.random.default_rng(seed)
    states = SEA + 0.7 * anomalies(rng, 21)
    for time in TIMES[:cycles]:
        states = forecast(rng, states)
        table = observed(rng, states[0], **network)
        states[1:] = analyse(dataset(states[1:] + model_bias), table, time)
        yield np.sqrt(np.mean((states[1:].mean(axis=0) - states[0]) ** 2))
