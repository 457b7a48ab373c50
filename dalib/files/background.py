"""How a request's options have its members read."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any, Literal

import numpy as np

from dalib.analysis.problem import Ensemble
from dalib.core.errors import InputError, quoted
from dalib.core.limits import Limits
from dalib.files.contents import Contents, read_contents
from dalib.files.inputs import gather
from dalib.files.observations import ObservationFiles
from dalib.files.options import FileOptions, RequestOptions
from dalib.filters.baselines import Baseline
from dalib.formats.members.archive import safe_names
from dalib.formats.units import conversion
from dalib.grids.ensemble import GriddedEnsemble, understanding
from dalib.grids.field import Coordinate, Field, thinned
from dalib.grids.operator_options import loaded, variables_read
from dalib.grids.reading.joining import Named
from dalib.grids.reading.model_file import AT_SURFACE
from dalib.grids.understanding import ReadOptions
from dalib.localization.geometry import Localization

_ROLE = "static_ensemble"
# These say nothing of where a variable lies in the flat state.
_WITHOUT_LAYOUT = {
    "observations", "R", "obs_std", "obs_coords", "obs_time", "obs_radius", "obs_ensemble", "evaluate_only",
    "weights", "log_weights", "obs_perturbations",
}  # fmt: skip


def _leaves(value: Any) -> Iterator[Any]:
    """Yield the keys and values of nested options. A list of numbers is one leaf."""
    if isinstance(value, dict):
        yield from value
        for item in value.values():
            yield from _leaves(item)
    elif isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _counts_on_layout(
    contents: Contents, options: RequestOptions, observations: ObservationFiles
) -> bool:
    """Whether anything in the request is given for each value of the state."""
    of_filter = options.model_dump(mode="json", include={"method", "inflation"})
    adaptive = options.inflation.adaptive
    return (
        bool(contents.arrays.keys() - _WITHOUT_LAYOUT)
        or any(isinstance(leaf, list) and leaf for leaf in _leaves(of_filter))
        or observations.has_index
        or (adaptive is not None and adaptive.kind == "field")
    )


def reading_of(contents: Contents, options: FileOptions) -> ReadOptions:
    variables = options.variables
    if variables is None and (only := contents.files["background"][0][0].array):
        variables = (only,)
    grid = next(iter(contents.named("grid")), None)
    described = options.convention, options.attributes, grid, options.select
    operators = {name: loaded(how) for name, how in (options.operators or {}).items()}
    read = {n.removesuffix(AT_SURFACE) for how in operators.values() for n in variables_read(how)}
    return ReadOptions(options.member_dim, variables, *described, operators, mentioned=read)


def _column_depth(options: RequestOptions) -> Literal["analysed", "mean", "background"]:
    """Return what the analysis can say of a sum of layers: see `LayerThickness`."""
    inflation, local = options.inflation, options.localization
    if (local is not None and local.is_vertical) or options.anamorphosis or options.bounds:
        return "background"
    has_field = inflation.adaptive is not None and inflation.adaptive.kind == "field"
    has_floor = any(own.min_spread for own in inflation.variables.values())
    widens_each = has_field or has_floor or inflation.capped or inflation.has("rtps", "additive")
    return "mean" if widens_each else "analysed"


def _may_be_alike(options: RequestOptions) -> Literal["none", "some", "all"]:
    """Return how many members may rightly be copies of each other."""
    method, covariance = options.method, options.method.covariance
    has_static = covariance.static_share or covariance.added is not None
    if has_static or options.inflation.has("additive") or isinstance(method, Baseline):
        return "all"
    return "some" if "weights" in method.features else "none"  # resampling makes copies


def _with_checks(reading: ReadOptions, options: RequestOptions) -> ReadOptions:
    return replace(
        reading,
        fill_value=options.fill_value,
        drops_failed=options.failed_members == "drop",
        may_be_alike=_may_be_alike(options),
        has_limits=not options.is_off("bounds"),
        bounds=options.bounds,
        keeps_packing=options.keep_packing,
        column_depth=_column_depth(options),
    )


def for_analysis(
    contents: Contents, options: RequestOptions, observations: ObservationFiles
) -> ReadOptions:
    naming = {"table", "bounds", "anamorphosis", "localization", "qc"}
    leaves = _leaves(options.model_dump(mode="json", include=naming))
    mentioned = {leaf for leaf in leaves if isinstance(leaf, str)}
    reading = reading_of(contents, options)
    local = options.localization
    needs_positions = bool(local and local.radius) and "state_coords" not in contents.arrays
    is_in_km = bool(local and local.states("radius") and local.geometry in (None, "sphere"))
    is_unconfirmed = observations.has_index or not observations
    return replace(
        _with_checks(reading, options),
        one_will_do=options.method.needs.members == 1,
        mentioned={
            *mentioned,
            *reading.mentioned,
            *observations.names(),
            *options.inflation.variables,
        },
        keeps_constants=_counts_on_layout(contents, options, observations),
        needs_positions=needs_positions,
        trusts_degrees=needs_positions and is_in_km and is_unconfirmed,
        global_variables=local.global_variables if local else (),
    )


def read_members(
    files: list[Named], reading: ReadOptions, notices: dict[str, str]
) -> GriddedEnsemble:
    """Return the background, and add notices of what is wrong with its members."""
    ensemble = GriddedEnsemble(files, reading, notices)
    if reading.drops_failed and ensemble.survey.failed:
        # They must have no say in where the land and the levels lie.
        dropped = tuple(sorted(ensemble.survey.failed))
        ensemble = GriddedEnsemble(files, replace(reading, dropped=dropped), notices)
    ensemble.check_members()
    return ensemble


def for_related(options: RequestOptions, ensemble: GriddedEnsemble) -> RequestOptions:
    """Let what the options say of a variable hold for those that stand for it or must change with it."""
    stand_ins = {field.name: field.stands_for for field in ensemble.derived if field.stands_for}

    def widened(group: Any, *names: str) -> Any:
        by_variable = (name for name in names if isinstance(getattr(group, name), dict))
        changes = {name: dict(getattr(group, name)) for name in by_variable}
        for rules in changes.values():
            rules |= {new: rules[old] for new, old in stand_ins.items() if old in rules} | rules
        return group.model_copy(update=changes) if stand_ins and changes else group

    local = options.localization and widened(options.localization, "variables", "by_observation")
    if local and local.variables:
        updated = {key: ensemble.with_companions(names) for key, names in local.variables.items()}
        local = local.model_copy(update={"variables": updated})
    qc, inflation = (
        widened(options.qc, "thinning", "superobs"),
        widened(options.inflation, "variables"),
    )
    changes = {"localization": local, "qc": qc, "inflation": inflation}
    return options.model_copy(
        update={k: v for k, v in changes.items() if v is not getattr(options, k)}
    )


def _reading_for(files: list[Named], others: list[Named], reading: ReadOptions) -> ReadOptions:
    """What the request names may be in the other ensemble's files alone."""
    raw, other = files[0][1], others[0][1]
    dim = reading.member_dim
    is_elsewhere = dim not in raw.sizes and dim in other.sizes
    attributes = {
        name: attrs
        for name, attrs in (reading.attributes or {}).items()
        if name in raw.variables or name not in other.variables
    }
    return replace(reading, member_dim=None if is_elsewhere else dim, attributes=attributes)


