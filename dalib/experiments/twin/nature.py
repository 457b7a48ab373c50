"""The truth and its observations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dalib.core.arrays import all_finite
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, unknown_name
from dalib.core.numbers import per_value
from dalib.core.types import Floats, Ints
from dalib.experiments.twin.options import Observing, Run
from dalib.models.base import Members, Model
from dalib.observations.laws import Lognormal


def only(made: Ints, observations: Floats) -> Floats:
    """The others are missing."""
    return np.where(np.isin(np.arange(len(observations)), made), observations, np.nan)


def _evenly(count: int, among: int) -> Ints:
    return np.arange(count) * among // count


@dataclass(frozen=True)
class Stations:
    index: Ints
    variance: Floats

    @classmethod
    def of(cls, observing: Observing, model: Model) -> "Stations":
        """A moving network has a station wherever it may come."""
        stations, count = cls._all(observing, model), observing.count
        if count is None:
            return stations
        if count > len(stations.index):
            detail = (
                f"observations.count is {count}, but there are {len(stations.index)} positions."
            )
            raise InputError(detail, field="observations.count")
        chosen = slice(None) if observing.moving else _evenly(count, len(stations.index))
        return cls(stations.index[chosen], stations.variance[chosen])

    @classmethod
    def _all(cls, observing: Observing, model: Model) -> "Stations":
        if observing.index is None:
            index = model.network(observing.stride, observing.offset, observing.max_latitude)
        else:
            index = np.array(observing.index)
        if not len(index) or index.max() >= model.state_size:
            detail = f"observations must name at least one position, all below {model.state_size}."
            raise InputError(detail, field="observations")
        given, power = (
            (observing.variance or 1.0, 1) if observing.std is None else (observing.std, 2)
        )
        if not isinstance(given, dict):
            return cls(index, np.full(len(index), given**power))
        variables = model.positions(None)[0].variables
        for name in given.keys() - set(variables.names):
            raise InputError(
                f"observations: {unknown_name('variable', name, variables.names)}",
                field="observations",
            )
        if variables.state is None or not given:
            raise InputError("observations needs one number for its errors.", field="observations")
        variance = (
            np.array([given.get(name, np.nan) for name in variables.names])[variables.state[index]]
            ** power
        )
        return cls(
            index[variance > 0], variance[variance > 0]
        )  # a variable without one is unobserved

    def bias(self, run: Run) -> Floats:
        return per_value(run.observations.bias, "observations.bias", len(self.index))

    def assumed(self, run: Run) -> Floats:
        """The variances that a filter takes the errors to have."""
        if run.assumed_variance is None:
            return self.variance
        return np.full(len(self.index), run.assumed_variance)


class Nature:
    def __init__(
        self,
        run: Run,
        truth: Members,
        stations: Stations,
        forcing: np.random.Generator,
        errors: np.random.Generator,
    ) -> None:
        self.truth, self._run, self._index = truth, run, stations.index
        self._forcing, self._errors, self._bias = forcing, errors, None
        error = Covariance(stations.variance)
        if run.observations.errors == "lognormal":
            self._bias, error = Lognormal().of_logarithm(error)
        self._std = error.std
        self._offset = offset if (offset := stations.bias(run)).any() else None

    def window(self) -> Iterator[Floats]:
        """Advance the truth by one cycle, and give the observations of each time in it."""
        observing, rng = self._run.observations, self._errors
        for _ in range(self._run.window.times):
            self.truth.advance(observing.every_steps, self._forcing)
            values = self.truth.states[0, self._index]
            values = values if observing.operator is None else observing.operator(values)
            noise = self._std * rng.standard_normal(len(values))
            if observing.outliers is not None:
                noise[rng.random(len(noise)) < observing.outliers.share] *= observing.outliers.scale
            observed = values + noise if self._bias is None else values * np.exp(self._bias + noise)
            if self._offset is not None:
                observed += self._offset
            if not all_finite(observed):
                raise InputError(
                    "The truth or its observations are not finite. Lower model.dt, or choose an "
                    "observations.operator that suits the model's range.",
                    field="model",
                )
            if observing.moving and (count := observing.count):
                made = _evenly(count, len(values)) + rng.integers(len(values) // count)
                observed = only(made, observed)
            yield observed
