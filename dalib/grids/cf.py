"""What the dimensions and coordinates of a NetCDF file mean, by the CF conventions and by habit."""

import re

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.formats.netcdf import PACKING, decoded
from dalib.formats.times import TimeAxis
from dalib.grids.field import Coordinate, Field
from dalib.grids.units import quantity

_MEMBER_NAMES = (
    "realization", "realisation", "member", "members", "number", "ens", "ensemble", "mem",
    "ensemble_member", "ens_member", "member_id", "nens", "ensmem",
)  # fmt: skip
_NAMES = {
    "lon": r"(nav_|geo|x|t|u)?lon(g|gitude)?s?(_?(rho|[uvt]|cell))?",
    "lat": r"(nav_|geo|x|t|u)?lat(itude)?s?(_?(rho|[uvt]|cell))?",
    "level": r"z|lev|levels?|plev|pressure(_level)?|depth[tuvw]?|height|altitude|isobaric\w*",
    "x": "x",
    "y": "y",
}


def is_realization(name: object, variable: xr.Variable | None) -> bool:
    stated = variable is not None and str(variable.attrs.get("standard_name")) == "realization"
    return stated or str(name).lower() in _MEMBER_NAMES


def find_member_dim(dataset: xr.Dataset, named: str | None) -> str | None:
    dims = [str(dim) for dim in dataset.dims]
    if named is not None:
        if named not in dims:
            raise InputError(
                f"member_dim: {unknown_name('dimension', named, dims)}", field="member_dim"
            )
        return named
    stated = {
        str(v.dims[0]) for v in dataset.variables.values() if v.ndim == 1 and is_realization("", v)
    }
    found = sorted(stated) or [dim for dim in dims if is_realization(dim, None)]
    if len(found) > 1:
        raise InputError(
            f"Any of {quoted(found)} could hold the members. Set member_dim.", field="member_dim"
        )
    return found[0] if found else None


def _role(name: str, variable: xr.Variable) -> tuple[str, int] | None:
    """What a variable would be as a coordinate, and how surely: 2 by CF, 1 by its name."""
    attrs = {
        key: str(variable.attrs.get(key, "")).lower() for key in ("standard_name", "units", "axis")
    }
    standard, units, axis = attrs.values()
    if variable.dtype.kind not in "fiu":
        return None
    for role, word, side in (("lon", "longitude", "e(ast)?"), ("lat", "latitude", "n(orth)?")):
        if standard == word or re.fullmatch(rf"degrees?_?{side}", units):
            return role, 2
    if TimeAxis.of(variable.attrs):
        return "time", 0 if standard == "forecast_reference_time" else 1 + (standard == "time")
    is_axis = variable.dims == (name,)
    if axis == "z" or (is_axis and ("positive" in variable.attrs or quantity(units) == "pressure")):
        return "level", 2
    for role, pattern in _NAMES.items():
        if re.fullmatch(pattern, name.lower()) and (variable.ndim <= 1 or role in ("lon", "lat")):
            return role, 1
    if variable.ndim == 0 and "positive" in variable.attrs:
        return "level", 1
    return (axis, 1) if axis in ("x", "y") else None


def _listed(variable: xr.Variable, *keys: str) -> set[str]:
    return {word for key in keys for word in str(variable.attrs.get(key, "")).split()}


def data_names(dataset: xr.Dataset) -> list[str]:
    """The real-valued variables that are not coordinates, bounds or the like."""
    helpers = set(map(str, dataset.dims)).union(
        *(
            _listed(v, "coordinates", "bounds", "climatology", "grid_mapping")
            for v in dataset.variables.values()
        )
    )
    return [
        str(name)
        for name, variable in dataset.variables.items()
        if name not in helpers
        and (variable.dtype.kind == "f" or variable.attrs.keys() & set(PACKING[:2]))
        and (_role(str(name), variable) or ("",))[0] not in ("lon", "lat", "time")
    ]


def _coordinate(role: str, name: str, variable: xr.Variable, dims: tuple[str, ...]) -> Coordinate:
    values = decoded(variable, name)
    if values.dtype == np.float32 and values.ndim < 2:
        values = values.astype(str)  # 0.1 in float32 stands for 0.1
    values, units = values.astype(np.float64), str(variable.attrs.get("units", ""))
    if role == "time" and (axis := TimeAxis.of(variable.attrs)):
        values, units = axis.to_hours(values), axis.calendar
    elif role in ("lon", "lat") and units.lower().startswith("rad"):
        values = np.degrees(values)
    return Coordinate(xr.Variable(variable.dims, values).set_dims(dims).values, units)


def describe_field(dataset: xr.Dataset, name: str, member_dim: str, start: int) -> Field:
    variable = dataset.variables[name]
    dims = tuple(str(dim) for dim in variable.dims if dim != member_dim)
    own, best = _listed(variable, "coordinates"), dict[str, tuple[tuple[int, ...], str]]()
    others = set().union(*(_listed(v, "coordinates") for v in dataset.variables.values())) - own
    for key, candidate in dataset.variables.items():
        found = _role(str(key), candidate) if set(candidate.dims) <= set(dims) else None
        # A single number, such as a height of 2 m, belongs only to the variables that list it.
        if found and not (candidate.ndim == 0 and key in others):
            rank = (candidate.size > 1, key in own or key in dims, found[1])
            best[found[0]] = max(best.get(found[0], (rank, str(key))), (rank, str(key)))
    return Field(
        name,
        dims,
        tuple(dataset.sizes[dim] for dim in dims),
        start,
        {
            role: _coordinate(role, key, dataset.variables[key], dims)
            for role, (_, key) in best.items()
        },
        str(variable.attrs.get("units", "")),
        str(variable.attrs.get("standard_name", "")),
    )
