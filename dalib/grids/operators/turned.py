"""Winds and currents that a file gives along a turned grid, and instruments to the east and north."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dalib.formats.raw import attr
from dalib.grids.field import TURNED, Field
from dalib.grids.reading.deriving import grid_angle
from dalib.grids.reading.describing import Describer
from dalib.grids.reading.model_file import AT_SURFACE

# The shares of the x and the y component, by the angle from east to the grid's x axis.
_EASTWARD = (lambda u, angle: u * np.cos(angle), lambda v, angle: -v * np.sin(angle))
_NORTHWARD = (lambda u, angle: u * np.sin(angle), lambda v, angle: v * np.cos(angle))


def _turned(field: Field, describer: Describer, wanted: set[str]) -> Field | None:
    file, stored = describer.file, describer.file.variables[field.name]
    pair, true = attr(stored, "grid_components").split(), attr(stored, "turned_name")
    is_wanted = true in wanted or any(map(field.answers_to, wanted))
    if not (is_wanted and len(pair) == 2 and file.has(*pair)):
        return None
    parts = []
    for name, share in zip(pair, _EASTWARD if field.name == pair[0] else _NORTHWARD, strict=True):
        part = describer.field(name)
        if part.values is None or not (angle := grid_angle(part)):
            return None
        parts.append(replace(part, values=file.formula(share, part.values, angle)))
    suffix = AT_SURFACE * (not field.vertical or field.vertical.is_at_surface)
    return replace(
        field,
        name=field.name + TURNED,
        standard_name="" if true + suffix in file.derived else true,  # only one may answer to it
        aliases=(field.name, *field.aliases),
        caution="",
        notes=field.notes | {"derived": f"{' and '.join(pair)}, turned to true north"},
        parts=tuple(parts),
        combine=np.add,
        stands_for=field.name,
    )


def turned_components(
    stored: Sequence[Field], describer: Describer, wanted: set[str]
) -> list[Field]:
    """Return the true components that are observed under the names of these stored ones."""
    return [turned for field in stored if (turned := _turned(field, describer, wanted))]
