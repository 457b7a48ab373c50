"""Filters under a Gaussian prior with a share of outliers (Lei, Bickel and Snyder, 2010).

With H = I, the exact posterior and each filter's limit for many members are mixtures in closed form.
`Robustness` compares them. `Influence` differentiates the limit by the share (sections 3b to 3e).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import solve_sylvester
from scipy.special import softmax

from dalib.analysis.options import FilterOptions
from dalib.analysis.pipeline import cycle
from dalib.analysis.problem import CyclingState
from dalib.analysis.system import System
from dalib.core.covariance import Covariance, Vector, VectorOrTable, as_covariance, per_value
from dalib.core.errors import InputError
from dalib.core.options import Options
from dalib.core.types import Array, Floats
from dalib.ensembles.weights import Mixture
from dalib.experiments.study import Cost, Monitor, Study, Summarised, Unit, standard_error
from dalib.localization.geometry import Positions
from dalib.observations.network import Network
from dalib.observations.operators import Picks

Choice = Literal["identity", "eakf", "eakf_svd"] | float

_INFLUENCE_POINTS, _CURVE_POINTS = 81, 21
_SAMPLES = 40  # finite ensembles behind each point of the third moment's curve


class Case(Options):
    """The prior (1 - share) N(0, P) + share N(shift, S), and the observation's error."""

    label: str | None = Field(None, max_length=200)
    share: float = Field(0.05, gt=0, lt=1)
    shift: Vector = 8.0
    """The mean of the outliers. Its length, 1 or 2, is the dimension of the state."""
    P: VectorOrTable = 1.0
    S: VectorOrTable = 1.0

    R: VectorOrTable | None = None
    R_factor: float | None = Field(None, gt=0)
    """R as a multiple of the whole prior's covariance, in place of `R`. By default 1."""

    def build(self) -> tuple[Mixture, Floats]:
        n = np.size(self.shift)
        if n not in (1, 2) or (self.R is not None and self.R_factor is not None):
            detail = "A case needs a shift of 1 or 2 numbers, and R or R_factor but not both."
            raise InputError(detail, field="cases")

        def matrix(name: str) -> Floats:
            given = as_covariance(getattr(self, name), f"cases.{name}", n)
            if given.matrix is not None:
                _ = given.factor  # refuses a matrix that is not positive definite
            return given.dense()

        means = np.array([np.zeros(n), per_value(self.shift, "cases.shift", n)])
        weights = np.array([1 - self.share, self.share])
        prior = Mixture(weights, means, np.array([matrix("P"), matrix("S")]))
        return prior, (self.R_factor or 1) * prior.covariance if self.R is None else matrix("R")


def power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _of_observation(prior: Mixture, R: Floats) -> Mixture:
    return replace(prior, covariances=prior.covariances + R)


def exact_posterior(prior: Mixture, R: Floats, y: Floats) -> Mixture:
    K = prior.covariances @ np.linalg.inv(prior.covariances + R)
    weights = softmax(_of_observation(prior, R).log_joint(y[None])[:, 0])
    means = prior.means + (K @ (y - prior.means)[:, :, None])[:, :, 0]
    return Mixture(weights, means, prior.covariances - K @ prior.covariances)


def limit_of(prior: Mixture, R: Floats, y: Floats, U: Floats | None) -> Mixture:
    """Where the members end under the deterministic filter with this U, or with None the stochastic."""
    P = prior.covariance
    K = P @ np.linalg.inv(P + R)
    A = np.eye(len(P)) - K if U is None else power(P - K @ P, 0.5) @ U @ power(P, -0.5)
    means = prior.mean + K @ (y - prior.mean) + (prior.means - prior.mean) @ A.T
    perturbed = K @ R @ K.T if U is None else 0
    return Mixture(prior.weights, means, A @ prior.covariances @ A.T + perturbed)


def squared_distance(one: Mixture, other: Mixture) -> float:
    return one.overlap(one) - 2 * one.overlap(other) + other.overlap(other)


def third_moment(mixture: Mixture) -> float:
    """The third moment of the first coordinate, about zero."""
    m, v = mixture.means[:, 0], mixture.covariances[:, 0, 0]
    return float(mixture.weights @ (m**3 + 3 * m * v))


