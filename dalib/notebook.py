"""`dalib.experiment`, and its result as tables, labelled arrays and figures."""

from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.machine import available_cores
from dalib.core.options import merged
from dalib.core.progress import progress_bar
from dalib.core.result import Record
from dalib.experiments.table import Run, as_cell, headlines, ranked, row_of, swept_paths

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_ROWS = 40


class Experiment(dict[str, Any]):
    """The result of an experiment: a dict that can also be seen as a table, a dataset or a figure.

    `runs` is a list with the scores of each filter at each point of the sweep. `warnings`,
    `provenance` and `published` are always there, and a twin experiment adds `best` and
    `best_by_filter`. docs/experiments.md lists the keys of a run.

    Examples
    --------
    >>> import dalib
    >>> sweep = {"ensemble_size": [5, 10]}
    >>> result = dalib.experiment(model="lorenz63", cycles=20, sweep=sweep, seed=1)
    >>> result.to_dataframe()["ensemble_size"].tolist()
    [5, 10]
    >>> result.to_xarray()["rmse_series"].dims
    ('filter', 'ensemble_size', 'time')
    """

    def to_dataframe(self) -> "pd.DataFrame":
        """Return a row for each run. Swept options are columns under their dotted paths."""
        return frame_of(self["runs"])

    def to_xarray(self) -> "xr.Dataset":
        """Return the scores, with their series, along `filter` and each swept path.

        Where the filters sweep different paths, and in a study, the one dimension is `run`.
        """
        stated = {name: self["provenance"][name] for name in ("preset", "seed", "version")}
        about = {name: str(value) for name, value in stated.items() if value is not None}
        return dataset_of(self["runs"]).assign_attrs(about)

    def plots(self) -> list[str]:
        """Return the names that `plot` takes."""
        from dalib.plots.names import experiment_plots

        return list(experiment_plots(self._record()))

    def plot(self, name: str | None = None) -> "Figure":
        """Return the matplotlib figure `name`: by default "sweep", or else the first of `plots`."""
        from dalib.plots.drawing import styled
        from dalib.plots.names import experiment_plots

        plots = experiment_plots(record := self._record())
        if name is None:
            name = "sweep" if "sweep" in plots else next(iter(plots))
        if name not in plots:
            raise InputError(unknown_name("plot", name, plots), code="unknown_name")
        with styled(dark=False, narrow=False):
            figure = plots[name].draw(record)
            figure.draw_without_rendering()  # ticks are made late, and need the style too
        return figure

    def _record(self) -> Record:
        arrays = {key: value for key, value in self.items() if isinstance(value, np.ndarray)}
        return Record(self, arrays)

    def _overview(self) -> "pd.DataFrame":
        runs = self["runs"]
        if not (paths := swept_paths(runs)):
            return frame_of(runs)[["label", *headlines(runs)]]
        best, others = ranked(self)
        return frame_of(best + others)[["filter", *paths, *headlines(runs)]]

    def _repr_html_(self) -> str:
        style: Any = {"max_rows": _MOST_ROWS, "na_rep": "", "float_format": "{:.4g}".format}
        table = self._overview().to_html(index=False, **style)
        warnings = "".join(f"<p>{escape(notice['message'])}</p>" for notice in self["warnings"])
        # The classes keep a notebook from reading a label's dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{warnings}</div>'

    def __repr__(self) -> str:
        warnings = list(dict.fromkeys(notice["code"] for notice in self["warnings"]))
        return f"Experiment({len(self['runs'])} runs, keys={list(self)}, warnings={warnings})"


