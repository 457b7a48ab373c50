"""One cycle's update of the coefficients, with those of the last cycle as their prior.

Where a biased variable also has anchors, the model's mean error in it is one more parameter, which
they share with its groups. It is estimated and then forgotten. So the groups are compared with the
anchors, and a bias of the model, which no ensemble shows, is left for the analysis to correct.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dalib.analysis.debiasing.coefficients import FEWEST, Coefficients, medians
from dalib.analysis.debiasing.regression import Term, fit, likeliest_patches, products
from dalib.analysis.debiasing.sample import Sample
from dalib.core.types import Floats, Ints, Mask
from dalib.observations.checks.table import NEAR_SURFACE
from dalib.observations.table import Observations

_STRAY = 5  # standard deviations from its group, beyond which an observation teaches nothing
_MEDIAN_SIZE = 0.6745  # of a standard normal variable
_MUCH = 0.25  # of an observation's innovation, that it may itself have put into its bias


def _variance(term: Term, precision: Floats) -> Floats:
    """Return that of a term at each of its rows."""
    covariance, variance = np.linalg.inv(precision), np.zeros(len(term.rows))
    for j, column in enumerate(term.A.T):
        variance += column * (covariance[term.group, j] * term.A).sum(axis=1)
    return variance


@dataclass
class Learning:
    """It learns the groups that the sample marks. Any others are corrected, and serve as anchors."""

    table: Observations
    sample: Sample
    biases: Sequence[Coefficients]
    is_passive: bool

    def _each(self) -> Iterator[tuple[Coefficients, Ints, Ints]]:
        """Yield each bias that is learnt, with its rows in the table and in the sample."""
        for bias in self.biases:
            own = np.flatnonzero(self.sample.in_group & (bias.group[self.sample.rows] >= 0))
            if len(own):
                yield bias, self.sample.rows[own], own

    def _innovations(self) -> Floats:
        d, rows = self.sample.d.copy(), self.sample.rows
        for bias in self.biases:
            own = bias.group[rows] >= 0
            d[own] -= bias.at(rows[own])
        return d

    def _quantities(self) -> tuple[Ints, Mask]:
        """Number the rows by variable and channel. Also return the anchors on the groups' levels."""
        table, rows, in_group = self.table, self.sample.rows, self.sample.in_group
        variable = table.variable[rows]
        computed = [own for bias, _, own in self._each() if table.predictors[bias.name].by_channel]
        by_channel = np.isin(variable, [variable[own[0]] for own in computed])
        pairs = by_channel * table.channel[rows].astype(np.int64) * len(table.names) + variable
        distinct, quantity = np.unique(pairs, return_inverse=True)
        level = np.nan_to_num(table.location["level"][rows])
        low, high = np.full((2, len(distinct)), np.nan)
        np.fmin.at(low, quantity[in_group], level[in_group] - NEAR_SURFACE)
        np.fmax.at(high, quantity[in_group], level[in_group] + NEAR_SURFACE)
        return quantity, ~in_group & (low[quantity] <= level) & (level <= high[quantity])

    def _screen(self, threshold: float) -> None:
        """Give new groups a first guess, and then leave out the gross errors."""
        sample, d, (quantity, is_anchor) = self.sample, self._innovations(), self._quantities()
        of_model = medians(d[is_anchor], quantity[is_anchor], quantity.max() + 1, FEWEST)[quantity]
        variance = sample.std**2
        for bias, rows, own in self._each():
            is_guessed = bias.guess(rows, (d - of_model)[own], sample.std[own])
            term = bias.term(rows, own, sample.std[own])
            variance[own] += _variance(term, term.prior) * ~is_guessed[term.group]
        d, cohort, count = self._innovations(), sample.cohort, sample.cohort.max() + 1
        z = np.abs(d - medians(d, cohort, count, FEWEST)[cohort]) / np.sqrt(variance)
        # Where the spread or the errors are too small, most innovations are larger than expected.
        scale = np.maximum(medians(z, cohort, count, FEWEST**2) / _MEDIAN_SIZE, 1)[cohort]
        self.sample = sample.some((z <= _STRAY * scale) & (np.abs(d) <= threshold * sample.std))

    def _model_errors(self, d: Floats) -> list[Term]:
        """Return the model's mean errors as a term, if anchors show any or have ever done so."""
        quantity, is_anchor = self._quantities()
        shares = is_anchor.copy()
        for bias, rows, own in self._each():
            group = bias.group[rows]
            anchored = np.append(quantity[is_anchor], quantity[own[bias.is_anchored[group]]])
            shares[own] = np.isin(quantity[own], anchored)
            bias.is_anchored[group[shares[own]]] = True
            if not self.is_passive:
                bias.state["n_anchors"] = int(np.isin(quantity[is_anchor], quantity[own]).sum())
        if not len(rows := np.flatnonzero(shares)):
            return []
        _, group = np.unique(quantity[rows], return_inverse=True)
        squares = self.sample.std[rows] ** 2 + medians(d[rows], group, group.max() + 1)[group] ** 2
        return [Term.of_constants(rows, group, np.bincount(group) / np.bincount(group, squares))]

    def run(self, threshold: float) -> Floats:
        """Update the coefficients. Return a variance (p,) that the errors must gain.

        An observation of a small new group has set most of its own bias. It then says little of
        the state, and must not narrow the ensemble as if it did.
        """
        gained = np.zeros(len(self.table))
        if self.sample.in_group.any():
            self._screen(threshold)
        sample, each = self.sample, list(self._each())
        if not each:
            return gained
        d, std = self._innovations(), sample.std
        terms = [bias.term(rows, own, std[own]) for bias, rows, own in each]
        levels = [bias.level(own, std[own], self.is_passive) for bias, _, own in each]
        of_model = self._model_errors(d)
        parameters, points = [*terms, *levels, *of_model], sample.points(self.table)
        S = likeliest_patches(parameters, sample.Y, np.sqrt(sample.r), d, points)
        changes, _ = fit(parameters, S, d)

        for i, ((bias, rows, own), term) in enumerate(zip(each, terms, strict=True)):
            changes[i][:, 0] += changes[len(each) + i].item()
            ones = np.bincount(own, minlength=len(d)).astype(np.float64)
            unexplained = fit(of_model, S, ones)[1] if of_model else ones
            of_level = float(ones @ S.solve(unexplained))
            bias.take(term, changes[i], S.information(term), of_level, self.is_passive)

            r = sample.r[own]
            by_itself = products(term.A / np.sqrt(r)[:, None], term.group, len(term.prior))
            leverage = np.minimum(_variance(term, term.prior + by_itself) / r, 1 - 1e-9)
            gained[rows] = (leverage > _MUCH) * r * leverage / (1 - leverage)
        return gained
