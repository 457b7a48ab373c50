"""The coefficients of one observed variable's bias: as they came, as a prior, and as they go on."""

import numpy as np

from dalib.analysis.bias import CONSTANT, BiasModel, LearntBias
from dalib.analysis.debiasing.regression import Term, products, sums
from dalib.core.report import BiasState, GroupState
from dalib.core.types import Floats, Ints, Mask
from dalib.observations.checks.base import GROSS
from dalib.observations.table import Predictors

FEWEST = 3  # observations, whose median no single one decides
_MEMORY = 0.95  # the share of what is known that the next cycle keeps
# With no anchor, each analysis hands the level's error on to the next background, where it hides.
_UNANCHORED_MEMORY = 0.9
# These two are in standard deviations of an innovation.
_PRIOR = 3  # of a constant about its first guess, and of a slope over its predictor's spread
_JUMP = 3  # of a group's median from the anchors'
_ROBUST_STEPS = 30
_SINGULAR = 1e-8


def medians(values: Floats, labels: Ints, count: int, fewest: int = 1) -> Floats:
    """Return the median of the values that have each label, or 0 where they are too few."""
    ordered = np.append(values[np.lexsort((values, labels))], 0)
    counts = np.bincount(labels, minlength=count)
    starts = np.cumsum(counts) - counts
    middles = ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2]
    return np.where(counts >= fewest, middles / 2, 0.0)


def state_for(name: str, model: BiasModel, last: LearntBias) -> BiasState | None:
    """Return what the series has learnt under this name, if that was of the same model."""
    state = last.states.get(name)
    is_alike = state and (state["by"], {*state["predictors"]}) == ([*model.by], {*model.predictors})
    return state if is_alike else None


