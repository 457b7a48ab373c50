"""Options that hold one number, one for each value of the state, or a matrix."""

import numpy as np

from dalib.core.arrays import as_floats, refuse_where
from dalib.core.covariance import Covariance, symmetric
from dalib.core.errors import InputError
from dalib.core.types import Floats

Vector = float | list[float]
Table = list[list[float]]
VectorOrTable = float | list[float] | Table


def required(value: object, name: str) -> object:
    if value is None:
        raise InputError(
            f"{name} is required. Only in an experiment does the model supply it.", field=name
        )
    return value


def per_value(given: Vector | Floats | None, name: str, size: int) -> Floats:
    values = as_floats(required(given, name), name)
    if values.shape not in ((), (size,)):
        raise InputError(
            f"{name} has shape {values.shape}, but it needs one number or {size}.", field=name
        )
    return np.full(size, values)


def as_covariance(
    given: VectorOrTable | None, name: str, size: int, definite: bool = True
) -> Covariance:
    """From one variance, a variance for each value, or the whole matrix."""
    values = as_floats(required(given, name), name)
    if values.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{name} has shape {values.shape}, but it needs one number, {size}, or {size} x {size}.",
            field=name,
        )
    variance = np.diag(values).copy() if values.ndim == 2 else np.full(size, values)
    if definite:
        refuse_where(variance <= 0, variance, name, "a variance must be positive.")
    refuse_where(variance < 0, variance, name, "a variance cannot be negative.")
    matrix = symmetric(values, name) if values.ndim == 2 else None
    return Covariance(variance, matrix, name, definite)
