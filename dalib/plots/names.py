"""Which plots a result has. Listing them loads no matplotlib."""

import re
from io import BytesIO
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from dalib.core.result import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST = 40  # plots of one family


class Plot(NamedTuple):
    function: str  # "module:name" below dalib.plots
    arguments: tuple[Any, ...] = ()

    def draw(self, record: Record) -> "Figure":
        return resolve_name(f"dalib.plots.{self.function}")(record, *self.arguments)

    def image(self, record: Record, extension: str) -> bytes:
        from dalib.plots.style import styled

        image = BytesIO()
        with styled():
            self.draw(record).savefig(image, format=extension)
        return image.getvalue()


def slug(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "_", text).strip("_")[:40] or "_"


def _twin_plots(document: dict[str, Any]) -> dict[str, Plot]:
    runs = document["runs"]
    plots = {
        name: Plot(f"twin:{name}")
        for name in ("scores", "series", "forecast", "trace", "rank_histogram", "spread_error")
    }
    if any(run["point"] for run in runs):
        plots["sweep"] = Plot("sweeps:sweep")
    if any("largest_weight_histogram" in run for run in runs):
        plots["largest_weights"] = Plot("twin:largest_weights")
    if maps := document.get("maps"):
        plots["levels"] = Plot("globe:levels")
        for layer, name in enumerate(entry["name"] for entry in maps["layers"]):
            plots[f"map-{slug(name)}"] = Plot("globe:error_map", (layer,))
    return plots


def experiment_plots(record: Record) -> dict[str, Plot]:
    document = record.document
    if document["kind"] == "twin":
        return _twin_plots(document)
    if document["kind"] == "robustness":
        densities = {
            f"density-{i + 1}": Plot("studies:density", (i,))
            for i in range(min(len(document["cases"]), _MOST))
        }
        return {
            "distances": Plot("studies:distances"),
            "third_moment": Plot("studies:third_moment"),
            **densities,
        }
    return {document["kind"]: Plot(f"studies:{document['kind']}")}
