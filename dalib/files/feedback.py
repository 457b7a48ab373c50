"""The feedback table: the observations as they came, and what each did."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.result import Record
from dalib.formats.members.netcdf_writer import write
from dalib.formats.raw import RawFile
from dalib.formats.tables.column import Column, Instants, Labels, as_labels, cells_of, taken
from dalib.formats.tables.columns import role_of
from dalib.formats.tables.csv import write_csv
from dalib.formats.times import HOURS
from dalib.observations.screening import ObsStatus
from dalib.plots.scene import observed_values

_AT_ONCE = 1 << 16  # rows
_STATUSES = [code.name.lower() for code in ObsStatus]


def _columns(record: Record, given: Mapping[str, Column]) -> dict[str, Column]:
    """Those that are added are in the background's units."""
    arrays = record.arrays
    observed = observed_values(record)
    added: dict[str, Column] = {
        "observed": observed,
        "background": observed - arrays["innovation"],
        "analysis": observed - arrays["residual"],
        "innovation": arrays["innovation"],
        "residual": arrays["residual"],
    }
    extras = {
        "dfs": "obs_dfs",
        "weight": "obs_weight",
        "merged_std": "merged_std",
        "group": "obs_group",
    }
    added |= {header: arrays[name] for header, name in extras.items() if name in arrays}
    added |= {"obs_status": arrays["obs_status"], "status": Labels(arrays["obs_status"], _STATUSES)}
    columns = {f"input_{name}" if name in added else name: cells for name, cells in given.items()}
    return (columns or {"position": np.arange(len(observed))}) | added


def _rows(columns: list[Column]) -> Iterator[tuple[Any, ...]]:
    for start in range(0, len(columns[-1]), _AT_ONCE):
        rows = slice(start, start + _AT_ONCE)
        yield from zip(
            *(c[rows] if isinstance(c, list) else cells_of(taken(c, rows)) for c in columns),
            strict=True,
        )


def feedback_of(record: Record, given: Mapping[str, Column], row: int) -> dict[str, Any]:
    columns = _columns(record, given)
    one = (
        own[row : row + 1] if isinstance(own, list) else taken(own, slice(row, row + 1))
        for own in columns.values()
    )
    return dict(zip(columns, (cells_of(own)[0] for own in one), strict=True))


def write_feedback_csv(record: Record, given: Mapping[str, Column], target: Path) -> None:
    columns = _columns(record, given)
    with target.open("wb") as file:
        write_csv(file, list(columns), _rows(list(columns.values())))


def _variable(header: str, column: Column) -> xr.Variable:
    """Text that is all numbers becomes numbers, unless it names something."""
    attrs: dict[str, Any] = {"long_name": header}
    if isinstance(column, Instants):
        return xr.Variable(
            "obs",
            column.hours,
            attrs | {"units": HOURS, "calendar": column.calendar, "_FillValue": np.nan},
        )
    if not isinstance(column, np.ndarray):
        labels = as_labels(column)
        names = [str(name) for name in labels.names]
        is_name = role_of(header) in ("station", "variable", "time", "date") or any(
            "_" in name for name in names
        )
        with suppress(ValueError):
            if not is_name:
                return _variable(
                    header, np.array([float(name.strip() or "nan") for name in names])[labels.codes]
                )
        return xr.Variable(
            "obs", np.array([name.replace("\0", "") for name in names], object)[labels.codes], attrs
        )
    if header == "obs_status":
        attrs |= {
            "flag_values": np.arange(len(_STATUSES), dtype=np.int8),
            "flag_meanings": " ".join(_STATUSES),
        }
    return xr.Variable(
        "obs", column, attrs | ({"_FillValue": np.nan} if column.dtype.kind == "f" else {})
    )


def write_feedback_netcdf(record: Record, given: Mapping[str, Column], target: Path) -> None:
    columns, variables = _columns(record, given), {}
    if record.view is not None:
        fields = np.asarray(record.view.arrays["obs_field"])
        for key, header in (("name", "observed_variable"), ("units", "observed_units")):
            columns.setdefault(
                header, Labels(fields, [*(field[key] for field in record.view.fields), ""])
            )
    # The added columns come first, so that they keep their names.
    for header in sorted(columns, key=lambda header: header in given):
        name = re.sub(r"\W+", "_", header, flags=re.ASCII).strip("_")[:200] or "column"
        while name in variables or name == "obs":
            name += "_"
        variables[name] = _variable(header, columns[header])
    write(RawFile(variables, {"title": "What became of each observation"}), target)


FEEDBACK_WRITERS = {"csv": write_feedback_csv, "feedback": write_feedback_netcdf}