def request_of(source: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The request that keywords make when laid over a preset's name, a request, or nothing."""
    if isinstance(source, Mapping):
        return merged(source, keywords)
    if not isinstance(source, str | None):
        detail = f"An experiment is a preset's name, a dict or keywords, and not {quoted(source)}."
        raise InputError(detail, field="preset")
    return {"preset": source, **keywords}


def experiment(
    preset: str | Mapping[str, Any] | None = None,
    *,
    workers: int | None = None,
    progress: bool | None = None,
    **request: Any,
) -> Experiment:
    """Run a twin experiment or a study with no server. The numbers are those that a server gives.

    Parameters
    ----------
    preset : str or dict, optional
        The name of a published setting, or a whole request. The keywords override either.
    workers : int, optional
        The most processes that share the runs: by default one for each core. 1 runs them here.
    progress : bool, optional
        Whether to show a bar. By default it shows on a terminal and in a notebook.
    **request
        The keys of docs/experiments.md, such as `model`, `observations`, `filters`,
        `ensemble_size`, `cycles`, `repeats`, `sweep` and `seed`. `model` may be a `dalib.Model`.

    Raises
    ------
    InputError
        If the request is invalid, or larger than a server would take. The environment variables
        ASSIMD_MAX_EXPERIMENT_RUNS, ASSIMD_MAX_EXPERIMENT_WORK and ASSIMD_MAX_JOB_MEMORY set that.

    Examples
    --------
    >>> import dalib
    >>> filters = [{"method": "etkf"}, {"method": "enkf"}]
    >>> result = dalib.experiment(model="lorenz63", filters=filters, cycles=50, seed=1)
    >>> [(run["label"], run["rmse"] < 1) for run in result["runs"]]
    [('etkf', True), ('enkf', True)]
    """
    from dalib.experiments.running import run_here

    if workers is not None and (type(workers) is not int or workers < 1):
        raise InputError(f"workers is {quoted(workers)}, but must be 1 or more.", field="workers")
    request, cores = request_of(preset, request), workers or available_cores()
    with progress_bar(progress) as show:
        record = run_here(request, cores, lambda done: show(done, "running"))
    return Experiment({**record.document, **record.arrays})


def frame_of(runs: list[Run]) -> "pd.DataFrame":
    import pandas as pd

    rows = [row_of(run) | run.get("point", {}) for run in runs]
    frame = pd.DataFrame([{name: as_cell(value) for name, value in row.items()} for row in rows])
    first = [name for name in ("label", "filter", *swept_paths(runs)) if name in frame]
    frame = frame[[*first, *(name for name in frame if name not in first)]]
    return frame.astype(dict.fromkeys(frame.columns[frame.isna().all()], float))


def _curves(run: Run) -> dict[str, tuple[str, Any, Any]]:
    """A run's curves by name, each with its dimension, its coordinate and its values."""
    series, forecast = run["series"], run["forecast"]
    return {
        "rmse_series": ("time", series["time"], series["rmse"]),
        "spread_series": ("time", series["time"], series["spread"]),
        "forecast_rmse": ("lead_time", forecast["lead_time"], forecast["rmse"]),
        "rmse_by_variable": ("variable", run["variables"], run["rmse_by_variable"]),
        "rank_histogram": ("rank", range(len(run["rank_histogram"])), run["rank_histogram"]),
    }


def _with_curves(dataset: "xr.Dataset", runs: list[Run]) -> "xr.Dataset":
    """Each coordinate is the union of those of all runs."""
    import pandas as pd
    import xarray as xr

    curves = [_curves(run) for run in runs]
    for name, (axis, coordinate, _) in curves[0].items():
        is_time = isinstance(coordinate[0], float)  # three steps of 0.1 are one of 0.3
        each = [
            pd.Series(values, np.round(coordinate, 10) if is_time else coordinate, float)
            for _, coordinate, values in (of_run[name] for of_run in curves)
        ]
        table = pd.concat(each, axis=1, sort=is_time)
        dataset[name] = xr.DataArray(table.to_numpy().T, {axis: list(table.index)}, ("run", axis))
    return dataset


def dataset_of(runs: list[Run]) -> "xr.Dataset":
    import xarray as xr

    frame, paths = frame_of(runs), swept_paths(runs)
    by_variable = {f"rmse {name}" for run in runs for name in run.get("variables", ())}
    scores = {name: ("run", frame[name].to_numpy()) for name in frame if name not in by_variable}
    dataset = xr.Dataset(scores)
    keys = [name for name in ("filter", *paths) if name in frame]
    if "series" in runs[0]:
        dataset = _with_curves(dataset, runs)
        if frame[keys].notna().all(axis=None) and not frame.duplicated(keys).any():
            if not paths:
                return dataset.swap_dims(run="filter").set_coords("label")
            grid = dataset.set_index(run=keys).unstack("run").set_coords("label")
            as_given = {key: frame[key].unique().tolist() for key in keys}
            return grid.reindex(as_given).transpose(*keys, ...)
    return dataset.set_index(run="label").set_coords(keys)
