"""The options `obs_error` and `obs_operator`: the distribution of the errors, and a nonlinear H."""

from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import scipy
from pydantic import Field

from dalib.core.covariance import Covariance
from dalib.core.options import Options, one_of
from dalib.core.types import Floats
from dalib.kernels.direct import GAUSSIAN, GAUSSIAN_FLAT, HUBER, Distribution


class ErrorDistribution(Options):
    """v is an error in its own standard deviations, and `cost` is minus its log-likelihood.

    `weight` is cost'(v) / v: the factor on R^-1 with which a Gaussian analysis has the same minimum.
    """

    name: str
    robust: ClassVar[bool] = False

    @property
    def compiled(self) -> Distribution:
        return GAUSSIAN, 0.0

    def cost(self, v: Floats) -> Floats:
        return v * v / 2

    def weight(self, v: Floats) -> Floats:
        return np.ones_like(v)

    def log_evidence(self, v: Floats, s: Floats) -> Floats:
        """The log-likelihood of an innovation v, less a constant, where the background's variance is s."""
        return -(v * v / (1 + s) + np.log1p(s)) / 2

    def surprise(self, v: Floats, s: Floats) -> Floats:
        """v^2 / (1 + s), or what a Gaussian error would need there to speak as much for a larger s."""
        if not self.robust:
            return v * v / (1 + s)
        step = 1e-5  # in the logarithm of 1 + s
        rise = self.log_evidence(v, s + np.expm1(step) * (1 + s)) - self.log_evidence(v, s)
        return 1 + 2 * rise / step


class Gaussian(ErrorDistribution):
    """Additive Gaussian errors of covariance R."""

    name: Literal["gaussian"] = "gaussian"


class Huber(ErrorDistribution):
    """Gaussian near zero and exponential beyond, so a wild observation has a bounded pull."""

    name: Literal["huber"] = "huber"
    robust: ClassVar[bool] = True

    threshold: float = Field(1.5, gt=0)
    """Where the cost turns from square to linear, in standard deviations."""

    @property
    def compiled(self) -> Distribution:
        return HUBER, float(self.threshold)

    def cost(self, v: Floats) -> Floats:
        core = np.minimum(np.abs(v), self.threshold)
        return core * (np.abs(v) - core / 2)

    def weight(self, v: Floats) -> Floats:
        return self.threshold / np.maximum(np.abs(v), self.threshold)

    def log_evidence(self, v: Floats, s: Floats) -> Floats:
        """The Gaussian's convolution with the core and with each tail."""
        c, s = self.threshold, np.maximum(s, 1e-12)
        v = np.minimum(np.abs(v), c * (1 + s) + 40 * np.sqrt(1 + s))  # all further out say the same
        mean, std = v / (1 + s), np.sqrt(s / (1 + s))
        in_core = scipy.special.ndtr((c - mean) / std) - scipy.special.ndtr((-c - mean) / std)
        with np.errstate(divide="ignore", over="ignore"):
            terms = [super().log_evidence(v, s) + np.log(in_core)]
            for side in (v, -v):
                a = (c * (1 + s) - side) / np.sqrt(s)
                scaled_tail = scipy.special.erfcx(a / 2**0.5) / 2
                near = -(c * c + (side - c) ** 2 / s) / 2 + np.log(scaled_tail)
                far = c * c * (1 + s) / 2 - c * side + scipy.special.log_ndtr(-a)
                terms.append(np.where(a > 0, near, far))
        return np.logaddexp.reduce(terms)


class GaussianFlat(ErrorDistribution):
    """Gaussian, but with some chance of a gross error that says nothing: it then has no pull."""

    name: Literal["gaussian_flat"] = "gaussian_flat"
    robust: ClassVar[bool] = True

    probability: float = Field(0.01, gt=0, lt=1)
    """Of a gross error."""

    half_width: float = Field(5.0, gt=0)
    """Of the flat density of gross errors, in standard deviations."""

    @property
    def compiled(self) -> Distribution:
        return GAUSSIAN_FLAT, self._log_floor

    @property
    def _log_floor(self) -> float:
        odds = self.probability / (1 - self.probability)
        return float(np.log(odds * (2 * np.pi) ** 0.5 / (2 * self.half_width)))

    def cost(self, v: Floats) -> Floats:
        return np.logaddexp(self._log_floor, 0) - np.logaddexp(self._log_floor, -v * v / 2)

    def weight(self, v: Floats) -> Floats:
        return np.exp(-np.logaddexp(self._log_floor + v * v / 2, 0))

    def log_evidence(self, v: Floats, s: Floats) -> Floats:
        return np.logaddexp(self._log_floor, super().log_evidence(v, s))


class Lognormal(ErrorDistribution):
    """The observation is H(state) times a positive factor. R is that factor's variance: no units."""

    name: Literal["lognormal"] = "lognormal"

    unbiased: Literal["mean", "median"] = "mean"
    """Which of the factor's averages is 1."""

    def of_logarithm(self, error: Covariance) -> tuple[Floats, Covariance]:
        """The bias and covariance of the factor's logarithm (Bocquet et al., 2010, equation 16)."""
        # With a median of 1, the squared mean m solves m (m - 1) = R.
        square = 0.5 + np.sqrt(0.25 + error.variance * (self.unbiased == "median"))
        variance, matrix = np.log1p(error.variance / square), None
        if error.matrix is not None:
            matrix = np.log1p(error.matrix / np.sqrt(np.outer(square, square)))
        return np.log(square) / 2 - variance / 2, Covariance(variance, matrix)


if TYPE_CHECKING:
    AnyErrorDistribution = ErrorDistribution
else:
    AnyErrorDistribution = one_of("error distribution", (Gaussian, Huber, GaussianFlat, Lognormal))


class NonlinearOperator(Options):
    name: str

    def __call__(self, values: Floats) -> Floats:
        raise NotImplementedError

    def slope(self, values: Floats) -> Floats:
        raise NotImplementedError


class Power(NonlinearOperator):
    """sign(x) |x|^exponent."""

    name: Literal["power"] = "power"
    exponent: float = Field(ge=1)

    def __call__(self, values: Floats) -> Floats:
        return np.sign(values) * np.abs(values) ** self.exponent

    def slope(self, values: Floats) -> Floats:
        return self.exponent * np.abs(values) ** (self.exponent - 1)


_PLAIN: dict[str, tuple[Any, Any]] = {
    "square": (np.square, lambda x: 2 * x),
    "abs": (np.abs, np.sign),
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "tanh": (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
}


class Elementary(NonlinearOperator):
    """The function of that name."""

    name: Literal["square", "abs", "exp", "log", "tanh"]

    def __call__(self, values: Floats) -> Floats:
        return _PLAIN[self.name][0](values)

    def slope(self, values: Floats) -> Floats:
        return _PLAIN[self.name][1](values)


if TYPE_CHECKING:
    AnyNonlinearOperator = NonlinearOperator
else:
    AnyNonlinearOperator = one_of("operator", (Elementary, Power))
