"""The result of an experiment."""

from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from dalib.core.errors import InputError, unknown_name
from dalib.core.result import Record
from dalib.notebook.table import headlines, ranked, swept_paths

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_ROWS = 40


class Experiment(dict[str, Any]):
    """The result's document and arrays, with ways to look at them."""

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each run. Swept options are columns under their dotted paths."""
        from dalib.notebook.labelled import frame_of

        return frame_of(self["runs"])

    def to_xarray(self) -> "xr.Dataset":
        """The scores, with their series, along `filter` and each swept path.

        Where the filters sweep different paths, and in a study, the one dimension is `run`.
        """
        from dalib.notebook.labelled import dataset_of

        provenance = self["provenance"]
        about = {
            name: str(provenance[name])
            for name in ("preset", "seed", "version")
            if provenance[name] is not None
        }
        return dataset_of(self["runs"]).assign_attrs(about)

    def plots(self) -> list[str]:
        """The names that `plot` takes."""
        from dalib.plots.names import experiment_plots

        return list(experiment_plots(self._record()))

    def plot(self, name: str | None = None) -> "Figure":
        """A matplotlib figure. By default the sweep, or else the first of `plots`."""
        from dalib.plots.names import experiment_plots
        from dalib.plots.style import styled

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
        return Record(self, {key: own for key, own in self.items() if isinstance(own, np.ndarray)})

    def _overview(self) -> "pd.DataFrame":
        from dalib.notebook.labelled import frame_of

        runs = self["runs"]
        if not (paths := swept_paths(runs)):
            return frame_of(runs)[["label", *headlines(runs)]]
        best, others = ranked(self)
        return frame_of(best + others)[["filter", *paths, *headlines(runs)]]

    def _repr_html_(self) -> str:
        table = self._overview().to_html(
            index=False, max_rows=_MOST_ROWS, na_rep="", float_format="{:.4g}".format
        )
        warnings = "".join(f"<p>{escape(own['message'])}</p>" for own in self["warnings"])
        # The classes keep a notebook from reading a label's dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{warnings}</div>'

    def __repr__(self) -> str:
        warnings = list(dict.fromkeys(own["code"] for own in self["warnings"]))
        return f"Experiment({len(self['runs'])} runs, keys={list(self)}, warnings={warnings})"
