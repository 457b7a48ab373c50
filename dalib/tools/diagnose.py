"""`diagnose`: how non-Gaussian an ensemble or a set of innovations is, in figures and in words."""

from typing import Any

import numpy as np
from pydantic import Field
from scipy import stats
from scipy.optimize import minimize, nnls
from scipy.special import logsumexp, softmax

from dalib.core.arrays import as_floats, as_vector
from dalib.core.covariance import read_covariance
from dalib.core.errors import InputError, NumericalError
from dalib.core.layout import Layout
from dalib.core.options import Options, plain
from dalib.core.result import Result
from dalib.core.types import Floats
from dalib.ensembles.prior import STANDARD_FILLS, is_fill
from dalib.tools import Tool, normality

ARRAYS = {
    "ensemble": "(k, ...) The members.",
    "innovations": "(p,) Observations less background, of one kind, in place of an ensemble.",
    "R": "The innovations' observation error variance. Unlike ones are allowed for. Adds the error priors.",
    "obs_std": "In place of R.",
}
RESULT_ARRAYS = {
    "skewness": "Of each value.",
    "kurtosis": "Of each value, less the Gaussian's 3.",
    "negentropy": "Of each value, in nats.",
    "p_shapiro_wilk": "Each value's p-value. There are also p_anderson_darling and p_lilliefors.",
}
_FEWEST, _MOST_TESTED = 8, 20_000
_POINTS = 161  # along each axis of the errors' grid


class DiagnosisOptions(Options):
    """How far an ensemble, or a set of innovations, is from Gaussian."""

    member_axis: int = 0

    level: float = Field(0.05, ge=1e-3, le=0.5)
    """The rate at which a test may reject a sample that is Gaussian."""