def _eigenvectors(matrix: Floats, as_svd: bool) -> tuple[Floats, Floats]:
    """Eigenpairs nearest the axes; or from the largest down, the first reflected, as by an SVD."""
    (values, vectors), n = np.linalg.eigh(matrix), len(matrix)
    orders = map(list, permutations(range(n)))
    order = max(orders, key=lambda order: np.abs(np.diag(vectors[:, order])).sum())
    order = list(range(n))[::-1] if as_svd else order
    signs = np.where(np.diag(vectors[:, order]) < 0, -1, 1)
    signs[0] *= -1 if as_svd and n > 1 else 1
    return values[order], vectors[:, order] * signs


def eakf_rotation(P: Floats, R: Floats, as_svd: bool = False) -> Floats:
    """The U of Anderson's (2001) adjustment, which depends on the order and signs of eigenvectors."""
    values, F = _eigenvectors(P, as_svd)
    root = F * np.sqrt(values)
    gains, C = _eigenvectors(root.T @ np.linalg.solve(R, root), as_svd)
    A = root @ (C / np.sqrt(1 + gains)) @ np.linalg.inv(root)
    return power(A @ P @ A.T, -0.5) @ A @ power(P, 0.5)


def filters_for(choices: Sequence[Choice], prior: Mixture, R: Floats) -> dict[str, Floats | None]:
    """Each filter's U, by its label."""
    filters: dict[str, Floats | None] = {"stochastic": None}
    for choice in choices:
        if choice == "identity":
            filters["deterministic"] = np.eye(len(R))
        elif isinstance(choice, str):
            label = "deterministic, EAKF" + " by SVD" * (as_svd := choice == "eakf_svd")
            filters[label] = eakf_rotation(prior.covariance, R, as_svd)
        elif len(R) != 2:
            raise InputError("A rotation in U needs cases in two dimensions.", field="U")
        else:
            cos, sin = np.cos(np.radians(choice)), np.sin(np.radians(choice))
            filters[f"deterministic, {choice:g} degrees"] = np.array([[cos, -sin], [sin, cos]])
    return filters


