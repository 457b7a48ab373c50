"""Inflation and relaxation, value by value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dalib.core.arrays import refuse_where
from dalib.core.covariance import per_value
from dalib.core.layout import positions_of
from dalib.core.types import Floats, Ints, Some
from dalib.ensembles.prior import PriorEnsemble
from dalib.ensembles.weights import moments
from dalib.inflation.options import Inflation, OwnInflation
from dalib.kernels.grouping import split_mix
from dalib.observations.network import Network
from dalib.observations.operators import averaged

_GENERAL = ("prior", "posterior", "rtpp", "rtps")
_HALVINGS = 40
_NONE = OwnInflation()
_AT_ONCE = 1 << 15  # draws, which then stay in the cache


def _settings(general: Inflation, particular: OwnInflation) -> dict[str, float]:
    settings = {name: getattr(general, name) for name in _GENERAL}
    settings |= particular.model_dump(include=set(_GENERAL), exclude_none=True)
    is_adaptive = general.adaptive is not None and particular.adaptive
    has_noise = general.additive if particular.additive is None else particular.additive
    changes = is_adaptive or has_noise or particular.min_spread
    is_neutral = settings["prior"] == settings["posterior"] == 1 and not changes
    return settings | {
        "adaptive": float(particular.adaptive),
        "min_spread": particular.min_spread or 0.0,
        "keeps_unobserved": float(is_neutral or general.unobserved == "keep"),
    }


@dataclass(frozen=True, slots=True)
class AppliedInflation:
    """What the prior inflation of one analysis has beside its options."""

    adaptive_factor: Floats | None = None  # () or (n,)
    noise_seed: int | None = None  # of additive inflation


def _normal_draws(seed: int, members: int, columns: Ints) -> Floats:
    """(members, m) draws that depend on the seed and their own position alone.

    So any block can make its own. The generator SplitMix64 gives 64 bits for each pair of members,
    and the Box-Muller transform makes two normal draws of those.
    """
    bits = split_mix(seed, (members + 1) // 2, np.array(columns, np.int64))
    # Single precision is enough for noise, and its logarithm and sine are several times faster.
    u, v = (bits.astype(np.float32) + 0.5) * 2.0**-32
    radius, angle = np.sqrt(-2 * np.log(u)), 2 * np.pi * v
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)], dtype=float)[:members]


class ByVariable:
    """The settings of inflation. A setting is one number where all variables agree on it."""

    def __init__(self, inflation: Inflation, network: Network) -> None:
        self._inflation, self._network = inflation, network
        self._variables = variables = network.positions.variables
        for name in inflation.variables:
            variables.position(name, "inflation.variables")
        self._general = _settings(inflation, _NONE)
        by_variable = [inflation.variables.get(name) for name in variables.names] or [None]
        each = [_settings(inflation, given) if given else self._general for given in by_variable]
        table = {name: [row[name] for row in each] for name in self._general}
        self._table = {name: np.array(values) for name, values in table.items()}
        self._agreed = {name: values[0] for name, values in table.items() if len(set(values)) == 1}
        self.relaxes = inflation.has("rtpp", "rtps")
        self.has_floors = any(table["min_spread"])
        self.additive_std = self._additive_std()

    def at(self, setting: str, columns: Some, width: int = 0) -> Floats | float:
        """A setting for some columns of the state, and up to `width` for further ones with no variable."""
        if setting in self._agreed:
            return self._agreed[setting]
        assert self._variables.state is not None
        values = self._table[setting][self._variables.state[columns]]
        return np.append(values, np.full(max(width - len(values), 0), self._general[setting]))

    def factor(self, adaptive: Floats | None, columns: Some) -> Floats | float:
        """The factor on the background's covariance, with the `adaptive` one."""
        if adaptive is None:
            return self.at("prior", columns)
        at_columns = adaptive[columns] if adaptive.ndim else float(adaptive)
        return self.at("prior", columns) * at_columns ** self.at("adaptive", columns)

    def varies(self, adaptive: Floats | None) -> bool:
        """Whether that factor differs within the state."""
        if adaptive is not None and (adaptive.ndim or "adaptive" not in self._agreed):
            return True
        return "prior" not in self._agreed

    def _observed(self, setting: str) -> Floats | float:
        """The setting of the variable which each observation is of."""
        if setting in self._agreed:
            return self._agreed[setting]
        values, H = self._table[setting], self._network.operator
        if self._variables.obs is not None:
            return values[self._variables.obs]
        return self._general[setting] if H is None else averaged(H, values[self._variables.state])

    def observed_factor(self, adaptive: Floats | float | None) -> Floats | float:
        """That factor at the observations, from an `adaptive` one for all of them or for each."""
        prior = self._observed("prior")
        return prior if adaptive is None else prior * adaptive ** self._observed("adaptive")

    def inflate(self, prior: PriorEnsemble, columns: Some, applied: AppliedInflation) -> None:
        """Scale prior.X, which is of these columns, and add any noise to it."""
        factor = self.factor(applied.adaptive_factor, columns)
        if isinstance(factor, np.ndarray) or factor != 1:
            prior.X *= factor**0.5
        if applied.noise_seed is not None:
            self.add_noise(prior.X, applied.noise_seed, prior.weights, columns)
            if prior.missing is not None:
                prior.X[:, prior.missing] = 0

    def add_noise(self, X: Floats, seed: int, weights: Floats, columns: Some) -> Floats:
        """Add to X (k, m), and return it. Members of these weights keep their mean."""
        assert self.additive_std is not None
        positions, step = positions_of(columns, self._network.size), max(_AT_ONCE // len(X), 1)
        for start in range(0, len(positions), step):
            some = positions[start : start + step]
            noise = _normal_draws(seed, len(X), some)
            X[:, start : start + step] += (noise - weights @ noise) * self.additive_std[some]
        return X

    def _additive_std(self) -> Floats | None:
        inflation, option = self._inflation, "inflation.additive"
        if not inflation.has("additive"):
            return None
        variance = np.array(per_value(inflation.additive, option, self._network.size))
        refuse_where(variance < 0, variance, option, "a variance cannot be negative.")
        for name, particular in inflation.variables.items():
            if particular.additive is not None:
                position = self._variables.names.index(name)
                variance[self._variables.state == position] = particular.additive
        return np.sqrt(variance)


def relax(X: Floats, before: Floats, rtpp: Floats | float, rtps: Floats | float) -> None:
    """X is the analysis less the background mean, and `before` the perturbations that it had."""
    shift = X.mean(axis=0)
    X -= shift
    if np.any(rtpp):
        X += rtpp * (before - X)
    if np.any(rtps):
        spread, wanted = np.linalg.norm(X, axis=0), np.linalg.norm(before, axis=0)
        ratio = np.divide(wanted, spread, out=np.ones_like(spread), where=spread > 0)
        X *= 1 + rtps * (ratio - 1)
    X += shift


def stretched(members: Floats, scale: Floats, weights: Floats) -> Floats:
    return members + (scale - 1) * (members - weights @ members)


def scale_to_cap(after: Floats, before: Floats, factor: Floats | float) -> Floats:
    """The `scale` that brings variances back to those `before`, as far as a `factor` has raised them."""
    ratio = np.divide(before, after, out=np.ones_like(after), where=after > before)
    return np.sqrt(np.maximum(ratio, np.minimum(1 / factor, 1)))


def scale_to_floor(
    members: Floats, floor: Floats, weights: Floats, inverse: Callable[[Floats], Floats] | None
) -> Floats:
    """The least `scale` of 1 or more that gives them this spread; infinite where they have none.

    Transformed members are to have it after their `inverse`.
    """

    def spread(values: Floats) -> Floats:
        return np.sqrt(moments(values if inverse is None else inverse(values), weights)[1])

    linear = np.maximum(floor / spread(members), 1)
    is_low = (linear > 1) & np.isfinite(linear)
    if inverse is None or not is_low.any():
        return linear
    low, high = np.ones(len(floor)), np.where(is_low, 4 * linear, 1)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        is_short = spread(stretched(members, middle, weights)) < floor
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.where(is_low, high, linear)
