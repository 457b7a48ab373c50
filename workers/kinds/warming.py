"""Tiny problems that between them call every kernel of an analysis."""

from typing import Any

import numpy as np

from dalib.analysis.pipeline import Request
from dalib.kernels.coast import SeaRuns


def run_tiny_analyses() -> None:
    """Compile every kernel, or load it from the cache. Those that most jobs need come first."""
    members = np.random.default_rng(0).standard_normal((8, 4))
    local, anderson = {"radius": 2, "time_radius": 2}, {"scheme": "anderson"}
    hybrid = {"name": "3dvar", "B": 1, "ensemble_weight": 0.5}
    vlkf = {"name": "vlkf", "climate_mean": 0, "climate_variance": 1}
    requests: list[dict[str, Any]] = [
        {"localization": {"radius": 500, "geometry": "sphere"}, "state_coords": np.eye(4, 2)},
        {"localization": local, "background": np.tile(members, (5, 1))},
        {"method": "eakf", "truth": np.zeros(4), "background": members.astype(np.float32)},
        {"method": "eakf", "localization": local},
        {"method": hybrid, "localization": {"radius": 2}},
        {"anamorphosis": "empirical", "qc": {"superobs": {"distance": 3}}},
        {"method": "bootstrap_pf", "weights": np.arange(8)},
        {"method": {"name": "lekf", "rank": 2}, "localization": local},
        {"method": "rhf", "inflation": {"adaptive": anderson}},
        {"inflation": {"adaptive": anderson | {"kind": "scalar"}, "additive": 0.1}},
        {"method": "lnetf", "localization": local},
        {"method": "local_mixture", "localization": local},
        {"method": vlkf, "localization": local},
        {"localization": {"radius": 5, "stride": 2}},
        {"localization": {"radius": 5, "max_obs": 1}},
        {"localization": {"correlation_threshold": 0.1}},
    ]
    land = SeaRuns(np.zeros(1, np.bool_), 8)  # which only files have
    land.take(row := np.zeros(1), row, row)
    land.put(row, row)
    for request in requests:
        arrays = {"observations": [0, 0], "R": 1, "obs_index": [0, 2], "obs_time": [0, 1]}
        Request.read({"background": members, **arrays, **request}).selected().run()
