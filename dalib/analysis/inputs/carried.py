"""What passes from one cycle to the next beside the members."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dalib.analysis.options import AnalysisOptions
from dalib.core.arrays import as_array, as_floats, as_vector, refuse_where
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Layout
from dalib.core.types import Floats
from dalib.ensembles.weights import normalised


@dataclass(frozen=True)
class Carried:
    log_weights: Floats | None = None  # (k,); None where all are equal
    inflation_factor: Floats | None = None  # () or (n,)


def _log_weights(arrays: Mapping[str, Any], members: int) -> Floats:
    if "weights" in arrays and "log_weights" in arrays:
        raise InputError("Both weights and log_weights were given. Give one.", field="weights")
    name = "weights" if "weights" in arrays else "log_weights"
    values = as_vector(np.array(as_array(arrays[name], name), np.float64), name, members, "member")
    if name == "weights":
        refuse_where(
            ~(values >= 0) | np.isinf(values), values, name, "it must be 0 or more, and finite."
        )
        with np.errstate(divide="ignore"):
            values = np.log(values)
    values = np.where(np.isnan(values), -np.inf, values)  # JSON writes the log of 0 as null
    if not np.isfinite(values.max()):
        raise InputError(
            f"{name} gives no member a weight, or gives one an infinite weight.", field=name
        )
    return normalised(values)


def read_carried(arrays: Mapping[str, Any], options: AnalysisOptions, layout: Layout) -> Carried:
    log_weights = factor = None
    if arrays.keys() & {"weights", "log_weights"}:
        options.method.refuse({"weights"})
        log_weights = _log_weights(arrays, layout.members)
    if "inflation_factor" in arrays:
        name, adaptive = "inflation_factor", options.inflation.adaptive
        if adaptive is None:
            raise UnsupportedError(
                f"{name} is the state of inflation.adaptive, which is not set.", field=name
            )
        factor = as_floats(arrays[name], name)
        refuse_where(~(factor > 0), factor, name, "it must be positive.")
        if factor.size != 1 and (adaptive.kind == "scalar" or factor.size != layout.size):
            need = "one number" + " or the shape of a member" * (adaptive.kind == "field")
            raise InputError(f"{name} has shape {factor.shape}, but it needs {need}.", field=name)
        factor = factor.reshape(() if factor.size == 1 else -1)
    return Carried(log_weights, factor)
