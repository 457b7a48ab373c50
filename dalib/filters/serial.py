"""Filters that take one observation at a time."""

from typing import ClassVar, Literal

import numpy as np

from dalib.core.errors import UnsupportedError
from dalib.core.types import Floats
from dalib.ensembles.prior import Prior
from dalib.filters.base import Report, Rotating
from dalib.kernels.neighbours import Neighbours, by_site
from dalib.kernels.serial import serial_observations, serial_state, serial_transform
from dalib.localization.options import Localization
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.solvers.domains import Domains, Global, Local
from dalib.solvers.spectrum import Transform


def _globally(X: Floats, obs: Innovations, domains: Global) -> None:
    # Everything happens in the span of S and 1, so the work is linear in the observations.
    (S, d), ones = obs.whitened, np.ones(len(X))
    basis = np.eye(len(X)) if len(d) >= len(X) else np.linalg.qr(np.column_stack([ones, S]))[0]
    images = serial_transform(np.ascontiguousarray(S.T @ basis), d, ones @ basis, len(X))
    left = basis @ (images.T - np.eye(len(images)))
    domains.apply(X, Transform(np.zeros((1, len(X))), left[None], basis.T[None]))


def _locally(X: Floats, obs: Innovations, domains: Local) -> None:
    # The observations first act on each other. After that each site can follow them on its own.
    (S, d), among, sites = (
        obs.whitened,
        domains.among_observations.weights,
        domains.neighbourhoods.sites,
    )
    lists = among.indptr.astype(np.int64), among.indices.astype(np.int64), among.data
    Y, C = serial_observations(np.ascontiguousarray(S.T), d, *lists)

    def work(near: Neighbours) -> None:
        chosen = domains.neighbourhoods.sites_of(near)
        serial_state(X, sites.columns, sites.start[near.first :], Y, C, *by_site(near, chosen))

    domains.neighbourhoods.visit(work, domains.threads)


class EAKF(Rotating):
    """Ensemble adjustment Kalman filter: serial, in the order given, with the covariances tapered."""

    name: Literal["eakf"] = "eakf"
    citation: ClassVar[str] = "Anderson (2001, 2003), Monthly Weather Review 129 and 131"

    def check_problem(
        self, network: Network, features: set[str], localization: Localization | None
    ) -> None:
        if localization and ("correlated_R" in features or localization.max_obs):
            raise UnsupportedError(
                f"The method {self.name!r} localizes one observation at a time, so it can use "
                "neither a correlated R nor localization.max_obs. Use 'letkf'.",
                field="localization",
            )

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        if isinstance(domains, Local):
            _locally(prior.X, obs, domains)
        else:
            _globally(prior.X, obs, domains)
        return Report()


class EnSRF(EAKF):
    """Serial ensemble square-root filter. One observation at a time, its update equals the EAKF's."""

    name: Literal["ensrf"] = "ensrf"  # type: ignore[assignment]
    citation: ClassVar[str] = "Whitaker and Hamill (2002), Monthly Weather Review 130"
