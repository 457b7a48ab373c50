"""Running sums of one repeat's scores. Their size does not depend on the number of cycles."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.scores import crps_total
from dalib.ensembles.weights import from_logs
from dalib.experiments.twin.estimate import Estimate
from dalib.experiments.twin.options import Run
from dalib.models.base import Model, Scoring

BATCHES = 10  # stretches of a repeat, from whose scatter a standard error can be had
SERIES_POINTS = 2000
TRACE_CYCLES = 200
WEIGHT_BINS = 20
_BLOCK_VALUES = 1 << 17  # cycles are scored together, since each call to NumPy has its cost


def series_width(cycles: int) -> int:
    return -(-cycles // SERIES_POINTS)


def traced_positions(index: Ints, size: int) -> Ints:
    """All of a tiny state, or else an observed value and, if there is one, an unobserved."""
    unobserved = np.setdiff1d(np.arange(size), index)
    return (
        np.arange(size)
        if size <= 4
        else np.append(index[len(index) // 2], unobserved[len(unobserved) // 2 :][:1])
    )


class Scorer:
    def __init__(
        self, run: Run, model: Model, scoring: Scoring, index: Ints, rng: np.random.Generator
    ) -> None:
        self._run, self._model, self._scoring, self._rng = run, model, scoring, rng
        n, k, periods = run.model.state_size, run.ensemble_size, 1 + len(run.periods)
        self._weight = scoring.weight
        self._traced, self._pending = (
            traced_positions(index, n),
            list[tuple[int, Floats, Estimate]](),
        )
        self._block = int(np.clip(_BLOCK_VALUES // (k * n), 1, 256))
        shapes = {
            "count": (periods,),
            "errors": (
                periods,
                3,
                n,
            ),  # the analysis's squared and absolute, the background's squared
            "batches": (BATCHES, 5),  # count, mean square, its root, variance, CRPS
            "groups": (BATCHES, len(scoring.names)),
            "ranks": (k + 1,),
            "series": (
                -(-run.cycles // series_width(run.cycles)),
                3,
            ),  # count, mean square, variance
            "trace": (min(run.cycles, TRACE_CYCLES), 3, len(self._traced)),  # truth, mean, variance
            "leads": (1 + len(run.leads), 3),  # count, mean square, mean absolute
            "largest_weights": (WEIGHT_BINS,),
        }
        self.sums: dict[str, Array] = {name: np.zeros(shape) for name, shape in shapes.items()}

    def add(self, cycle: int, truth: Floats, estimate: Estimate) -> bool:
        """Returns whether the sums are now up to date."""
        self._pending.append((cycle, truth, estimate))
        if len(self._pending) >= self._block:
            self.flush()
        return not self._pending

    def restore(self, saved: Mapping[str, Array]) -> None:
        self.sums = {name: values.copy() for name, values in saved.items()}

    def flush(self) -> None:
        if not self._pending:
            return
        run, sums = self._run, self.sums
        cycles, truth = (np.array([entry[i] for entry in self._pending]) for i in (0, 1))
        estimates, self._pending = [entry[2] for entry in self._pending], []
        mean, variance, background = (
            np.array([getattr(e, name) for e in estimates])
            for name in ("mean", "variance", "background")
        )
        error = mean - truth
        square, spread = error**2 @ self._weight, variance @ self._weight
        np.add.at(
            sums["series"],
            cycles // series_width(run.cycles),
            np.column_stack([np.ones(len(cycles)), square, spread]),
        )
        late = cycles - (run.cycles - len(sums["trace"]))
        sums["trace"][late[late >= 0]] = np.stack(
            [a[late >= 0][:, self._traced] for a in (truth, mean, variance)], axis=1
        )
        for period, (first, stop) in enumerate(run.spans):
            inside = (cycles >= first) & (cycles < stop)
            sums["count"][period] += inside.sum()
            e, b = error[inside], (background - truth)[inside]
            sums["errors"][period] += [
                (e * e).sum(axis=0),
                np.abs(e).sum(axis=0),
                (b * b).sum(axis=0),
            ]

        batch = (cycles - run.skipped) * BATCHES // (run.cycles - run.skipped)
        for b in np.unique(batch[batch >= 0]):
            rows = np.flatnonzero(batch == b)
            crps = self._add_members([estimates[row] for row in rows], truth[rows])
            sums["batches"][b] += [
                len(rows),
                square[rows].sum(),
                np.sqrt(square[rows]).sum(),
                spread[rows].sum(),
                crps,
            ]
            weighted = (error[rows] ** 2).sum(axis=0) * self._scoring.area
            sums["groups"][b] += np.bincount(
                self._scoring.group, weighted, len(self._scoring.names)
            )
        self._add_figures([e for e, b in zip(estimates, batch, strict=True) if b >= 0])
        launched = np.flatnonzero(
            (batch >= 0) & ((cycles - run.skipped) % run.forecast.every_cycles == 0)
        )
        if len(launched) and run.leads:
            self._add_forecasts([estimates[row] for row in launched], truth[launched])

    def _add_members(self, estimates: list[Estimate], truth: Floats) -> float:
        """Count the truth's ranks, and return the sum of the cycles' CRPS."""
        k = self._run.ensemble_size
        quantiles = ndtri((np.arange(k) + 0.5) / k)[:, None]  # stand for a method without members
        members = np.stack(
            [
                e.mean + quantiles * np.sqrt(e.variance) if e.members is None else e.members
                for e in estimates
            ],
            axis=1,
        )
        if np.isnan(members[0]).any():
            return np.nan
        factor = self._scoring.area * self._scoring.scale / self._scoring.area.sum()
        departures = (members - truth) * factor
        if all(e.log_weights is None for e in estimates):
            ranks, crps = (
                (members < truth).sum(axis=0),
                crps_total(departures.reshape(k, -1), np.zeros(truth.size), None),
            )
        else:
            weights = np.array([from_logs(e.log_weights, k) for e in estimates])
            ranks = np.rint(k * np.einsum("ck,kcn->cn", weights, members < truth)).astype(np.int64)
            crps = sum(
                crps_total(departures[:, c], 0 * truth[c], e.log_weights)
                for c, e in enumerate(estimates)
            )
        self.sums["ranks"] += np.bincount(ranks[:, factor > 0].ravel(), minlength=k + 1)
        return crps

    def _add_figures(self, estimates: list[Estimate]) -> None:
        """The method's own numbers: how many, their sum, and how many were not zero."""
        for name in dict.fromkeys(name for estimate in estimates for name in estimate.figures):
            values = np.array(
                [e.figures[name] for e in estimates if np.isscalar(e.figures.get(name))], np.float64
            )
            if len(values):
                self.sums.setdefault(f"figure {name}", np.zeros(3))[:] += [
                    len(values),
                    values.sum(),
                    np.count_nonzero(values),
                ]
            if name == "largest_weight":
                self.sums["largest_weights"] += np.histogram(
                    np.minimum(values, 1), WEIGHT_BINS, (0, 1)
                )[0]

    def _add_forecasts(self, estimates: list[Estimate], truth: Floats) -> None:
        """A truth with noise gets a future of its own here, which is as likely as its real one."""
        members = np.array([e.mean[None] if e.members is None else e.members for e in estimates])
        if self._run.estimate:
            members = np.concatenate([members, np.array([e.parameters for e in estimates])], axis=2)
        count, k, n = members.shape
        weights = np.array([from_logs(e.log_weights, k) for e in estimates])
        states, done, scoring = members.reshape(-1, n), 0, self._scoring
        for row, lead in enumerate([0, *self._run.leads]):
            steps = lead - done  # a lone mean is forecast without noise
            states = (
                self._model.step(states, steps)
                if k == 1
                else self._model.advance(states, steps, self._rng)
            )
            truth = self._run.model.advance(truth, steps, self._rng)
            error, done = (
                np.einsum("ck,ckn->cn", weights, states.reshape(count, k, n))[:, : truth.shape[1]]
                - truth,
                lead,
            )
            absolute = np.abs(error) @ (scoring.area * scoring.scale) / scoring.area.sum()
            self.sums["leads"][row] += [count, (error**2 @ self._weight).sum(), absolute.sum()]
