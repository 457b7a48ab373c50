"""`diagnose`: how non-Gaussian an ensemble or a set of innovations is, in figures and in words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field
from scipy import stats
from scipy.optimize import nnls

from dalib.core.array_request import ArrayRequest
from dalib.core.arrays import as_floats, as_vector
from dalib.core.covariance import read_covariance
from dalib.core.errors import InputError
from dalib.core.layout import Layout
from dalib.core.options import Options, plain
from dalib.core.result import Result
from dalib.core.types import Floats
from dalib.ensembles.prior import STANDARD_FILLS, is_fill
from dalib.gaussianity import normality
from dalib.gaussianity.error_priors import error_priors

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


class DiagnosisOptions(Options):
    """How far an ensemble, or a set of innovations, is from Gaussian."""

    member_axis: int = 0

    level: float = Field(0.05, ge=1e-3, le=0.5)
    """The rate at which a test may reject a sample that is Gaussian."""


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
        laws: list[dict[str, Any]] = [
            {"qc": {"outlier_threshold": 4}},
            {"obs_error": "huber"},
            {"obs_error": "gaussian_flat"},
        ]
        return words, [
            laws[::-1],
            [{"obs_error": "lognormal"}, laws[1]],
            [*laws[1:], {"method": "nongaussian_etkf"}],
            [],
        ][shape]
    transforms = [{"anamorphosis": name} for name in ("log", "empirical")][
        0 if (sample > 0).all() else 1 :
    ]
    return words, [
        [{"method": name} for name in ("gaussian_mixture", "lnetf", "enkf")],
        [*transforms, {"method": "enkf"}],
        [{"method": name} for name in ("nongaussian_etkf", "enkf")],
        [transforms[-1], {"method": "truncated_gaussian"}],
    ][shape]


@dataclass(frozen=True)
class Diagnosis(ArrayRequest[DiagnosisOptions]):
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
        if (
            not -values.ndim <= axis < values.ndim
            or values.shape[axis] < _FEWEST
            or not values.size
        ):
            detail = f"{name} has shape {values.shape}, but it needs {_FEWEST} or more along axis {axis}."
            raise InputError(detail, field=name)
        layout = Layout.of(values, axis)
        return layout.flatten(values), layout.shape, variance

    def compute(self) -> tuple[dict[str, Any], dict[str, Any]]:
        (sample, shape, variance), level = self.check(), self.options.level
        usable = np.flatnonzero((np.ptp(sample, axis=0) > 0) & np.isfinite(sample.std(axis=0)))
        if not len(usable):
            raise InputError(
                "No value has a spread and is present in all members.", field="ensemble"
            )
        tested = usable[np.unique(np.linspace(0, len(usable) - 1, _MOST_TESTED).astype(np.int64))]
        z = (sample[:, tested] - sample[:, tested].mean(axis=0)) / sample[:, tested].std(axis=0)
        rng = np.random.default_rng(0)  # for the tests' reference distributions, which are fixed
        p_values = normality.p_values(z, rng)
        found = {
            "skewness": stats.skew(z),
            "kurtosis": stats.kurtosis(z),
            "negentropy": normality.marginal_negentropy(z),
        }
        found |= {f"p_{name}": values for name, values in p_values.items()}
        arrays = {name: np.full(sample.shape[1], np.nan) for name in found}
        for name, values in found.items():
            arrays[name][tested] = values

        diagnostics: dict[str, Any] = {
            "sample_size": len(z),
            "n_values": sample.shape[1],
            "n_tested": len(tested),
            "skewness_rms": np.sqrt(np.mean(found["skewness"] ** 2)),
            "kurtosis_mean": found["kurtosis"].mean(),
            "negentropy_marginal": np.median(found["negentropy"]),
            "share_rejected": {name: np.mean(values <= level) for name, values in p_values.items()},
            **self._joint(z, rng),
            "warnings": [],
        }
        rejected = stats.false_discovery_control(p_values["shapiro_wilk"]) <= level
        diagnostics |= self._reading(sample[:, tested[rejected]], diagnostics)
        result: dict[str, Any] = {name: values.reshape(shape) for name, values in arrays.items()}
        if variance is not None and variance >= sample.var():
            message = (
                "R is not below the innovations' variance, which leaves none to the background."
            )
            diagnostics["warnings"].append({"code": "no_error_priors", "message": message})
        elif variance is not None:
            densities, diagnostics["error_priors"] = error_priors(
                sample[:, 0], variance / sample.var()
            )
            result |= densities
        return result, plain(diagnostics)

    def _joint(self, z: Floats, rng: np.random.Generator) -> dict[str, Any]:
        """Of all values together, or of as many leading principal components as the sample bears."""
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

    def _reading(self, rejected: Floats, figures: dict[str, Any]) -> dict[str, Any]:
        k, of_innovations = figures["sample_size"], "innovations" in self.arrays
        if rejected.shape[1]:
            words, suggestions = _advice(rejected, of_innovations)
            subject = (
                "The innovations"
                if of_innovations
                else f"{rejected.shape[1]} of {figures['n_tested']} values"
            )
            return {
                "gaussian": False,
                "reading": f"{subject} are clearly not Gaussian: mostly {words}.",
                "suggestions": suggestions,
            }
        if figures["mahalanobis"]["p_value"] <= self.options.level / 5 and not of_innovations:
            reading = "Each value alone looks Gaussian, but together they do not."
            return {
                "gaussian": False,
                "reading": reading,
                "suggestions": [{"method": "enkf"}, {"method": "lnetf"}],
            }
        caution = f" With only {k} in the sample, the tests see nothing but gross departures." * (
            k < 50
        )
        reading = f"Nothing shows a departure from a Gaussian.{caution}"
        return {"gaussian": True, "reading": reading, "suggestions": [{"method": "etkf"}]}


def diagnose(ensemble: Any = None, **request: Any) -> Result:
    """Measure how non-Gaussian an ensemble is, or `innovations`. The keywords are the request's."""
    return Diagnosis.read({"ensemble": ensemble, **request}).run()
