"""Members from one state: noise with zero mean, within the state's masks, limits and ties.

Near a limit, all members' noise at a point is shrunk by one factor. Clipping would shift their mean.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dalib.analysis.blocks import Block
from dalib.analysis.problem import Ensemble
from dalib.analysis.ties import LayerThickness, Tie
from dalib.core.mapped import block_indices
from dalib.core.types import ALL, Array, Floats
from dalib.formats.raw import PACKING, attr, decoded
from dalib.grids.ensemble import GriddedEnsemble
from dalib.grids.field import Field
from dalib.grids.noise import Correlation, Noise
from dalib.grids.reading.restart import AnalysedMember

_REACH = 0.9  # of the way to a limit, so that no layer is emptied and no members pile up on it
_LEAST_SHARE = 1e-3  # of its noise that a tied value may keep, below which it gets none
_ROUNDING = 1e-9


def _ratio(numerator: Any, denominator: Any, otherwise: float = 0) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(denominator > 0, numerator / denominator, otherwise)


def _packing_range(stored: xr.Variable, state: Floats) -> tuple[Floats, Floats]:
    """Return how far each value may go before it meets a fill value or the end of its integer type."""
    dtype, attrs = stored.dtype.newbyteorder("="), stored.attrs
    is_unsigned = attr(stored, "_Unsigned").lower() == "true"
    span = np.iinfo(f"u{dtype.itemsize}" if is_unsigned else dtype)
    fills = np.hstack([attrs.get(key, []) for key in ("_FillValue", "missing_value")]).astype(dtype)
    # NetCDF's default fill values lie at the ends of a type, or next to them.
    ends = np.array([span.min + (span.min < 0), span.max - 1], span.dtype).view(dtype)
    packing = {"_FillValue": np.empty(0)} | {key: attrs[key] for key in PACKING if key in attrs}
    barriers = np.sort(decoded(xr.Variable("end", np.append(ends, fills), packing)))
    step = abs(float(attrs.get("scale_factor", 1)))
    above = np.searchsorted(barriers, state).clip(1, len(barriers) - 1)
    return barriers[above - 1] + step, barriers[above] - step


@dataclass(frozen=True)
class Spread:
    """What one variable is to get."""

    std: float
    correlation: Correlation


class _Perturbation:
    """One variable's noise, less its mean over the members and times `factor` at each point.

    Its arrays have the precision of the state, so that they take no more memory than that.
    """

    def __init__(
        self, state: Array, spread: Spread, members: int, rng: np.random.Generator
    ) -> None:
        correlation, self._state = spread.correlation, state
        self._noise = Noise(correlation, members, rng)
        self._mean = np.asarray(sum(noise.astype(state.dtype) for noise in self._noise) / members)
        # One factor for a whole field. One for each point would turn two members into steps.
        is_free = ~(np.isnan(state) | np.isnan(correlation.points).any(axis=-1))
        axes = tuple(axis for axis in range(state.ndim) if axis not in correlation.independent)
        total = partial(np.sum, axis=axes, dtype=np.float64, keepdims=True)
        squares = sum(total((noise - self._mean) ** 2 * is_free) for noise in self._noise)
        factor = spread.std * np.sqrt(_ratio(total(is_free) * (members - 1), squares))
        self.factor = np.where(is_free, np.asarray(factor, state.dtype), 0)
        self._least = _LEAST_SHARE * self.factor.max()

    def of_member(self, member: int) -> Array:
        return self.factor * (self._noise.of_member(member) - self._mean)

    def keep_within(self, lower: Floats | float, upper: Floats | float) -> None:
        """A value that is at a limit, or came beyond it, gets no noise."""
        least = most = self._mean
        for noise in self._noise:
            least, most = np.minimum(least, noise), np.maximum(most, noise)
        for limit, furthest, side in ((lower, least, -1), (upper, most, 1)):
            with np.errstate(over="ignore"):
                room = _REACH * np.maximum(side * (limit - self._state), 0)
            np.fmin(self.factor, _ratio(room, abs(furthest - self._mean), np.inf), out=self.factor)

    def halve(self, where: Array) -> bool:
        """Return whether any of these values still had noise."""
        where = where.reshape(self.factor.shape) & (self.factor > 0)
        self.factor[where] *= np.where(self.factor[where] > self._least, 0.5, 0)
        return bool(where.any())


def _state_of(ensemble: Ensemble, field: Field) -> Array:
    """Return a variable of the first member, with NaN where it is masked."""
    state = np.empty(field.size, ensemble.layout.read_as)
    for (some,) in block_indices(state.shape):
        values = ensemble.read(Block(slice(field.start + some.start, field.start + some.stop), ALL))
        state[some] = np.where(ensemble.is_missing(values), np.nan, values)
    return state.reshape(field.shape)


class Perturbations:
    """`gridded` is the state, as an ensemble of one. `states` has its values by variable."""

    def __init__(self, gridded: GriddedEnsemble, keeps_packing: bool) -> None:
        self._gridded, self._keeps_packing = gridded, keeps_packing
        self._ensemble = gridded.as_ensemble(1)
        self._fields = {field.name: field for field in gridded.fields}
        self.states = {name: _state_of(self._ensemble, f) for name, f in self._fields.items()}
        self._of: dict[str, _Perturbation] = {}

    def draw(self, spreads: Mapping[str, Spread], members: int, seed: int) -> None:
        """A variable's noise follows from the seed and its own name, whatever others are perturbed."""
        for variable in (each for each in self._ensemble.variables if each.name in spreads):
            name, state = variable.name, self.states[variable.name]
            rng = np.random.default_rng([seed, *name.encode(errors="replace")])
            self._of[name] = perturbation = _Perturbation(state, spreads[name], members, rng)
            if variable.limits:
                perturbation.keep_within(*variable.limits.range)
            stored = self._gridded.joined.raw.variables[name]
            if self._keeps_packing and stored.dtype.kind != "f":
                perturbation.keep_within(*_packing_range(stored, state))
        for tie in self._ties:
            while self._has_shrunk(tie, members):
                pass

    @property
    def _ties(self) -> list[Tie]:
        return [tie for tie in self._ensemble.ties if self._of.keys() & set(tie.names)]

    def _before(self, tie: Tie) -> list[Floats]:
        return [np.nan_to_num(self.states[name].astype(np.float64)) for name in tie.names]

    def _tied(self, tie: Tie, member: int) -> list[Floats]:
        """Return a member's tied variables, with 0 on land. They are linear in its noise."""
        states, of = self._before(tie), self._of
        noise = [np.float64(of[name].of_member(member) if name in of else 0) for name in tie.names]
        first, axis = states[0] + noise[0], self._fields[tie.names[0]].dims.index(tie.dim)
        if isinstance(tie, LayerThickness):  # the column stays as deep as it is
            rise, depth = (np.sum(each, axis, keepdims=True) for each in (noise[0], states[0]))
            return [first - rise * _ratio(states[0], depth)]
        growth = _ratio(noise[0], states[0])  # the ice stays as thick as it is
        volumes = zip(states[1:], noise[1:], strict=True)
        return [first, *(volume + volume * growth + own for volume, own in volumes)]

    def _has_shrunk(self, tie: Tie, members: int) -> bool:
        """Halve the noise of the values that an analysis would have to mend in any member."""

        def by_place(variables: list[Floats]) -> list[Floats]:
            return [tie.by_place(values.reshape(1, -1)) for values in variables]

        before = by_place(self._before(tie))
        is_off = np.zeros(np.shape(before), np.bool_)
        for member in range(members):
            after = by_place(self._tied(tie, member))
            with np.errstate(all="ignore"):
                is_off |= ~np.isclose(tie.restored(after, before), after, _ROUNDING, 0)
        pairs = zip(tie.names, is_off, strict=True)
        return sum(self._of[n].halve(tie.as_block(off)) for n, off in pairs if n in self._of) > 0

    def members(self, count: int) -> Iterator[dict[str, Array]]:
        """Yield each one's new values, with those that follow from them. NaN changes nothing."""
        file, stored = self._gridded.file, self._gridded.joined.raw.variables
        for member in range(count):
            new = {name: self.states[name] + of.of_member(member) for name, of in self._of.items()}
            for tie in self._ties:
                for name, values in zip(tie.names, self._tied(tie, member), strict=True):
                    new[name] = np.where(np.isnan(self.states[name]), np.nan, values)
            state = AnalysedMember(file.variables, {self._gridded.member_dim: 0}, new)
            file.restart.apply(file.restart.recomputations(new, stored, file.variables), state)
            yield dict(state.new)
