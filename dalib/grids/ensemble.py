"""A NetCDF ensemble as a flat background, and an analysis as the same NetCDF again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.types import Array, Floats
from dalib.formats.netcdf import PACKING, VALIDITY, decoded
from dalib.grids.cf import data_names, describe_field, find_member_dim, is_realization
from dalib.grids.field import Field

_NEW_DIM = "member"


def _encoding(variable: xr.Variable) -> list[str]:
    return [str(variable.attrs.get(key)) for key in (*PACKING, *VALIDITY)] + [
        variable.dtype.str[1:]
    ]


def _with_values(variable: xr.Variable, dims: Sequence[str], values: Array) -> xr.Variable:
    """Physical values under a variable's attributes. Packing goes: an analysis can outgrow it."""
    attrs = dict(variable.attrs)
    if variable.dtype.kind == "f" and not attrs.keys() & set(PACKING):
        fill = np.ravel(attrs.get("_FillValue", attrs.get("missing_value", np.nan)))[0]
        values = np.where(np.isnan(values), fill, values).astype(variable.dtype.newbyteorder("="))
    else:
        attrs = {key: value for key, value in attrs.items() if key not in PACKING + VALIDITY}
        attrs["_FillValue"] = values.dtype.type(np.nan)
    return xr.Variable(dims, values, attrs, variable.encoding)


def _stack(name: str, variables: list[xr.Variable], dim: str) -> xr.Variable:
    first = variables[0]
    if first.dtype.kind in "fiu" and any(_encoding(v) != _encoding(first) for v in variables):
        values = np.stack([decoded(v, name) for v in variables])  # each file has its own packing
        return _with_values(first, (dim, *map(str, first.dims)), values)
    return xr.Variable((dim, *first.dims), np.stack([v.values for v in variables]), first.attrs)


def _join(members: list[tuple[str, xr.Dataset]], named: str | None) -> tuple[xr.Dataset, str]:
    """One file for each member as one dataset."""
    first_name, first = members[0]
    dim = find_member_dim(first, named if named in first.dims else None)
    if dim is not None:
        if any(dataset.sizes.get(dim) != 1 for _, dataset in members):
            raise InputError(
                f"Several background files were given, so each must hold one member, but they have "
                f"more along {quoted(dim)}.",
                field="background",
            )
        members = [(name, dataset.isel({dim: 0})) for name, dataset in members]
        first = members[0][1]
    numbered = [
        str(key) for key, v in first.variables.items() if v.ndim == 0 and is_realization(key, v)
    ]
    dim = dim or named or (numbered[0] if numbered else _NEW_DIM)
    data, joined = set(data_names(first)), {}
    for name, dataset in members:
        if odd := sorted(map(str, dataset.variables.keys() ^ first.variables.keys())):
            raise InputError(
                f"Of {quoted(first_name)} and {quoted(name)}, only one has {quoted(odd[0])}.",
                field="background",
            )
    for key, variable in first.variables.items():
        copies = [dataset.variables[key] for _, dataset in members]
        same = [copy.equals(variable) and _encoding(copy) == _encoding(variable) for copy in copies]
        is_grid = (
            key not in data
            and variable.size > 1
            and (variable.dtype.kind == "f" or key in first.dims)
        )
        for (name, _), copy, equal in zip(members, copies, same, strict=True):
            if (
                copy.sizes != variable.sizes
                or copy.dims != variable.dims
                or (is_grid and not equal)
            ):
                raise InputError(
                    f"{quoted(key)} differs between {quoted(first_name)} and {quoted(name)}, but all "
                    "members must be on one grid.",
                    field="background",
                )
        # An axis of length 1 may differ, as the time does in a climatological ensemble.
        shared = (all(same) and key != dim and key not in data) or key in first.dims
        joined[key] = variable if shared else _stack(str(key), copies, dim)
    dataset = xr.Dataset(joined, attrs=first.attrs)
    dataset.encoding = first.encoding
    return dataset, dim


