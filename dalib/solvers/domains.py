"""Run a method's equations once for the whole state, or once for each site."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dalib.core.errors import UnsupportedError
from dalib.core.threads import in_pieces
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import Prior
from dalib.kernels.neighbours import Neighbours, by_site
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods
from dalib.localization.overlap import Overlap
from dalib.observations.innovations import Innovations
from dalib.solvers.equations import Solvable
from dalib.solvers.gain import LARGEST_DENSE
from dalib.solvers.robust import reweighted
from dalib.solvers.spectrum import Problems, Rule, Transform

_STACK = 1 << 19  # values of S in one stack of local problems
_PANEL = 1 << 16  # values of X in one product: it stays in the cache until it is copied back


def global_problem(obs: Innovations) -> Problems:
    (S, d), p = obs.whitened, len(obs.d)
    return Problems(
        S[None],
        d[None],
        np.arange(p)[None],
        np.ones((1, p)),
        None,
        lambda rows: obs.error.whiten(rows[0])[None],
    )


def with_law(rule: Rule, obs: Innovations) -> Rule:
    return partial(reweighted, rule, obs.law) if obs.law.robust else rule


@dataclass(frozen=True)
class Excerpt:
    """A block as a part of the state. In the geometry, the columns around it follow all of X's."""

    columns: Ints  # where its own lie in the state, and then those around it
    size: int  # of the state
    around: Prior | None = None


