"""`calibrate`: a model's parameters by ES-MDA or the iterative ensemble smoother.

`es_mda` and `ies` each yield the members (k, n), their predictions (k, p) and which members have
any: first for the prior, and then after every step. The caller goes on only if enough have.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field

from dalib.analysis.arrays import draw_seed
from dalib.analysis.options import Seed
from dalib.analysis.pipeline import Request
from dalib.anamorphosis.transforms import Anamorphosis, AnyAnamorphosis, AnyBounds
from dalib.core.arrays import as_array, as_floats, checksums, refuse_where, separate
from dalib.core.errors import InputError, NumericalError
from dalib.core.limits import Limits
from dalib.core.machine import available_cores
from dalib.core.options import Options, one_of, plain
from dalib.core.result import Analysis, Result
from dalib.core.types import Floats, Mask
from dalib.ensembles.weights import compact_root
from dalib.localization.geometry import Localization
from dalib.solvers.draws import Perturbations, whitened_noise
from dalib.tools import declared_size
from dalib.version import __version__

Forward = Callable[[Any], Any]
Analyse = Callable[..., Analysis]
Iterate = tuple[Floats, Floats, Mask]


class ESMDA(Options):
    """Ensemble smoother with multiple data assimilation (Emerick and Reynolds, 2013)."""

    name: Literal["es_mda"] = "es_mda"

    alphas: list[Annotated[float, Field(ge=1)]] | None = Field(None, min_length=1)
    """The factor on R in each step. Their inverses add up to 1. By default all are equal."""

    def factors(self, steps: int) -> Floats:
        alphas = np.array(self.alphas or [steps] * steps, np.float64)
        if len(alphas) != steps:
            detail = f"method.alphas has {len(alphas)} entries for {steps} steps."
            raise InputError(detail, field="steps")
        if abs((total := (1 / alphas).sum()) - 1) > 0.01:
            raise InputError(
                f"The inverses of method.alphas add up to {total:.3g}, so the observations would count "
                "that many times. They must add up to 1.",
                field="method.alphas",
            )
        return alphas * total


class IES(Options):
    """Iterative ensemble smoother: Gauss-Newton steps on each member's cost (Chen and Oliver, 2012)."""

    name: Literal["ies"] = "ies"

    step_length: float = Field(1.0, gt=0, le=1)
    """The share of a full step that is tried. It is halved while the cost does not fall."""


if TYPE_CHECKING:
    AnySmoother = ESMDA | IES
else:
    AnySmoother = one_of("method", (ESMDA, IES))


class CalibrationOptions(Options):
    method: AnySmoother = ESMDA()

    steps: int | None = Field(None, ge=1, le=10_000)
    """The number of updates. By default 4, or as many as `method.alphas`."""

    seed: Seed | None = None
    bounds: AnyBounds | None = None
    anamorphosis: AnyAnamorphosis | None = None
    localization: Annotated[Localization, AfterValidator(Localization.with_given_radii)] | None = (
        None
    )
    variable_names: tuple[str, ...] = ()

    failed_members: Literal["redraw", "drop"] = "redraw"
    """A member whose run fails is drawn anew from the others, or stays as it then was."""

    @property
    def count(self) -> int:
        return self.steps or len(getattr(self.method, "alphas", None) or ()) or 4


_LOCATIONS = ("state_coords", "obs_coords", "obs_time", "obs_radius")
_PASSED_ON = (*_LOCATIONS, "state_variable", "obs_variable")
_ARRAYS = ("prior", "observations", "R", "obs_std", "perturbations", *_PASSED_ON)
_OF_ONE_STEP = ("large_innovations", "ensemble_too_narrow")  # which the next steps are there for
_FLOAT64 = np.dtype(np.float64)


def _by_parameter(request: dict[str, Any], size: int) -> dict[str, Any]:
    """Make each parameter a variable, if the request names each or lists their bounds."""
    bounds, names = request.get("bounds"), request.get("variable_names")
    ends = [bounds.get("lower", 0), bounds.get("upper", 0)] if isinstance(bounds, Mapping) else []
    is_listed = any(map(np.ndim, ends))
    if request.get("state_variable") is not None or not (is_listed or names is not None):
        return request
    names = [str(i) for i in range(size)] if names is None else list(names)
    if len(names) != size:
        detail = f"variable_names has {len(names)} entries for {size} parameters. Or give state_variable."
        raise InputError(detail, field="variable_names")
    if is_listed and bounds is not None:
        for key in (key for key in bounds if np.shape(bounds[key]) not in ((), (size,))):
            detail = f"bounds.{key} needs one entry for each of {size} parameters."
            raise InputError(detail, field="bounds")
        each = {key: np.broadcast_to(end, size).tolist() for key, end in bounds.items()}
        bounds = {
            name: {key: end[i] for key, end in each.items() if end[i] not in (np.inf, -np.inf)}
            for i, name in enumerate(names)
        }
    return request | {"variable_names": names, "state_variable": np.arange(size), "bounds": bounds}


