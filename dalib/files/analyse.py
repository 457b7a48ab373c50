"""`analyse`, for arrays, files, and xarray and pandas objects."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dalib.core.arrays import refuse_unknown
from dalib.core.errors import InputError, quoted
from dalib.core.limits import Limits
from dalib.core.machine import available_cores
from dalib.core.result import FIELDS, Analysis
from dalib.files.folders import firsts_of
from dalib.files.inputs import KEYWORDS, gather, holds_sources
from dalib.files.labelled import ON_GRID, as_dataset, is_dataset, is_from, is_path, labelled, listed
from dalib.files.options import FileOptions
from dalib.files.publishing.journal import mend_all
from dalib.files.results import LocalAnalysis
from dalib.files.run import run_analysis
from dalib.files.saving import ALREADY_DONE, Destination, InMemory, Outputs
from dalib.localization.geometry import Localization
from dalib.observations.operators import OPERATORS


def _member_dim(request: Mapping[str, Any]) -> Any:
    """Return the dimension of a DataArray's members, or None if a file like it would need member_dim."""
    from dalib.formats.raw import RawFile
    from dalib.grids.reading.cf import find_member_dim

    background, axis = request["background"], request.get("member_axis")
    if axis in range(-background.ndim, background.ndim):
        return background.dims[axis]
    if named := find_member_dim(RawFile(dict(as_dataset(background).variables)), None):
        return named
    is_one_state = getattr(request.get("static_ensemble"), "ndim", 0) > background.ndim
    return None if is_one_state or _has_files(request) else next(iter(background.dims), None)


def _has_files(request: Mapping[str, Any]) -> bool:
    others = {"observations", "grid", *ON_GRID} - {"background"}
    return any(holds_sources(name, request.get(name), False) for name in others)


def _is_plain(request: Mapping[str, Any]) -> bool:
    """Whether a DataArray is a plain array: it has no labels, or arrays beside it take their place."""
    background, members = request["background"], _member_dim(request)
    has_coords = bool(background.coords.keys() - {members})
    if "state_variable" in request or background.dtype.kind != "f":
        local = Localization.parse(request["localization"]) if "localization" in request else None
        if (
            has_coords
            and local
            and local.radius
            and not (local.geometry or "state_coords" in request)
        ):
            raise InputError(
                "This DataArray is taken as a plain array, so its coordinates do not count. Give "
                "state_coords, or set localization.geometry to 'grid' for a radius in steps.",
                field="localization.geometry",
            )
        return True
    is_first = members == next(iter(background.dims), None) or "member_axis" in request
    if _has_files(request) or request.keys() & FileOptions.model_fields.keys() or not is_first:
        return False
    if is_from(static := request.get("static_ensemble", 0), "xarray"):
        axes = background.dims[1:]
        if static.dims[1:] != axes or not all(static[d].equals(background[d]) for d in axes):
            return False
    interpolates = "obs_coords" in request and not request.keys() & OPERATORS
    return "state_coords" in request or not (has_coords or (background.attrs and not interpolates))


def _like_array(arrays: Mapping[str, Any], background: Any, member_axis: int) -> dict[str, Any]:
    background = background.drop_encoding()
    one_member = background.isel({background.dims[member_axis]: 0}, drop=True)
    fields = {name: one_member.copy(data=arrays[name]) for name in FIELDS}
    return fields | {"analysis": background.copy(data=arrays["analysis"])}


def _like_dataset(result: LocalAnalysis, background: Any) -> dict[str, Any]:
    """Return the arrays in the form of the background, if each member is one xarray object."""
    layout = result.record.document["layout"]
    is_in_parts = len(set(firsts_of(layout["files"]))) < len(layout["files"])
    if is_in_parts or not all(is_from(member, "xarray") for member in listed(background)):
        return {}
    import xarray as xr

    from dalib.files.changes import Changes

    if isinstance(background, list | tuple):
        dim = layout["member_dim"]
        background = xr.concat(
            background, dim, coords="different", compat="equals", join="override"
        )
    recomputed = layout["recomputed"] and Changes(result.record, result.contents, "").recomputed()
    return labelled(dict(result.record.arrays), layout, background, recomputed or {})


