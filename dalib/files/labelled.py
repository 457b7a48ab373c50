"""xarray and pandas objects as files, and a result in their form. This imports neither package."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dalib.core.result import FIELDS

STATES = ("truth", "centre")  # the arrays that are one state on the background's grid
MEMBERS = ("background", "data")  # the roles of the files that an analysis gives new values
ENSEMBLES = ("background", "static_ensemble")
ON_GRID = (*ENSEMBLES, *STATES)
_NAMED_BY_TEXT = (*ON_GRID, "observations", "grid", "data")  # a str is a file's name
_UNNAMED = "state"
_VALIDITY = {"valid_range", "valid_min", "valid_max"}


def is_from(value: Any, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(value).__mro__)


def listed(value: Any) -> Sequence[Any]:
    """Return a keyword's files or objects, of which it may name one or a list."""
    return value if isinstance(value, list | tuple) else [value]


def is_path(name: str, value: Any) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and name in _NAMED_BY_TEXT)


def is_frame(name: str, value: Any) -> bool:
    return name == "observations" and is_from(value, "pandas") and value.ndim == 2


def is_dataset(value: Any) -> bool:
    return is_from(value, "xarray") and hasattr(value, "data_vars")


def as_csv(frame: Any) -> bytes:
    return frame.to_csv(index=any(frame.index.names)).encode()


def _unpacked_limits(variable: Any) -> dict[str, Any]:
    """xarray unpacks the values, and leaves their valid range in the stored numbers."""
    scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
    if variable.dtype.kind != "f" or (scale, offset) == (1, 0) or scale < 0:
        return {}
    limits = {}
    for key in variable.attrs.keys() & _VALIDITY:
        if (stored := np.asarray(variable.attrs[key])).dtype.kind in "iu":
            if variable.encoding.get("_Unsigned") == "true":
                stored = stored.view(f"u{stored.itemsize}")
            physical = stored.astype(variable.dtype)
            physical *= scale  # in place, so that it is rounded as the values were
            physical += offset
            limits[key] = physical[()]
    return limits


def as_dataset(value: Any) -> Any:
    """Return a Dataset with no encoding, or changed values would be packed with the old scale."""
    dataset = value if is_dataset(value) else value.to_dataset(name=value.name or _UNNAMED)
    plain = dataset.drop_encoding()
    for name, variable in dataset.data_vars.items():
        plain[name].attrs = variable.attrs | _unpacked_limits(variable)
    return plain


def labelled(
    arrays: dict[str, Any], layout: dict[str, Any], background: Any, recomputed: Mapping[str, Any]
) -> dict[str, Any]:
    """The analysis and its FIELDS in the form of an xarray background.

    `recomputed` has the variables that a model's convention has follow from the analysis.
    """
    from dalib.formats.descriptions import described

    dim, variables = layout["member_dim"], layout["variables"]
    whole = background if is_dataset(background) else as_dataset(background)
    analysed = whole[[variable["name"] for variable in variables]]
    one_member = analysed.isel({dim: 0}, drop=True, missing_dims="ignore")
    results = {}
    for name in ("analysis", *FIELDS):
        result = (whole if name == "analysis" else one_member).copy()
        lead = [dim] if dim in result.dims else []
        flat = arrays[name].reshape(*[whole.sizes[d] for d in lead], -1)
        for variable in variables:
            start, order = variable["start"], [*lead, *variable["dims"]]
            like = result[variable["name"]]
            like = like.assign_attrs(_unpacked_limits(like)).drop_encoding()
            values = flat[..., start : start + math.prod(variable["shape"])]
            values = values.reshape([like.sizes[d] for d in order])
            in_order = like.transpose(*order)
            if name == "analysis":  # what a model's mask hides stays as it came
                values = np.where(np.isnan(values), in_order.values, values).astype(values.dtype)
            old, in_order = in_order.variable, in_order.copy(data=values)
            in_order.attrs = described(old, in_order.variable).attrs
            result[variable["name"]] = in_order.transpose(*like.dims)
        for key, new in recomputed.items() if name == "analysis" else ():
            like = result[key].variable
            new = new.transpose(*like.dims) if dim in like.dims else new
            new = new.astype(like.dtype)
            new.attrs = like.attrs
            result[key] = described(like, new)
        if not is_dataset(background):
            result = result[background.name or _UNNAMED].rename(background.name)
        results[name] = result
    return results