class Calibration:
    """Members (k, n) are transformed ones, except where they go to the model or the caller."""

    def __init__(self, forward: Forward, analyse: Analyse, request: dict[str, Any]) -> None:
        if not callable(forward):
            raise InputError("forward must be a function of parameters (k, n).", field="forward")
        prior = as_array(request["prior"], "prior")
        if prior.ndim < 1 or len(prior) < 2:
            need = "a row for each of 2 members or more"
            raise InputError(f"prior has shape {prior.shape}, but it needs {need}.", field="prior")
        if request.get("observations") is None:
            raise InputError("observations is required.", field="observations")
        p = as_array(request["observations"], "observations").size
        held = 4 * (declared_size(prior) + len(prior) * p)  # copies of the members and predictions
        Limits.of_this_process().check_memory(8 * held, "The calibration")
        prior = as_floats(prior, "prior")
        refuse_where(np.isnan(prior), prior, "prior", "a number is needed.")
        self._forward, self._analyse, self.shape = forward, analyse, prior.shape
        request = _by_parameter(request, prior[0].size)
        self.arrays, self.options = separate(request, _ARRAYS, CalibrationOptions)
        self.seed = draw_seed() if self.options.seed is None else self.options.seed
        self.rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(0xCA1,)))
        self.failures: list[list[int]] = []  # of each run
        self.warnings: dict[str, str] = {}

        stated = self.options.model_dump(mode="json", include={"localization", "variable_names"})
        self._each_step = {name: array for name, array in self.arrays.items() if name in _PASSED_ON}
        self._each_step |= stated | {"method": "enkf", "seed": self.seed}
        checked = self._checked(prior)
        if self.options.localization is None:  # an analysis would only make figures for each
            self._each_step |= dict.fromkeys(("variable_names", "state_variable", "obs_variable"))
        self.observations = checked.problem.observations.value
        self.error = checked.problem.network.error
        self._known = ~np.isnan(self.observations)
        if not self._known.any():
            raise InputError("observations has no value to fit.", field="observations")

        members, labels = prior.reshape(len(prior), -1).copy(), checked.system.variables.state
        self._bounded = [
            (bounded, np.flatnonzero(bounded.holds(labels, members.shape[1])))
            for bounded in checked.system.bounded
        ]
        for bounded, columns in self._bounded:
            members[:, columns] = bounded.checked(members[:, columns], columns, _FLOAT64)
        self._anamorphosis = Anamorphosis(self._bounded, members, None)
        self.prior = self._anamorphosis.forward(members)

    def _checked(self, prior: Floats) -> Request:
        if self.options.localization is not None:
            self.options.localization.threshold_for(len(prior))
        given = {name: self.arrays.get(name) for name in ("observations", "R", "obs_std")}
        given |= self.options.model_dump(include={"bounds", "anamorphosis"})
        predictions = np.zeros((len(prior), self.arrays["observations"].size))
        given |= {"background": prior, "obs_ensemble": predictions}
        request = Request.read(self._each_step | given)
        if any(bounded.is_conditional for bounded in request.system.bounded):
            raise InputError("A calibration takes no conditional transform.", field="anamorphosis")
        return request

    def physical(self, members: Floats) -> Floats:
        members = members.copy()
        self._anamorphosis.inverse(members)
        for bounded, columns in self._bounded:
            bounded.clip(members, columns, _FLOAT64)
        return members.reshape(len(members), *self.shape[1:])

    def within_bounds(self, members: Floats) -> Floats:
        """Clip the members in place. A transformed parameter is clipped only on its way out."""
        for bounded, columns in self._bounded:
            if bounded.transform is None and bounded.clip(members, columns, _FLOAT64):
                self.warnings["clipped"] = (
                    "Parameters went beyond their bounds and were set to them, which shifts the mean. "
                    "The transform 'logit' avoids that."
                )
        return members

    def run_model(self, members: Floats, wanted: Mask) -> tuple[Floats, Mask]:
        """The predictions (k, p), and which of the wanted members have all of theirs."""
        need = len(members), len(self.observations)
        returned = self._forward(self.physical(members))
        predictions = np.array(np.ma.filled(returned, np.nan), np.float64)
        if predictions.shape[:1] != need[:1] or predictions.size != need[0] * need[1]:
            raise InputError(
                f"forward returned shape {predictions.shape}, but {need} is needed: a row for each "
                "member and a column for each observation.",
                field="forward",
            )
        predictions = predictions.reshape(need)
        is_sound = (np.abs(predictions[:, self._known]) < 1e19).all(axis=1) & wanted
        self.failures.append(np.flatnonzero(wanted & ~is_sound).tolist())
        predictions[~np.isfinite(predictions) | ~is_sound[:, None]] = np.nan
        return predictions, is_sound

    def misfits(self, predictions: Floats) -> Floats:
        """For each member, the mean square of its misses in standard deviations of the error."""
        misses = (self.observations - predictions)[:, self._known]
        return np.mean(self.error.rows(self._known).whiten(misses) ** 2, axis=1)

    def given_noise(self, steps: int) -> Floats | None:
        if (given := self.arrays.get("perturbations")) is None:
            return None
        need = steps, self.shape[0], len(self.observations)
        if given.shape != need and (steps, *given.shape) != (1, *need[1:]):
            detail = f"perturbations has shape {given.shape}, but it needs {need[steps == 1 :]}."
            raise InputError(detail, field="perturbations")
        return as_floats(given, "perturbations").reshape(need)

    def draw_noise(self, members: Floats, predictions: Floats) -> Floats:
        """Draw noise with covariance R. Where the members suffice, it has no sampling error at all."""
        (k, n), predictions = members.shape, np.nan_to_num(predictions)
        kind: Perturbations = "decorrelated" if k > n + 2 * predictions.shape[1] + 1 else "centred"
        X, Y = members - members.mean(axis=0), predictions - predictions.mean(axis=0)
        return self.error.colour(whitened_noise(kind, X, Y, self.rng))

    def update(self, members: Floats, predictions: Floats, noise: Floats, alpha: float) -> Floats:
        error = self.error.times(alpha)
        result = self._analyse(
            members.reshape(len(members), *self.shape[1:]),
            self.observations,
            obs_ensemble=np.where(self._known, predictions, 0.0),
            obs_perturbations=noise * alpha**0.5,
            R=error.variance if error.matrix is None else error.matrix,
            **self._each_step,
        )
        for warning in result.diagnostics["warnings"]:
            if warning["code"] not in _OF_ONE_STEP:
                self.warnings[warning["code"]] = warning["message"]
        return np.reshape(result.analysis, members.shape)

    def redraw(self, members: Floats, is_sound: Mask) -> None:
        """Replace the failed members, in place, by draws from the Gaussian that fits the sound ones."""
        mean, count = members[is_sound].mean(axis=0), int(is_sound.sum())
        weights = self.rng.standard_normal((len(members) - count, count)) / (count - 1) ** 0.5
        members[~is_sound] = self.within_bounds(mean + weights @ (members[is_sound] - mean))


