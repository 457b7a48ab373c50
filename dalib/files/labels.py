"""What the core is told of stations beside its arrays: for thinning them, and for the diagnostics."""

from collections.abc import Callable, Sequence

import numpy as np

from dalib.analysis.inputs.records import Labels, Spots
from dalib.core.errors import InputError
from dalib.files.options import RequestOptions
from dalib.formats.tables.options import LEVEL_KINDS
from dalib.grids.field import Field
from dalib.grids.placing.frame import Frame
from dalib.grids.placing.localizing import place_on_grid
from dalib.grids.placing.operator import Group
from dalib.grids.stations import SET_ASIDE, Stations

_SCALES = tuple(
    kind + {"level": "", "pressure": " (hPa)"}.get(kind, " (m)") for kind in LEVEL_KINDS
)


def labels_of(fields: Sequence[Field], stations: Stations) -> Labels:
    """Those that match no field go by the table's names."""
    names, units = [field.name or "state" for field in fields], [field.units for field in fields]
    variable, strange = stations.field, stations.field == SET_ASIDE
    if strange.any():
        variable = variable.astype(np.int32)
        codes = np.zeros(strange.sum(), np.int8)
        if stations.names is not None:
            codes = stations.names.codes[strange]
        for code in np.unique(codes):
            name = (stations.names and stations.names.names[code]) or "unnamed"
            name = f"{name} (set aside)" if name in names[: len(fields)] else name
            if name not in names:
                names, units = [*names, name], [*units, ""]
            variable[np.flatnonzero(strange)[codes == code]] = names.index(name)
    level = stations.place["level"]
    if level.strides == (0,):
        return Labels(tuple(names), tuple(units), variable)
    has_levels = np.array([bool(field.level_axes) for field in fields])[stations.field]
    level = np.where(stations.level_kind == LEVEL_KINDS.index("pressure"), level / 100, level)
    return Labels(
        tuple(names),
        tuple(units),
        variable,
        _SCALES,
        stations.level_kind,
        np.where(has_levels, level, np.nan),
    )


def spots_of(
    options: RequestOptions,
    fields: Sequence[Field],
    stations: Stations,
    groups: Callable[[], Sequence[Group]],
    notices: dict[str, str],
) -> Spots:
    roles = next((field.horizontal for field in fields if field.horizontal), ())
    if not roles:
        raise InputError(
            "Thinning and superobs need the background's horizontal coordinates.", field="qc"
        )
    place_on_grid(stations, roles, groups)
    across, on_sphere = tuple(stations.place[role] for role in roles), roles == ("lon", "lat")
    if any(rule.vertical_distance for rule in options.qc.rules):
        frame = Frame(fields, stations, options.wishes, notices)
        return Spots(across, on_sphere, frame.of_observations(groups), None)
    level = stations.place["level"]
    if level.strides != (0,):  # a station's altitude does not keep it from others at the surface
        level = np.where(
            np.array([bool(f.level_axes) for f in fields])[stations.field], level, np.nan
        )
    return Spots(across, on_sphere, level, stations.level_kind)