class Coefficients:
    """The arrays have a row for each group of this analysis. Absent groups go on as they came.

    The regression measures each predictor from its group's `centre`, so a year or a pressure in Pa
    loses no digits.
    """

    def __init__(self, name: str, model: BiasModel, given: Predictors, last: LearntBias) -> None:
        fresh = BiasState(
            n_anchors=0,
            groups={},
            by=[*model.by],
            predictors=[*model.predictors],
            units=given.units,
            anchor_labels=[],
            level_information=[0.0, 0.0],
        )
        self.name, self.names, self.group = name, given.groups, given.group
        self.state = state = (state_for(name, model, last) or fresh).copy()
        self._carried = last.coefficients[name] if state["groups"] else {}
        self._x = given.values[:, list(map(model.predictors.index, state["predictors"]))]
        self.terms = [CONSTANT, *state["predictors"]]
        if not model.anchors and {*given.labels} <= {*state["anchor_labels"]}:
            self.group = np.full_like(self.group, -1)  # only the anchors have come
        state["anchor_labels"] = sorted({*state["anchor_labels"], *given.anchor_labels})
        state["units"] = [
            units or given.units[model.predictors.index(column)]
            for column, units in zip(state["predictors"], state["units"], strict=True)
        ]
        state["level_information"], state["n_anchors"] = [*state["level_information"]], 0

        count, m = len(self.names), len(self.terms)
        self.values, self._std = np.zeros((2, count, m))
        self._centre, self._information = np.zeros((count, m - 1)), np.zeros((count, m, m))
        self.n_obs, self._jump = np.zeros(count, np.int64), np.zeros(count)
        self.gross: list[str] = []  # groups that would be outliers, had they not begun anew
        self._was_seen, self.is_anchored = np.zeros((2, count), np.bool_)
        for i, group in enumerate(self.names):
            if known := state["groups"].get(group):
                self.values[i] = [self._carried[group][term] for term in self.terms]
                self._std[i] = [known["std"][term] for term in self.terms]
                self._centre[i], self._information[i] = known["centre"], known["information"]
                self.n_obs[i], self._jump[i] = known["n_obs"], known["jump"]
                self.is_anchored[i] = known["is_anchored"]

    def _design(self, rows: Ints) -> Floats:
        centred = np.nan_to_num(self._x[rows] - self._centre[self.group[rows]])
        return np.column_stack([np.ones(len(rows)), centred])

    def at(self, rows: Ints) -> Floats:
        """Return the bias of some rows that are in groups."""
        group, x = self.group[rows], self._x[rows]
        x, values = np.where(np.isnan(x), self._centre[group], x), self.values[group]
        return np.asarray(values[:, 0] + (values[:, 1:] * x).sum(axis=1))

    def add(self, change: Floats) -> None:
        """`change` (groups, m) is that of the bias at the centre, and of the slopes."""
        self.values += change
        self.values[:, 0] -= (change[:, 1:] * self._centre).sum(axis=1)

    def _weak_prior(self, rows: Ints, std: Floats) -> Floats:
        """Return the precision (m, m) that bounds a cycle's change where no observation does."""
        x, A = np.ma.masked_invalid(self._x[rows]), self._design(rows)
        squares = np.append(0, (x - x[:1].filled(0)).var(axis=0).filled(0)) + (A**2).mean(axis=0)
        return np.diag(np.where(squares > 0, squares, 1) / (_PRIOR * np.median(std)) ** 2)

    def guess(self, rows: Ints, d: Floats, std: Floats) -> Mask:
        """Fit new groups to their innovations d, so that a large bias is no outlier. Return which.

        A group that lies far off in two cycles alike has changed, and counts as new.
        """
        group, count = self.group[rows], len(self.names)
        counts, middle = np.bincount(group, minlength=count), medians(d, group, count)
        usual = medians(std, group, count)
        is_far = np.abs(middle) > _JUMP * usual
        is_new = (self.n_obs == 0) & (counts > 0)
        for j, x in enumerate(self._x[rows].T):
            centre = medians(x[~np.isnan(x)], group[~np.isnan(x)], count)
            self._centre[is_new, j] = centre[is_new]
        begins = is_far & (np.abs(middle - self._jump) < np.abs(middle) / 2)
        begins |= is_new & (counts >= FEWEST)
        self._jump = np.where(counts > 0, middle * (is_far & ~begins), self._jump)
        self._information[begins] = 0
        self._was_seen |= counts > 0
        is_gross = begins & (np.abs(middle) > GROSS * usual)
        self.gross += [self.names[i] for i in np.flatnonzero(is_gross)]

        change = np.zeros_like(self.values)
        change[begins, 0] = middle[begins]
        own = (begins & (counts >= FEWEST * len(self.terms)))[group]
        if own.any() and len(self.terms) > 1:  # Huber's regression, by reweighting
            damping, A = self._weak_prior(rows, std) / 1e4, self._design(rows[own])
            group, d, std = group[own], d[own], std[own]
            for _ in range(_ROBUST_STEPS):
                miss = d - (A * change[group]).sum(axis=1)
                weight = 1 / (std * np.maximum(np.abs(miss), std))
                normal = damping + products(A * np.sqrt(weight)[:, None], group, count)
                pull = sums(A * (weight * miss)[:, None], group, count)
                change += np.linalg.solve(normal, pull[:, :, None])[:, :, 0]
        self.add(change)
        return begins

    def term(self, rows: Ints, positions: Ints, std: Floats) -> Term:
        """Return the coefficients' changes as parameters. `rows` stand at `positions` in the sample."""
        prior = _MEMORY * self._information + self._weak_prior(rows, std)
        return Term(positions, self.group[rows], self._design(rows), prior)

    def _known_of_level(self, is_passive: bool) -> float:
        memory = _MEMORY if self.is_anchored.any() else _UNANCHORED_MEMORY
        return memory * self.state["level_information"][is_passive]

    def level(self, positions: Ints, std: Floats, is_passive: bool) -> Term:
        """Return the change that all groups share.

        Groups that observe the same places soon know their differences. If each had only its own
        prior, they would then hold each other in place against the anchors.
        """
        precision = np.array(self._known_of_level(is_passive) + (_PRIOR * np.median(std)) ** -2)
        return Term.of_constants(positions, 0 * positions, precision)

    def take(
        self, term: Term, change: Floats, information: Floats, of_level: float, is_passive: bool
    ) -> None:
        """Take a cycle's change, and its information on each group and on their level."""
        counts = np.bincount(term.group, minlength=len(self.names))
        self.add(change * (learnt := counts > 0)[:, None])
        self.n_obs += counts
        self._information[learnt] = (_MEMORY * self._information + information)[learnt]
        levels = self.state["level_information"]
        levels[is_passive] = self._known_of_level(is_passive) + of_level

        covariance = np.linalg.inv(term.prior + information)
        variance, to_zero = covariance.diagonal(0, 1, 2).copy(), np.insert(-self._centre, 0, 1, 1)
        variance[:, 0] = np.einsum("gi,gij,gj->g", to_zero, covariance, to_zero)
        variance[:, 0] += 1 / max(levels[is_passive], term.prior[:, 0, 0].min())
        self._std[learnt] = np.sqrt(variance[learnt])

    def undetermined(self) -> list[str]:
        """Return the groups whose many observations cannot tell their terms apart."""
        scale = np.sqrt(np.maximum(self._information.diagonal(0, 1, 2), 1e-300))
        least = np.linalg.eigvalsh(self._information / scale[:, None] / scale[:, :, None])[:, 0]
        is_singular = (least < _SINGULAR) & (self.n_obs >= FEWEST * len(self.terms))
        return [self.names[i] for i in np.flatnonzero(is_singular)]

    def carried(self) -> tuple[dict[str, dict[str, float]], BiasState]:
        """Return the coefficients and the state of all groups that the series has seen."""
        coefficients, groups = dict(self._carried), dict(self.state["groups"])
        for i in np.flatnonzero(self._was_seen):
            coefficients[self.names[i]] = dict(
                zip(self.terms, self.values[i].tolist(), strict=True)
            )
            groups[self.names[i]] = GroupState(
                n_obs=int(self.n_obs[i]),
                std=dict(zip(self.terms, self._std[i].tolist(), strict=True)),
                centre=self._centre[i].tolist(),
                information=self._information[i].tolist(),
                is_anchored=bool(self.is_anchored[i]),
                jump=float(self._jump[i]),
            )
        return coefficients, {**self.state, "groups": groups}
