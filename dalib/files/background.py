"""What a request's NetCDF, GRIB and Zarr files hold, and how the members among them are read."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from dalib.analysis.arrays import ARRAYS
from dalib.analysis.problem import Ensemble
from dalib.core.arrays import read_array
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.limits import Limits
from dalib.core.options import stated, united, with_error_units
from dalib.files.inputs import Inputs, Source, gather, given_twice
from dalib.files.labelled import ON_GRID
from dalib.files.observations import ObservationFiles
from dalib.files.options import FileOptions, RequestOptions
from dalib.files.publishing.disk import state_of
from dalib.filters.baselines import Baseline
from dalib.formats.json import read_object
from dalib.formats.members import MEMBER_FORMATS, member_format
from dalib.formats.raw import RawFile, as_stored, decoded, texts
from dalib.formats.units import conversion
from dalib.grids.ensemble import GriddedEnsemble, ReadOptions, understanding
from dalib.grids.field import Coordinate, Field, thinned
from dalib.grids.reading.cf import is_realization
from dalib.grids.reading.joining import Named
from dalib.localization.geometry import Localization

MemberFile = tuple[Source, RawFile]
_ROLE = "static_ensemble"
_BYTES_PER_ARRAY = 1000  # a generous count, since each member is also read in a loop of its own
# These say nothing of where a variable lies in the flat state.
_WITHOUT_LAYOUT = {
    "observations", "R", "obs_std", "obs_coords", "obs_time", "obs_radius", "obs_ensemble", "evaluate_only",
    "weights", "log_weights", "obs_perturbations",
}  # fmt: skip


@dataclass
class Contents:
    arrays: dict[str, Any]
    spec: dict[str, Any]
    files: dict[str, list[MemberFile]] = field(default_factory=dict)  # by role
    states: list[tuple[Source, Any]] = field(default_factory=list)  # of the files left on disk

    def refuse_changed(self) -> None:
        """Raise if a file has changed. Values are read as they are needed, and must all be of one moment."""
        for source, state in self.states:
            if not source.content.exists() or state_of(source.content) != state:
                detail = f"{quoted(source.name)} changed during the analysis."
                raise InputError(detail, field=source.field, code="file_changed")

    def named(self, role: str) -> list[Named]:
        return [(source.name, raw) for source, raw in self.files.get(role, [])]

    def add_array(self, name: str, values: Any) -> None:
        if name in self.arrays:
            raise given_twice(name)
        self.arrays[name] = values


def _is_labelled(source: Source, raw: RawFile, spec: dict[str, Any]) -> bool:
    """Whether a file's dimensions and coordinates count, and not only one variable's numbers."""
    wanted = source.array or source.field
    described = spec.keys() & {"member_dim", "table"}
    is_one_array = wanted in raw.variables and len(raw.data_names) == 1 and not described
    if source.field in (*ON_GRID, "data"):
        return not (is_one_array and wanted == source.field and len(raw.variables) == 1)
    is_table = source.field == "observations" and not (is_one_array or source.array)
    return is_table or source.field == "grid"


def _one_array(source: Source, raw: RawFile) -> Any:
    names, wanted = list(raw.variables), source.array or source.field
    if len(raw.data_names) == 1 and not source.array:
        (wanted,) = raw.data_names
    if wanted not in names:
        detail = f"{source.field}: {unknown_name('variable', wanted, names)}"
        raise InputError(detail, field=source.field)
    return decoded(raw.variables[wanted], wanted)


def _packed_spec(raw: RawFile, limits: Limits) -> dict[str, Any]:
    text = raw.attrs.get("spec", "{}")
    if "spec" in raw.variables:
        text = "".join(texts(raw.variables["spec"]))
    return with_error_units(stated(read_object(str(text).encode(), "spec", limits)))


def _add_whole(contents: Contents, inputs: Inputs, name: str, raw: RawFile, limits: Limits) -> None:
    """Add a request's arrays, which go by their names, and the options in `spec`."""
    packed = {} if inputs.ignores_packed_spec else _packed_spec(raw, limits)
    if inputs.seed_drawn and packed.get("seed") is not None:
        contents.spec.pop("seed", None)
    contents.spec = united(contents.spec, packed, ("the request", quoted(name)))
    for key in [key for key in contents.spec if key in ARRAYS]:
        contents.add_array(key, read_array(key, contents.spec.pop(key)))
    for key in raw.data_names:
        if key in ARRAYS:
            contents.add_array(key, decoded(raw.variables[key], key))
        elif key != "spec":
            detail = f"{quoted(name)}: {unknown_name('array', key, ARRAYS)}"
            raise InputError(detail, code="unknown_name")


