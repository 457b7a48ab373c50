"""The scores that only some runs have, such as those of smoothed states and estimated options."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.weights import from_logs, moments, scaled_perturbations
from dalib.experiments.twin import pressure_levels
from dalib.experiments.twin.estimate import Estimate
from dalib.experiments.twin.nature import Stations
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.scorer import series_width
from dalib.models.base import Scoring


def _stations(run: Run) -> Ints:
    return Stations.of(run.observations, run.model).index


class Tracks:
    def __init__(self, run: Run, scoring: Scoring) -> None:
        self._run, self._weight = run, scoring.weight
        self._truths: list[Floats] = []  # of the last `lag` cycles
        self.sums = pressure_levels.empty_sums(run)
        if run.largest_variance:
            self.sums["largest_variance"] = np.zeros(2)  # with a count
            self._unobserved = np.setdiff1d(np.arange(len(self._weight)), _stations(run))
        if run.lag:
            self.sums["smoothed"] = np.zeros(4)  # count, mean square, its root, variance
        if run.impacts:  # each station's, the error's real change, and a count
            self.sums["impacts"] = np.zeros(len(_stations(run)) + 2)
        if q := len(run.estimate):
            points = -(-run.cycles // series_width(run.cycles))
            self.sums["parameters"] = np.zeros((4, q))  # count, mean, its square, variance
            self.sums["parameter_series"] = np.zeros((points, 4, q))

    def add(self, cycle: int, truth: Floats, estimate: Estimate) -> None:
        run = self._run
        if run.lag:
            self._truths.append(truth)
            then = self._truths.pop(0) if len(self._truths) > run.lag else None
            if cycle - run.lag >= run.skipped and (members := estimate.smoothed) is not None:
                square = (members.mean(axis=0) - then) ** 2 @ self._weight
                variance = members.var(axis=0, ddof=1) @ self._weight
                self.sums["smoothed"] += [1, square, square**0.5, variance]
        if "pressure" in self.sums:
            pressure_levels.add(run, self.sums, cycle, truth, estimate)
        if run.largest_variance and cycle >= run.skipped and estimate.members is not None:
            weights = from_logs(estimate.log_weights, len(estimate.members))
            A = scaled_perturbations(estimate.members[:, self._unobserved], weights)[1]
            self.sums["largest_variance"] += [np.linalg.norm(A, 2) ** 2, 1]
        if estimate.impacts and cycle >= run.skipped:
            self.sums["impacts"] += np.append(estimate.impacts(truth), 1)
        if (members := estimate.parameters) is not None:
            mean, variance = moments(members, from_logs(estimate.log_weights, len(members)))
            terms = np.array([np.ones(len(mean)), mean, mean**2, variance])
            self.sums["parameter_series"][cycle // series_width(run.cycles)] += terms
            self.sums["parameters"] += terms * (cycle >= run.skipped)

    def saved(self) -> dict[str, Array]:
        return self.sums | ({"truths": np.array(self._truths)} if self._truths else {})

    def restore(self, saved: Mapping[str, Array]) -> None:
        self.sums = {name: saved[name].copy() for name in self.sums}
        self._truths = list(saved.get("truths", ()))


def scores_of_tracks(run: Run, total: Mapping[str, Array]) -> dict[str, Any]:
    """From the sums of all repeats."""
    scores: dict[str, Any] = {}
    if run.lag:
        square, root, variance = total["smoothed"][1:] / total["smoothed"][0]
        scores["smoothed_rmse"], scores["smoothed_rmse_time_mean"] = square**0.5, root
        scores["smoothed_spread"] = variance**0.5
    if run.largest_variance:
        scores["largest_variance"] = np.divide(*total["largest_variance"])
    if run.impacts:
        *each, change = total["impacts"][:-1] / total["impacts"][-1]
        scores["impacts"] = {"position": _stations(run), "impact": each, "error_change": change}
    for column, name in enumerate(run.estimate):
        sums, series = total["parameters"][:, column], total["parameter_series"][:, :, column].T
        (mean, square, variance), truth = sums[1:] / sums[0], getattr(run.model, name)
        scores.setdefault("parameters", {})[name] = {
            "truth": truth,
            "mean": mean,
            "rmse": np.sqrt(np.maximum(square - mean**2, 0) + (mean - truth) ** 2),
            "spread": variance**0.5,
            "series": {"mean": series[1] / series[0], "spread": np.sqrt(series[3] / series[0])},
        }
    return scores
