"""What a request's files showed, as the plots and the feedback table need it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from dalib.core.result import View
from dalib.formats.tables.table import Table
from dalib.grids.field import Field
from dalib.grids.stations import Stations


def view_of(fields: Sequence[Field], stations: Stations) -> View:
    arrays = {"observations": stations.value, "obs_field": stations.field}
    arrays |= {f"obs_{role}": values for role, values in stations.place.items()}
    described = []
    for position, field in enumerate(fields):
        coordinates = field.coordinates.items()
        arrays |= {f"field_{position}_{role}": c.values for role, c in coordinates}
        described.append(asdict(field) | {"coordinates": {r: c.units for r, c in coordinates}})
    return View(described, arrays)


def columns_of(tables: Sequence[Table]) -> dict[str, list[Any]]:
    """The tables as they came, one below the other."""
    columns: dict[str, list[Any]] = {}
    rows = 0
    for table in tables:
        for header, cells in zip(table.headers, table.columns, strict=True):
            while len(columns.setdefault(header, [""] * rows)) > rows:
                header += "_"  # the table has two columns of this name
            columns[header] += cells if isinstance(cells, list) else cells.tolist()
        rows += len(table)
        for cells in columns.values():
            cells += [""] * (rows - len(cells))
    return columns