def _check_members(source: Source, raw: RawFile, member_dim: Any, limits: Limits) -> None:
    """Refuse so many members that their arrays alone, one for each variable, would fill the memory."""
    dims = [d for d in raw.sizes if d == member_dim or is_realization(d, raw.variables.get(d))]
    count = max((raw.sizes[dim] for dim in dims), default=1)
    size = count * len(raw.data_names) * _BYTES_PER_ARRAY
    limits.check_memory(size, f"The {count:,} members of {quoted(source.name)}")


def read_contents(inputs: Inputs, limits: Limits) -> Contents:
    contents = Contents(dict(inputs.arrays), dict(inputs.spec))
    for source in inputs.sources:
        if source.format not in MEMBER_FORMATS:
            continue
        if source.path is None:
            raw = as_stored(source.content, source.name)
        else:
            if on_disk := source.field in ("background", "static_ensemble", "data"):
                contents.states.append((source, state_of(source.path)))
            raw = member_format(source.format).read(source.path, source.name, limits, on_disk)
        if source.field == "data" and "background" in raw.variables:
            _add_whole(contents, inputs, source.name, raw, limits)
        elif _is_labelled(source, raw, contents.spec):
            role = "background" if source.field == "data" else source.field
            if role in ("background", _ROLE):
                _check_members(source, raw, contents.spec.get("member_dim"), limits)
            contents.files.setdefault(role, []).append((source, raw))
        else:
            contents.add_array(source.field, _one_array(source, raw))
    return contents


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
    grids = contents.named("grid")
    if len(grids) > 1:
        raise given_twice("grid")
    variables = options.variables
    if variables is None and (only := contents.files["background"][0][0].array):
        variables = (only,)
    grid = next(iter(grids), None)
    described = options.convention, options.attributes, grid, options.select
    return ReadOptions(options.member_dim, variables, *described)


def _column_depth(options: RequestOptions) -> Literal["analysed", "mean", "background"]:
    """Return what the analysis can say of a sum of layers: see `LayerThickness`."""
    inflation, local = options.inflation, options.localization
    if (local is not None and local.is_vertical) or options.anamorphosis or options.bounds:
        return "background"
    has_field = inflation.adaptive is not None and inflation.adaptive.kind == "field"
    has_floor = any(own.min_spread for own in inflation.variables.values())
    widens_each = has_field or has_floor or inflation.has("rtps", "additive")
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
    local = options.localization
    needs_positions = bool(local and local.radius) and "state_coords" not in contents.arrays
    is_in_km = needs_positions and local is not None and local.geometry in (None, "sphere")
    return replace(
        _with_checks(reading_of(contents, options), options),
        one_will_do=options.method.needs.members == 1,
        mentioned=mentioned | observations.names() | options.inflation.variables.keys(),
        keeps_constants=_counts_on_layout(contents, options, observations),
        needs_positions=needs_positions,
        trusts_degrees=is_in_km and (observations.has_index or not observations),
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
        return GriddedEnsemble(files, replace(reading, one_will_do=False), {})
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
    ensemble = read_members(contents.named("background"), reading, notices)
    report = understanding(ensemble, options.interpolation)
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
