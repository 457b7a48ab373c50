"""How fast a model's small errors grow, and how they saturate (Harlim, 2006, chapter 2).

E is the error over its saturation level, and the rate is d ln(E) / dt.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.optimize import least_squares

from dalib.core.errors import InputError
from dalib.core.options import Options
from dalib.core.types import Array, Floats
from dalib.experiments.study import Cost, Monitor, Study, Summarised, Unit, standard_error
from dalib.models import AnyModel
from dalib.models.base import Model

SMALL = 1e-3  # errors below this grow at the model's own rate
NEAR_SATURATION = 0.4
_SATURATED = 0.95  # beyond this the rate is mostly noise
_CANDIDATE_BREAKS = 40
_VALUES_PER_UNIT = 10_000
_MOST_TIMES = 100_000
_SPECTRA = 10  # times at which one is given

Positive = Annotated[float, Field(gt=0, lt=1e150)]
Size = Annotated[float, Field(ge=1e-12, lt=1)]


def rates_of(times: Floats, errors: Floats, skip: float) -> tuple[Floats, Floats]:
    """E and the rate between neighbouring times, from `skip` on until E first saturates."""
    middle = np.sqrt(errors[1:] * errors[:-1])
    kept = (times[:-1] - times[0] >= skip) & (np.maximum.accumulate(middle) < _SATURATED)
    return middle[kept], (np.diff(np.log(errors)) / np.diff(times))[kept]


def _regimes(x: Floats, rate: Floats, count: int) -> list[dict[str, Any]]:
    """Straight lines in x = ln(E), with the breaks that leave the least squared misfit."""
    order = np.argsort(x)
    x, rate = x[order], rate[order]

    def line(start: int, stop: int) -> tuple[float, Any]:
        if stop - start < 3 or x[stop - 1] == x[start]:
            return np.inf, np.zeros(2)
        coefficients = np.linalg.lstsq(np.vander(x[start:stop], 2), rate[start:stop])[0]
        misfit = np.polyval(coefficients, x[start:stop]) - rate[start:stop]
        return float(np.square(misfit).sum()), coefficients

    spaced = np.searchsorted(x, np.linspace(x[0], x[-1], _CANDIDATE_BREAKS)[1:-1])
    candidates = sorted(set(spaced.tolist()) - {0})
    lines = {pair: line(*pair) for pair in combinations(sorted({0, *candidates, len(x)}), 2)}
    cuts = [list(pairwise((0, *breaks, len(x)))) for breaks in combinations(candidates, count - 1)]
    best = min(cuts, key=lambda cut: sum(lines[pair][0] for pair in cut), default=[])
    regimes = []
    for start, stop in best:
        misfit, (exponent, intercept) = lines[start, stop]
        if np.isfinite(misfit):
            reach = {"from": np.exp(x[start]), "to": np.exp(x[stop - 1])}
            regimes.append(reach | {"exponent": exponent, "intercept": intercept})
    return regimes


def fit_growth(curves: Sequence[tuple[Floats, Floats]], regimes: int) -> dict[str, Any]:
    """Fit each curve's E and rates. A figure is NaN where the errors never reach its range."""
    E, rate = (np.concatenate(parts) for parts in zip(*curves, strict=True))
    x, late = np.log(E), E > NEAR_SATURATION
    fit: dict[str, Any] = {
        "growth_rate": rate[E < SMALL].mean() if (E < SMALL).any() else np.nan,
        "late_slope": x[late] @ rate[late] / (x[late] @ x[late]) if late.any() else np.nan,
        "logistic": {"a": np.nan, "exponent": np.nan, "misfit": np.nan},
        "regimes": [],
    }
    if len(E) >= 3:
        # Equation 2.7: the rate is a (1 - E^(-exponent / a)), which is exponent ln(E) near E = 1.
        first = max(float(rate.max()), 1e-12)
        limits: Any = {"bounds": (0, np.inf), "x_scale": [first, 1]}
        solution = least_squares(lambda p: p[0] * (1 - E ** p[1]) - rate, [first, 1.0], **limits)
        (a, power), misfit = solution.x, np.sqrt(np.mean(solution.fun**2))
        fit["logistic"] = {"a": a, "exponent": -a * power, "misfit": misfit}
        fit["regimes"] = _regimes(x, rate, regimes)
    return fit