def _read(files: list[Named], reading: ReadOptions) -> GriddedEnsemble:
    """Its notices are dropped: that its members are of different times, say, is as it should be."""
    try:
        return GriddedEnsemble(files, replace(reading, one_will_do=False, operators=None), {})
    except InputError as error:
        raise error.renamed("background", _ROLE).about(_ROLE) from None


def _names(ensemble: GriddedEnsemble) -> tuple[str, ...]:
    return tuple(field.name for field in ensemble.fields)


def _axes(field: Field) -> list[tuple[str, int]]:
    return [axis for axis in zip(field.dims, field.shape, strict=True) if axis[1] > 1]


def _difference(background: Field, static: Field) -> str | None:
    if _axes(background) != _axes(static):
        return f"has the dimensions {dict(_axes(static))}, and not {dict(_axes(background))}"
    for role in sorted(background.coordinates.keys() & static.coordinates.keys() - {"time"}):
        one, other = (np.squeeze(field.coordinates[role].values) for field in (background, static))
        moves = role == "level" and max(one.ndim, other.ndim) > 1  # with the members' own state
        is_alike = one.shape == other.shape and np.allclose(one, other, atol=1e-5, equal_nan=True)
        if not (moves or is_alike):
            return f"has other values of the coordinate {role}"
    if background.units and static.units and background.units != static.units:
        converting = conversion(static.units, background.units)
        if converting is None or not np.isclose(converting[0], 1):  # an offset does no harm
            return f"is in {quoted(static.units)}, and not {quoted(background.units)}"
    return None


