"""Linear observation operators, applied to whole ensembles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dalib.core.arrays import as_floats, as_indices, as_vector, is_sparse, refuse_where
from dalib.core.errors import InputError
from dalib.core.layout import Layout, positions_of
from dalib.core.types import Floats, Ints, Mask, Some

CSR_PARTS = ("H_data", "H_indices", "H_indptr", "H_shape")
OPERATORS = frozenset({"obs_index", "H", "obs_ensemble", *CSR_PARTS})  # the arrays that give H


def _among(columns: Some, ordered: Ints) -> tuple[Ints, Ints]:
    """Which of some ascending positions are among ascending columns, and where among those.

    It takes time for the columns alone, since each block asks it of all observations.
    """
    if isinstance(columns, slice):
        found = np.arange(*np.searchsorted(ordered, [columns.start, columns.stop]))
        return found, ordered[found] - columns.start
    firsts = np.flatnonzero(np.diff(columns, prepend=-2) != 1)  # of the runs of columns
    lasts = np.append(firsts[1:], len(columns))[: len(firsts)] - 1
    starts = np.searchsorted(ordered, columns[firsts])
    counts = np.searchsorted(ordered, columns[lasts], side="right") - starts
    found = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    return found, ordered[found] + np.repeat(firsts - columns[firsts], counts)


class _ByColumn:
    """The entries of an H, for finding those in some columns."""

    def __init__(self, columns: Ints) -> None:
        self._order = np.argsort(columns)
        self._ordered = columns[self._order].astype(np.int64)

    def within(self, columns: Some) -> tuple[Ints, Ints]:
        """Return them in their own order, and each one's place among the columns."""
        found, places = _among(columns, self._ordered)
        order = np.argsort(entries := self._order[found])
        return entries[order], places[order]


def averaged(operator: "Operator", values: Floats) -> Floats:
    """For each observation, the mean of a field (n,) over what it reads."""
    reads = abs(operator.sparse(len(values)))
    return np.asarray(reads @ values / np.maximum(reads.sum(axis=1), 1e-300))


@dataclass(frozen=True)
class Picks:
    """H that picks values of the state."""

    index: Ints

    def __call__(self, states: Floats) -> Floats:
        return states.take(self.index, axis=-1)

    def rows(self, kept: Mask) -> "Picks":
        return Picks(self.index[kept])

    def within(self, columns: Some) -> tuple[Ints, "Picks"]:
        """The rows that read any of these columns, and H there, for states of just those columns."""
        rows, places = self._by_column.within(columns)
        return rows, Picks(places)

    @cached_property
    def _by_column(self) -> _ByColumn:
        return _ByColumn(self.index)

    @property
    def entries(self) -> int:
        return len(self.index)

    def compact(self) -> tuple[Ints, "Picks"]:
        """The columns that it reads, and H for states of just those."""
        columns, index = np.unique(self.index, return_inverse=True)
        return columns, Picks(index)

    def touches(self, columns: Mask) -> Mask:
        return columns[self.index]

    @cached_property
    def empty_rows(self) -> Mask:
        return np.zeros(len(self.index), np.bool_)

    def observed(self, size: int) -> Mask:
        """The values of the state on which some observation depends."""
        return np.bincount(self.index, minlength=size) > 0

    @cached_property
    def averages(self) -> Mask:
        """The rows whose weights are not negative and sum to 1."""
        return ~self.empty_rows

    def sparse(self, size: int) -> Any:
        p = len(self.index)
        return csr_array((np.ones(p), self.index, np.arange(p + 1)), shape=(p, size))

    def dense(self, size: int) -> Floats:
        return 1.0 * (self.index[:, None] == np.arange(size))


@dataclass(frozen=True)
class Matrix:
    """H as a dense or sparse matrix."""

    H: Any

    def __call__(self, states: Floats) -> Floats:
        if is_sparse(self.H) and states.ndim == 2 and states.shape[1] > 4096:
            return np.stack([self.H @ state for state in states])  # SciPy would copy all of states
        return np.ascontiguousarray((self.H @ states.T).T)

    def rows(self, kept: Mask) -> "Matrix":
        return Matrix(self.H[np.flatnonzero(kept)])

    def within(self, columns: Some) -> tuple[Ints, "Matrix"]:
        H = self.H
        if not is_sparse(H) or H.nnz > H.shape[1]:
            part = Matrix(H[:, columns])
            return np.flatnonzero(~part.empty_rows), part.rows(~part.empty_rows)
        # SciPy would make a table as long as the state.
        entries, places = self._by_column.within(columns)
        entries, places = entries[is_there := H.data[entries] != 0], places[is_there]
        rows, starts = np.unique(self._rows[entries], return_index=True)
        shape = len(rows), len(positions_of(columns, H.shape[1]))
        return rows, Matrix(
            csr_array((H.data[entries], places, np.append(starts, len(entries))), shape)
        )

    @cached_property
    def _by_column(self) -> _ByColumn:
        return _ByColumn(self.H.indices)

    @cached_property
    def _rows(self) -> Ints:
        """Of each entry."""
        return np.repeat(np.arange(self.H.shape[0]), np.diff(self.H.indptr))

    @cached_property
    def entries(self) -> int:
        return int(self.H.nnz if is_sparse(self.H) else np.count_nonzero(self.H))

    def compact(self) -> tuple[Ints, "Matrix"]:
        H = self.H
        if not is_sparse(H):
            columns = np.flatnonzero(H.any(axis=0))
            return columns, Matrix(H[:, columns])
        if H.nnz > H.shape[1]:  # it would save nothing
            return np.arange(H.shape[1]), self
        columns, places = np.unique(H.indices.astype(np.int64), return_inverse=True)
        return columns, Matrix(csr_array((H.data, places, H.indptr), (H.shape[0], len(columns))))

    def touches(self, columns: Mask) -> Mask:
        return np.asarray((self.H != 0) @ columns, np.bool_)

    @cached_property
    def empty_rows(self) -> Mask:
        if is_sparse(self.H) and self.H.format == "csr" and self.H.data.all():
            return self.H.indptr[1:] == self.H.indptr[:-1]
        return np.asarray((self.H != 0).sum(axis=1) == 0)

    def observed(self, size: int) -> Mask:
        return np.asarray((self.H != 0).sum(axis=0) > 0)

    @cached_property
    def averages(self) -> Mask:
        return np.asarray((self.H < 0).sum(axis=1) == 0) & (np.abs(self.H.sum(axis=1) - 1) < 1e-9)

    def sparse(self, size: int) -> Any:
        return csr_array(self.H)

    def dense(self, size: int) -> Floats:
        return self.H.toarray() if is_sparse(self.H) else self.H


