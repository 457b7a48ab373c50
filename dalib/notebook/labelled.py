"""An experiment's runs as pandas and xarray objects."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dalib.notebook.table import Run, as_cell, row_of, swept_paths


def frame_of(runs: list[Run]) -> pd.DataFrame:
    rows = [row_of(run) | run.get("point", {}) for run in runs]
    frame = pd.DataFrame([{name: as_cell(value) for name, value in row.items()} for row in rows])
    first = [name for name in ("label", "filter", *swept_paths(runs)) if name in frame]
    frame = frame[[*first, *(name for name in frame if name not in first)]]
    return frame.astype(dict.fromkeys(frame.columns[frame.isna().all()], float))


def _curves(run: Run) -> dict[str, tuple[str, Any, Any]]:
    """By name: the axis, the places on it, and the values."""
    series, forecast = run["series"], run["forecast"]
    return {
        "rmse_series": ("time", series["time"], series["rmse"]),
        "spread_series": ("time", series["time"], series["spread"]),
        "forecast_rmse": ("lead_time", forecast["lead_time"], forecast["rmse"]),
        "rmse_by_variable": ("variable", run["variables"], run["rmse_by_variable"]),
        "rank_histogram": ("rank", range(len(run["rank_histogram"])), run["rank_histogram"]),
    }


def _with_curves(dataset: xr.Dataset, runs: list[Run]) -> xr.Dataset:
    """An axis has the places of all runs."""
    curves = [_curves(run) for run in runs]
    for name, (axis, places, _) in curves[0].items():
        is_time = isinstance(places[0], float)  # three steps of 0.1 are one of 0.3
        each = [
            pd.Series(values, np.round(places, 10) if is_time else places, float)
            for _, places, values in (own[name] for own in curves)
        ]
        table = pd.concat(each, axis=1, sort=is_time)
        dataset[name] = xr.DataArray(table.to_numpy().T, {axis: list(table.index)}, ("run", axis))
    return dataset


def dataset_of(runs: list[Run]) -> xr.Dataset:
    frame, paths = frame_of(runs), swept_paths(runs)
    by_variable = {f"rmse {name}" for run in runs for name in run.get("variables", ())}
    dataset = xr.Dataset(
        {name: ("run", frame[name].to_numpy()) for name in frame if name not in by_variable}
    )
    keys = [name for name in ("filter", *paths) if name in frame]
    if "series" in runs[0]:
        dataset = _with_curves(dataset, runs)
        if frame[keys].notna().all(axis=None) and not frame.duplicated(keys).any():
            if not paths:
                return dataset.swap_dims(run="filter").set_coords("label")
            grid = dataset.set_index(run=keys).unstack("run").set_coords("label")
            return grid.reindex({key: frame[key].unique().tolist() for key in keys}).transpose(
                *keys, ...
            )
    return dataset.set_index(run="label").set_coords(keys)
