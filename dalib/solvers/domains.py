"""Run a method's equations once for the whole state, or once for each local domain."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from dalib.core.errors import UnsupportedError
from dalib.core.machine import in_spans
from dalib.core.types import Floats, Ints, Mask, Some
from dalib.ensembles.prior import PriorEnsemble
from dalib.kernels.gram import scaled_rows
from dalib.kernels.neighbours import TAPERS, Neighbours, by_domain
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods
from dalib.observations.network import Innovations
from dalib.solvers.equations import Solvable, global_problem, with_robust_weights
from dalib.solvers.gain import LARGEST_DENSE, csr_lists, refuse_many_pairs, tapered_product
from dalib.solvers.spectrum import Problems, Rule, Transform

_STACK = 1 << 19  # values of S in one stack of local problems
_PANEL = 1 << 16  # values of X in one product: it stays in the cache until it is copied back
# The weights that are held at once: so many, or so many for each column or observation. With a
# fixed number, the columns of a span would lie ever further apart, and share less of their search.
_HELD, _HELD_FOR_EACH = 1 << 20, 16


def _scaled(obs: Innovations) -> tuple[Floats, Floats]:
    """S (p, k) and d as the kernels take them, for errors that are not correlated."""
    scale = 1 / (obs.error.std * (len(obs.Y) - 1) ** 0.5)
    Y = obs.Y if obs.Y.flags.carray else obs.Y.copy()  # the kernel is compiled for no other
    return scaled_rows(Y, scale), obs.d * scale


@dataclass(frozen=True)
class Subdomain:
    """A block as a part of the state. In the geometry, its halo follows all columns of X."""

    columns: Ints  # where the block's lie in the state, and then the halo's
    size: int  # of the state
    halo: PriorEnsemble | None = None


@dataclass(frozen=True)
class Global:
    """One domain, in which every observation has the weight 1."""

    threads: int
    subdomain: Subdomain | None = None  # unless it is the whole state
    own_weights: ClassVar[float] = 1.0

    def solve(self, X: Floats, obs: Innovations, rule: Rule, reweigh: bool = True) -> None:
        """Replace the perturbations X by what the rule makes of them."""
        self.apply(X, (with_robust_weights(rule, obs) if reweigh else rule)(global_problem(obs)))

    def update(self, X: Floats, obs: Innovations, equations: Solvable) -> dict[str, int]:
        self.solve(X, obs, equations.rule)
        return {}

    def apply(self, X: Floats, transform: Transform) -> None:
        def panel(start: int, stop: int) -> None:
            X[:, start:stop] = transform(X[None, :, start:stop])[0]

        in_spans(panel, X.shape[1], max(_PANEL // len(X), 256), self.threads)


@dataclass(frozen=True)
class Overlap:
    """A copy is one value at one local domain."""

    neighbourhoods: Neighbourhoods  # of the same local domains, whose columns are the copies
    columns: Ints  # that each is a copy of
    mean: Any  # (columns, copies), sparse

    @classmethod
    def of(cls, near: Neighbourhoods, share: float, size: int) -> "Overlap":
        """Copy within a share of the radius. Domains past the first `size` columns keep to themselves."""
        partition, metric, count = near.partition, near.metric, len(near.partition.columns)
        reach = metric.reach * share
        if metric.angle:
            reach[: metric.flat] = 2 * np.sin(min(metric.angle * share, np.pi) / 2)
        angle, boxcar = metric.angle * share, TAPERS.index("boxcar")
        metric = metric._replace(reach=reach, angle=angle, taper=boxcar)
        within = Neighbourhoods(replace(near.geometry, metric=metric), partition)
        pairs = within.towards(np.arange(count)).matrix()
        is_centre = np.minimum.reduceat(partition.columns, partition.start[:-1]) < size
        itself = sparse.csr_array((np.ones(count), partition.columns, partition.start), pairs.shape)
        pairs = sparse.csr_array(pairs * is_centre[:, None] + itself)
        columns, start = pairs.indices.astype(np.int64), pairs.indptr.astype(np.int64)

        weights = np.repeat(is_centre, np.diff(start))
        weights |= np.bincount(columns, weights)[columns] == 0
        shares, copies = weights / np.bincount(columns, weights)[columns], np.arange(len(columns))
        _ = near.sources, near.reached  # which the two share
        wider = copy.copy(near)
        wider.partition = replace(partition, columns=copies, start=start)
        return cls(wider, columns, sparse.csr_array((shares, (columns, copies))))


@dataclass(frozen=True)
class Local:
    """A local domain for each location, with the observations in range of it."""

    neighbourhoods: Neighbourhoods
    threads: int
    subdomain: Subdomain | None = None  # unless it is the whole state
    _towards: dict[bytes, "Local"] = field(default_factory=dict)
    _overlaps: dict[float, Overlap] = field(default_factory=dict)

    def towards(self, columns: Ints) -> "Local":
        """The same local domains, with some columns of the state in the place of the observations."""
        if (key := columns.tobytes()) not in self._towards:
            near = self.neighbourhoods.towards(columns, reuse=True)
            self._towards.clear()
            self._towards[key] = Local(near, self.threads)
        return self._towards[key]

    def averaged(
        self, X: Floats, obs: Innovations, equations: Solvable, share: float, size: int
    ) -> Mask:
        """Update by the mean of the domains within a share of the radius. Returns what changed."""
        if share not in self._overlaps:
            self._overlaps[share] = Overlap.of(self.neighbourhoods, share, size)
        overlap = self._overlaps[share]
        before = X.take(overlap.columns, axis=1)
        Local(overlap.neighbourhoods, self.threads).update(after := before.copy(), obs, equations)
        X += (change := (overlap.mean @ (after - before).T).T)
        return np.asarray(change.any(axis=0))

    def of_columns(self, columns: Some) -> "Local":
        """The same observations, for a state of just these columns."""
        return Local(self.neighbourhoods.of_columns(columns), self.threads)

    @property
    def halo(self) -> PriorEnsemble | None:
        return self.subdomain.halo if self.subdomain else None

    def with_halo(self, prior: PriorEnsemble) -> tuple[PriorEnsemble, Ints]:
        """The state's columns that are at hand, and where they are in the geometry."""
        state, positions = slice(prior.size), np.arange(prior.size)
        if (halo := self.halo) is None:
            return replace(prior, X=prior.X[:, state], mean=prior.mean[state]), positions
        missing = np.zeros(prior.size + halo.size, np.bool_)
        for part, where in ((prior, state), (halo, slice(prior.size, None))):
            missing[where] = False if part.missing is None else part.missing
        X, mean = np.hstack([prior.X[:, state], halo.X]), np.append(prior.mean[state], halo.mean)
        variance = np.append(prior.variance, halo.variance)
        both = PriorEnsemble(X, mean, variance, missing, size=len(mean))
        return both, np.append(positions, prior.X.shape[1] + np.arange(halo.size))

    @cached_property
    def own_weights(self) -> Floats:
        """Each observation's weight on itself, where they are in the place of the state."""
        if self.neighbourhoods.metric.max_obs:
            return np.concatenate([rows.diagonal(span.start) for span, rows in self.by_spans()])
        return self.neighbourhoods.geometry.own_weights

    @cached_property
    def weights(self) -> Any:
        """All weights at once, as a sparse matrix (n, p)."""
        return self.neighbourhoods.matrix()[self.neighbourhoods.partition.domains]

    @cached_property
    def _counts(self) -> Ints:
        """How many observations reach each column."""
        counts = np.zeros(len(self.neighbourhoods.partition.points), np.int64)

        def work(near: Neighbours) -> None:
            visited = self.neighbourhoods.domains_of(near)
            counts[visited] = np.diff(by_domain(near, visited)[0])

        self.neighbourhoods.visit(work, self.threads)
        return self.neighbourhoods.partition.to_columns(counts)

    @cached_property
    def _spans(self) -> list[slice]:
        n, p = len(self.neighbourhoods.partition.columns), len(self.neighbourhoods.in_range)
        most = max(_HELD, _HELD_FOR_EACH * max(n, p))
        cuts = np.flatnonzero(np.diff(self._counts.cumsum() // most)) + 1 if n * p > most else ()
        return [slice(int(start), int(stop)) for start, stop in pairwise([0, *cuts, n])]

    def by_spans(self) -> Iterator[tuple[slice, Any]]:
        """Yield consecutive columns with their rows of `weights`. All of those may not fit in memory."""
        for span in self._spans:
            yield span, (self.of_columns(span) if len(self._spans) > 1 else self).weights

    def in_turn(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Call a kernel on the columns in their order: with the first of a span, and the span's `Lists`."""
        for span, weights in self.by_spans():
            kernel(span.start, csr_lists(weights), *arguments)

    def covariance_times(self, X: Floats, Y: Floats, values: Floats) -> Floats:
        """The tapered covariance of the columns of X and Y, times values (p, ...) of the observations."""
        parts = (tapered_product(rows, X[:, span], Y) @ values for span, rows in self.by_spans())
        return np.concatenate(list(parts))

    def covariance_to_factor(self, Y: Floats) -> Any:
        """The whole tapered covariance (p, p) of the observations, which stand in the place of the state."""
        if len(self._spans) > 1:
            refuse_many_pairs(int(self._counts.sum()))
        return tapered_product(self.weights, Y, Y)

    def sums(self, values: Floats) -> Floats:
        """The weighted sums (n, q) at each column, of values (p, q) of the observations."""
        sums = np.zeros((len(self.neighbourhoods.partition.points), values.shape[1]))

        def work(near: Neighbours) -> None:
            sums[self.neighbourhoods.domains_of(near)] = self.neighbourhoods.rows_of(near) @ values

        self.neighbourhoods.visit(work, self.threads)
        return self.neighbourhoods.partition.to_columns(sums)

    def gathered(self, values: Floats, power: int = 1) -> Floats:
        """The sums (p, q) of values (n, q) of the columns, by a power of the weights."""
        partition = self.neighbourhoods.partition
        sums = np.zeros((len(self.neighbourhoods.in_range), values.shape[1]))
        of_domains = np.add.reduceat(values[partition.columns], partition.start[:-1])

        def work(near: Neighbours) -> None:
            visited = self.neighbourhoods.domains_of(near)
            start, obs, weight = by_domain(near, visited)
            in_range, rows = np.unique(obs, return_inverse=True)
            weights = sparse.csc_array((weight**power, rows, start), (len(in_range), len(visited)))
            sums[in_range] += weights @ of_domains[visited]

        self.neighbourhoods.visit(work, threads=1)  # the order of a sum must not depend on them
        return sums

    def by_lists(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """Call a kernel on the `DomainLists` of a few domains at a time."""
        partition = self.neighbourhoods.partition

        def listed(near: Neighbours) -> None:
            lists = by_domain(near, self.neighbourhoods.domains_of(near))
            kernel((partition.columns, partition.start[near.first :], lists), *arguments)

        self.neighbourhoods.visit(listed, self.threads)

    @cached_property
    def unreached(self) -> Mask | None:
        """The columns that no observation reaches, if any. Known once all local domains were visited."""
        reached = self.neighbourhoods.reached
        return None if reached.all() else self.neighbourhoods.partition.to_columns(~reached)

    @cached_property
    def _n_reached(self) -> int:
        return int(np.diff(self.neighbourhoods.partition.start)[self.neighbourhoods.reached].sum())

    def solve(self, X: Floats, obs: Innovations, rule: Rule, reweigh: bool = True) -> None:
        """Replace the perturbations X by what the rule makes of them, domain by domain."""
        rule = with_robust_weights(rule, obs) if reweigh else rule
        self.neighbourhoods.visit(lambda near: self._decompose(X, obs, rule, near), self.threads)

    def update(self, X: Floats, obs: Innovations, equations: Solvable) -> dict[str, int]:
        """Do as `solve` does, through the compiled kernels.

        The rule serves the local domains that they leave. Returns how many columns went each way.
        """
        if obs.error.matrix is not None:
            self.solve(X, obs, equations.rule)
            return {"n_kernel": 0, "n_decomposed": self._n_reached}
        partition, pending = self.neighbourhoods.partition, np.ones(X.shape[1], np.bool_)
        (S, d), errors = _scaled(obs), obs.distribution.compiled

        def work(near: Neighbours) -> None:
            batch = X, partition.columns, partition.start, pending, near[:]
            if equations.kernel(batch, S, d, errors):
                self._decompose(X, obs, with_robust_weights(equations.rule, obs), near, pending)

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
        """The problems of these local domains with their columns (B, m), stacked where sizes agree."""
        partition, domains = self.neighbourhoods.partition, self.neighbourhoods.domains_of(near)
        bounds = partition.start[domains[0] : domains[-1] + 2]
        columns, widths = partition.columns[bounds[0] : bounds[-1]], np.diff(bounds)
        if only is not None:
            widths = np.add.reduceat(only[columns].astype(np.int64), bounds[:-1] - bounds[0])
            columns = columns[only[columns]]
            domains, widths = domains[widths > 0], widths[widths > 0]
        start, indices, weights = by_domain(near, domains)
        counts, offsets = np.diff(start), np.cumsum(widths) - widths

        sizes = counts * (widths.max() + 1) + widths
        for size in np.unique(sizes[counts > 0]):
            alike = np.flatnonzero(sizes == size)
            p, m = counts[alike[0]], widths[alike[0]]
            each = len(obs.Y) * (p + m + len(obs.Y)) + (0 if obs.error.matrix is None else p * p)
            for chosen in np.array_split(alike, min(len(alike), 1 + len(alike) * each // _STACK)):
                rows = start[chosen, None] + np.arange(p)
                problems = _local_problems(obs, indices[rows], weights[rows], domains[chosen])
                yield problems, columns[offsets[chosen, None] + np.arange(m)]


def _local_problems(obs: Innovations, index: Ints, taper: Floats, domains: Ints) -> Problems:
    scale, factor = np.sqrt(taper)[:, None], None
    if obs.error.matrix is None:
        scale = scale / obs.error.std[index][:, None]
    else:  # of the errors of just these observations
        factor = np.linalg.cholesky(obs.error.matrix[index[:, :, None], index[:, None]])

    def whiten(rows: Floats) -> Floats:
        return rows * scale if factor is None else np.linalg.solve(factor, (rows * scale).mT).mT

    rows = whiten(obs.rows[index].mT)
    return Problems(rows[:, :-1], rows[:, -1], index, taper, domains, whiten)


Domains = Global | Local


def as_local(domains: Domains, n: int, p: int, what: str) -> Local:
    """A global analysis as one local domain, for what takes the observations one by one."""
    if isinstance(domains, Local):
        return domains
    if p > LARGEST_DENSE:
        raise UnsupportedError(
            f"Without localization, and for global values, {what} lets each observation act on all "
            f"others. It takes at most {LARGEST_DENSE:,}, but there are {p:,}.",
            field="localization",
        )
    return Local(Neighbourhoods(Geometry.of_one_point(n, p)), domains.threads)
