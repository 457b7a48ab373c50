"""Three-dimensional variational analysis."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from dalib.core.errors import UnsupportedError
from dalib.core.numbers import VectorOrTable, as_covariance
from dalib.ensembles.prior import Prior
from dalib.filters.base import LINEAR, Method, Report
from dalib.filters.etkf import ETKF
from dalib.localization.options import Localization
from dalib.observations.innovations import Innovations
from dalib.observations.network import Network
from dalib.solvers.domains import Domains, Local
from dalib.solvers.gain import Gain, refuse_large, static_blocks, tapered_product


class Var3D(Method):
    """3D-Var with a static B, or a hybrid of it and the ensemble's covariance.

    H is linear, so the minimum is solved for directly. With a static B each member is analysed on
    its own. A hybrid analyses the mean, and takes its perturbations from the ETKF.
    """

    name: Literal["3dvar"] = "3dvar"
    citation: ClassVar[str] = "Lorenc (1986), QJRMS 112; the hybrid as in Hamill and Snyder (2000)"
    features = LINEAR | {"localization"}
    kalman = "no"
    from_model = (("B", "covariance"),)

    B: VectorOrTable | None = None
    """The static covariance: one variance, one for each value, or the matrix."""

    scale: float = Field(1.0, gt=0)
    """A factor on B."""

    ensemble_weight: float = Field(0.0, ge=0, le=1)
    """The share of the ensemble's covariance, which localization tapers."""

    def check_problem(
        self, network: Network, features: set[str], localization: Localization | None
    ) -> None:
        as_covariance(self.B, "method.B", network.size)
        if localization and not self.ensemble_weight:
            raise UnsupportedError(
                "In '3dvar', localization tapers the ensemble's covariance, but method.ensemble_weight is 0.",
                field="localization",
            )
        if self.ensemble_weight and not localization:
            refuse_large(self.name, len(network.error.variance), "observations")

    def update(
        self, prior: Prior, obs: Innovations, domains: Domains, rng: np.random.Generator
    ) -> Report:
        X, B, share = prior.X, as_covariance(self.B, "method.B", prior.size), self.ensemble_weight
        if B.matrix is not None:
            _ = B.factor
        cross, among = (block * (self.scale * (1 - share)) for block in static_blocks(B, obs))
        if not share:
            X += Gain(cross, among, obs.error)(obs.d - obs.Y)
            return Report()
        if isinstance(domains, Local):
            cross = cross + share * tapered_product(domains.weights, X, obs.Y)
            among = among + share * tapered_product(
                domains.among_observations.weights, obs.Y, obs.Y
            )
            increment = Gain(cross, among, obs.error)(obs.d)
        else:
            Y = obs.Y * (share / (len(X) - 1))
            pull = Gain(None, among + Y.T @ obs.Y, obs.error).pull(obs.d)
            increment = cross @ pull + (Y @ pull) @ X
        ETKF().update(prior, obs, domains, rng)
        X += increment - X.mean(axis=0)
        return Report(changed=increment != 0)
