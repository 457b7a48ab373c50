"""The nonlinear ensemble transform filter."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
import scipy

from dalib.core.types import Floats
from dalib.ensembles.prior import Prior
from dalib.filters.base import KALMAN, Report, Rotating
from dalib.filters.particles.base import weight_report
from dalib.kernels.neighbours import Neighbours
from dalib.kernels.weighing import weigh_sites
from dalib.localization.index import Neighbourhoods
from dalib.observations.innovations import Innovations
from dalib.solvers.domains import Domains, Local
from dalib.solvers.gain import refuse_large
from dalib.solvers.influence import Reads, Updated
from dalib.solvers.spectrum import Problems, Transform


def report_of_sites(figures: Floats, near_all: Neighbourhoods, members: int) -> Report:
    """From each site's effective sample size and largest weight."""
    widths = (
        np.diff(near_all.sites.start) * near_all.reached
    )  # values count, however blocks are cut
    sizes, largest = np.repeat(figures, widths, axis=0).T
    return weight_report(sizes, float(largest.max()), members) if len(sizes) else Report()


def _by_kernel(X: Floats, obs: Innovations, domains: Local) -> Report:
    costs = obs.law.cost(obs.error.whiten(obs.d - obs.Y))
    if obs.impossible is not None:
        costs[obs.impossible] = np.inf
    costs, near_all = np.ascontiguousarray(costs.T), domains.neighbourhoods
    sites, pending = near_all.sites, np.ones(X.shape[1], np.bool_)
    figures = np.empty((len(sites.points), 2))

    def work(near: Neighbours) -> None:
        weigh_sites(X, sites.columns, sites.start, near[:], costs, pending, figures)

    near_all.visit(work, domains.threads)
    return report_of_sites(figures, near_all, len(X))


class Transforming(Rotating):
    """A filter that weighs the members at each site, and transforms them to the moments that follow."""

    kalman = "sampling"
    sitewise = True
    has_gain = False

    rotate: bool = True
    """Rotate the analysis members at random. Without it, cycling soon leaves a few outliers."""

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        return self._solve(prior.X, obs, domains)

    def influence(self, obs: Innovations, reads: Reads, updated: Updated | None) -> Floats | None:
        """It has no gain, so its spread at each observation's own position stands for one."""
        if updated is None:
            self._solve(Y := obs.Y.copy(), obs, reads.domains)
            updated = Updated.of(Y, None, obs.error)
        # The members have k / (k - 1) times the weighted covariance.
        weighted = Updated(updated.mean, updated.variance * (1 - 1 / len(obs.Y)))
        return super().influence(obs, reads, weighted)

    def merged(self, one: Report, other: Report, members: int) -> Report:
        if not (reports := [report for report in (one, other) if report.count]):
            return Report()
        count = sum(report.count for report in reports)
        size = sum(r.count * r.figures["effective_sample_size"] for r in reports) / count
        largest = max(report.figures["largest_weight"] for report in reports)
        return replace(weight_report(np.array([size]), largest, members), count=count)

    def _solve(self, X: Floats, obs: Innovations, domains: Domains) -> Report:
        raise NotImplementedError


class LNETF(Transforming):
    """Local nonlinear ensemble transform filter: particle weights at each point, and no resampling.

    The members are transformed to the weighted mean and covariance, so it serves large states.
    """

    name: Literal["lnetf"] = "lnetf"
    citation: ClassVar[str] = "Tödter and Ahrens (2015), Monthly Weather Review 143"
    features = KALMAN | {"robust_errors"}
    exact_H = True

    def _solve(self, X: Floats, obs: Innovations, domains: Domains) -> Report:
        k, seen = len(X), list[tuple[int, Floats, float]]()
        refuse_large(self.name, k, "members")
        if isinstance(domains, Local) and obs.error.matrix is None:
            return _by_kernel(X, obs, domains)

        def transform(problems: Problems) -> Transform:
            misfit = (problems.d[:, None] - problems.S) / np.sqrt(problems.taper)[:, None]
            cost = obs.law.cost(misfit) * problems.taper[:, None]
            if obs.impossible is not None:
                cost[obs.impossible[:, problems.obs].transpose(1, 0, 2)] = np.inf
            w = scipy.special.softmax(-cost.sum(axis=2), axis=1)
            first = 0 if problems.sites is None else int(problems.sites[0])
            sizes = 1 / (w * w).sum(axis=1)
            if isinstance(domains, Local):
                sizes = np.repeat(
                    sizes, np.diff(domains.neighbourhoods.sites.start)[problems.sites]
                )
            seen.append((first, sizes, float(w.max())))
            values, U = np.linalg.eigh(w[:, :, None] * np.eye(k) - w[:, :, None] * w[:, None])
            root = (U * np.sqrt(k * np.maximum(values, 0))[:, None]) @ U.mT
            return Transform(
                w,
                root - root.mean(axis=1, keepdims=True),
                np.broadcast_to(np.eye(k), root.shape),
                0.0,
            )

        domains.solve(X, obs, transform, reweigh=False)
        if not seen:
            return Report()
        _, sizes, largest = zip(*sorted(seen, key=lambda entry: entry[0]), strict=True)
        return weight_report(np.concatenate(sizes), max(largest), k)
