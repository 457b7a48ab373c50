"""The feedback table: the observations as they came, and what each did."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.result import Record
from dalib.formats.members.netcdf import write
from dalib.formats.raw import RawFile
from dalib.formats.tables.columns import role_of
from dalib.formats.tables.csv import write_csv
from dalib.formats.tables.table import Categorical, Column, Instants, as_labels, cells_of, taken
from dalib.formats.times import HOURS
from dalib.observations.table import ObsStatus, sentences
from dalib.plots.scene import observed_values

_AT_ONCE = 1 << 16  # rows
_OPTIONAL = {
    "dfs": "obs_dfs",
    "weight": "obs_weight",
    "merged_std": "merged_std",
    "group": "obs_group",
}
_AFTER_REASON = {"bias": "obs_bias", "moderated_std": "moderated_std"}
_STATUSES = [code.name.lower() for code in ObsStatus]


def _columns(record: Record, given: Mapping[str, Column]) -> dict[str, Column]:
    """Return all columns, with `reason` still empty. The added ones are in the background's units."""
    arrays = record.arrays
    observed = observed_values(record)
    corrected = observed - arrays.get("obs_bias", 0)
    added: dict[str, Column] = {
        "observed": observed,
        "background": corrected - arrays["innovation"],
        "analysis": corrected - arrays["residual"],
        "innovation": arrays["innovation"],
        "residual": arrays["residual"],
    }
    added |= {header: arrays[name] for header, name in _OPTIONAL.items() if name in arrays}
    added["obs_status"] = arrays["obs_status"]
    added["status"] = Categorical(arrays["obs_status"], _STATUSES)
    added["reason"] = []
    added |= {header: arrays[name] for header, name in _AFTER_REASON.items() if name in arrays}
    columns = {f"input_{name}" if name in added else name: c for name, c in given.items()}
    return (columns or {"position": np.arange(len(observed))}) | added


def _rows(record: Record, columns: Mapping[str, Column], rows: range) -> Iterator[tuple[Any, ...]]:
    for start in rows[::_AT_ONCE]:
        some = slice(start, min(start + _AT_ONCE, rows.stop))
        cells = {
            header: c[some] if isinstance(c, list) else cells_of(taken(c, some))
            for header, c in columns.items()
        }
        cells["reason"] = sentences(record.reasons, range(some.start, some.stop))
        yield from zip(*cells.values(), strict=True)


def feedback_of(record: Record, given: Mapping[str, Column], row: int) -> dict[str, Any]:
    """Return one row of the table, by header."""
    columns = _columns(record, given)
    (cells,) = _rows(record, columns, range(row, row + 1))
    return dict(zip(columns, cells, strict=True))


def write_feedback_csv(record: Record, given: Mapping[str, Column], target: Path) -> None:
    columns, rows = _columns(record, given), range(len(record.arrays["obs_status"]))
    with target.open("wb") as file:
        write_csv(file, list(columns), _rows(record, columns, rows))


def _variable(header: str, column: Column) -> xr.Variable:
    """Text that is all numbers becomes numbers, unless it names something."""
    attrs: dict[str, Any] = {"long_name": header}
    if isinstance(column, Instants):
        attrs |= {"units": HOURS, "calendar": column.calendar}
        column = column.hours
    elif not isinstance(column, np.ndarray):
        labels = as_labels(column)
        names = [str(name).replace("\0", "") for name in labels.names]
        values = np.array(names, object)
        is_name = header == "reason" or role_of(header) in ("station", "variable", "time", "date")
        if not (is_name or any("_" in name for name in names)):
            with suppress(ValueError):
                values = np.array([float(name.strip() or "nan") for name in names])
        column = values[labels.codes]
    if header == "obs_status":
        attrs["flag_values"] = np.arange(len(_STATUSES), dtype=np.int8)
        attrs["flag_meanings"] = " ".join(_STATUSES)
    if column.dtype.kind == "f":
        attrs["_FillValue"] = np.nan
    return xr.Variable("obs", column, attrs)


def write_feedback_netcdf(record: Record, given: Mapping[str, Column], target: Path) -> None:
    columns, variables = _columns(record, given), {}
    if record.view is not None:
        fields = np.asarray(record.view.arrays["obs_field"])
        for key, header in (("name", "observed_variable"), ("units", "observed_units")):
            names = [field[key] for field in record.view.fields]
            columns.setdefault(header, Categorical(fields, [*names, ""]))
    columns["reason"] = sentences(record.reasons, range(len(record.arrays["obs_status"])))
    # The added columns come first, so that they keep their names.
    for header in sorted(columns, key=lambda header: header in given):
        name = re.sub(r"\W+", "_", header, flags=re.ASCII).strip("_")[:200] or "column"
        while name in variables or name == "obs":
            name += "_"
        variables[name] = _variable(header, columns[header])
    write(RawFile(variables, {"title": "What became of each observation"}), target)


FEEDBACK_WRITERS = {"csv": write_feedback_csv, "feedback": write_feedback_netcdf}