def error_priors(innovations: Floats, obs_share: float) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Each error's density on a grid, and its moments (Bocquet, Pires and Wu, 2010, section 6c).

    An innovation is the observation's error less the background's. Among all joint distributions of
    the two with no bias, no correlation, the given shares of the variance, and the innovations'
    skewness and kurtosis, the one of maximum entropy is the exponential of a polynomial.
    """
    spread = innovations.std()
    z = (innovations - innovations.mean()) / spread
    reach, scales = max(np.abs(z).max(), 5.0), np.sqrt([obs_share, 1 - obs_share])
    axis = np.linspace(-reach, reach, _POINTS)
    a, b = (grid.ravel() for grid in np.meshgrid(axis, axis, indexing="ij"))  # each of variance 1
    d = scales[0] * a - scales[1] * b
    inside = np.abs(d) <= reach
    powers = [a, b, a * a - 1, b * b - 1, a * b, d**3 - np.mean(z**3), d**4 - np.mean(z**4)]
    terms = np.array(powers)[:, inside]
    fit = minimize(
        lambda theta: (logsumexp(theta @ terms), terms @ softmax(theta @ terms)),
        np.array([0, 0, -0.5, -0.5, 0, 0, 0]),
        jac=True,
        hess=lambda theta: np.cov(terms, aweights=softmax(theta @ terms), ddof=0),
        method="trust-exact",
        options={"gtol": 1e-7, "maxiter": 1000},
    )
    if not np.abs(fit.jac).max() < 1e-4:
        subject = "No error distributions with these variances"
        raise NumericalError(f"{subject} give the innovations' skewness and kurtosis.")
    joint = np.zeros(len(d))
    joint[inside] = softmax(fit.x @ terms)
    arrays, moments = dict[str, Floats](), {}
    for i, name in enumerate(("obs_error", "background_error")):
        mass, scale = joint.reshape(_POINTS, _POINTS).sum(axis=1 - i), scales[i] * spread
        arrays[f"{name}_values"] = axis * scale
        arrays[f"{name}_density"] = mass / ((axis[1] - axis[0]) * scale)
        moments[name] = {"std": scale, "skewness": mass @ axis**3, "kurtosis": mass @ axis**4 - 3}
    return arrays, moments


def _on_one_scale(innovations: Floats, R: Floats) -> tuple[Floats, float]:
    """Innovations of unlike errors as if they had one, and that error's variance.

    Gaussians of several widths are together not Gaussian. Each one's variance is taken to be
    a + c R, fitted by maximum likelihood, since the background's may or may not follow R.
    """
    if np.ptp(R) == 0 or np.ptp(innovations) == 0:
        return innovations, float(R[0])
    terms, variance = np.column_stack([np.full(len(R), R.mean()), R]), R
    for _ in range(30):
        mean = np.average(innovations, weights=1 / variance)
        squares = (innovations - mean) ** 2
        variance = terms @ nnls(terms / variance[:, None], squares / variance)[0]
    typical = variance.mean()
    scaled = mean + (innovations - mean) * np.sqrt(typical / variance)
    return scaled, float(np.mean(R / variance) * typical)


def _advice(sample: Floats, of_innovations: bool) -> tuple[str, list[dict[str, Any]]]:
    """The commonest shape among the columns that were rejected, and what suits it."""
    skewness, kurtosis = stats.skew(sample), stats.kurtosis(sample)
    # Pearson's bound is kurtosis + 2 >= skewness^2, which two points reach.
    two_groups = kurtosis + 2 - skewness**2 < np.where(np.abs(skewness) > 1, 1.5, 1.0)
    shapes = np.select([two_groups, np.abs(skewness) > 0.5, kurtosis > 0], [0, 1, 2], 3)
    shape = int(np.bincount(shapes).argmax())
    words = ("split into groups", "skewed", "heavy-tailed", "short-tailed, as if bounded")[shape]
    if of_innovations:
        huber, flat = {"obs_error": "huber"}, {"obs_error": "gaussian_flat"}
        advice: Any = [
            [flat, huber, {"qc": {"outlier_threshold": 4}}],
            [{"obs_error": "lognormal"}, huber],
            [huber, flat, {"method": "nongaussian_etkf"}],
            [],
        ]
    else:
        empirical, enkf = {"anamorphosis": "empirical"}, {"method": "enkf"}
        log = [{"anamorphosis": "log"}] if (sample > 0).all() else []
        advice = [
            [{"method": "gaussian_mixture"}, {"method": "lnetf"}, enkf],
            [*log, empirical, enkf],
            [{"method": "nongaussian_etkf"}, enkf],
            [empirical, {"method": "truncated_gaussian"}],
        ]
    return words, advice[shape]


class Diagnosis(Tool[DiagnosisOptions]):
    described = DiagnosisOptions
    array_names = ARRAYS

    def check(self) -> tuple[Floats, tuple[int, ...], float | None]:
        """The sample (k, n), a member's shape, and the observation error variance."""
        arrays, variance = self.arrays, None
        if ("ensemble" in arrays) == ("innovations" in arrays):
            raise InputError("Give ensemble or innovations, and not both.", field="ensemble")
        name = "ensemble" if "ensemble" in arrays else "innovations"
        values = as_floats(arrays[name], name)
        values[is_fill(values, STANDARD_FILLS)] = np.nan
        if name == "innovations":
            missing = np.isnan(values := as_vector(values, name))
            values = values[~missing]
            if arrays.keys() & {"R", "obs_std"} and len(values):
                R = read_covariance(arrays, missing).variance[~missing]
                values, variance = _on_one_scale(values, R)
        elif arrays.keys() & {"R", "obs_std"}:
            raise InputError("R and obs_std go with innovations, not with an ensemble.", field="R")
        axis = self.options.member_axis
        has_axis = -values.ndim <= axis < values.ndim
        if not (has_axis and values.size and values.shape[axis] >= _FEWEST):
            detail = f"{name} has shape {values.shape}, but it needs {_FEWEST} or more along axis {axis}."
            raise InputError(detail, field=name)
        layout = Layout.of(values, axis)
        return layout.flatten(values), layout.shape, variance

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        (sample, shape, variance), level = self.check(), self.options.level
        usable = np.flatnonzero((np.ptp(sample, axis=0) > 0) & np.isfinite(sample.std(axis=0)))
        if not len(usable):
            detail = "No value has a spread and is present in all members."
            raise InputError(detail, field="ensemble")
        tested = usable[np.unique(np.linspace(0, len(usable) - 1, _MOST_TESTED).astype(np.int64))]
        z = (sample[:, tested] - sample[:, tested].mean(axis=0)) / sample[:, tested].std(axis=0)
        rng = np.random.default_rng(0)  # for the tests' reference distributions, which are fixed
        p_values = normality.p_values(z, rng)
        by_value = {
            "skewness": stats.skew(z),
            "kurtosis": stats.kurtosis(z),
            "negentropy": normality.marginal_negentropy(z),
        }
        by_value |= {f"p_{name}": values for name, values in p_values.items()}
        arrays: dict[str, Any] = {name: np.full(shape, np.nan) for name in by_value}
        for name, values in by_value.items():
            arrays[name].flat[tested] = values

        diagnostics: dict[str, Any] = {
            "sample_size": len(z),
            "n_values": sample.shape[1],
            "n_tested": len(tested),
            "skewness_rms": np.sqrt(np.mean(by_value["skewness"] ** 2)),
            "kurtosis_mean": by_value["kurtosis"].mean(),
            "negentropy_marginal": np.median(by_value["negentropy"]),
            "share_rejected": {name: np.mean(values <= level) for name, values in p_values.items()},
            **self._joint(z, rng),
            "warnings": [],
        }
        rejected = stats.false_discovery_control(p_values["shapiro_wilk"]) <= level
        verdict = self._reading(sample[:, tested[rejected]], diagnostics)
        diagnostics |= zip(("gaussian", "reading", "suggestions"), verdict, strict=True)
        if variance is not None and (share := variance / sample.var()) >= 1:
            text = "R is not below the innovations' variance, which leaves none to the background."
            diagnostics["warnings"].append({"code": "no_error_priors", "message": text})
        elif variance is not None:
            densities, diagnostics["error_priors"] = error_priors(sample[:, 0], share)
            arrays |= densities
        return arrays, plain(diagnostics)

    def _joint(self, z: Floats, rng: np.random.Generator) -> dict[str, Any]:
        """The figures of all values together, or of the principal components that the sample bears."""
        U, sigma, _ = np.linalg.svd(z, full_matrices=False)
        count = min(int((sigma > 1e-8 * sigma[0]).sum()), max(len(z) // 8, 1), normality.MOST_JOINT)
        components = U[:, :count] * len(z) ** 0.5
        edgeworth, gram_charlier = normality.expansions(components)
        distance, p_value = normality.mahalanobis_test(components, rng)
        return {
            "joint_dimensions": count,
            "negentropy_edgeworth": edgeworth,
            "negentropy_gram_charlier": gram_charlier,
            "mahalanobis": {"distance": distance, "p_value": p_value},
        }

    def _reading(self, rejected: Floats, figures: dict[str, Any]) -> tuple[bool, str, list[Any]]:
        """Whether the sample looks Gaussian, the same in words, and options that are worth trying."""
        k, of_innovations = figures["sample_size"], "innovations" in self.arrays
        if count := rejected.shape[1]:
            words, suggestions = _advice(rejected, of_innovations)
            of_values = f"{count} of {figures['n_tested']} values"
            subject = "The innovations" if of_innovations else of_values
            return False, f"{subject} are clearly not Gaussian: mostly {words}.", suggestions
        if figures["mahalanobis"]["p_value"] <= self.options.level / 5 and not of_innovations:
            reading = "Each value alone looks Gaussian, but together they do not."
            return False, reading, [{"method": "enkf"}, {"method": "lnetf"}]
        reading = "Nothing shows a departure from a Gaussian."
        if k < 50:
            reading += f" With only {k} in the sample, the tests see nothing but gross departures."
        return True, reading, [{"method": "etkf"}]


def diagnose(ensemble: Any = None, **request: Any) -> Result:
    """Measure how far an ensemble, or a set of innovations, is from Gaussian, and suggest methods.

    Parameters
    ----------
    ensemble : array (k, ...), optional
        At least 8 members.
    **request
        `innovations` (p,) in place of an ensemble, perhaps with their `R` or `obs_std`;
        `member_axis`; and `level`, the rate at which a test may reject a Gaussian sample.

    Returns
    -------
    Result
        `skewness`, `kurtosis`, `negentropy` and the tests' p-values have the shape of a member.
        `diagnostics` has the verdict `gaussian`, its `reading` in words, and `suggestions`.

    Examples
    --------
    >>> import dalib
    >>> dalib.diagnose([[2.0**i] for i in range(20)]).diagnostics["gaussian"]
    False
    """
    return Diagnosis.read({"ensemble": ensemble, **request}).run()
