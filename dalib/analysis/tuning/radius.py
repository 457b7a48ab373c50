"""The choice of the radii that a request leaves to `auto`."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from dalib.analysis import departures
from dalib.analysis.decide import first_state, screen_innovations
from dalib.analysis.localizing import BlockGeometry
from dalib.analysis.observe import Background, observe
from dalib.analysis.options import FilterOptions
from dalib.analysis.problem import CyclingState
from dalib.analysis.tuning.choice import as_report, radii_in, with_radii
from dalib.analysis.tuning.correlation import for_network, radius_of_correlations
from dalib.analysis.tuning.sample import Places, Sample, spacing_of
from dalib.analysis.tuning.score import Trials, independent_members
from dalib.analysis.tuning.search import Candidates, Radii, Radius, Search
from dalib.analysis.tuning.series import narrowness, smoothed
from dalib.core.report import RadiusChoice
from dalib.core.types import Floats, Ints
from dalib.ensembles.prior import blend, variance_of
from dalib.inflation.by_variable import AppliedInflation
from dalib.localization.geometry import EARTH_RADIUS, UNLIMITED
from dalib.observations.network import Innovations
from dalib.observations.table import Observations

FEWEST_MEMBERS = 6
_PLACES, _TRIALS = 400, 16_000  # at most: places, and places times members
_VALUES = 8  # for each place: of the observed variables together, and as many of the others
_MOST_APART = 8  # observed variables that may get radii of their own


class _Chooser:
    """`background` belongs to a global system, since H and the checks need no radius."""

    def __init__(
        self,
        options: FilterOptions,
        background: Background,
        obs_ensemble: Floats | None,
        observations: Observations,
        last: CyclingState,
    ) -> None:
        self._options, self._background, system = options, background, background.system
        assert options.localization is not None
        self._local, self._system = options.localization, system
        unlimited = self._local.with_radii(dict.fromkeys(self._local.automatic, UNLIMITED))
        self._geometry = BlockGeometry(unlimited, system.network, is_flat=False)

        factor = first_state(options.inflation.adaptive, system.size, last).inflation_factor
        self._inflation = AppliedInflation(factor, 0 if "additive" in system.features else None)
        observed = observe(background, obs_ensemble)
        seen = departures.under_inflation(background, observed, observations.value, self._inflation)
        table = replace(observations, status=observations.status.copy(), reasons=[])
        screen_innovations(background, table, observed, seen)
        in_use = system.observing.in_use(table.status)
        self.used, Y = in_use.used, seen.Y
        if static := system.covariance.static:
            Y = self._blended(Y, static.observed)
        d, Y = seen.d[self.used], Y.compress(self.used, axis=1)
        self._signal = variance_of(Y, None) / in_use.error.variance
        self.narrowness = narrowness(d**2 / in_use.error.variance, self._signal)
        if options.inflation.adaptive is not None:  # which is about to make up for it
            Y *= self.narrowness**0.5
        self._obs = Innovations(d, d, Y, in_use.error)

    def _blended(self, own: Floats, static: Floats) -> Floats:
        covariance = self._system.covariance
        return blend(own, static, covariance.ensemble_share, covariance.static_share)[0]

    def _read(self, columns: Ints) -> Floats:
        """The perturbations that the method takes its gain from, at some ascending columns."""
        parts = []
        for ensemble in self._background.blocks_of(columns):
            X = self._background.inflated(ensemble, self._inflation)
            if static := self._system.covariance.static:
                X = self._blended(X, ensemble.filled(static.read(ensemble.block).X, 0.0))
            if ensemble.block.is_whole:
                return X[:, columns]
            parts.append(X)
        return np.hstack(parts)

    @cached_property
    def _places(self) -> Places:
        return Places(self._geometry)

    @cached_property
    def _observed_points(self) -> Floats:
        return self._geometry.of_observations.obs[self.used]

    @cached_property
    def _across(self) -> Candidates:
        places = self._places
        spacing = spacing_of(places.tree, places.across(self._observed_points))
        if not self._options.method.needs.rows_of_H:
            return Candidates.of(spacing, places.extent)
        # A taper that reaches more than half way round leaves no covariance.
        metric = self._geometry.of_observations.metric
        period = 2 * np.pi * EARTH_RADIUS if metric.angle else float(metric.period.min())
        return Candidates.of(spacing, min(places.extent, period / 4))

    def _upward(self) -> Candidates:
        levels, observed = (
            self._geometry.heights(self._sample.columns),
            self._observed_points[:, -1],
        )
        levels, observed = (np.unique(h[~np.isnan(h)])[:, None] for h in (levels, observed))
        if len(levels) < 2:
            return Candidates.of(0.0, 0.0)
        spacing = spacing_of(scipy.spatial.KDTree(levels), observed if len(observed) else levels)
        return Candidates.of(spacing, float(np.ptp(levels)))

    @cached_property
    def candidates(self) -> dict[str, Candidates]:
        names = self._local.automatic
        return {name: self._across if name == "radius" else self._upward() for name in names}

    @cached_property
    def _shares(self) -> Floats:
        """The observed variables count as much in the score as all others together."""
        variables = self._system.variables
        is_observed = np.zeros(max(len(variables.names), 1), np.bool_)
        is_observed[[] if variables.obs is None else variables.obs[self.used]] = True
        return 1 / np.bincount(is_observed)[1 * is_observed]

    @cached_property
    def _sample(self) -> Sample:
        places, count = self._places, max(min(_PLACES, _TRIALS // len(self._obs.Y)), 32)
        shares = places.shares(places.across(self._observed_points), self._across.least)
        # Under a vertical radius each value has an analysis of its own.
        values = count * (1 if self._local.is_vertical else _VALUES) * self._shares
        return Sample.of(
            places, places.drawn(count, shares), self._geometry, np.maximum(values, 32)
        )

    def _trials(self) -> Trials | None:
        """None if the members are too few."""
        if len(self._obs.Y) < FEWEST_MEMBERS or not len(self._sample.columns):
            return None
        X, obs = self._read(self._sample.columns), self._obs
        if not (kept := independent_members(X)).all():
            X, Y = (rows[kept] - rows[kept].mean(axis=0) for rows in (X, obs.Y))
            obs = replace(obs, Y=Y)
        if len(X) < FEWEST_MEMBERS or not X.any():
            return None
        positions, threads = self._geometry.positions, self._system.threads
        return Trials(self._sample, X, obs, self.used, positions, self._shares, threads)

    @cached_property
    def observed(self) -> list[str]:
        """The names of the observed variables, those with the most signal first."""
        variables = self._system.variables
        if variables.obs is None:
            return []
        signal = np.bincount(variables.obs[self.used], np.minimum(self._signal, 1))
        return [variables.names[i] for i in np.argsort(-signal, kind="stable") if signal[i]]

    def _apart(self) -> list[Radius]:
        """The radii that single observed variables may have."""
        method = self._options.method
        if len(self.observed) < 2 or method.needs.rows_of_H:  # which tapers a covariance
            return []
        given = self._local.by_observation or {}
        return [
            (option, name)
            for name in self.observed[:_MOST_APART]
            for option in self._local.automatic
            if getattr(given.get(name), option, None) is None
            and (option == "radius" or not method.covariance.modulation)
        ]

    def _by_correlation(self, name: str) -> float:
        places, candidates = self._places, self.candidates[name]
        radius = radius_of_correlations(name, places, self._geometry, candidates.least, self._read)
        if name == "radius":
            radius = for_network(radius, places.across(self._observed_points), len(self._obs.Y))
        return candidates.moved(radius * self._options.method.reach, 0)

    def choose(self, last: Radii) -> tuple[Radii, list[tuple[Radii, float]]]:
        """Return the best radii, and all that were scored. The search begins at the `last` ones."""
        if (trials := self._trials()) is None:
            return {(name, None): self._by_correlation(name) for name in self.candidates}, []
        positions, start = self._geometry.positions, dict[Radius, float]()
        for name, candidates in self.candidates.items():
            usual = candidates.least if name == "radius" else UNLIMITED
            start[name, None] = candidates.moved(last.get((name, None), usual), 0)

        def score_of(radii: Radii) -> float:
            reach = self._options.method.reach
            radii = {which: r if r == UNLIMITED else r / reach for which, r in radii.items()}
            return trials.score(with_radii(self._options, positions, radii).localization)

        search = Search(score_of, self.candidates, start)
        search.descend_all()
        if "radius" in self.candidates and not last:
            search.look_further(("radius", None))
        none = dict.fromkeys(start, UNLIMITED)
        if with_radii(self._options, positions, none).localization is None:  # which is cheap to try
            search.offer(none)
        search.set_apart(self._apart())
        return search.best, search.tried


def choose_radii(
    options: FilterOptions,
    background: Background,
    obs_ensemble: Floats | None,
    observations: Observations,
    state: CyclingState,
) -> RadiusChoice:
    """Return the radii to use. In a series, `state` has the last ones, from which they move a little."""
    chooser = _Chooser(options, background, obs_ensemble, observations, state)
    local = options.localization
    assert local is not None
    last = radii_in(state.localization, local, background.system.variables.names)
    if not chooser.used.any():
        return as_report(local, last, [], "series" if last else None)
    best, tried = chooser.choose(last)
    radii = smoothed(last, best, chooser.candidates, chooser.observed, chooser.narrowness > 1)
    return as_report(local, radii, tried, "members" if tried else "correlations")