@dataclass(frozen=True)
class GriddedEnsemble:
    dataset: xr.Dataset  # as stored
    member_dim: str
    fields: list[Field]

    @classmethod
    def of(
        cls,
        files: list[tuple[str, xr.Dataset]],
        member_dim: str | None,
        variables: tuple[str, ...] | None,
        one_will_do: bool,
    ) -> "GriddedEnsemble":
        name, dataset = files[0]
        dim: str | None
        if len(files) > 1 or (one_will_do and find_member_dim(dataset, member_dim) is None):
            dataset, dim = _join(files, member_dim)
        elif (dim := find_member_dim(dataset, member_dim)) is None:
            raise InputError(
                f"None of the dimensions of {quoted(name)}, {quoted(dict(dataset.sizes), 200)}, is "
                "known to hold members. Set member_dim, or send one file for each member.",
                field="member_dim",
            )
        possible = [
            str(key) for key, v in dataset.variables.items() if dim in v.dims and key != dim
        ]
        chosen = variables or [key for key in data_names(dataset) if key in possible]
        fields, start = [], 0
        for key in dict.fromkeys(chosen):
            if key not in possible:
                detail = unknown_name("variable with members", key, possible)
                raise InputError(f"variables: {detail}", field="variables")
            fields.append(describe_field(dataset, key, dim, start))
            start += fields[-1].size
        if not fields or variables == ():
            raise InputError(
                f"No real-valued variable of {quoted(name)} is to be analysed along {quoted(dim)}.",
                field="variables",
            )
        return cls(dataset, dim, fields)

    def background(self) -> Array:
        """(k, ...) for one variable, and (k, n) with several side by side."""
        blocks = [
            decoded(self.dataset.variables[f.name].transpose(self.member_dim, *f.dims), f.name)
            for f in self.fields
        ]
        for field, block in zip(self.fields, blocks, strict=True):
            if np.isinf(block).any():
                where = dict(
                    zip(
                        (self.member_dim, *field.dims),
                        np.argwhere(np.isinf(block))[0].tolist(),
                        strict=True,
                    )
                )
                raise InputError(
                    f"{quoted(field.name)} is infinite at {quoted(where, 200)}.", field="background"
                )
        if len(blocks) == 1:
            return blocks[0]
        return np.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1)

    def precision(self) -> np.dtype[Any]:
        """The narrowest type that an analysed variable is written as."""
        stored = (self.dataset.variables[field.name] for field in self.fields)
        unpacked = [v.dtype for v in stored if v.dtype.kind == "f" and not v.attrs.keys() & PACKING]
        return np.dtype(f"f{min((dtype.itemsize for dtype in unpacked), default=8)}")

    def truth(self, name: str, dataset: xr.Dataset) -> Floats:
        """A single state on the same grid, flat. Variables that it lacks are not scored."""
        truth = np.full(self.fields[-1].columns.stop, np.nan)
        shared = [field for field in self.fields if field.name in dataset.variables]
        if not shared:
            raise InputError(
                f"{quoted(name)} has none of the background's variables.", field="truth"
            )
        for field in shared:
            variable = dataset.variables[field.name]
            variable = variable.squeeze(
                [d for d in variable.dims if d not in field.dims and variable.sizes[d] == 1]
            )
            axes = [d for d in field.dims if d in dataset.variables and d in self.dataset.variables]
            if dict(variable.sizes) != dict(zip(field.dims, field.shape, strict=True)) or not all(
                np.allclose(decoded(dataset.variables[d], d), decoded(self.dataset.variables[d], d))
                for d in axes
                if dataset.variables[d].dtype.kind in "fiu" and dataset.sizes[d] > 1
            ):
                raise InputError(
                    f"{quoted(field.name)} in {quoted(name)} is not on the background's grid.",
                    field="truth",
                )
            truth[field.columns] = decoded(variable.transpose(*field.dims), field.name).reshape(-1)
        return truth

    def valid_ranges(self) -> list[tuple[str, int, int, float | None, float | None]]:
        """Name, columns and limits of each variable whose limits are written out with it."""
        ranges = []
        for field in self.fields:
            variable = self.dataset.variables[field.name]
            attrs = variable.attrs
            if (
                variable.dtype.kind == "f"
                and attrs.keys() & set(VALIDITY[2:])
                and not attrs.keys() & set(PACKING)
            ):
                limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
                lower, upper = (None if limit is None else float(limit) for limit in limits)
                ranges.append((field.name, field.start, field.columns.stop, lower, upper))
        return ranges

    def _analysed(self, field: Field, flat: Array) -> xr.Variable:
        variable, values = self.dataset.variables[field.name], flat[:, field.columns]
        dims = (self.member_dim, *field.dims)
        return _with_values(variable, dims, values.reshape(-1, *field.shape)).transpose(
            *variable.dims
        )

    def with_analysis(self, analysis: Array) -> xr.Dataset:
        flat = analysis.reshape(len(analysis), -1)
        return self.dataset.assign(
            {field.name: self._analysed(field, flat) for field in self.fields}
        )