@dataclass(frozen=True)
class Global:
    threads: int
    excerpt: Excerpt | None = None  # for the global values of a localized state
    own_weights: ClassVar[float] = 1.0

    def solve(self, X: Floats, obs: Innovations, rule: Rule, reweigh: bool = True) -> None:
        """Replace the perturbations X by what the rule makes of them."""
        self.apply(X, (with_law(rule, obs) if reweigh else rule)(global_problem(obs)))

    def update(self, X: Floats, obs: Innovations, equations: Solvable) -> dict[str, int]:
        self.solve(X, obs, equations.rule)
        return {}

    def apply(self, X: Floats, transform: Transform) -> None:
        def panel(start: int, stop: int) -> None:
            X[:, start:stop] = transform(X[None, :, start:stop])[0]

        in_pieces(panel, X.shape[1], max(_PANEL // len(X), 256), self.threads)


@dataclass(frozen=True)
class Local:
    neighbourhoods: Neighbourhoods
    threads: int
    excerpt: Excerpt | None = None  # unless it is the whole state
    _towards: dict[bytes, "Local"] = field(default_factory=dict)
    _overlaps: dict[float, Overlap] = field(default_factory=dict)

    def towards(self, columns: Ints) -> "Local":
        """The same sites, with some columns of the state in the place of the observations."""
        if (key := columns.tobytes()) not in self._towards:
            self._towards.clear()
            self._towards[key] = Local(
                self.neighbourhoods.towards(columns, reuse=True), self.threads
            )
        return self._towards[key]

    def averaged(
        self, X: Floats, obs: Innovations, equations: Solvable, share: float, size: int
    ) -> Mask:
        """`update`, as the mean over the sites within a share of the radius. Returns what changed."""
        if share not in self._overlaps:
            self._overlaps[share] = Overlap.of(self.neighbourhoods, share, size)
        overlap = self._overlaps[share]
        before = X.take(overlap.columns, axis=1)
        Local(overlap.neighbourhoods, self.threads).update(after := before.copy(), obs, equations)
        X += (change := (overlap.mean @ (after - before).T).T)
        return np.asarray(change.any(axis=0))

    def of_columns(self, columns: Ints) -> "Local":
        """The same observations, for a state of just these columns."""
        return Local(self.neighbourhoods.of_columns(columns), self.threads)

    @property
    def around(self) -> Prior | None:
        return self.excerpt.around if self.excerpt else None

    def with_around(self, prior: Prior) -> tuple[Prior, Ints]:
        """The state's columns that are at hand, and where they are in the geometry."""
        own, places = slice(prior.size), np.arange(prior.size)
        if (around := self.around) is None:
            return replace(prior, X=prior.X[:, own], mean=prior.mean[own]), places
        missing = np.zeros(prior.size + around.size, np.bool_)
        for part, where in ((prior, own), (around, slice(prior.size, None))):
            missing[where] = False if part.missing is None else part.missing
        X, mean = np.hstack([prior.X[:, own], around.X]), np.append(prior.mean[own], around.mean)
        both = Prior(X, mean, np.append(prior.variance, around.variance), missing, size=len(mean))
        return both, np.append(places, prior.X.shape[1] + np.arange(around.size))

    @cached_property
    def own_weights(self) -> Floats:
        """Where the observations are in the place of the state: each one's weight on itself."""
        if self.neighbourhoods.metric.max_obs:
            return self.weights.diagonal()
        return self.neighbourhoods.geometry.own_weights

    @cached_property
    def weights(self) -> Any:
        """All at once, as a sparse matrix (n, p)."""
        sites = self.neighbourhoods.sites
        return self.neighbourhoods.matrix()[sites.to_columns(np.arange(len(sites.points)))]

    def sums(self, values: Floats) -> Floats:
        """For values (p, q) of the observations, their weighted sums (n, q) at each column."""
        sums = np.zeros((len(self.neighbourhoods.sites.points), values.shape[1]))

        def work(near: Neighbours) -> None:
            sums[self.neighbourhoods.sites_of(near)] = self.neighbourhoods.rows_of(near) @ values

        self.neighbourhoods.visit(work, self.threads)
        return self.neighbourhoods.sites.to_columns(sums)

    def gathered(self, values: Floats, power: int = 1) -> Floats:
        """The other way: for values (n, q) of the columns, sums (p, q) by a power of the weights."""
        sites = self.neighbourhoods.sites
        sums = np.zeros((len(self.neighbourhoods.heard), values.shape[1]))
        of_sites = np.add.reduceat(values[sites.columns], sites.start[:-1])

        def work(near: Neighbours) -> None:
            own = self.neighbourhoods.sites_of(near)
            start, obs, weight = by_site(near, own)
            heard, rows = np.unique(obs, return_inverse=True)
            weights = sparse.csc_array((weight**power, rows, start), (len(heard), len(own)))
            sums[heard] += weights @ of_sites[own]

        self.neighbourhoods.visit(work, threads=1)  # the order of a sum must not depend on them
        return sums

    def by_lists(self, work: Callable[..., None]) -> None:
        """Call `work` on a few sites at a time: with columns, their starts, and the `by_site` lists."""
        sites = self.neighbourhoods.sites

        def listed(near: Neighbours) -> None:
            lists = by_site(near, self.neighbourhoods.sites_of(near))
            work(sites.columns, sites.start[near.first :], lists)

        self.neighbourhoods.visit(listed, self.threads)

    @cached_property
    def unreached(self) -> Mask | None:
        """The columns that no observation reaches, if any. Known once all sites were visited."""
        reached = self.neighbourhoods.reached
        return None if reached.all() else self.neighbourhoods.sites.to_columns(~reached)

    @cached_property
    def _n_reached(self) -> int:
        return int(np.diff(self.neighbourhoods.sites.start)[self.neighbourhoods.reached].sum())

    def solve(self, X: Floats, obs: Innovations, rule: Rule, reweigh: bool = True) -> None:
        """Replace the perturbations X by what the rule makes of them, site by site."""
        rule = with_law(rule, obs) if reweigh else rule
        self.neighbourhoods.visit(lambda near: self._decompose(X, obs, rule, near), self.threads)

    def update(self, X: Floats, obs: Innovations, equations: Solvable) -> dict[str, int]:
        """`solve`, through the compiled kernels.

        The rule serves the sites that they leave. Returns how many columns went each way.
        """
        if obs.error.matrix is not None:
            self.solve(X, obs, equations.rule)
            return {"n_kernel": 0, "n_decomposed": self._n_reached}
        sites, pending = self.neighbourhoods.sites, np.ones(X.shape[1], np.bool_)
        by_kernel, rule = equations.compiled(obs), with_law(equations.rule, obs)

        def work(near: Neighbours) -> None:
            if by_kernel((X, sites.columns, sites.start, near[:]), pending):
                self._decompose(X, obs, rule, near, pending)

        self.neighbourhoods.visit(work, self.threads)
        if self.unreached is not None:
            pending &= ~self.unreached
        left = int(np.count_nonzero(pending))
        return {"n_kernel": self._n_reached - left, "n_decomposed": left}

    def _decompose(
        self, X: Floats, obs: Innovations, rule: Rule, near: Neighbours, only: Mask | None = None
    ) -> None:
        for problems, columns in self.stacks(obs, near, only):
            analysed = rule(problems)(np.ascontiguousarray(X[:, columns].transpose(1, 0, 2)))
            X[:, columns] = analysed.transpose(1, 0, 2)

    def stacks(
        self, obs: Innovations, near: Neighbours, only: Mask | None = None
    ) -> Iterator[tuple[Problems, Ints]]:
        """The problems of these sites with their columns (B, m), stacked where sizes agree."""
        all_sites, sites = self.neighbourhoods.sites, self.neighbourhoods.sites_of(near)
        bounds = all_sites.start[sites[0] : sites[-1] + 2]
        columns, widths = all_sites.columns[bounds[0] : bounds[-1]], np.diff(bounds)
        if only is not None:
            widths = np.add.reduceat(only[columns].astype(np.int64), bounds[:-1] - bounds[0])
            columns, sites, widths = columns[only[columns]], sites[widths > 0], widths[widths > 0]
        start, indices, weights = by_site(near, sites)
        counts, offsets = np.diff(start), np.cumsum(widths) - widths

        sizes = counts * (widths.max() + 1) + widths
        for size in np.unique(sizes[counts > 0]):
            alike = np.flatnonzero(sizes == size)
            p, m = counts[alike[0]], widths[alike[0]]
            each = len(obs.Y) * (p + m + len(obs.Y)) + (0 if obs.error.matrix is None else p * p)
            for chosen in np.array_split(alike, min(len(alike), 1 + len(alike) * each // _STACK)):
                rows = start[chosen, None] + np.arange(p)
                problems = _local_problems(obs, indices[rows], weights[rows], sites[chosen])
                yield problems, columns[offsets[chosen, None] + np.arange(m)]


def _local_problems(obs: Innovations, index: Ints, taper: Floats, sites: Ints) -> Problems:
    scale, factor = np.sqrt(taper)[:, None], None
    if obs.error.matrix is None:
        scale = scale / obs.error.std[index][:, None]
    else:  # of the errors of just these observations
        factor = np.linalg.cholesky(obs.error.matrix[index[:, :, None], index[:, None]])

    def whiten(rows: Floats) -> Floats:
        return rows * scale if factor is None else np.linalg.solve(factor, (rows * scale).mT).mT

    rows = whiten(obs.rows[index].mT)
    return Problems(rows[:, :-1], rows[:, -1], index, taper, sites, whiten)


Domains = Global | Local


def by_sites(domains: Domains, n: int, p: int, what: str) -> Local:
    """For what takes the observations one by one: a global analysis as that of a single site."""
    if isinstance(domains, Local):
        return domains
    if p > LARGEST_DENSE:
        raise UnsupportedError(
            f"Without localization, and for global values, {what} holds the weights between all "
            f"observations. It takes at most {LARGEST_DENSE:,}, but there are {p:,}.",
            field="localization",
        )
    return Local(Neighbourhoods(Geometry.of_one_point(n, p)), domains.threads)
