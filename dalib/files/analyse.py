"""`analyse`, for arrays, files, and xarray and pandas objects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.machine import available_cores
from dalib.core.report import Notice
from dalib.core.result import FIELDS, Analysis
from dalib.files.labelled import ON_GRID, as_dataset, is_dataset, is_from, labelled
from dalib.files.objects import gather, holds_sources
from dalib.files.options import FileOptions
from dalib.files.prepared import document_of, prepare
from dalib.formats.limits import Limits
from dalib.localization.options import Localization
from dalib.observations.operators import OPERATORS

_INDEX_UNITS: Notice = {
    "code": "radius_in_index_units",
    "message": "The radius was taken in steps of the index, not in the DataArray's coordinates. "
    "Set localization.geometry: 'grid' for this, or 'sphere' or 'cartesian' to use those.",
}


def _localization(request: Mapping[str, Any]) -> Mapping[str, Any]:
    given = request.get("localization")
    if isinstance(given, Localization):
        return given.model_dump()
    return given if isinstance(given, Mapping) else {}


def _needs_labels(request: Mapping[str, Any]) -> bool:
    """Whether a DataArray is read as a NetCDF file would be. Otherwise it is a plain array."""
    from dalib.formats.raw import RawFile
    from dalib.grids.reading.cf import find_member_dim

    background, local = request["background"], _localization(request)
    if request.keys() & {"member_axis", "state_variable"}:
        return False
    if request.keys() & {*FileOptions.model_fields, "grid"}:
        return True
    if any(
        holds_sources(name, request.get(name), False)
        for name in {"observations", *ON_GRID} - {"background"}
    ):
        return True
    static: Any = request.get("static_ensemble")
    if is_from(static, "xarray"):
        axes = background.dims[1:]
        if static.dims[1:] != axes or not all(static[d].equals(background[d]) for d in axes):
            return True
    member_dim = find_member_dim(RawFile(dict(as_dataset(background).variables)), None)
    if member_dim not in (None, *background.dims[:1]):
        return True
    interpolates = "obs_coords" in request and not request.keys() & OPERATORS
    measures = local.get("geometry") not in (None, "grid") or local.get("vertical_radius")
    placed = bool(background.coords.keys() - set(background.dims[:1]))
    return placed and "state_coords" not in request and bool(interpolates or measures)


def _like_array(arrays: Mapping[str, Any], background: Any, member_axis: int) -> dict[str, Any]:
    background = background.drop_encoding()
    one_member = background.isel({background.dims[member_axis]: 0}, drop=True)
    fields = {name: one_member.copy(data=arrays[name]) for name in FIELDS}
    return fields | {"analysis": background.copy(data=arrays["analysis"])}


def _stacked(members: Any, dim: str) -> Any:
    import xarray as xr

    return xr.concat(members, dim, coords="different", compat="equals", join="override")


def analyse(
    background: Any, observations: Any = None, *, threads: int | None = None, **request: Any
) -> Analysis:
    """Analyse a background ensemble with observations. No input is modified.

    The keywords are the arrays and options of an analysis request: `R` or `obs_std`; at most one
    of `obs_index`, `H` and `obs_ensemble`; `method`, `inflation`, `localization` and so on. Options
    are plain dicts or the option classes of this package. `threads` defaults to all cores, and has
    no effect on the result.

    An array may be a file's path. `background` may also be a list of member files, or an xarray
    object, and the result's fields then are too; `observations` may be a DataFrame.

    Raises InputError for a request that cannot be used, and NumericalError where the arithmetic
    overflows.
    """
    if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
        raise InputError(
            f"threads is {quoted(threads)}, but it must be 1 or more.", field="threads"
        )
    request = {"background": background, "observations": observations, **request}
    present = {name: value for name, value in request.items() if value is not None}
    is_array = is_from(background, "xarray") and not is_dataset(background)
    gridded = _needs_labels(present) if is_array else holds_sources("background", background, True)

    prepared = prepare(
        gather(request, Limits(), gridded), Limits(), int(threads or available_cores())
    )
    result = prepared.run()
    arrays, document = result.arrays, document_of(result, prepared.additions)

    if "layout" in document:
        if isinstance(background, list | tuple) and all(is_from(m, "xarray") for m in background):
            background = _stacked(background, document["layout"]["member_dim"])
        if is_from(background, "xarray"):
            arrays |= labelled(arrays, document["layout"], background)
    elif is_array:
        arrays |= _like_array(arrays, background, prepared.request.options.member_axis)
        local = _localization(request)
        unstated = (
            local.get("radius") and not local.get("geometry") and "state_coords" not in present
        )
        if unstated and arrays["analysis_mean"].coords:
            document["diagnostics"]["warnings"].append(_INDEX_UNITS)
    return Analysis(arrays, document["diagnostics"], document["provenance"])