def es_mda(problem: Calibration, method: ESMDA) -> Iterator[Iterate]:
    steps = problem.options.count
    alphas, given = method.factors(steps), problem.given_noise(steps)
    members, wanted = problem.prior.copy(), np.ones(len(problem.prior), np.bool_)
    for step, alpha in enumerate(alphas):
        predictions, sound = problem.run_model(members, wanted)
        yield members, predictions, sound
        good = members[sound], predictions[sound]
        noise = problem.draw_noise(*good) if given is None else given[step, sound]
        members[sound] = problem.within_bounds(problem.update(*good, noise, alpha))
        if problem.options.failed_members == "drop":
            wanted = sound
        else:
            problem.redraw(members, sound)
    yield members, *problem.run_model(members, wanted)


class _Span:
    """Differences of parameters as weights on an ensemble's perturbations, by least squares."""

    def __init__(self, members: Floats) -> None:
        std = members.std(axis=0)
        self._scale = np.divide(1, std, out=np.zeros(len(std)), where=std > 0)
        self._inverse = np.linalg.pinv((members - members.mean(axis=0)) * self._scale, 1e-10)

    def response(self, differences: Floats, predictions: Floats) -> Floats:
        """How the predictions change with them, to first order."""
        Y = predictions - predictions.mean(axis=0)
        return np.linalg.multi_dot([differences * self._scale, self._inverse, Y])

    @cached_property
    def _root(self) -> Floats:
        return compact_root(self._inverse.T).T

    def squared_distances(self, differences: Floats) -> Floats:
        """The squared Mahalanobis distances within the span."""
        weights = differences * self._scale @ self._root
        return (self._inverse.shape[1] - 1) * np.square(weights).sum(axis=1)