def _files_in(request: Mapping[str, Any]) -> list[tuple[str, Path]]:
    sources = {role: value for role, value in request.items() if holds_sources(role, value, False)}
    return [(role, Path(v)) for role in sources for v in listed(sources[role]) if is_path(role, v)]


def _outputs(request: dict[str, Any], out: Any, in_place: bool) -> Outputs:
    names, background = [] if out is None else listed(out), request["background"]
    if not (names or in_place) or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(
            f"out is {quoted(out)}, but it must name a file or a pattern.", field="out"
        )
    if any(is_from(member, "xarray") for member in listed(background)):
        advice = "Give their paths, and not xarray objects."
        raise InputError(f"out and in_place write the members' files. {advice}", field="background")
    settings = {name: request[name] for name in sorted(request) if name != "background"}
    named = [(Path(name), None) for name in names]
    outputs = Outputs(named, None, in_place, _files_in(request), (), settings)
    outputs.wants_fields = True  # they are returned
    return outputs


def analyse(
    background: Any,
    observations: Any = None,
    *,
    out: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] | None = None,
    in_place: bool = False,
    threads: int | None = None,
    **request: Any,
) -> Analysis:
    """Analyse a background ensemble of k members with p observations.

    Parameters
    ----------
    background
        An array (k, ...), an xarray object, or the paths of member files in NetCDF, GRIB or Zarr.
    observations
        The values (p,), a DataFrame, or the paths of tables.
    out
        Files to write, as `assimd analyse -o` does: a pattern for the members such as "out/{name}",
        a .nc, .npz or .json file, or a list of these. The members then need not fit in memory.
    in_place
        Put each member's analysis into its own file. Without this, no input is modified.
    threads
        By default all cores. It has no effect on the result.
    **request
        The other arrays and options of an analysis: `R` or `obs_std`; at most one of `obs_index`,
        `H` and `obs_ensemble`; `method`, `inflation`, `localization` and so on. An array may be a
        file's path, and an option a plain dict or one of this package's option classes.

    Returns
    -------
    Analysis
        Its fields are xarray objects if the background is one. With `out` or `in_place` it has no
        array `analysis`. If the members are already what this very call made of them in place, it
        has only the warning `already_assimilated`.

    Raises
    ------
    InputError
        The request cannot be used. No file has then been changed.
    NumericalError
        The arithmetic overflows.

    Examples
    --------
    >>> result = analyse([[-1.0], [0.0], [1.0]], [1.0], obs_std=1)
    >>> result.analysis_mean.round(6)
    array([0.5])
    """
    if threads is not None and (not isinstance(threads, int | np.integer) or threads < 1):
        detail = f"threads is {quoted(threads)}, but it must be 1 or more."
        raise InputError(detail, field="threads")
    if not isinstance(in_place, bool):
        detail = f"in_place is {quoted(in_place)}, but it must be True or False."
        raise InputError(detail, field="in_place")
    refuse_unknown(request, (*KEYWORDS, "out", "in_place", "threads"))
    request = {"background": background, "observations": observations, **request}
    present = {name: value for name, value in request.items() if value is not None}
    is_array = is_from(background, "xarray") and not is_dataset(background)
    gridded = not _is_plain(present) if is_array else holds_sources("background", background, True)
    if is_array and gridded and "member_dim" not in present:
        request |= {"member_dim": _member_dim(present), "member_axis": None}

    destination: Destination = InMemory()
    mended = []
    if in_place:
        request["keep_packing"] = present.get("keep_packing", True)
        mended = list(mend_all([path for _, path in _files_in(request)]))
    if writes := out is not None or in_place:
        destination = _outputs(request, out, in_place)
        if destination.are_there_already():
            return Analysis({}, {"warnings": [dict(ALREADY_DONE)]}, {})
    inputs = gather(request, limits := Limits.of_this_process(), gridded)
    inputs.notices += [{"code": "earlier_run_mended", "message": text} for text in mended]
    result = run_analysis(inputs, destination, limits, int(threads or available_cores()))
    assert result is not None
    document = result.record.document
    arrays = dict(result.record.arrays)
    if writes:
        del arrays["analysis"]
    elif "layout" in document:
        arrays |= _like_dataset(result, background)
    elif is_array:
        member_axis = document["provenance"]["options"]["member_axis"]
        arrays |= _like_array(arrays, background, member_axis)
    return Analysis(arrays, document["diagnostics"], document["provenance"])
