"""A variable's physical limits: from its valid range, its model and its standard name."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dalib.analysis.limits import Ends, PhysicalLimits, finite_ends
from dalib.anamorphosis.transforms import Bounds, rounded_towards
from dalib.core.errors import quoted
from dalib.core.types import Floats
from dalib.formats.raw import attr, decoded, is_packed, valid_limits
from dalib.grids.standard_names import physical_range

_LOWER, _UPPER = 0, 1
_ENDS = (-np.inf, np.inf)
_TIGHTEST = (max, min)
_QUANTILES = 64
_MOST_FILLS = 3  # that may lie side by side at the end of a range
_NOISE = 1e-10  # what a model leaves around zero where it has none of something


@dataclass(frozen=True)
class Extent:
    """How far a variable's values reach in a sample of the background."""

    quantiles: Floats  # evenly spaced, from the least to the most

    @classmethod
    def of(cls, values: Floats) -> "Extent":
        return cls(np.quantile(values, np.linspace(0, 1, _QUANTILES)) if values.size else values)

    @property
    def has_negatives(self) -> bool:
        return bool((self.quantiles < 0).any())

    def defies(self, limit: float, side: int) -> bool:
        """Return whether the values lie further beyond a limit than a model's overshoot explains."""
        beyond = np.maximum(self.quantiles - limit if side else limit - self.quantiles, 0)
        return bool(beyond.sum() > max(np.abs(self.quantiles).sum() / 4, _NOISE * len(beyond)))


def _packing(variable: xr.Variable) -> tuple[float, float]:
    scale, offset = variable.attrs.get("scale_factor", 1), variable.attrs.get("add_offset", 0)
    return float(scale), float(offset)


def _valid_range(variable: xr.Variable) -> list[float]:
    """Return it in physical units, read as `decoded` reads it."""
    (scale, offset), ends = _packing(variable), list(_ENDS)
    is_unsigned = attr(variable, "_Unsigned").lower() == "true" and variable.dtype.kind == "i"
    for side, limit in enumerate(valid_limits(variable)):
        if limit is None or not np.isfinite(limit):
            continue
        if variable.dtype.kind != "f" and np.asarray(limit).dtype.kind == "f":
            ends[side] = float(limit)
        else:
            limit = int(limit) % 256**variable.dtype.itemsize if is_unsigned else limit
            ends[side if scale > 0 else 1 - side] = float(limit) * scale + offset
    return ends


def _is_masked(stored: float, variable: xr.Variable) -> bool:
    number = np.array(stored if variable.dtype.kind == "f" else int(stored)).astype(variable.dtype)
    return bool(np.isnan(decoded(xr.Variable((), number, variable.attrs))))


def _storable(limit: float, side: int, variable: xr.Variable) -> float:
    """Return the nearest value within a limit that the file can hold, and that readers do not mask."""
    (scale, offset), dtype = _packing(variable), variable.dtype.newbyteorder("=")
    inwards = 1 if (side == _LOWER) == (scale > 0) else -1  # among the stored numbers
    stored = (limit - offset) / scale
    if abs(stored) >= (np.finfo(dtype).max if dtype.kind == "f" else 2**62):
        return limit
    size = abs(stored) + abs(offset / scale)
    if dtype.kind == "f":
        stored += inwards * 4 * np.spacing(size) * is_packed(variable)  # packing rounds too
        stored = rounded_towards(stored, dtype, inwards * np.inf)
    else:  # ten steps of 0.1 in single precision are 1
        stored = inwards * math.ceil(inwards * stored - min(2e-7 * size, 0.5))
    for _ in range(_MOST_FILLS):
        if _is_masked(stored, variable):
            step = abs(float(np.spacing(dtype.type(stored)))) if dtype.kind == "f" else 1
            stored += inwards * step
    return float(stored * scale + offset)


@dataclass(frozen=True)
class LimitSources:
    """All that says how far one variable may go. A side is _LOWER or _UPPER."""

    name: str
    variable: xr.Variable  # as it was understood
    stored: Sequence[xr.Variable]  # once for each way in which its files encode it
    extent: Extent
    keeps_packing: bool
    of_model: Ends  # as its convention has them

    @property
    def _written(self) -> list[xr.Variable]:
        """The encodings that the analysis will have. One that is unpacked loses its valid range."""
        return [each for each in self.stored if self.keeps_packing or not is_packed(each)]

    def _of_valid_range(self, side: int) -> float:
        """Every file that keeps its range must be able to hold the analysis."""
        ends = [_valid_range(each)[side] for each in self.stored]
        return _TIGHTEST[side](ends) if self._written else _TIGHTEST[1 - side](ends)

    def _of_standard_name(self, side: int, notices: dict[str, str]) -> float:
        standard_name, units = attr(self.variable, "standard_name"), attr(self.variable, "units")
        standard_name = standard_name or attr(self.variable, "limits_of")
        limit = physical_range(standard_name, units)[side]
        if limit is None or "difference" in attr(self.variable, "units_metadata"):
            return _ENDS[side]
        if self.extent.defies(limit, side):
            notices["limits_ignored"] = (
                f"{quoted(self.name)} lies far beyond {limit:g}, the limit of {quoted(standard_name)} "
                f"in {quoted(units)}, so it was not held to that. Check its units, or set bounds."
            )
            return _ENDS[side]
        return limit

    def limits(self, bounds: Bounds | None, notices: dict[str, str]) -> PhysicalLimits | None:
        """Return those of the sides that the user's `bounds` leave open. Empty bounds ask for none."""
        given = _ENDS if bounds is None else bounds.range
        if bounds is not None and given == _ENDS:
            return None
        ends, inner, sources = list(_ENDS), list(_ENDS), []
        for side in np.flatnonzero(np.isinf(given)).tolist():
            by_source = {"valid_range": self._of_valid_range(side)}
            if (of_model := self.of_model[side]) is not None:
                by_source["convention"] = float(of_model)
            else:
                by_source["standard_name"] = self._of_standard_name(side, notices)
            source = _TIGHTEST[side](by_source, key=by_source.__getitem__)
            if np.isfinite(end := by_source[source]):
                storable = (_storable(end, side, each) for each in self._written)
                ends[side], inner[side] = end, _TIGHTEST[side]([end, *storable])
                sources.append(source)
        if not sources or max(inner[_LOWER], given[_LOWER]) >= min(inner[_UPPER], given[_UPPER]):
            return None
        source = " and ".join(dict.fromkeys(sources))
        return PhysicalLimits(finite_ends(ends), finite_ends(inner), source)
