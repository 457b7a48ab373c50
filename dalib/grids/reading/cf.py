"""What the dimensions and coordinates of a file mean, by the CF conventions and by usual names."""

import posixpath
import re
from collections.abc import Mapping
from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.formats.raw import PACKING, RawFile, are_equal, attr, base_name, decoded, members_of
from dalib.formats.times import TimeAxis
from dalib.formats.units import quantity
from dalib.grids.reading.model_file import ModelFile

Variables = Mapping[str, xr.Variable]

_MEMBER_NAMES = (
    "realization", "realisation", "member", "members", "number", "ens", "ensemble", "mem",
    "ensemble_member", "ens_member", "member_id", "nens", "ensmem",
)  # fmt: skip
_NAMES = {
    "lon": r"(nav_|geo|x|t|u)?lon(g|gitude)?s?(_?(rho|[uvt]|cell))?",
    "lat": r"(nav_|geo|x|t|u)?lat(itude)?s?(_?(rho|[uvt]|cell))?",
    "level": r"z|lev|levels?|plev|pressure(_level)?|depth[tuvw]?|height|altitude|isobaric\w*",
    "x": "x|rlon",
    "y": "y|rlat",
}
PROJECTED = {
    "grid_longitude": "x",
    "grid_latitude": "y",
    **{f"projection_{axis}{kind}_coordinate": axis for axis in "xy" for kind in ("", "_angular")},
}
_REFERENCES = ("coordinates", "bounds", "climatology", "grid_mapping")
_VERTICAL_NAMES = ("air_pressure", "altitude", "height", "depth", "model_level_number")


def units_in_words(variable: xr.Variable) -> str:
    return f"in {units}" if (units := attr(variable, "units")) else "with no units"


def is_realization(name: object, variable: xr.Variable | None) -> bool:
    stated = variable is not None and attr(variable, "standard_name") == "realization"
    return stated or base_name(name).lower() in _MEMBER_NAMES


def find_member_dim(raw: RawFile, named: str | None) -> str | None:
    """The dimension that holds the members, or None if the file has none."""
    dims = list(raw.sizes)
    if named is not None:
        if named not in dims:
            detail = f"member_dim: {unknown_name('dimension', named, dims)}"
            raise InputError(detail, field="member_dim")
        return named
    stated = (v.dims[0] for v in raw.variables.values() if v.ndim == 1 and is_realization("", v))
    possible = sorted(set(map(str, stated))) or [dim for dim in dims if is_realization(dim, None)]
    if len(possible) > 1:
        detail = f"Any of {quoted(possible)} could hold the members. Set member_dim."
        raise InputError(detail, field="member_dim")
    return possible[0] if possible else None


def role_of(name: str, variable: xr.Variable) -> tuple[str, int]:
    """What a variable would be as a coordinate, or "", and how surely: 2 by CF, 1 by its name."""
    standard, units = (attr(variable, key).lower() for key in ("standard_name", "units"))
    axis = (attr(variable, "axis") or attr(variable, "cartesian_axis")).lower()
    if variable.dtype.kind not in "fiu":
        return "", 0
    if standard in PROJECTED:
        return PROJECTED[standard], 2
    for role, word, side in (("lon", "longitude", "e(ast)?"), ("lat", "latitude", "n(orth)?")):
        if standard == word or re.fullmatch(rf"degrees?[_ ]?({side}|{word})", units):
            return role, 2
    if TimeAxis.of(variable.attrs):
        return "time", 0 if standard == "forecast_reference_time" else 1 + (standard == "time")
    is_axis = variable.dims == (name,)
    is_marked = "positive" in variable.attrs or quantity(units) == "pressure"
    if axis == "z" or (is_axis and (is_marked or "formula_terms" in variable.attrs)):
        return "level", 2
    for role, pattern in _NAMES.items():
        fits = variable.ndim <= 1 or role != "level"
        if fits and re.fullmatch(pattern, base_name(name).lower()):
            return role, 1
    if variable.ndim <= 1 and ("positive" in variable.attrs or standard in _VERTICAL_NAMES):
        return "level", 0
    return (axis, 1) if axis in ("x", "y") else ("", 0)


def resolved(variables: Variables, name: str, reference: str) -> str:
    """The variable that another refers to: by a path, or the nearest of that name above it."""
    paths = (posixpath.normpath(group / reference) for group in PurePosixPath("/", name).parents)
    return next((path[1:] for path in paths if path[1:] in variables), reference)


