"""The files of an analysis job: those that it reads, and those that are made of its result.

`table.json` has a list of cells for each header, or names an array in `table/`. The bundle `reasons`
has each `Reason`, whose rows and figures are arrays unless they are among its `texts`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson

from dalib.files.inputs import Inputs, Source
from dalib.files.results import LocalAnalysis
from dalib.formats.json import to_json
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.tables.table import Categorical, Column, Instants
from dalib.observations.table import Reason
from workers.paths.inputs import opened
from workers.settings import Settings
from workers.store.bundle import Bundle, load_array
from workers.store.jobs import StoredJob

if TYPE_CHECKING:
    from dalib.files.contents import Contents


def save_columns(columns: Mapping[str, Column], folder: Path) -> None:
    arrays, listed = Bundle(folder / "table"), dict[str, Any]()
    arrays.folder.mkdir()
    for name, (header, column) in enumerate(columns.items()):
        listed[header] = column if isinstance(column, list) else {"array": str(name)}
        if isinstance(column, Categorical):
            listed[header]["names"], column = column.names, column.codes
        elif isinstance(column, Instants):
            listed[header]["calendar"], column = column.calendar, column.hours
        if isinstance(column, np.ndarray):
            arrays.write_array(str(name), column)
    (folder / "table.json").write_bytes(to_json(listed))


def _column(entry: Any, arrays: Bundle) -> Column:
    if isinstance(entry, list):  # version 0.1 also has numbers and nulls there
        return ["" if cell is None else str(cell) for cell in entry]
    values = load_array(arrays.path(entry["array"]))
    if "names" in entry:
        return Categorical(values, entry["names"])
    return Instants(values, entry["calendar"]) if "calendar" in entry else values


def _load_columns(folder: Path) -> dict[str, Column]:
    listed = orjson.loads((folder / "table.json").read_bytes())
    return {header: _column(entry, Bundle(folder / "table")) for header, entry in listed.items()}


def save_reasons(reasons: Sequence[Reason], folder: Path) -> None:
    if not reasons:
        return
    arrays, listed = dict[str, Any](), []
    for i, reason in enumerate(reasons):
        texts: list[list[str] | None] = []
        for j, column in enumerate((reason.rows, *reason.figures)):
            if isinstance(column, np.ndarray) and column.dtype.kind != "U":
                arrays[f"{i}_{j}"] = column
                texts.append(None)
            else:
                texts.append(list(map(str, column)))
        listed.append({"sentence": reason.sentence, "texts": texts})
    (folder / "reasons").mkdir()
    Bundle(folder / "reasons").write({"reasons": listed}, arrays)


def finished(job: StoredJob) -> LocalAnalysis:
    """Return the result of a job that succeeded, with its tables but not its members' files."""
    record, stored, reasons = job.finished(), Bundle(job.result.folder / "reasons"), []
    for i, entry in enumerate(stored.document["reasons"] if stored.folder.exists() else ()):
        rows, *figures = (
            load_array(stored.path(f"{i}_{j}")) if texts is None else texts
            for j, texts in enumerate(entry["texts"])
        )
        reasons.append(Reason(np.asarray(rows), entry["sentence"], tuple(figures)))
    columns = _load_columns(job.view.folder) if record.view else {}
    return LocalAnalysis(replace(record, reasons=reasons), None, columns)


def inputs_of(job: StoredJob, sources: list[Source]) -> Inputs:
    record = job.record
    flags = record["has_spec"], record["seed_drawn"]
    return Inputs(job.inputs.arrays, record["spec"], sources, record.get("notices", []), *flags)


def contents_of(job: StoredJob, sources: list[Source], settings: Settings) -> "Contents":
    from dalib.files.contents import read_contents  # this keeps xarray out of the gateway

    return read_contents(inputs_of(job, sources), settings)


@contextmanager
def reopened(job: StoredJob, settings: Settings) -> Iterator["Contents | None"]:
    """The members' files of a job that succeeded, if it had any."""
    with opened(job, [f for f in job.record["files"] if f["format"] in MEMBER_FORMATS]) as sources:
        yield contents_of(job, sources, settings) if "layout" in job.result.document else None
