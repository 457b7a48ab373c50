"""How fast a model's small errors grow, and how they saturate."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from dalib.core.errors import InputError
from dalib.core.options import Options
from dalib.core.types import Array, Floats
from dalib.experiments.growth_fit import fit_growth, rates_of
from dalib.experiments.study import Monitor, Size, Study, Unit, standard_error
from dalib.models import AnyModel
from dalib.models.base import Model

Positive = Annotated[float, Field(gt=0, lt=1e150)]
_VALUES_PER_UNIT = 10_000
_MOST_TIMES = 100_000
_SPECTRA = 10  # times at which one is given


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
    """Each pair counts alike, or the one that grows first would hide the rest."""
    if spectra[0] is None:
        return {}
    energy = np.array(spectra) + 1e-300
    total = energy.sum(axis=2)
    return {"shares": (energy / total[..., None]).sum(axis=1), "energy": np.log(total).sum(axis=1)}


def _spectra(parts: list[Unit], times: Floats, pairs: int) -> dict[str, Any]:
    shares, logs = (
        np.sum([part[key] for part in parts], 0) / pairs for key in ("shares", "energy")
    )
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
    sizes: list[Annotated[float, Field(ge=1e-12, lt=1)]] = Field(
        [1e-3, 1e-4, 1e-5, 1e-6], min_length=1, max_length=12
    )
    """The first errors, over the saturation level."""
    duration: Positive = 60.0
    interval: Positive = 0.5
    """Between the times at which the error is measured."""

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
        if (self.model is None) == (self.curves is None) or (self.curves is None) != (
            self.saturation is None
        ):
            raise ValueError("Give model, or else curves with their saturation")
        if self.curves is not None and running:
            raise ValueError(f"{min(running)} applies to a model, not to curves")
        return self

    def _schedule(self, model: Model) -> tuple[int, Array]:
        """The steps in an interval, and the times."""
        step = model.dt * (model.days_per_unit or 1)
        steps = max(round(min(self.interval / step, 1e15)), 1)
        if not 3 <= self.duration / (steps * step) <= _MOST_TIMES:
            raise InputError(
                f"duration must hold between 3 and {_MOST_TIMES:,} intervals.", field="duration"
            )
        return steps, np.arange(round(self.duration / (steps * step)) + 1) * steps * step

    def count_units(self) -> int:
        if self.model is None:
            return 1
        return -(-self.pairs // max(_VALUES_PER_UNIT // self.model.state_size, 2))

    def size(self) -> Size:
        if (model := self.model) is None:
            return Size(1, 0)
        steps, times = self._schedule(model)
        each = (len(self.sizes) + 2) * steps * len(times) + model.spin_up / model.dt
        values = model.state_size * model.step_cost
        return Size(
            self.count_units(),
            self.pairs * values * each,
            model.state_size * 2 * (len(self.sizes) + 2),
        )

    def check(self) -> None:
        if self.model is not None:
            self.model.check_available()

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        if (model := self.model) is None:
            return {}
        count = max(len(range(index, self.pairs, self.count_units())), 2)
        rng, scoring, (steps, times) = self.generator(index), model.scoring(), self._schedule(model)
        weight = scoring.area * scoring.scale**2 / scoring.area.sum()

        def norm(errors: Floats) -> Floats:
            return np.sqrt(errors**2 @ weight)

        # The last track is pulled back after each interval, for the Lyapunov exponent.
        start, level = (
            model.settled_states(count, rng),
            np.sqrt(2 * model.climate().variance @ weight),
        )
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
            errors = norm(np.array([track.states for track in tracks[1:]]) - truth)
            if not np.isfinite(errors).all():
                raise InputError(
                    f"The model {model.name!r} blows up by itself. Lower model.dt.",
                    field="model.dt",
                )
            logs.append(np.log(np.maximum(errors, 1e-300)))
            spectra.append(model.spectrum(tracks[1 + least].states - truth))
            tracks[-1].correct(
                truth + (tracks[-1].states - truth) * (sizes[-1] / errors[-1])[:, None]
            )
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
        return (
            self.skip if self.skip is not None else 0.0 if self.model is None else self.duration / 6
        )

    def summarise(self, units: Iterator[Unit]) -> tuple[dict[str, Any], dict[str, Array]]:
        run: dict[str, Any] = {
            "label": "curves",
            "saturation": self.saturation,
            "time_unit": "as given",
        }
        if self.model is None:
            curves = [
                (np.array(curve.times), np.array(curve.errors)) for curve in self.curves or ()
            ]
        else:
            # Geometric means over the pairs, and likewise over unrelated states for the saturation.
            parts, times = list(units), self._schedule(self.model)[1]
            exponents = np.concatenate([part["lyapunov"] for part in parts])
            logs, apart = (
                sum(part[name] for part in parts) / len(exponents) for name in ("logs", "apart")
            )
            curves = [(times, errors) for errors in np.exp(logs).T]
            run = {
                "label": self.model.name,
                "saturation": np.exp(apart),
                "time_unit": "day" if self.model.days_per_unit else "model time",
                "lyapunov_exponent": exponents.mean(),
                "lyapunov_exponent_se": standard_error(exponents),
            }
            if all("shares" in part for part in parts):
                run["spectra"] = _spectra(parts, times, len(exponents))
        rates = [
            rates_of(times, errors / run["saturation"], self._skip) for times, errors in curves
        ]
        fit = fit_growth(rates, self.regimes)
        run |= fit | {"saturation_exponent": fit["logistic"]["exponent"]}
        run["curves"] = [
            {"times": times, "errors": errors, "relative_error": E, "rate": rate}
            for (times, errors), (E, rate) in zip(curves, rates, strict=True)
        ]
        message = "The errors stay far below saturation, so the fitted exponents mean little. Run for longer."
        unsaturated = not np.isfinite(fit["late_slope"])
        return {
            "runs": [run],
            "warnings": [{"code": "not_saturated", "message": message}] * unsaturated,
        }, {}
