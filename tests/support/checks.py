"""A background of 285 ± 1 K whose errors are the same everywhere, so that its analysis is a mean."""

import numpy as np
import pandas as pd
import pytest

import dalib
from tests.support.feeds import uniform

REGION = {"lat": [40.0, 45, 50], "lon": [100.0, 105, 110]}
SCREEN = uniform(REGION, t2m=(285, "K"))
PRESSURE = uniform(REGION, spread=100, sp=(1e5, "Pa"))


def stations(values, header="value", **columns):
    """A table with each value at a place of its own, and errors of 1 unless `error_std` says."""
    rows = np.arange(len(values))
    table = {
        "lat": 41 + rows / 8,
        "lon": 101 + rows / 8,
        header: values,
        "error_std": 1.0,
    } | columns
    return pd.DataFrame({name: cells for name, cells in table.items() if cells is not None})


def kalman_mean(values, std=1.0, prior=285.0, spread=1.0):
    weights = np.broadcast_to(std, np.shape(values)) ** -2.0
    return pytest.approx((prior / spread**2 + weights @ values) / (spread**-2 + weights.sum()))


def analysed_mean(result):
    (field,) = result.increment.data_vars
    return float(result.analysis[field].mean())


def refusal(code, background, observations, **options):
    """The message of a refusal, which `allow` must then turn into a warning of the same code."""
    with pytest.raises(dalib.InputError) as refused:
        dalib.analyse(background, observations, **options)
    assert refused.value.code == code and f"--allow {code}" in refused.value.detail
    allowed = refused.value.detail.rpartition(": --allow ")[2].rstrip(".").split(" --allow ")
    result = dalib.analyse(background, observations, **options, allow=allowed)
    assert code in {warning["code"] for warning in result.diagnostics["warnings"]}
    return refused.value.detail
