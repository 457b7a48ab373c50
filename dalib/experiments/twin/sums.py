"""The running sums that each repeat of a twin experiment keeps for its scores."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.weights import crps_total, from_logs, moments, scaled_perturbations
from dalib.experiments.twin.options import Run
from dalib.experiments.twin.scheme import Estimate
from dalib.models.base import Model
from dalib.models.globe import Globe

BATCHES = 10  # stretches of a repeat, from whose scatter a standard error can be had
SERIES_POINTS = 2000
TRACE_CYCLES = 200
WEIGHT_BINS = 20
_BLOCK_VALUES = 1 << 17  # cycles are scored together, since each call to NumPy has its cost


def series_width(cycles: int) -> int:
    return -(-cycles // SERIES_POINTS)


def series_length(run: Run) -> int:
    return -(-run.cycles // series_width(run.cycles))


def traced_positions(run: Run) -> Ints:
    """All positions of a tiny state, or else an observed one and, if there is one, an unobserved."""
    index, size = run.network.index, run.model.state_size
    unobserved = np.setdiff1d(np.arange(size), index)
    middles = np.append(index[len(index) // 2], unobserved[len(unobserved) // 2 :][:1])
    return np.arange(size) if size <= 4 else middles


class Scorer:
    """Running sums of one repeat's scores. Their size does not depend on the number of cycles."""

    def __init__(self, run: Run, model: Model, rng: np.random.Generator) -> None:
        self._run, self._model, self._scoring, self._rng = run, model, run.scoring, rng
        n, k, periods = run.model.state_size, run.ensemble_size, 1 + len(run.periods)
        self._weight, self._traced = run.scoring.weight, traced_positions(run)
        self._pending: list[tuple[int, Floats, Estimate]] = []
        self._block = int(np.clip(_BLOCK_VALUES // (k * n), 1, 256))
        shapes = {
            "count": (periods,),
            "errors": (periods, 3, n),  # squared, absolute, and the background's squared
            "batches": (BATCHES, 5),  # count, mean square, its root, variance, CRPS
            "groups": (BATCHES, len(run.scoring.names)),
            "ranks": (k + 1,),
            "series": (series_length(run), 3),  # count, mean square, variance
            "trace": (min(run.cycles, TRACE_CYCLES), 3, len(self._traced)),  # truth, mean, variance
            "leads": (1 + len(run.leads), 3),  # count, mean square, mean absolute
            "norms": (1 + len(run.leads), 3),  # count, mean square, its root
            "largest_weights": (WEIGHT_BINS,),
        }
        self.sums: dict[str, Array] = {name: np.zeros(shape) for name, shape in shapes.items()}

    def add(self, cycle: int, truth: Floats, estimate: Estimate) -> bool:
        """Score a cycle, now or with later ones. Return whether the sums are up to date."""
        self._pending.append((cycle, truth, estimate))
        if len(self._pending) >= self._block:
            self.flush()
        return not self._pending

    def saved(self) -> dict[str, Array]:
        return self.sums

    def restore(self, saved: Mapping[str, Array]) -> None:
        self.sums |= {name: values.copy() for name, values in saved.items()}

    def flush(self) -> None:
        if not self._pending:
            return
        run, sums = self._run, self.sums
        cycles, truth = (np.array([entry[i] for entry in self._pending]) for i in (0, 1))
        estimates, self._pending = [entry[2] for entry in self._pending], []
        mean = np.array([e.mean for e in estimates])
        variance = np.array([e.variance for e in estimates])
        error, background_error = mean - truth, np.array([e.background for e in estimates]) - truth
        square, spread = error**2 @ self._weight, variance @ self._weight
        terms = np.column_stack([np.ones(len(cycles)), square, spread])
        np.add.at(sums["series"], cycles // series_width(run.cycles), terms)
        late = cycles - (run.cycles - len(sums["trace"]))
        traced = np.stack([a[:, self._traced] for a in (truth, mean, variance)], axis=1)
        sums["trace"][late[late >= 0]] = traced[late >= 0]
        for period, (first, stop) in enumerate(run.spans):
            inside = (cycles >= first) & (cycles < stop)
            e, b = error[inside], background_error[inside]
            sums["count"][period] += inside.sum()
            sums["errors"][period] += [a.sum(axis=0) for a in (e * e, np.abs(e), b * b)]

        scored, scoring = cycles - run.skipped, self._scoring
        batch = scored * BATCHES // (run.cycles - run.skipped)
        for b in np.unique(batch[scored >= 0]):
            rows = np.flatnonzero(batch == b)
            crps = self._add_members([estimates[row] for row in rows], truth[rows])
            totals = (a[rows].sum() for a in (square, np.sqrt(square), spread))
            sums["batches"][b] += [len(rows), *totals, crps]
            weighted = (error[rows] ** 2).sum(axis=0) * scoring.area
            sums["groups"][b] += np.bincount(scoring.group, weighted, len(scoring.names))
        self._add_figures([estimates[row] for row in np.flatnonzero(scored >= 0)])
        launched = np.flatnonzero((scored >= 0) & (scored % run.forecast.every_cycles == 0))
        if len(launched) and run.leads:
            self._add_forecasts([estimates[row] for row in launched], truth[launched])

    def _add_members(self, estimates: list[Estimate], truth: Floats) -> float:
        """Count the truth's ranks, and return the sum of the cycles' CRPS."""
        k = self._run.ensemble_size
        z = ndtri((np.arange(k)[:, None] + 0.5) / k)  # quantiles stand in for absent members
        each = [e.mean + z * e.variance**0.5 if e.members is None else e.members for e in estimates]
        members = np.stack(each, axis=1)
        if np.isnan(members[0]).any():
            return np.nan
        factor = self._scoring.area * self._scoring.scale / self._scoring.area.sum()
        departures, log_weights = (members - truth) * factor, [e.log_weights for e in estimates]
        if all(logs is None for logs in log_weights):
            ranks = (members < truth).sum(axis=0)
            crps = crps_total(departures.reshape(k, -1), np.zeros(truth.size), None)
        else:
            weights = np.array([from_logs(logs, k) for logs in log_weights])
            ranks = np.rint(k * np.einsum("ck,kcn->cn", weights, members < truth)).astype(np.int64)
            crps = sum(map(crps_total, departures.swapaxes(0, 1), 0 * truth, log_weights))
        self.sums["ranks"] += np.bincount(ranks[:, factor > 0].ravel(), minlength=k + 1)
        return crps

    def _add_figures(self, estimates: list[Estimate]) -> None:
        """Add up the method's figures: how many, their sum, and how many were not zero."""
        for name in dict.fromkeys(name for estimate in estimates for name in estimate.figures):
            given = (estimate.figures.get(name) for estimate in estimates)
            if len(values := np.array(list(filter(np.isscalar, given)), np.float64)):
                sums = self.sums.setdefault(f"figure {name}", np.zeros(3))
                sums += [len(values), values.sum(), np.count_nonzero(values)]
            if name == "largest_weight":
                counts, _ = np.histogram(np.minimum(values, 1), WEIGHT_BINS, (0, 1))
                self.sums["largest_weights"] += counts

    def _add_forecasts(self, estimates: list[Estimate], truth: Floats) -> None:
        """A truth with noise gets a future of its own here, which is as likely as its real one."""
        members = np.array([e.mean[None] if e.members is None else e.members for e in estimates])
        if self._run.estimate:
            members = np.concatenate([members, np.array([e.parameters for e in estimates])], axis=2)
        (count, k, n), model, rng, scoring = members.shape, self._model, self._rng, self._scoring
        weights = np.array([from_logs(e.log_weights, k) for e in estimates])
        states = members.reshape(-1, n)
        for row, steps in enumerate(np.diff([0, 0, *self._run.leads]).tolist()):
            # A lone mean is forecast without noise.
            states = model.step(states, steps) if k == 1 else model.advance(states, steps, rng)
            truth = self._run.model.advance(truth, steps, rng)
            means = np.einsum("ck,ckn->cn", weights, states.reshape(count, k, n))
            error = means[:, : truth.shape[1]] - truth
            absolute = np.abs(error) @ (scoring.area * scoring.scale) / scoring.area.sum()
            square = error**2 @ self._weight
            self.sums["leads"][row] += [count, square.sum(), absolute.sum()]
            self.sums["norms"][row] += [count, square.sum(), np.sqrt(square).sum()]


class OptionalScorer:
    """Sums for the scores that only some runs have, such as those of a smoother."""

    def __init__(self, run: Run) -> None:
        self._run, self._weight, index = run, run.scoring.weight, run.network.index
        self._truths: list[Floats] = []  # of the last `lag` cycles
        self.sums: dict[str, Array] = {}
        if isinstance(model := run.model, Globe) and model.pressure_layers:
            # By period: the squared and absolute errors, of the analysis and the background.
            shape = len(run.spans), 2, 2, len(model.pressure_layers), 2 * model.rows**2
            self.sums = {"pressure": np.zeros(shape), "pressure_count": np.zeros(len(run.spans))}
        if run.largest_variance:
            self.sums["largest_variance"] = np.zeros(2)  # with a count
            self._unobserved = np.setdiff1d(np.arange(len(self._weight)), index)
        if run.lag:
            self.sums["smoothed"] = np.zeros(4)  # count, mean square, its root, variance
        if run.impacts:  # each station's, the error's real change, and a count
            self.sums["impacts"] = np.zeros(len(index) + 2)
        if q := len(run.estimate):
            self.sums["parameters"] = np.zeros((4, q))  # count, mean, its square, variance
            self.sums["parameter_series"] = np.zeros((series_length(run), 4, q))

    def add(self, cycle: int, truth: Floats, estimate: Estimate) -> None:
        run = self._run
        if run.lag:
            self._truths.append(truth)
            then = self._truths.pop(0) if len(self._truths) > run.lag else None
            if cycle - run.lag >= run.skipped and (members := estimate.smoothed) is not None:
                square = (members.mean(axis=0) - then) ** 2 @ self._weight
                variance = members.var(axis=0, ddof=1) @ self._weight
                self.sums["smoothed"] += [1, square, square**0.5, variance]
        if isinstance(run.model, Globe) and run.model.pressure_layers:
            states = np.array([truth, estimate.mean, estimate.background])
            fields = run.model.on_pressure_levels(states)
            errors = np.abs(fields[1:] - fields[0])
            periods = [i for i, (first, stop) in enumerate(run.spans) if first <= cycle < stop]
            self.sums["pressure"][periods] += [errors**2, errors]
            self.sums["pressure_count"][periods] += 1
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
