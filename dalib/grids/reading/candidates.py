"""Which of a file's variables could be another's coordinates."""

from pathlib import PurePosixPath

import numpy as np
import xarray as xr

from dalib.formats.raw import decoded, said
from dalib.formats.stack import are_equal, members_of
from dalib.grids.reading.cf import listed, role_of
from dalib.grids.reading.model_file import ModelFile

Rank = tuple[int, ...]


class Candidates:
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
        own = (some for some in dims if self.file.member_dim not in some or roles == ("time",))
        return {str(dim) for some in own for dim in some}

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

    def ranked(self, name: str, role: str) -> list[tuple[Rank, str]]:
        """Best first."""
        file, found = self.file, []
        for key in self._by_role.get(role, ()):
            variable, sureness = file.variables[key], self.roles[key][1]
            is_own, is_axis = self.lists(name, key), key in file.variables[name].dims
            has_members = file.member_dim in variable.dims
            is_data = has_members and role != "time" and not (is_own or role in ("lon", "lat"))
            is_linked = is_own or is_axis
            is_vague = role == "level" and variable.ndim and not (sureness or is_linked)
            if self.may_belong(name, key) and not (is_data or is_vague):
                varies = variable.size > variable.sizes.get(file.member_dim, 1)
                # Nominal axes in degrees often stand beside the true positions.
                is_stated = is_own if role in ("lon", "lat") else is_linked
                found.append(((varies, is_stated, is_linked, sureness, is_axis), key))
        return sorted(found, reverse=True)

    def numbers(self, name: str) -> xr.Variable:
        """A coordinate's physical values, of the first member if it has any."""
        if name not in self._numbers:
            variable = self.file.variables[name].isel(
                {self.file.member_dim: 0}, missing_dims="ignore"
            )
            values = decoded(variable, name)
            if values.dtype == np.float32 and values.ndim < 2 and values.size <= 1 << 16:
                values = values.astype(str)  # 0.1 in float32 stands for 0.1
            attrs = {"units": said(variable, "units")}
            self._numbers[name] = xr.Variable(variable.dims, values.astype(np.float64), attrs)
        return self._numbers[name]
