"""What the dashboard shows of an analysis or a series, as gzipped JSON. A gateway's helper makes it."""

import base64
import gzip
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from dalib.core.result import Record
from dalib.core.types import Floats
from dalib.plots.names import analysis_charts, series_plots
from dalib.plots.scene import Scene
from dalib.plots.variables import Variable
from workers.faults import Fault, not_found
from workers.kinds.analysis_files import finished, reopened
from workers.settings import Settings
from workers.store.jobs import StoredJob

if TYPE_CHECKING:
    from dalib.plots.maps.picture import Picture

_NO_VALUE = 65535
_POLAR = 60  # the latitude beyond which a pole's map is offered


def _packed(value: Any) -> bytes:
    options = orjson.OPT_SERIALIZE_NUMPY
    return gzip.compress(orjson.dumps(value, lambda array: array.tolist(), options), 4)


def _projections(variable: Variable) -> list[str]:
    if not variable.is_geographic:
        return []
    lat = variable.coordinates["lat"]
    poles = {"north": lat > _POLAR, "south": lat < -_POLAR}
    return ["cylindrical", *(pole for pole, near in poles.items() if near.any())]


def overview(job: StoredJob) -> bytes:
    """The variables, with the plane at which each opens, and the charts."""
    scene = Scene(record := job.finished())
    variables = [
        {
            "name": variable.name,
            "units": variable.units,
            "observations": scene.counts[position],
            "reached_by": scene.bearing_on(position).sum(),
            "is_shown": variable.size > 1,
            "is_map": len(variable.across) == 2,
            "is_dated": variable.across == ("time",),
            "projections": _projections(variable),
            "steps": [{"key": s.key, "label": s.label, "texts": s.texts} for s in variable.steps],
            "at": scene.busiest(position) if variable.size > 1 else [],
        }
        for position, variable in enumerate(scene.variables)
    ]
    charts = {name: plot.make(record) for name, plot in analysis_charts(record).items()}
    return _packed({"variables": variables, "charts": charts})


def _raster(values: Floats) -> dict[str, Any]:
    """16 bits for each pixel: its value is (first + code) * 10 ** exponent."""
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    span = max(high - low, 1e-3 * abs(high), 1e-300)
    exponent = math.ceil(math.log10(span / (_NO_VALUE - 2)))
    first = round(low / 10.0**exponent)
    codes = np.nan_to_num(np.rint(values / 10.0**exponent) - first, nan=_NO_VALUE).astype("<u2")
    return {"codes": base64.b64encode(codes).decode(), "first": first, "exponent": exponent}


def _compact(picture: "Picture") -> dict[str, Any]:
    digits = math.ceil(-math.log10(min(picture.viewport.pixel) / 3))
    outlines = [vars(line) | {"points": line.points.round(digits)} for line in picture.outlines]
    return vars(picture) | {"values": _raster(picture.values), "outlines": outlines}


def field(job: StoredJob, wanted: dict[str, Any], ends: list[float] | None) -> bytes:
    """A map, a section between two `ends` on it, or the chart of a line. `wanted` is a `FieldView`."""
    from dalib.plots.analysis import line
    from dalib.plots.maps.picture import FieldView, map_of, section_of

    scene, view = Scene(record := job.finished()), FieldView(**wanted)
    if max(view.position, view.observed or 0) >= len(scene.variables):
        raise not_found("variable")
    variable = scene.variables[view.position]
    lengths = [len(step.values) for step in variable.steps]
    if not variable.size or len(view.at) != len(lengths) or (np.array(view.at) >= lengths).any():
        raise not_found("plane of that variable")
    if view.projection not in (None, *_projections(variable)):
        raise Fault(422, "invalid_option", "This variable has no map of that kind.", "projection")
    if ends is not None and (variable.level is None or len(variable.across) < 2):
        raise Fault(422, "invalid_option", "A section needs a map with levels.", "section")
    if len(variable.across) < 2:
        return _packed({"chart": line(record, view.quantity, view.position, view.at)})
    picture = map_of(scene, view) if ends is None else section_of(scene, view, ends)
    return _packed({"picture": _compact(picture)})


def _with_row(record: Record, row: int) -> Record:
    if row >= len(record.arrays["obs_status"]):
        raise not_found("observation")
    return record


def observation(job: StoredJob, row: int) -> bytes:
    """An observation's row of the feedback table."""
    from dalib.files.feedback import feedback_of

    result = finished(job)
    cells = feedback_of(_with_row(result.record, row), result.columns, row)
    position = (scene := Scene(result.record)).obs_variable[row]
    units = scene.variables[position].units if position >= 0 else ""
    return _packed({"cells": list(cells.items()), "units": units})


def members(job: StoredJob, row: int, settings: Settings) -> bytes:
    """The chart of the members around an observation, or null if it is of no value of the state."""
    from dalib.files.outputs import background_at
    from dalib.plots.analysis import column_at, members_around, members_at

    scene = Scene(record := _with_row(job.finished(), row))
    if (column := column_at(scene, row)) is None or np.isnan(record.arrays["innovation"][row]):
        return _packed(None)
    before = members_at(record, record.inputs.get("background"), column)
    if "layout" in record.document:
        with reopened(job, settings) as contents:
            before = background_at(record, contents, column)
    after = members_at(record, record.arrays.get("analysis"), column)
    return _packed(members_around(scene, row, column, before, after))


def series_charts(document: dict[str, Any]) -> bytes:
    record = Record(document, {})
    return _packed({name: plot.make(record) for name, plot in series_plots(document).items()})
