"""An ensemble that cycles through the analysis pipeline, with its targeting and impacts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from dalib.analysis.blocks import WHOLE
from dalib.analysis.decide import Decision
from dalib.analysis.pipeline import cycle
from dalib.analysis.problem import CYCLING_STATE, CyclingState
from dalib.analysis.system import System
from dalib.core.arrays import all_finite
from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.weights import moments
from dalib.experiments.twin.observing import only
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.scheme import Assimilation, Estimate
from dalib.experiments.twin.tuning import TunedFilter
from dalib.models.base import Model, ModelRun
from dalib.tools.impacts import impacts_of, projections
from dalib.tools.targeting import choose, weights_of


class Targeter:
    """Chooses the observations that are made in each cycle."""

    def __init__(self, run: Run, tuned: TunedFilter, model: Model) -> None:
        targeting = run.observations.targeting
        assert targeting is not None
        self._targeting, self._tuned, self._model = targeting, tuned, model
        self._weights_at = lru_cache(1)(self._weights)
        self._index = run.network.index
        self._steps, self._count = run.cycle_steps, targeting.vectors or targeting.count
        self.bred: Floats | None = None

    def _weights(self, system: System) -> Any:
        geometry = system.geometry.whole
        return geometry and weights_of(geometry, self._targeting.count)

    def _grown(self, state: Floats, vectors: Floats, steps: int) -> Floats:
        moved = self._model.step(state + np.vstack([0 * state, vectors]), steps)
        if not np.isfinite(moved).all():
            raise FloatingPointError("the runs for the targeting are not finite")
        return moved[1:] - moved[0]

    def _singular_vectors(self, members: Floats) -> Floats:
        """The leading singular vectors, each times its growth, by finite differences."""
        size = self._model.resolution * max(float(np.abs(members).max()), 1.0)
        lead, n = self._targeting.lead or self._steps, members.shape[1]
        U, growth, _ = np.linalg.svd(self._grown(members.mean(axis=0), size * np.eye(n), lead))
        return (U * growth).T[: self._count]

    def breed(self, members: Floats, rng: np.random.Generator) -> None:
        """Run through the next cycle from the analysis, with vectors of the size of its spread."""
        if self._targeting.strategy == "bred_vectors":
            if self.bred is None:
                self.bred = rng.standard_normal((self._count, members.shape[1]))
            size = np.linalg.norm(members.std(axis=0)) + self._model.resolution
            scaled = self.bred * (size / np.linalg.norm(self.bred, axis=1))[:, None]
            self.bred = self._grown(members.mean(axis=0), scaled, self._steps)

    def chosen(self, members: Floats, observed: Floats, rng: np.random.Generator) -> Ints:
        """Choose among the stations, from the background (k, n) and H of it (k, p)."""
        strategy, count = self._targeting.strategy, self._targeting.count
        variance = self._tuned.system.network.error.variance
        if strategy == "random":
            return rng.permutation(len(variance))[:count]
        if strategy == "variance":
            X, Y = (a - a.mean(axis=0) for a in (members, observed))
            return choose(X, Y, variance, count, self._weights_at(self._tuned.system))[0]
        vectors = self._singular_vectors(members) if self.bred is None else self.bred
        return np.argsort(-np.square(vectors[:, self._index]).sum(axis=0) / variance)[:count]


class EnsembleAssimilation(Assimilation):
    def __init__(
        self, run: Run, members: ModelRun, tuned: TunedFilter, rngs: Sequence[np.random.Generator]
    ) -> None:
        """`rngs` has the streams of the model's noise and of the filter."""
        self._run, self._members, self._tuned = run, members, tuned
        self._forcing, self._rng = rngs
        is_targeted = run.observations.targeting is not None
        self._targeter = Targeter(run, tuned, members.model) if is_targeted else None
        self._draws_noise, self._state = "Q" in type(run.method).model_fields, CyclingState()
        self._earlier: list[Floats] = []  # a smoother's last analyses, the oldest first
        self._part: Floats | None = None  # of the last increments, under an incremental update

    def _observe(self) -> Floats:
        return self._run.assumed_operator(self._members.states[:, self._run.network.index])

    def _advance(self, done: int, last_noise: bool) -> None:
        """Advance to the next observations, from `done` steps into the cycle."""
        run, members = self._run, self._members
        steps, gradual = run.observations.every_steps, 0
        if run.incremental_update and self._part is not None:
            gradual = min(max(run.incremental_update.steps - done, 0), steps)
            for step in range(1, gradual + 1):
                members.advance(1, self._forcing, last_noise or step < steps)
                members.correct(members.states + self._part)
        if gradual < steps:
            members.advance(steps - gradual, self._forcing, last_noise)

    def _forecast(self, observations: Sequence[Floats]) -> tuple[Floats, Floats | None]:
        """Run the window. Return the values to assimilate and, for several times, H of the members."""
        run, members, times, observed = self._run, self._members, len(observations), []
        uses_all = times > 1 and run.window.use != "ignore"
        if self._targeter:
            self._targeter.breed(members.states, self._rng)
        for time in range(times):
            last_noise = not (time == times - 1 and self._draws_noise)
            self._advance(time * run.observations.every_steps, last_noise)
            if uses_all:
                observed.append(self._observe())
        if not all(map(all_finite, [members.states, *observed])):
            raise FloatingPointError("the forecast is not finite")
        if uses_all:
            last = observed[-1]
            if run.window.use == "fgat":
                observed = [Y.mean(axis=0) + last - last.mean(axis=0) for Y in observed]
            elif run.window.use == "3d":
                observed = [last] * times
            return np.concatenate(observations), np.hstack(observed)
        if self._targeter:
            chosen = self._targeter.chosen(members.states, self._observe(), self._rng)
            return only(chosen, observations[-1]), None
        return observations[-1], None

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        (values, observed), run, members = self._forecast(observations), self._run, self._members
        prior = members.states
        system, state = self._tuned.for_cycle(prior, values, observed, self._state)
        analysed, background, decision, earlier = cycle(
            system, prior, values, self._rng, observed, state, self._earlier
        )
        self._tuned.take(decision.cycling_state)
        self._state, log_weights = decision.cycling_state, analysed.report.log_weights
        if log_weights is not None:
            self._state = replace(self._state, log_weights=log_weights)
        self._earlier = [*earlier, analysed.members]
        smoothed = self._earlier.pop(0) if len(self._earlier) > run.lag else None
        impacts = partial(self._impacts, system, decision, prior, analysed.members)
        if run.incremental_update:
            self._part = (analysed.members - prior) / run.incremental_update.steps
        else:
            members.correct(analysed.members)
            if members.states is not analysed.members:  # what the model has kept of it is scored
                analysed.members = members.states
                analysed.mean, analysed.variance = moments(members.states, analysed.weights)
        figures = analysed.report.counts | analysed.report.figures
        if run.bounds is not None:
            figures["n_clipped"] = analysed.n_clipped
        if self._state.inflation_factor is not None:
            figures["inflation_factor"] = float(self._state.inflation_factor.mean())
        ensemble = analysed.mean, analysed.variance, analysed.members, log_weights
        optional = smoothed if run.lag else None, impacts if run.impacts else None
        return Estimate(background, *ensemble, figures | self._tuned.figures(), *optional)

    def _impacts(
        self, system: System, decision: Decision, prior: Floats, members: Floats, truth: Floats
    ) -> Floats:
        """Each station's impact on a forecast's error, and last that error's real change."""
        run, model = self._run, self._members.model
        assert run.impacts is not None
        lead, in_use = run.impacts.lead or run.cycle_steps, system.observing.in_use(decision.status)
        earlier, forecast = model.step(prior, lead).mean(axis=0), model.step(members, lead)
        errors = np.array([forecast.mean(axis=0), earlier]) - run.model.step(truth[None], lead)
        weighted, impact = errors * run.scoring.weight, np.zeros(len(in_use.used))
        if in_use.count:
            assert in_use.linear is not None
            X, Y = forecast - forecast.mean(axis=0), in_use.linear(members - members.mean(axis=0))
            projected = projections(X, weighted.sum(axis=0), system.domains.of(in_use, WHOLE)[1])
            impact[in_use.used] = impacts_of(projected, Y, decision.obs.d, decision.obs.error)
        return np.append(impact, weighted[0] @ errors[0] - weighted[1] @ errors[1])

    def saved(self) -> dict[str, Array]:
        optional = {name: getattr(self._state, name) for name in CYCLING_STATE} | {
            "tuning": self._tuned.saved(),
            "earlier": np.array(self._earlier) if self._earlier else None,
            "part": self._part,
            "bred": self._targeter.bred if self._targeter else None,
        }
        return self._members.saved() | {name: a for name, a in optional.items() if a is not None}

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._members.restore(saved)
        self._part = saved.get("part")
        if self._targeter:
            self._targeter.bred = saved.get("bred")
        self._earlier = list(saved.get("earlier", ()))
        arrays: dict[str, Any] = {name: saved.get(name) for name in CYCLING_STATE}
        self._state = CyclingState(**arrays)
        if "tuning" in saved:
            self._tuned.restore(saved["tuning"])
