"""Which plots a result has. Listing them loads no matplotlib."""

import re
from collections import Counter
from collections.abc import Iterator
from io import BytesIO
from itertools import product
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from dalib.core.result import Record
from dalib.localization.geometry import RADII
from dalib.plots.chart import Chart, column
from dalib.plots.scene import TITLES, Scene
from dalib.plots.variables import MOST_LEVELS, Variable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST = 40  # plots of one family
_MOST_VARIABLES = 30
_PANELS = 5
_BY_VARIABLE = {  # plots of a series, and the figures of which a variable must have one
    "sawtooth": ("innovation_rms", "evaluated_innovation_rms"),
    "spread": ("innovation_rms", "evaluated_innovation_rms"),
    "counts": ("n_obs",),
    "parameters": ("analysis_mean",),
    "budgets": ("budget",),
}
_OPTIONAL = {  # plots of a twin experiment, and the key that some run must have
    "largest_weights": "largest_weight_histogram",
    "parameters": "parameters",
    "impacts": "impacts",
}


class Plot(NamedTuple):
    """A figure that is not yet drawn, and so costs nothing to list."""

    function: str  # "module:name" below dalib.plots, which gives a Chart or a Figure
    arguments: tuple[Any, ...] = ()

    def make(self, record: Record) -> "Chart | Figure":
        return resolve_name(f"dalib.plots.{self.function}")(record, *self.arguments)

    def draw(self, record: Record) -> "Figure":
        from dalib.plots.drawing import figure_of

        return figure_of(made) if isinstance(made := self.make(record), Chart) else made

    def image(
        self, record: Record, extension: str, dark: bool = False, narrow: bool = False
    ) -> bytes:
        from dalib.plots.drawing import stack_legends, styled

        image = BytesIO()
        with styled(dark, narrow):
            figure = self.draw(record)
            if narrow:
                stack_legends(figure)
            figure.savefig(image, format=extension)
        return image.getvalue()


def slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40] or "_"


def _add(plots: dict[str, Plot], name: str, position: int, plot: Plot) -> None:
    """Names that differ may have the same slug."""
    plots[name + f"_{position}" * (name in plots)] = plot


def analysis_charts(record: Record) -> dict[str, Plot]:
    """The plots of an analysis other than those of its fields."""
    diagnostics = record.document["diagnostics"]
    plots = {name: Plot(f"analysis:{name}") for name in ("innovations", "rank_histogram")}
    if len(diagnostics.get("localization", {}).get("tried", ())) > 1:
        plots["radius"] = Plot("tuning:scores")
    for position, name in enumerate(list(diagnostics.get("parameters", ()))[:_MOST_VARIABLES]):
        _add(plots, f"distribution-{slug(name)}", position, Plot("analysis:distribution", (name,)))
    outcomes = diagnostics.get("observations", {}).items()
    layers = Counter[tuple[str, str]]()  # the larger of the two counts
    for (name, outcome), which in product(outcomes, ("levels", "evaluated_levels")):
        layers |= Counter((name, layer["coordinate"]) for layer in outcome.get(which, ()))
    for position, key in enumerate([key for key, count in layers.items() if count > 1][:_MOST]):
        _add(plots, f"profile-{slug(key[0])}", position, Plot("analysis:profile", key))
    return plots


