"""Run a method's equations once for the whole state, or once for each site."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dalib.kernels.krylov import transform_sites
from dalib.kernels.neighbours import Neighbours, by_site
from dalib.localization.index import Neighbourhoods
from dalib.observations.innovations import Innovations
from dalib.solvers.spectrum import Problems
from dalib.threads import in_pieces
from dalib.types import Floats, Ints, Mask

Rule = Callable[[Problems], Callable[[Floats], Floats]]
"""From problems to the function that takes their X (B, k, m) to the analysis less the mean."""

_STACK = 1 << 19  # values of S in one stack of local problems
_PANEL = 1 << 16  # values of X in one product: it stays in the cache until it is copied back


def global_problem(obs: Innovations) -> Problems:
    S, d = obs.whitened
    return Problems(S[None], d[None], np.arange(len(d))[None], np.ones((1, len(d))))


@dataclass(frozen=True)
class Global:
    threads: int

    def solve(self, X: Floats, obs: Innovations, rule: Rule) -> None:
        """Replace the perturbations X by what the rule makes of them."""
        self.apply(X, rule(global_problem(obs)))

    def apply(self, X: Floats, transform: Callable[[Floats], Floats]) -> None:
        def panel(start: int, stop: int) -> None:
            X[:, start:stop] = transform(X[None, :, start:stop])[0]

        in_pieces(panel, X.shape[1], max(_PANEL // len(X), 256), self.threads)


@dataclass(frozen=True)
class Local:
    neighbourhoods: Neighbourhoods
    threads: int

    @cached_property
    def unreached(self) -> Mask | None:
        """The columns that no observation reaches, if any. Known once all sites were visited."""
        reached = self.neighbourhoods.reached
        return None if reached.all() else self.neighbourhoods.sites.to_columns(~reached)

    @cached_property
    def _n_reached(self) -> int:
        return int(np.diff(self.neighbourhoods.sites.start)[self.neighbourhoods.reached].sum())

    def solve(self, X: Floats, obs: Innovations, rule: Rule) -> None:
        """Replace the perturbations X by what the rule makes of them, site by site."""
        self.neighbourhoods.visit(lambda near: self._decompose(X, obs, rule, near), self.threads)

    def solve_symmetric(
        self, X: Floats, obs: Innovations, rule: Rule, prior: tuple[float, float, float]
    ) -> dict[str, int]:
        """`solve` for the symmetric-root filters, whose equations the compiled kernel also has.

        `prior` is alpha, beta and gamma. The rule serves the sites that the kernel leaves. Returns
        how many columns went each way.
        """
        if obs.error.matrix is not None:
            self.solve(X, obs, rule)
            return {"n_kernel": 0, "n_decomposed": self._n_reached}
        sites, pending = self.neighbourhoods.sites, np.zeros(X.shape[1], np.bool_)
        scale = 1 / (obs.error.std * (len(X) - 1) ** 0.5)
        S, d = np.multiply(obs.Y.T, scale[:, None], order="C"), obs.d * scale

        def work(near: Neighbours) -> None:
            if transform_sites(X, sites.columns, sites.start, near, S, d, prior, pending):
                self._decompose(X, obs, rule, near, pending)

        self.neighbourhoods.visit(work, self.threads)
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
        all_sites = self.neighbourhoods.sites
        stop = min(near.first + (len(near.start) - 1) * near.weight.shape[1], len(all_sites.points))
        sites, bounds = np.arange(near.first, stop), all_sites.start[near.first : stop + 1]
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
            each = len(obs.Y) * (p + m) + (0 if obs.error.matrix is None else p * p)
            for chosen in np.array_split(alike, min(len(alike), 1 + len(alike) * each // _STACK)):
                rows = start[chosen, None] + np.arange(p)
                problems = _local_problems(obs, indices[rows], weights[rows], sites[chosen])
                yield problems, columns[offsets[chosen, None] + np.arange(m)]


def _local_problems(obs: Innovations, index: Ints, taper: Floats, sites: Ints) -> Problems:
    rows = obs.rows[index] * np.sqrt(taper)[:, :, None]
    if obs.error.matrix is None:
        rows /= obs.error.std[index][:, :, None]
    else:
        block = obs.error.matrix[index[:, :, None], index[:, None]]
        rows = np.linalg.solve(np.linalg.cholesky(block), rows)
    return Problems(rows[:, :, :-1].mT, rows[:, :, -1], index, taper, sites)


Domains = Global | Local