def listed(variables: Variables, name: str, *keys: str) -> list[str]:
    """The variables that the attributes `keys` of a variable refer to."""
    words = (word for key in keys for word in attr(variables[name], key).split())
    return [resolved(variables, name, word.rstrip(":")) for word in words]


def data_names(variables: Variables) -> list[str]:
    """The real-valued variables that are not coordinates, bounds or the like."""
    helpers = {str(dim) for variable in variables.values() for dim in variable.dims}
    for name in variables:
        helpers.update(listed(variables, name, *_REFERENCES))
    return [
        name
        for name, variable in variables.items()
        if name not in helpers
        and (variable.dtype.kind == "f" or variable.attrs.keys() & set(PACKING[:2]))
        and role_of(name, variable)[0] not in ("lon", "lat", "time")
    ]


class Candidates:
    """The variables that could be coordinates, and how well each suits a variable."""

    def __init__(self, file: ModelFile) -> None:
        self.file, variables = file, file.variables
        self.roles = {name: role_of(name, variable) for name, variable in variables.items()}
        self._listed = {name: set(listed(variables, name, "coordinates")) for name in variables}
        self._claimed = set().union(*self._listed.values())
        self.bounds = {key for name in variables for key in listed(variables, name, "bounds")}
        self._numbers: dict[str, xr.Variable] = {}
        self._by_role: dict[str, list[str]] = {}
        for name, (role, _) in self.roles.items():
            if name != file.member_dim and name not in self.bounds:
                self._by_role.setdefault(role, []).append(name)
        self.time_dims = self.dims_of("time")

    def dims_of(self, *roles: str) -> set[str]:
        names = (name for role in roles for name in self._by_role.get(role, ()))
        dims = (self.file.variables[name].dims for name in names)
        # What is called x and has members is a variable of the state.
        fixed = (some for some in dims if self.file.member_dim not in some or roles == ("time",))
        return {str(dim) for some in fixed for dim in some}

    def lists(self, name: str, key: str) -> bool:
        return key in self._listed[name]

    def is_constant(self, name: str) -> bool:
        variable, dim = self.file.variables[name], self.file.member_dim
        if dim not in variable.dims:
            return True
        first, *others = members_of(variable, dim)
        return all(are_equal(member, first) for member in others)

    def may_belong(self, name: str, key: str) -> bool:
        """Whether `key` lies on the dimensions of `name`, and is not only some other variable's."""
        file = self.file
        dims = set(file.variables[key].dims) - {file.member_dim}
        if dims or self.lists(name, key):
            return dims <= set(file.variables[name].dims)
        # A single number, such as a height of 2 m, belongs only to the variables that list it.
        is_above = PurePosixPath(key).parent in PurePosixPath(name).parents
        return is_above and key not in self._claimed

    def ranked(self, name: str, role: str) -> list[tuple[tuple[int, ...], str]]:
        """The possible coordinates of a variable in a role, each with its rank, best first."""
        file, ranks = self.file, []
        for key in self._by_role.get(role, ()):
            variable, sureness = file.variables[key], self.roles[key][1]
            is_listed, is_axis = self.lists(name, key), key in file.variables[name].dims
            has_members = file.member_dim in variable.dims
            is_data = has_members and role != "time" and not (is_listed or role in ("lon", "lat"))
            is_linked = is_listed or is_axis
            is_vague = role == "level" and variable.ndim and not (sureness or is_linked)
            if self.may_belong(name, key) and not (is_data or is_vague):
                varies = variable.size > variable.sizes.get(file.member_dim, 1)
                # Nominal axes in degrees often stand beside the true positions.
                is_stated = is_listed if role in ("lon", "lat") else is_linked
                ranks.append(((varies, is_stated, is_linked, sureness, is_axis), key))
        return sorted(ranks, reverse=True)

    def numbers(self, name: str) -> xr.Variable:
        """A coordinate's physical values, of the first member if it has any."""
        if name not in self._numbers:
            variable = self.file.first_member(name)
            values = decoded(variable, name)
            if values.dtype == np.float32 and values.ndim < 2 and values.size <= 1 << 16:
                values = values.astype(str)  # 0.1 in float32 stands for 0.1
            attrs = {"units": attr(variable, "units")}
            self._numbers[name] = xr.Variable(variable.dims, values.astype(np.float64), attrs)
        return self._numbers[name]
