"""The request's `obs_std` or `R` beside its files: they count before a table's own errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dalib.core.covariance import Covariance, read_covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.types import Floats
from dalib.files.options import RequestOptions
from dalib.grids.field import Field, variables_of
from dalib.grids.matching.errors import error_scale, in_either_units
from dalib.grids.matching.variables import Batch
from dalib.observations.table import UNKNOWN, Observations


def _scale(options: RequestOptions, field: Field, of_values: str = "") -> float:
    is_relative = options.obs_error.name == "lognormal"
    return error_scale(options.obs_std_units or "", field, of_values, is_relative, "obs_std")


def in_field_units(
    observations: Observations, fields: Sequence[Field], options: RequestOptions
) -> Covariance:
    """Return the errors of observations that came as arrays, converted from `obs_std_units`."""
    variable, stored = variables_of(observations, fields), [f for f in fields if not f.parts]
    variance: Floats = observations.error.variance.copy()
    for position in np.unique(variable):
        # Where H is the caller's, the observations may be of any variable.
        observed = stored if position == UNKNOWN else [fields[position]]
        scale, *others = {_scale(options, field) for field in observed}
        if others:
            detail = "obs_std has units, so obs_variable must say what each observation is of."
            raise InputError(detail, field="obs_variable")
        variance[variable == position] *= scale**2
    return Covariance(variance)


def errors_of(
    observations: Observations,
    batches: Sequence[Batch],
    arrays: Mapping[str, Any],
    options: RequestOptions,
    notices: dict[str, str],
) -> Covariance:
    """Return the errors of tables' rows, which have those of `table.errors` or their own so far."""
    variance, missing = observations.error.variance, np.isnan(observations.value)
    has_error = variance > 0
    if not (names := arrays.keys() & {"obs_std", "R"}):
        return read_covariance({"R": np.where(has_error, variance, 1.0)}, missing)  # 1 is not used
    given, name = read_covariance(arrays, missing), names.pop()
    if given.matrix is not None and has_error.any():
        detail = "table.errors cannot be given beside a correlated R."
        raise UnsupportedError(detail, field="table.errors")
    takes_it, scales = observations.is_open & ~has_error, np.ones(max(len(batches), 1))
    # Where table.errors leaves a variable out, the next cycle's tables may have it.
    names_all = len(options.table.errors) >= len(observations.names)
    if names_all and has_error.any() and not takes_it.any():
        detail = f"table.errors gives all observations their errors, and so does {name}. Give one."
        raise InputError(detail, field=name)
    for number in np.flatnonzero(
        np.bincount(observations.batch[takes_it])[: len(batches)]
    ).tolist():
        batch = batches[number]
        if options.obs_std_units:
            scales[number] = _scale(options, batch.field, batch.units)
        elif batch.scale != 1 and options.obs_error.name != "lognormal":
            notices["error_units"] = in_either_units(name, batch)
    if given.matrix is not None:
        return given
    return Covariance(
        np.where(has_error, variance, given.variance * scales[observations.batch] ** 2)
    )