Operator = Picks | Matrix


def read_indices(given: Any, layout: Layout, count: int) -> Picks:
    index = as_vector(as_indices(given, "obs_index"), "obs_index", count, "observation")
    if count and (highest := int(index.max())) >= layout.size:
        hint = (
            "Positions count from 0: subtract 1 from 1-based indices, as Fortran and MATLAB have."
        )
        raise layout.mismatch("obs_index", f"obs_index reaches {highest}", highest + 1, hint)
    return Picks(index)


def read_matrix(given: Any, layout: Layout, count: int) -> Matrix:
    H = as_floats(given, "H")
    refuse_where(np.isnan(H), H, "H", "H cannot have missing values.")
    if count == 0 == H.size:
        H = H.reshape(0, layout.size)
    _check_shape(H.shape, layout, count)
    return Matrix(H)


def _check_shape(shape: tuple[int, ...], layout: Layout, count: int) -> None:
    if len(shape) != 2 or shape[0] != count:
        raise InputError(
            f"H has shape {shape}, but it needs ({count}, {layout.size}): a row for each "
            "observation and a column for each value of a member.",
            field="H",
        )
    if shape[1] != layout.size:
        raise layout.mismatch("H", f"H has {shape[1]} columns", shape[1])


def read_csr(arrays: Mapping[str, Any], layout: Layout, count: int) -> Matrix:
    if absent := [name for name in CSR_PARTS[:3] if name not in arrays]:
        raise InputError(
            f"A sparse H needs H_data, H_indices and H_indptr, but {absent[0]} is absent.",
            field=absent[0],
        )
    if "H_shape" in arrays:
        _check_shape(
            tuple(as_indices(arrays["H_shape"], "H_shape").ravel()[:16].tolist()), layout, count
        )
    data = as_vector(as_floats(arrays["H_data"], "H_data"), "H_data")
    refuse_where(np.isnan(data), data, "H_data", "H cannot have missing values.")
    indices = as_indices(arrays["H_indices"], "H_indices")
    indices = as_vector(indices, "H_indices", len(data), "entry of H_data")
    starts = as_indices(arrays["H_indptr"], "H_indptr")
    starts = as_vector(starts, "H_indptr", count + 1, "observation and one more")
    if starts[0] != 0 or starts[-1] != len(data) or (np.diff(starts) < 0).any():
        raise InputError(
            f"H_indptr must rise from 0 to {len(data)}, the length of H_data, and never fall. "
            f"It runs from {starts[0]} to {starts[-1]}.",
            field="H_indptr",
        )
    if len(data) and (highest := int(indices.max())) >= layout.size:
        hint = "Columns count from 0: subtract 1 from 1-based indices."
        raise layout.mismatch("H_indices", f"H_indices reaches {highest}", highest + 1, hint)
    return Matrix(csr_array((data, indices, starts), shape=(count, layout.size)))


def read_function(
    H: Callable[[Floats], Any], layout: Layout, count: int
) -> Callable[[Floats], Floats]:
    """The caller's function of one member, as a function of flat states."""

    def one(state: Floats) -> Floats:
        values = as_floats(H(state.reshape(layout.shape).copy()), "H(member)")
        return as_vector(values, "H(member)", count, "observation")

    return lambda states: np.array([one(state) for state in states])


def read_operator(arrays: Mapping[str, Any], layout: Layout, p: int) -> Operator | None:
    """Return the linear H that the arrays give, or None for a function or obs_ensemble."""
    ways = [name for name in ("obs_index", "H", "obs_ensemble") if name in arrays]
    ways += [name for name in CSR_PARTS if name in arrays][:1]
    if len(ways) > 1:
        raise InputError(
            f"Both {ways[0]} and {ways[1]} were given, but each is the whole observation operator. "
            "Give one.",
            field=ways[1],
        )
    if ways == ["obs_ensemble"] or callable(arrays.get("H")):
        return None
    if ways == ["obs_index"]:
        return read_indices(arrays["obs_index"], layout, p)
    if ways == ["H"] and is_sparse(arrays["H"]):
        H = arrays["H"].tocsr()
        parts = H.data, H.indices, H.indptr, H.shape
        return read_csr(dict(zip(CSR_PARTS, parts, strict=True)), layout, p)
    if ways:
        return read_matrix(arrays["H"], layout, p) if ways == ["H"] else read_csr(arrays, layout, p)
    if p not in (0, layout.size):
        hint = "Say what is observed with obs_index, H, obs_ensemble or obs_coords."
        raise layout.mismatch("observations", f"there are {p} observations", p, hint)
    return Picks(np.arange(p))
