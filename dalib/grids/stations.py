"""Observations with positions, matched to the background's variables and put into their units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.core.types import Array, Floats, Mask, Some
from dalib.formats.tables.column import Labels, as_labels, joined

SET_ASIDE = -1
# A node is one of a field's own stations.
PLACES = ("lon", "lat", "x", "y", "level", "time", "node")


def unknown(count: int) -> Floats:
    """All NaN, in no memory."""
    return np.broadcast_to(np.nan, count)


@dataclass
class Stations:
    """Each array has shape (p,), with NaN for what is not known."""

    value: Floats
    field: Array  # position among the fields, or SET_ASIDE
    place: dict[str, Floats]  # by role; times in hours
    level_kind: Array  # position in LEVEL_KINDS: a level is in Pa or m, or in its field's own units
    status: Array  # not 0 for those that cannot be used, wherever they lie
    variance: Floats
    index: Floats  # position in the flat state, where a table gives that
    evaluate_only: Mask | None = None
    pressure_units: str = ""  # that pressures came in, if all in the same
    names: Labels | None = None  # the table's, for those that are set aside

    @property
    def is_open(self) -> Mask:
        return ~np.isnan(self.value) & (self.status == 0)

    def put(self, role: str, rows: Some, values: Any) -> None:
        """Its arrays may be a table's own, or hold no memory."""
        self.place[role] = self.place[role].copy()
        self.place[role][rows] = values


def _joined(parts: Sequence[Floats]) -> Floats:
    is_unknown = all(part.strides == (0,) and np.isnan(part[:1]).all() for part in parts)
    return unknown(sum(map(len, parts))) if is_unknown else np.concatenate(parts)


def concatenate(parts: Sequence[Stations]) -> Stations:
    if len(parts) == 1:
        return parts[0]

    def of_all(name: str) -> Any:
        return _joined([getattr(part, name) for part in parts])

    units = {part.pressure_units for part in parts} - {""}
    return Stations(
        of_all("value"),
        of_all("field"),
        {role: _joined([part.place[role] for part in parts]) for role in PLACES},
        **{
            name: of_all(name)
            for name in ("level_kind", "status", "variance", "index", "evaluate_only")
        },
        pressure_units=units.pop() if len(units) == 1 else "",
        names=as_labels(joined([part.names for part in parts if part.names is not None])),
    )