def _nodes(mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Gauss and Hermite's points and weights, which are exact up to the fifth degree."""
    points = np.array(list(product((-(3**0.5), 0, 3**0.5), repeat=len(mean))))
    return mean + points @ power(covariance, 0.5), np.where(points, 1 / 6, 2 / 3).prod(axis=1)


def _component(mixture: Mixture, i: int) -> Mixture:
    return Mixture(np.ones(1), mixture.means[[i]], mixture.covariances[[i]])


@dataclass(frozen=True)
class Derivative:
    """The Gateaux derivative of one filter's analysis, for one observation.

    At a share of 0 the first of the limit's two Gaussians is all of it, and moves; the second appears.
    """

    main: Mixture
    outliers: Mixture
    mean: Floats  # (n,): the derivative of the main part's mean
    covariance: Floats  # (n, n): the derivative of its covariance

    @classmethod
    def of(cls, prior: Mixture, R: Floats, y: Floats, U: Floats | None) -> "Derivative":
        (P, S), t = prior.covariances, prior.means[1]
        dP, inverse = S + np.outer(t, t) - P, np.linalg.inv(P + R)
        K, rest = P @ inverse, R @ inverse
        dK = rest @ dP @ inverse
        if U is None:
            A, half = rest, dK @ (R @ K.T - P @ rest.T)
        else:
            after, before = power(rest @ P, 0.5), power(P, 0.5)
            A = after @ U @ np.linalg.inv(before)
            grown = solve_sylvester(after, after, rest @ dP @ rest.T) @ U
            half = (grown - A @ solve_sylvester(before, before, dP)) @ before @ A.T
        limit = limit_of(replace(prior, weights=np.array([1.0, 0])), R, y, U)
        main, outliers = _component(limit, 0), _component(limit, 1)
        return cls(main, outliers, (rest - A) @ t + dK @ y, half + half.T)

    def _factor(self, points: Floats) -> Floats:
        """The derivative of the main part, over its density."""
        precision = np.linalg.inv(self.main.covariances[0])
        z = (points - self.main.means[0]) @ precision
        widening = ((z @ self.covariance) * z).sum(axis=1) - np.trace(precision @ self.covariance)
        return z @ self.mean + widening / 2 - 1

    def density(self, points: Floats) -> Floats:
        return self.outliers.density(points) + self.main.density(points) * self._factor(points)

    def square(self) -> float:
        """The integral of the square of `density`."""
        main, other = self.main, self.outliers
        (m,), (V,) = main.means, main.covariances
        gain = V @ np.linalg.inv(V + other.covariances[0])
        points, weights = _nodes(m + gain @ (other.means[0] - m), gain @ other.covariances[0])
        mixed = main.overlap(other) * weights @ self._factor(points)
        points, weights = _nodes(m, V / 2)
        of_main = main.overlap(main) * weights @ self._factor(points) ** 2
        return float(other.overlap(other) + 2 * mixed + of_main)

    def third_moment(self) -> float:
        m, v = self.main.means[0, 0], self.main.covariances[0, 0, 0]
        moved = 3 * (m * m + v) * self.mean[0] + 3 * m * self.covariance[0, 0]
        return float(third_moment(self.outliers) - third_moment(self.main) + moved)


def mean_square(prior: Mixture, R: Floats, U: Floats | None) -> float:
    """The derivative's mean square over the observations: equations 10 and 11."""
    ys, weights = _nodes(prior.means[0], prior.covariances[0] + R)
    return float(weights @ [Derivative.of(prior, R, y, U).square() for y in ys])


def influence(prior: Mixture, R: Floats, y: Floats, U: Floats | None, at: Floats) -> float:
    """The influence on the third moment of outliers that all lie at one point."""
    P = prior.covariances[0]
    point = Mixture(prior.weights, np.array([0 * at, at]), np.array([P, 0 * P]))
    return Derivative.of(point, R, y, U).third_moment()


class Influence(Study):
    """Gateaux derivatives and influence functions of the stochastic and the deterministic filter."""

    kind: Literal["influence"] = "influence"
    cases: list[Case] = Field([Case(R=1.0)], min_length=1, max_length=1000)

    U: list[Literal["identity"] | float] = Field(["identity"], max_length=36)
    """The deterministic filter's choices of U. A number is a rotation in degrees, in two dimensions."""

    observation: float = 0.5
    """The value in each dimension at which the third moment is taken."""

    def cost(self) -> Cost:
        return Cost(3e7 * len(self.cases) * (1 + len(self.U)))

    def check(self) -> None:
        for case in self.cases:
            if case.model_fields_set & {"share", "R_factor"} or case.R is None:
                cause = "The derivatives are taken at a share of 0."
                raise InputError(f"{cause} Give R, and no share or R_factor.", field="cases")
            filters_for(self.U, *case.build())

    def _runs(self) -> Iterator[tuple[str, str, Mixture, Floats, Floats | None]]:
        for number, case in enumerate(self.cases, 1):
            for label, U in filters_for(self.U, *(built := case.build())).items():
                yield case.label or f"case {number}", label, *built, U

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        rows, along = [], np.linspace(-1, 1, _INFLUENCE_POINTS)[:, None]
        for _, _, prior, R, U in self._runs():
            y = np.full(len(R), self.observation)
            std = np.diag(prior.covariances[0]) ** 0.5
            points = along * np.maximum(np.abs(prior.means[1]), 4 * std)
            figures = mean_square(prior, R, U), Derivative.of(prior, R, y, U).third_moment()
            rows.append([*figures, *points[:, 0], *(influence(prior, R, y, U, t) for t in points)])
            monitor.progress(len(rows) / len(self.cases) / (1 + len(self.U)))
        return {"rows": np.array(rows)}

    def summarise(self, units: Iterator[Unit]) -> Summarised:
        runs = []
        for (case, label, *_), row in zip(self._runs(), next(units)["rows"], strict=True):
            at, moment = np.split(row[2:], 2)
            run: dict[str, Any] = {"label": f"{case}, {label}", "case": case, "filter": label}
            run |= {"derivative": row[0], "third_moment_derivative": abs(row[1])}
            runs.append(run | {"influence": {"at": at, "third_moment": moment}})
        return {"runs": runs, "warnings": []}, {}


class Robustness(Study):
    """The stochastic and the deterministic filter against the exact posterior, on priors with outliers."""

    kind: Literal["robustness"] = "robustness"
    cases: list[Case] = Field([Case()], min_length=1)

    U: list[Choice] = Field(["identity"], max_length=36)
    """The deterministic filter's choices of U. A number is a rotation in degrees, in two dimensions.

    The EAKF's has eigenvectors that turn least, or with `eakf_svd` those that an SVD gives.
    """

    draws: int = Field(1000, ge=2, le=10**7)
    """How many times the observation is drawn."""

    drawn_from: Literal["marginal", "swapped_prior"] = "marginal"
    """The observation comes from its marginal, as in the paper, or the prior with swapped weights."""

    ensemble_size: int = Field(500, ge=4, le=10**7)
    """The size of the ensembles that go through the real filters, for their third moments."""

    def count_units(self) -> int:
        return len(self.cases)

    def cost(self) -> Cost:
        each = 3e5 * self.draws + _CURVE_POINTS * _SAMPLES * (3e5 + 200 * self.ensemble_size)
        return Cost(len(self.cases) * (1 + len(self.U)) * each, 2 * self.ensemble_size)

    def check(self) -> None:
        for case in self.cases:
            filters_for(self.U, *case.build())

    def _sampled(self, prior: Mixture, R: Floats, U: Any, ys: Floats, index: int) -> Floats:
        """The mean third moment of real ensembles' analyses, for each observation."""
        n, rng = len(R), self.generator(index, 1)
        stochastic = {"name": "enkf", "perturbations": "plain"}
        method = stochastic if U is None else {"name": "left_sqrt", "U": U}
        error = Covariance(np.diag(R), R if n > 1 else None)
        network = Network(Picks(np.arange(n)), error, Positions((n,)))
        system = System(FilterOptions.parse({"method": method}), network, in_experiment=True)
        system = system.checked()
        moments = np.zeros(len(ys))
        for sample in range(_SAMPLES):
            members = prior.draw(self.ensemble_size, self.generator(index, 2, sample))
            analyses = (cycle(system, members, y, rng, None, CyclingState())[0] for y in ys)
            moments += [(analysed.members[:, 0] ** 3).mean() for analysed in analyses]
        return moments / _SAMPLES

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        prior, R = self.cases[index].build()
        filters, n = list(filters_for(self.U, prior, R).values()), len(R)
        marginal, swapped = _of_observation(prior, R), replace(prior, weights=prior.weights[::-1])
        distances = np.empty((self.draws, len(filters)))
        source = marginal if self.drawn_from == "marginal" else swapped
        for draw, y in enumerate(source.draw(self.draws, self.generator(index, 0))):
            exact = exact_posterior(prior, R, y)
            distances[draw] = [squared_distance(limit_of(prior, R, y, U), exact) for U in filters]
            monitor.progress(draw / self.draws / 2)

        def all_at(y: Floats) -> list[Mixture]:
            return [exact_posterior(prior, R, y), *(limit_of(prior, R, y, U) for U in filters)]

        ys = np.linspace(-2, 2, _CURVE_POINTS)[:, None] * np.sqrt(np.diag(marginal.covariances[0]))
        shown = all_at(np.full(n, 0.5))  # the observation of the paper's figure 2
        centres = np.concatenate([m.means[m.weights > 1e-3] for m in shown])
        reach = 3.5 * np.sqrt(max(m.covariances.max() for m in shown))
        low, high = centres.min(axis=0) - reach, centres.max(axis=0) + reach
        axes = np.linspace(low, high, 301 if n == 1 else 61).T
        points = np.stack(np.meshgrid(*axes), axis=-1)
        densities = [m.density(points.reshape(-1, n)).reshape(points.shape[:-1]) for m in shown]
        l2 = distances.mean(axis=0), standard_error(distances), distances.std(axis=0, ddof=1)
        return {
            "l2": np.array(l2),
            "l2_shown": np.array([squared_distance(limit, shown[0]) for limit in shown[1:]]),
            "y": ys[:, 0],
            "moments": np.array([[third_moment(mixture) for mixture in all_at(y)] for y in ys]).T,
            "sampled": np.array([self._sampled(prior, R, U, ys, index) for U in filters]),
            "axes": axes,
            "densities": np.array(densities),
        }

    def summarise(self, units: Iterator[Unit]) -> Summarised:
        runs, cases, arrays = [], [], dict[str, Array]()
        for number, (case, unit) in enumerate(zip(self.cases, units, strict=True)):
            name = case.label or f"case {number + 1}"
            filters = list(filters_for(self.U, *case.build()))
            cases.append({"label": name, "filters": filters})
            arrays |= {f"axes_{number}": unit["axes"], f"densities_{number}": unit["densities"]}
            exact, *limits = unit["moments"]
            for i, label in enumerate(filters):
                limit, sampled = limits[i], unit["sampled"][i]
                run: dict[str, Any] = {"label": f"{name}, {label}", "case": name, "filter": label}
                run |= zip(("l2", "l2_se", "l2_std"), unit["l2"][:, i], strict=True)
                run["l2_shown"] = unit["l2_shown"][i] if "l2_shown" in unit else None
                run["third_moment_error"] = np.abs(limit - exact).mean()
                run["sampled_third_moment_error"] = np.abs(sampled - exact).mean()
                curves = {"y": unit["y"], "exact": exact, "limit": limit, "sampled": sampled}
                runs.append(run | {"third_moment": curves})
        return {"runs": runs, "cases": cases, "warnings": []}, arrays
