"""The least committed error laws that explain the innovations' moments (Bocquet et al., section 6c).

An innovation is the observation's error less the background's. Among all joint laws of the two
with no bias, no correlation, the given shares of the variance, and the innovations' skewness and
kurtosis, the one of most entropy is the exponential of a polynomial. It is found on a grid.
"""

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from dalib.core.errors import NumericalError
from dalib.core.types import Floats

_POINTS = 161


def error_priors(innovations: Floats, obs_share: float) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Each error's density on a grid, and its moments."""
    spread = innovations.std()
    z = (innovations - innovations.mean()) / spread
    reach, scales = max(np.abs(z).max(), 5.0), np.sqrt([obs_share, 1 - obs_share])
    axis = np.linspace(-reach, reach, _POINTS)
    a, b = (grid.ravel() for grid in np.meshgrid(axis, axis, indexing="ij"))  # each of variance 1
    d = scales[0] * a - scales[1] * b
    inside = np.abs(d) <= reach
    terms = np.array(
        [a, b, a * a - 1, b * b - 1, a * b, d**3 - np.mean(z**3), d**4 - np.mean(z**4)]
    )[:, inside]

    def hessian(theta: Floats) -> Floats:
        return np.cov(terms, aweights=softmax(theta @ terms), ddof=0)

    found = minimize(
        lambda theta: (logsumexp(theta @ terms), terms @ softmax(theta @ terms)),
        np.array([0, 0, -0.5, -0.5, 0, 0, 0]),
        jac=True,
        hess=hessian,
        method="trust-exact",
        options={"gtol": 1e-7, "maxiter": 1000},
    )
    if not np.abs(found.jac).max() < 1e-4:
        raise NumericalError(
            "No error laws with these variances give the innovations' skewness and kurtosis."
        )
    joint = np.zeros(len(d))
    joint[inside] = softmax(found.x @ terms)
    arrays, moments = dict[str, Floats](), {}
    for i, name in enumerate(("obs_error", "background_error")):
        mass, scale = joint.reshape(_POINTS, _POINTS).sum(axis=1 - i), scales[i] * spread
        arrays |= {
            f"{name}_values": axis * scale,
            f"{name}_density": mass / ((axis[1] - axis[0]) * scale),
        }
        moments[name] = {"std": scale, "skewness": mass @ axis**3, "kurtosis": mass @ axis**4 - 3}
    return arrays, moments