def ies(problem: Calibration, method: IES) -> Iterator[Iterate]:
    """A step analyses the prior anew, with the model linearised about the last iterate."""
    members, given = problem.prior.copy(), problem.given_noise(1)
    predictions, sound = problem.run_model(members, np.ones(len(members), np.bool_))
    yield members, predictions, sound
    prior, span = members[sound], _Span(members[sound])
    noise = problem.draw_noise(prior, predictions[sound]) if given is None else given[0, sound]
    p, lengths = np.isfinite(problem.observations).sum(), np.full(len(prior), method.step_length)

    def costs(x: Floats, y: Floats) -> Floats:
        return span.squared_distances(x - prior) + p * problem.misfits(y - noise)

    target = None
    for _ in range(problem.options.count):
        x, y = members[sound], predictions[sound]
        if target is None:
            target = problem.update(prior, y + _Span(x).response(prior - x, y), noise, 1.0)
        trial = members.copy()
        trial[sound] = problem.within_bounds(x + lengths[:, None] * (target - x))
        tried, has_run = problem.run_model(trial, sound)
        moved = has_run[sound]
        if (costs(trial[sound], tried[sound]) - costs(x, y))[moved].sum() < 0:
            members[has_run], predictions[has_run], target = trial[has_run], tried[has_run], None
            lengths = np.where(moved, np.minimum(2 * lengths, method.step_length), lengths / 2)
        else:
            lengths /= 2
        yield members, predictions, sound
    if problem.options.failed_members == "redraw":
        problem.redraw(members, sound)


def _warnings(problem: Calibration, misfit: float) -> dict[str, str]:
    messages = dict(problem.warnings)
    if failed := sorted(set().union(*problem.failures)):
        messages["members_failed"] = (
            f"forward failed {sum(map(len, problem.failures))} times in {len(problem.failures)} runs, for "
            f"the members {str(failed[:20])[1:-1]}{', ...' * (len(failed) > 20)}. See diagnostics.failed."
        )
    count = np.isfinite(problem.observations).sum()
    if not misfit < 4 + 6 * (2 / count) ** 0.5:  # a member of the posterior has 1 to 2
        messages["poor_fit"] = (
            f"The members still miss the observations by {misfit**0.5:.3g} standard deviations. Take more "
            "steps or members, or check the errors and the prior."
        )
    return messages


def calibrate_with(analyse: Analyse, forward: Forward, request: dict[str, Any]) -> Result:
    """Run `calibrate` with each update made by `analyse`, which may be a client's."""
    problem, misfit = Calibration(forward, analyse, request), []
    method = problem.options.method
    iterates = es_mda(problem, method) if isinstance(method, ESMDA) else ies(problem, method)
    for members, predictions, is_sound in iterates:  # noqa: B007
        if is_sound.sum() < 2:
            raise NumericalError(
                f"In run {len(problem.failures)} of forward, {is_sound.sum()} of {len(is_sound)} members "
                "gave a finite prediction of every observation, but 2 are needed.",
                field="forward",
                code="members_failed",
            )
        misfit.append(float(problem.misfits(predictions[is_sound]).mean()))
    analysis = problem.physical(members)
    counted = analysis[is_sound] if problem.options.failed_members == "drop" else analysis
    arrays = {
        "analysis": analysis,
        "analysis_mean": counted.mean(axis=0),
        "analysis_spread": counted.std(axis=0, ddof=1),
        "predictions": predictions,
        "misfit": np.array(misfit),
    }
    warnings = [{"code": c, "message": m} for c, m in _warnings(problem, misfit[-1]).items()]
    diagnostics = {"misfit": plain(misfit), "failed": problem.failures, "warnings": warnings}
    provenance = {
        "options": problem.options.model_dump(mode="json") | {"seed": problem.seed},
        "seed": problem.seed,
        "version": __version__,
        "checksums": checksums(problem.arrays),
    }
    return Result(arrays, diagnostics, provenance)


def _here(background: Floats, observations: Floats, **request: Any) -> Analysis:
    given = {"background": background, "observations": observations, **request}
    return Request.read(given, available_cores()).selected().run()


def calibrate(forward: Forward, prior: Any, observations: Any, **request: Any) -> Result:
    """Fit a model's parameters to observations, by ES-MDA or the iterative ensemble smoother.

    Parameters
    ----------
    forward : callable
        It maps parameters (k, n) to predictions (k, p), with NaN for a member whose run failed,
        and is called `steps` + 1 times.
    prior : array (k, n)
    observations : array (p,)
    **request
        The errors as `obs_std` or `R`; and optionally `method` ("es_mda" or "ies"), `steps`,
        `seed`, `bounds`, `anamorphosis`, `localization`, `variable_names` and `failed_members`.

    Returns
    -------
    Result
        It has `analysis` (k, n), `analysis_mean` and `analysis_spread` (n,), `predictions` (k, p),
        and the `misfit` (steps + 1,) of the prior and after each step.

    Examples
    --------
    >>> import dalib
    >>> prior = [[0.1 * i] for i in range(50)]
    >>> result = dalib.calibrate(lambda x: 2 * x, prior, [3.0], obs_std=0.01, seed=1)
    >>> result.analysis_mean.round(2)
    array([1.5])
    """
    return calibrate_with(_here, forward, {"prior": prior, "observations": observations, **request})