class Curve(Options):
    """The error of one forecast, or a mean of several, against time."""

    times: list[float] = Field(min_length=4)
    errors: list[Positive]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.times) != len(self.errors) or (np.diff(self.times) <= 0).any():
            raise ValueError("needs rising times, and one error for each")
        return self


def _shares_of(spectra: list[Any]) -> dict[str, Array]:
    """Sum the pairs' spectra as shares, or the pair that grows first would hide the rest."""
    if spectra[0] is None:
        return {}
    energy = np.array(spectra) + 1e-300
    total = energy.sum(axis=2)
    return {"shares": (energy / total[..., None]).sum(axis=1), "energy": np.log(total).sum(axis=1)}


def _spectra(units: list[Unit], times: Floats, pairs: int) -> dict[str, Any]:
    shares = np.sum([unit["shares"] for unit in units], 0) / pairs
    logs = np.sum([unit["energy"] for unit in units], 0) / pairs
    shown = np.unique(np.geomspace(1, len(times), _SPECTRA).round().astype(np.int64)) - 1
    return {
        "times": times[shown],
        "energy": (shares * np.exp(logs)[:, None])[shown],
        "peak": shares[shown].argmax(axis=1),
    }


class ErrorGrowth(Study):
    """Pairs of nearby states drift apart. Times are in days where the model has such a scale."""

    kind: Literal["error_growth"] = "error_growth"
    model: AnyModel | None = None

    pairs: int = Field(100, ge=2, le=10**7)
    sizes: list[Size] = Field([1e-3, 1e-4, 1e-5, 1e-6], min_length=1, max_length=12)
    """The first errors, over the saturation level."""
    duration: Positive = 60.0
    interval: Positive = 0.5
    """The time from one measurement of the error to the next."""

    curves: list[Curve] | None = Field(None, min_length=1)
    """Errors of your own, to fit in place of running a model."""
    saturation: Positive | None = None
    """The level at which `curves` saturate."""

    skip: float | None = Field(None, ge=0)
    """The time that a random error takes to turn into a growing one. By default a sixth of `duration`."""
    regimes: int = Field(2, ge=1, le=3)
    """The number of straight lines to fit."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        running = self.model_fields_set & {"pairs", "sizes", "duration", "interval"}
        fitting = self.curves is not None
        if (self.model is not None) == fitting or (self.saturation is not None) != fitting:
            raise ValueError("Give model, or else curves with their saturation")
        if fitting and running:
            raise ValueError(f"{min(running)} applies to a model, not to curves")
        return self

    def _schedule(self, model: Model) -> tuple[int, Array]:
        """The steps in an interval, and the times."""
        step = model.dt * (model.days_per_unit or 1)
        steps = max(round(min(self.interval / step, 1e15)), 1)
        if not 3 <= self.duration / (steps * step) <= _MOST_TIMES:
            detail = f"duration must hold between 3 and {_MOST_TIMES:,} intervals."
            raise InputError(detail, field="duration")
        return steps, np.arange(round(self.duration / (steps * step)) + 1) * steps * step

    def count_units(self) -> int:
        if self.model is None:
            return 1
        return -(-self.pairs // max(_VALUES_PER_UNIT // self.model.state_size, 2))

    def cost(self) -> Cost:
        if (model := self.model) is None:
            return Cost(0)
        (steps, times), tracks, n = self._schedule(model), len(self.sizes) + 2, model.state_size
        steps_of_a_pair = tracks * steps * len(times) + model.spin_up / model.dt
        return Cost(self.pairs * n * model.step_cost * steps_of_a_pair, 2 * tracks * n)

    def check(self) -> None:
        if self.model is not None:
            self.model.check_available()

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        if (model := self.model) is None:
            return {}
        count = max(len(range(index, self.pairs, self.count_units())), 2)
        rng, scoring, (steps, times) = self.generator(index), model.scoring(), self._schedule(model)
        weight = scoring.weight

        def norm(errors: Floats) -> Floats:
            return np.sqrt(errors**2 @ weight)

        # The last track is pulled back after each interval, for the Lyapunov exponent.
        start = model.settled_states(count, rng)
        level = np.sqrt(2 * model.climate().variance @ weight)
        sizes = level * np.array([*self.sizes, model.resolution])[:, None]
        direction = model.representable(rng.standard_normal(start.shape) / scoring.scale)
        offsets = sizes[:, :, None] * direction / norm(direction)[:, None]
        tracks = [model.start(start + offset) for offset in (0, *offsets)]
        logs, apart = [np.log(sizes) * np.ones(count)], []
        least = int(np.argmin(self.sizes))
        spectra = [model.spectrum(offsets[least])]
        for time in range(1, len(times)):
            seed = rng.integers(2**63)
            for track in tracks:  # with one noise for all, only the dynamics part them
                track.advance(steps, np.random.default_rng(seed))
            truth = tracks[0].states
            differences = np.array([track.states for track in tracks[1:]]) - truth
            errors = model.finite(norm(differences))
            logs.append(np.log(np.maximum(errors, 1e-300)))
            spectra.append(model.spectrum(differences[least]))
            tracks[-1].correct(truth + differences[-1] * (sizes[-1] / errors[-1])[:, None])
            apart.append(np.log(norm(truth - np.roll(truth, 1, axis=0))).mean())
            monitor.progress(time / len(times))
        settled = times[:-1] >= min(self._skip, times[-2])
        lyapunov = (np.array(logs)[1:, -1][settled] - np.log(sizes[-1])).mean(axis=0) / times[1]
        return _shares_of(spectra) | {
            "logs": np.array(logs)[:, :-1].sum(axis=2),
            "apart": np.mean(apart) * count,
            "lyapunov": lyapunov,
        }

    @property
    def _skip(self) -> float:
        default = 0.0 if self.model is None else self.duration / 6
        return default if self.skip is None else self.skip

    def summarise(self, units: Iterator[Unit]) -> Summarised:
        run: dict[str, Any]
        if self.model is None:
            curves = [(np.array(c.times), np.array(c.errors)) for c in self.curves or ()]
            run = {"label": "curves", "saturation": self.saturation, "time_unit": "as given"}
        else:
            # Geometric means over the pairs, and over unrelated states for the saturation.
            results, times = list(units), self._schedule(self.model)[1]
            exponents = np.concatenate([unit["lyapunov"] for unit in results])
            logs = sum(unit["logs"] for unit in results) / len(exponents)
            apart = sum(unit["apart"] for unit in results) / len(exponents)
            curves = [(times, errors) for errors in np.exp(logs).T]
            run = {
                "label": self.model.name,
                "saturation": np.exp(apart),
                "time_unit": "day" if self.model.days_per_unit else "model time",
                "lyapunov_exponent": exponents.mean(),
                "lyapunov_exponent_se": standard_error(exponents),
            }
            if all("shares" in unit for unit in results):
                run["spectra"] = _spectra(results, times, len(exponents))
        rates = [rates_of(t, errors / run["saturation"], self._skip) for t, errors in curves]
        fit = fit_growth(rates, self.regimes)
        run |= fit | {"saturation_exponent": fit["logistic"]["exponent"]}
        run["curves"] = [
            {"times": times, "errors": errors, "relative_error": E, "rate": rate}
            for (times, errors), (E, rate) in zip(curves, rates, strict=True)
        ]
        message = "The errors stay far below saturation, so the fitted exponents mean little. Run for longer."
        warnings = [{"code": "not_saturated", "message": message}]
        return {"runs": [run], "warnings": [] if np.isfinite(fit["late_slope"]) else warnings}, {}
