"""Points that share one position, as a land model's columns share their grid cell."""

import math

import numpy as np

from dalib.core.errors import InputError, quoted
from dalib.core.types import Floats, Ints
from dalib.grids.field import Field
from dalib.observations.interpolation import Stencil


def _cells(field: Field, axis: int) -> Ints:
    """Number the distinct positions, and return that of each point along the axis."""
    lon, lat = (field.coordinates[role].values.reshape(-1) for role in ("lon", "lat"))
    return np.unique(np.broadcast_to(lon + 1j * lat, field.shape[axis]), return_inverse=True)[1]


def _weights(field: Field, dim: str, cell: Ints) -> Floats:
    """Return each point's share of its cell, in the mean of the members and at the first time."""
    if (weight := field.shares[dim]) is None:
        raise InputError(
            f"{quoted(field.name)} has several points at one position along {quoted(dim)}, and the "
            "background does not say how much of their cell each covers. Send a file of the model "
            "that has their weights as grid.",
            field="background",
        )
    index = dict.fromkeys(weight.dims - {field.member_dim}, 0) | {dim: np.arange(len(cell))}
    weights = np.fmax(weight.at(index), 0)
    totals = np.bincount(cell, weights)[cell]
    return weights / np.where(totals > 0, totals, 1)


def over_cells(field: Field, stencil: Stencil) -> Stencil:
    """Return the stencil with each point's weight spread over all the points of its cell."""
    for dim in field.shares:
        axis = field.dims.index(dim)
        cell = _cells(field, axis)
        if cell.max() + 1 == len(cell):
            continue
        weights = _weights(field, dim, cell)
        by_cell = np.lexsort((-weights, cell))  # in each cell, those with no weight come last
        counts = np.bincount(cell, weights > 0).astype(np.int64)

        stride = math.prod(field.shape[axis + 1 :])
        found = (stencil.index // stride % len(cell))[..., None]
        count, first = counts[cell[found]], np.searchsorted(cell[by_cell], cell[found])
        rank = np.arange(count.max(initial=1))
        points = by_cell[first + np.where(rank < count, rank, 0)]
        index = stencil.index[..., None] + (points - found) * stride
        weight = stencil.weight[..., None] * weights[points] * (rank < count)
        stencil = Stencil(index.reshape(len(index), -1), weight.reshape(len(index), -1))
    return stencil
