"""An ensemble that cycles through the analysis pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dalib.analysis.inputs.carried import Carried
from dalib.analysis.pipeline import cycle
from dalib.core.arrays import all_finite
from dalib.core.types import Array, Floats
from dalib.ensembles.weights import moments
from dalib.experiments.twin.building import build_system
from dalib.experiments.twin.estimate import Estimate
from dalib.experiments.twin.impacts import on_forecast
from dalib.experiments.twin.nature import Stations, only
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.targeting import Targeter
from dalib.models.base import Members


class EnsembleAssimilation:
    def __init__(
        self,
        run: Run,
        members: Members,
        stations: Stations,
        threads: int,
        forcing: np.random.Generator,
        rng: np.random.Generator,
    ) -> None:
        self._run, self._members, self._stations, self._forcing, self._rng = (
            run,
            members,
            stations,
            forcing,
            rng,
        )
        self._system = build_system(run, members.model, stations, threads, True, rng)
        self._targeter = None
        if targeting := run.observations.targeting:
            given = self._system, members.model, stations.index, run.cycle_steps
            self._targeter = Targeter(targeting, *given)
        self._draws_noise, self._carried = "Q" in type(run.method).model_fields, Carried()
        self._earlier: list[Floats] = []  # a smoother's last analyses, the oldest first
        self._part: Floats | None = None  # of the last increments, under an incremental update

    def _observe(self) -> Floats:
        operator = self._run.obs_operator or self._run.observations.operator
        values = self._members.states[:, self._stations.index]
        return values if operator is None else operator(values)

    def _advance(self, done: int, last_noise: bool) -> None:
        """To the next observations, from `done` steps into the cycle."""
        run, members = self._run, self._members
        steps, gradual = run.observations.every_steps, 0
        if run.incremental_update and self._part is not None:
            gradual = min(max(run.incremental_update.steps - done, 0), steps)
            for step in range(1, gradual + 1):
                members.advance(1, self._forcing, last_noise or step < steps)
                members.correct(members.states + self._part)
        if gradual < steps:
            members.advance(steps - gradual, self._forcing, last_noise)

    def cycle(self, observations: Sequence[Floats]) -> Estimate:
        run, members, seen = self._run, self._members, []
        four_d = len(observations) > 1 and run.window.use != "ignore"
        if self._targeter:
            self._targeter.breed(members.states, self._rng)
        for time in range(1, len(observations) + 1):
            last = time == len(observations)
            self._advance(
                (time - 1) * run.observations.every_steps, not (last and self._draws_noise)
            )
            if four_d:
                seen.append(self._observe())
        if not all(map(all_finite, [members.states, *seen])):
            raise FloatingPointError("the forecast is not finite")
        if four_d and run.window.use == "fgat":
            seen = [values.mean(axis=0) + seen[-1] - seen[-1].mean(axis=0) for values in seen]
        values = np.concatenate(observations) if four_d else self._made(observations[-1])

        observed = np.hstack(seen) if four_d else None
        analysed, background, decision, earlier = cycle(
            self._system, members.states, values, self._rng, observed, self._carried, self._earlier
        )
        learnt, log_weights = decision.carried, analysed.report.log_weights
        self._carried = learnt if log_weights is None else replace(learnt, log_weights=log_weights)
        self._earlier = [*earlier, analysed.members]
        smoothed = self._earlier.pop(0) if len(self._earlier) > run.lag else None
        impacts = None
        if run.impacts:
            both = members.states, analysed.members
            impacts = partial(on_forecast, run, members.model, self._system, decision, both)
        if run.incremental_update:
            self._part = (analysed.members - members.states) / run.incremental_update.steps
        else:
            members.correct(analysed.members)
            if members.states is not analysed.members:  # what the model has kept of it is scored
                analysed.members = members.states
                analysed.mean, analysed.variance = moments(members.states, analysed.weights)
        figures = analysed.report.figures
        if run.bounds is not None:
            figures["n_clipped"] = analysed.n_clipped
        if self._carried.inflation_factor is not None:
            figures["inflation_factor"] = float(self._carried.inflation_factor.mean())
        return Estimate(
            background,
            analysed.mean,
            analysed.variance,
            analysed.members,
            log_weights,
            figures,
            smoothed if run.lag else None,
            impacts=impacts,
        )

    def _made(self, values: Floats) -> Floats:
        """With targeting, the observations that were not chosen are missing."""
        if self._targeter is None:
            return values
        chosen = self._targeter.chosen(self._members.states, self._observe(), self._rng)
        return only(chosen, values)

    def saved(self) -> dict[str, Array]:
        carried = {name: value for name, value in vars(self._carried).items() if value is not None}
        earlier = {"earlier": np.array(self._earlier)} if self._earlier else {}
        part = {} if self._part is None else {"part": self._part}
        if self._targeter and self._targeter.bred is not None:
            part["bred"] = self._targeter.bred
        return self._members.saved() | carried | earlier | part

    def restore(self, saved: Mapping[str, Array]) -> None:
        self._members.restore(saved)
        self._part = saved.get("part")
        if self._targeter:
            self._targeter.bred = saved.get("bred")
        self._earlier = list(saved.get("earlier", ()))
        self._carried = Carried(**{name: saved.get(name) for name in vars(self._carried)})