def with_static(
    background: list[Named], static: list[Named], reading: ReadOptions, notices: dict[str, str]
) -> tuple[GriddedEnsemble, GriddedEnsemble]:
    """One state cannot show which of its variables vary, so the static members then say it."""
    for_background = _reading_for(background, static, reading)
    for_static = _reading_for(static, background, reading)
    members = _read(static, for_static)
    ensemble = read_members(background, for_background, notices)
    if ensemble.members == 1 and reading.variables is None and not reading.keeps_constants:
        shared = tuple(name for name in _names(ensemble) if name in _names(members))
        if not shared:
            wanted, held = (quoted(list(_names(each)), 200) for each in (ensemble, members))
            detail = f"{_ROLE} has {held}, and none of the background's {wanted}."
            raise InputError(detail, field=_ROLE)
        if shared != _names(ensemble):
            for_shared = replace(for_background, variables=shared)
            ensemble = read_members(background, for_shared, notices)
    if _names(members) != _names(ensemble):
        members = _read(static, replace(for_static, variables=_names(ensemble)))
    for variable, other in zip(ensemble.fields, members.fields, strict=True):
        if difference := _difference(variable, other):
            detail = f"{quoted(variable.name)} of {_ROLE} {difference}. It must be like the background's."
            raise InputError(detail, field=_ROLE)
    if members.survey.failed:
        advice = f"Leave it out of {_ROLE}, to which failed_members does not apply."
        notices.setdefault("members_failed", f"{members.survey.failure()} {advice}")
    return ensemble, members


def describe(request: Mapping[str, Any], limits: Limits) -> dict[str, Any]:
    """Return how a request's member files would be understood, before any analysis."""
    contents, notices = read_contents(gather(request, limits), limits), dict[str, str]()
    options = RequestOptions.parse(contents.spec)
    if "background" not in contents.files:
        raise InputError("Only NetCDF, GRIB and Zarr files with coordinates can be inspected.")
    reading = _with_checks(reading_of(contents, options), options)
    ensemble = read_members(contents.members(options.member_of, notices), reading, notices)
    report = understanding(ensemble, options.interpolation)
    for variable in ensemble.derived:
        report["variables"].pop(variable.name, None)
        report["derivable"].setdefault(variable.name, variable.notes["derived"])
    for variable in ensemble.fields:
        shape = dict(zip(variable.dims, variable.shape, strict=True))
        report["variables"][variable.name] |= {"units": variable.units, "dims": shape}
        if limits_found := ensemble.limits(variable.name):
            report["variables"][variable.name]["limits"] = limits_found.described()
    return report | {"warnings": [{"code": c, "message": text} for c, text in notices.items()]}


def plain_field(ensemble: Ensemble, local: Localization | None) -> Field:
    """Describe plain arrays as one field, so that tables and plots can use them too.

    Without state_coords, x, y and the level count along a member's first axes.
    """
    shape, roles = ensemble.layout.shape, ["x", "y", "level"]
    if ensemble.coords is None:
        columns = list(np.indices(shape, np.float64, sparse=True))
    else:
        columns = [thinned(column.reshape(shape)) for column in ensemble.coords[:].T]
        if local and local.is_vertical and len(columns) == 2:
            roles = ["x", "level"]
        elif local and local.geometry == "sphere":
            roles = ["lon", "lat", "level"]
    coordinates = {role: Coordinate(c, "") for role, c in zip(roles, columns, strict=False)}
    return Field("", tuple(f"axis_{i}" for i in range(len(shape))), shape, 0, coordinates)


def layout_of(ensemble: GriddedEnsemble, contents: Contents) -> dict[str, Any]:
    """Describe the members for the result. Files with the same `first` hold parts of the same members."""
    variables = []
    for field in ensemble.fields:
        about = {"name": field.name, "dims": ensemble.stored_dims(field.name)}
        variables.append(about | {key: getattr(field, key) for key in ("shape", "start", "units")})
    sources = [source for source, _ in contents.files["background"]]
    names, counts = safe_names(source.name for source in sources), ensemble.joined.counts
    files: list[dict[str, Any]] = [
        {"name": n, "format": s.format} for n, s in zip(names, sources, strict=True)
    ]
    for group, count, stop in zip(contents.groups, counts, accumulate(counts), strict=True):
        for position in group:
            files[position] |= {"members": count, "first": stop - count}
    return {
        "member_dim": ensemble.member_dim,
        "variables": variables,
        "idle": sorted(ensemble.idle),
        "recomputed": [each.name for each in ensemble.recomputations],
        "files": files,
    }