def _field_plots(variable: Variable, position: int, stem: str) -> dict[str, Plot]:
    """The plots of each level of a variable, at the end of any other axis."""
    plots, steps, is_map = dict[str, Plot](), variable.steps, len(variable.across) == 2
    last = [len(step.values) - 1 for step in steps]

    def along(axis: int, most: int) -> Iterator[tuple[int, list[int]]]:
        for index in range(0, last[axis] + 1, 1 + last[axis] // most):
            yield index, [*last[:axis], index, *last[axis + 1 :]]

    planes = {"": last}
    if (vertical := variable.level) is not None:
        planes = {f"-{steps[vertical].values[i]:.7g}": at for i, at in along(vertical, MOST_LEVELS)}
    for (level, at), quantity in product(planes.items(), TITLES):
        function = "maps.drawing:field_map" if is_map else "analysis:line"
        plots[f"{quantity}-{stem}{level}"] = Plot(function, (quantity, position, at))
    if is_map and vertical is not None:
        plots[f"section-{stem}"] = Plot("maps.drawing:section", (position,))
    if variable.across == ("time",):
        for index, at in along(0, _MOST) if steps else [(0, last)]:
            name = f"timeseries-{stem}" + (f"-{slug(steps[0].texts[index])}" if steps else "")
            _add(plots, name, index, Plot("analysis:line", ("analysis", position, at)))
    return plots


def analysis_plots(record: Record) -> dict[str, Plot]:
    """All plots of an analysis by name."""
    plots, stems = analysis_charts(record), set[str]()
    for position, variable in enumerate(Scene(record).variables[:_MOST_VARIABLES]):
        stems.add(stem := slug(variable.name) + f"_{position}" * (slug(variable.name) in stems))
        if variable.size and not variable.is_one_number:
            plots |= _field_plots(variable, position, stem)
    return plots


def _are_paired(runs: list[dict[str, Any]]) -> bool:
    """Two filters have the same sweep, whose last path has numbers."""
    points = [run["point"] for run in runs]
    return (
        len({run["filter"] for run in runs}) == 2
        and points[: len(runs) // 2] == points[len(runs) // 2 :]
        and runs[len(runs) // 2 - 1]["filter"] != runs[len(runs) // 2]["filter"]
        and all(type([*point.values()][-1]) in (int, float) for point in points)
    )


def _twin_plots(document: dict[str, Any]) -> dict[str, Plot]:
    runs = document["runs"]
    always = "scores", "series", "forecast", "trace", "rank_histogram", "spread_error"
    plots = {name: Plot(f"twin:{name}") for name in always}
    if any(run["point"] for run in runs):
        plots["sweep"] = Plot("twin:sweep")
        if any(run["blow_ups"] for run in runs):
            plots["blow_ups"] = Plot("twin:sweep", ("blow_up_share",))
        if all("largest_variance" in run for run in runs):
            plots["largest_variance"] = Plot("twin:largest_variance")
        if _are_paired(runs):
            plots["skill"] = Plot("twin:skill")
            if any(run["rmse_unobserved"] is not None for run in runs):
                plots["skill_by_part"] = Plot("twin:by_part")
    variables = {tuple(run["variables"]) for run in runs}
    if "maps" not in document and len(variables) == 1 and len(runs[0]["variables"]) > 1:
        plots["by_variable"] = Plot("twin:by_variable")
    for name, key in _OPTIONAL.items():
        if any(key in run for run in runs):
            plots[name] = Plot(f"twin:{name}")
    if maps := document.get("maps"):
        plots["levels"] = Plot("maps.drawing:levels")
        for layer, name in enumerate(entry["name"] for entry in maps["layers"]):
            plots[f"map-{slug(name)}"] = Plot("maps.drawing:error_map", (layer,))
        for layer, name in enumerate(entry["name"] for entry in maps.get("pressure_layers", ())):
            plots[f"map-{slug(name)}"] = Plot("maps.drawing:error_map", (layer, "pressure_map"))
            forecast = Plot("maps.drawing:error_map", (layer, "background_pressure_map"))
            plots[f"forecast_map-{slug(name)}"] = forecast
    if all("pressure_levels" in run for run in runs):
        plots["pressure_levels"] = Plot("maps.drawing:pressure_levels", ("rmse",))
        plots["variability"] = Plot("maps.drawing:pressure_levels", ("variability",))
    return plots


def experiment_plots(record: Record) -> dict[str, Plot]:
    """All plots of an experiment by name."""
    document = record.document
    if document["kind"] == "twin":
        return _twin_plots(document)
    if document["kind"] == "robustness":
        plots = {name: Plot(f"studies:{name}") for name in ("distances", "third_moment")}
        cases = range(min(len(document["cases"]), _MOST))
        return plots | {f"density-{i + 1}": Plot("studies:density", (i,)) for i in cases}
    names = [document["kind"], *["spectra"] * ("spectra" in document["runs"][0])]
    return {name: Plot(f"studies:{name}") for name in names}


def series_plots(document: dict[str, Any]) -> dict[str, Plot]:
    """All plots of a series by name. Variables beyond the first few go to `sawtooth-2` and so on."""
    from dalib.cycling import by_level, main_biases, time_series

    cycles, plots = document["cycles"], {}
    for kind, figures in _BY_VARIABLE.items():
        by_name = time_series(cycles, *figures)
        names = list(by_name)
        if kind == "counts":
            names = [name for name in names if column(by_name[name], "n_obs").any()]
        for page, start in enumerate(range(0, len(names), _PANELS), 1):
            plot = Plot("series:by_variable", (kind, figures, names[start : start + _PANELS]))
            plots[kind if page == 1 else f"{kind}-{page}"] = plot
    if any("inflation" in cycle["diagnostics"] for cycle in cycles):
        plots["inflation"] = Plot("series:inflation")
    if radii := [name for name in RADII if time_series(cycles, name)]:
        plots["radius"] = Plot("tuning:radii", (radii,))
    if time_series(cycles, "obs_error_scale"):
        plots["obs_error_scale"] = Plot("tuning:error_scales")
    biases = main_biases(cycles, 1).items()
    terms = [
        (v, term) for v, groups in biases for rows in groups.values() for term in rows[-1]["terms"]
    ]
    for page, start in enumerate(range(0, len(terms), _PANELS), 1):
        plot = Plot("tuning:biases", (terms[start : start + _PANELS],))
        plots["bias" if page == 1 else f"bias-{page}"] = plot
    layered = ((row["variable"], row["coordinate"]) for cycle in cycles for row in by_level(cycle))
    for position, key in enumerate(dict.fromkeys(layered)):
        _add(plots, f"levels-{slug(key[0])}", position, Plot("series:levels", key))
    return plots
