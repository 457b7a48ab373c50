"""How far the stochastic and the deterministic filter end from Bayes's answer, given outliers.

Lei, Bickel and Snyder (2010). The prior is a Gaussian with a share of a second one, and H = I. The
exact posterior and each filter's limit for many members are then mixtures, in closed form.
"""

from collections.abc import Iterator
from itertools import permutations
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.special import softmax

from dalib.analysis.inputs.carried import Carried
from dalib.analysis.options import FilterOptions
from dalib.analysis.pipeline import cycle
from dalib.analysis.system import System
from dalib.core.covariance import Covariance, cholesky
from dalib.core.errors import InputError
from dalib.core.numbers import Vector, VectorOrTable, as_covariance, per_value
from dalib.core.options import Options
from dalib.core.types import Array, Floats
from dalib.ensembles.mixtures import Mixture
from dalib.experiments.study import Monitor, Size, Study, Unit, standard_error
from dalib.localization.geometry import Positions
from dalib.observations.network import Network
from dalib.observations.operators import Picks

_CURVE_POINTS = 21
_SAMPLES = 40  # finite ensembles behind each point of the third moment's curve


class Case(Options):
    """The prior (1 - share) N(0, P) + share N(shift, S), and the observation's error."""

    label: str | None = Field(None, max_length=200)
    share: float = Field(0.05, gt=0, lt=1)
    shift: Vector = 8.0
    """Its length, 1 or 2, is the dimension."""
    P: VectorOrTable = 1.0
    S: VectorOrTable = 1.0

    R: VectorOrTable | None = None
    R_factor: float | None = Field(None, gt=0)
    """R as a multiple of the whole prior's covariance, in place of `R`. By default 1."""

    def build(self) -> tuple[Mixture, Floats]:
        n = np.size(self.shift)
        if n not in (1, 2) or (self.R is not None and self.R_factor is not None):
            raise InputError(
                "A case needs a shift of 1 or 2 numbers, and R or R_factor but not both.",
                field="cases",
            )

        def matrix(name: str) -> Floats:
            dense = as_covariance(getattr(self, name), f"cases.{name}", n).dense()
            cholesky(dense, f"cases.{name}")
            return dense

        means = np.array([np.zeros(n), per_value(self.shift, "cases.shift", n)])
        prior = Mixture(
            np.array([1 - self.share, self.share]), means, np.array([matrix("P"), matrix("S")])
        )
        return prior, (self.R_factor or 1) * prior.covariance if self.R is None else matrix("R")


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def exact_posterior(prior: Mixture, R: Floats, y: Floats) -> Mixture:
    K = prior.covariances @ np.linalg.inv(prior.covariances + R)
    weights = softmax(
        Mixture(prior.weights, prior.means, prior.covariances + R).log_joint(y[None])[:, 0]
    )
    return Mixture(
        weights,
        prior.means + (K @ (y - prior.means)[:, :, None])[:, :, 0],
        prior.covariances - K @ prior.covariances,
    )


def limit_of(prior: Mixture, R: Floats, y: Floats, U: Floats | None) -> Mixture:
    """Where the members end: of the deterministic filter with this U, or with None of the stochastic."""
    P = prior.covariance
    K = P @ np.linalg.inv(P + R)
    A = np.eye(len(P)) - K if U is None else _power(P - K @ P, 0.5) @ U @ _power(P, -0.5)
    means = prior.mean + K @ (y - prior.mean) + (prior.means - prior.mean) @ A.T
    return Mixture(
        prior.weights, means, A @ prior.covariances @ A.T + (K @ R @ K.T if U is None else 0)
    )


def squared_distance(one: Mixture, other: Mixture) -> float:
    return one.overlap(one) - 2 * one.overlap(other) + other.overlap(other)


def third_moment(mixture: Mixture) -> float:
    """Of the first coordinate, about zero."""
    m, v = mixture.means[:, 0], mixture.covariances[:, 0, 0]
    return float(mixture.weights @ (m**3 + 3 * m * v))


def eakf_rotation(P: Floats, R: Floats) -> Floats:
    """The U of Anderson's (2001) adjustment, with eigenvectors ordered and signed to turn least."""
    values, F = np.linalg.eigh(P)
    root = F * np.sqrt(values)
    gains, C = np.linalg.eigh(root.T @ np.linalg.solve(R, root))
    order = list(
        max(permutations(range(len(P))), key=lambda order: np.abs(np.diag(C[:, order])).sum())
    )
    C = C[:, order] * np.sign(np.diag(C[:, order]))
    A = root @ (C / np.sqrt(1 + gains[order])) @ np.linalg.inv(root)
    return _power(A @ P @ A.T, -0.5) @ A @ _power(P, 0.5)


class Robustness(Study):
    """The stochastic and the deterministic filter against the exact posterior, on priors with outliers."""

    kind: Literal["robustness"] = "robustness"
    cases: list[Case] = Field([Case()], min_length=1)

    U: list[Literal["identity", "eakf"] | float] = Field(["identity"], max_length=36)
    """The deterministic filter's choices of U. A number is a rotation in degrees, in two dimensions."""

    draws: int = Field(1000, ge=2, le=10**7)
    """Of the observation, from its marginal distribution."""

    ensemble_size: int = Field(500, ge=4, le=10**7)
    """Of the ensembles that go through the real filters, for their third moments."""

    def count_units(self) -> int:
        return len(self.cases)

    def size(self) -> Size:
        each = 3e5 * self.draws + _CURVE_POINTS * _SAMPLES * (3e5 + 200 * self.ensemble_size)
        return Size(
            len(self.cases), len(self.cases) * (1 + len(self.U)) * each, 2 * self.ensemble_size
        )

    def check(self) -> None:
        for case in self.cases:
            self._filters(*case.build())

    def _filters(self, prior: Mixture, R: Floats) -> dict[str, Floats | None]:
        filters: dict[str, Floats | None] = {"stochastic": None}
        for choice in self.U:
            if choice == "identity":
                filters["deterministic"] = np.eye(len(R))
            elif choice == "eakf":
                filters["deterministic, EAKF"] = eakf_rotation(prior.covariance, R)
            elif len(R) != 2:
                raise InputError("A rotation in U needs cases in two dimensions.", field="U")
            else:
                cos, sin = np.cos(np.radians(float(choice))), np.sin(np.radians(float(choice)))
                filters[f"deterministic, {choice:g} degrees"] = np.array([[cos, -sin], [sin, cos]])
        return filters

    def _sampled_moments(
        self, prior: Mixture, R: Floats, U: Floats | None, ys: Floats, index: int
    ) -> Floats:
        n, rng = len(R), self.generator(index, 1)
        method = (
            {"name": "enkf", "perturbations": "plain"}
            if U is None
            else {"name": "left_sqrt", "U": U}
        )
        network = Network(
            Picks(np.arange(n)), Covariance(np.diag(R), R if n > 1 else None), Positions((n,))
        )
        system = System(FilterOptions.parse({"method": method}), network, cycling=True).checked()
        moments = np.zeros(len(ys))
        for sample in range(_SAMPLES):
            members = prior.draw(self.ensemble_size, self.generator(index, 2, sample))
            analyses = (cycle(system, members, y, rng, None, Carried())[0] for y in ys)
            moments += [(analysed.members[:, 0] ** 3).mean() for analysed in analyses]
        return moments / _SAMPLES

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        prior, R = self.cases[index].build()
        filters, n = list(self._filters(prior, R).values()), len(R)
        marginal = Mixture(prior.weights, prior.means, prior.covariances + R)
        distances = np.empty((self.draws, len(filters)))
        for draw, y in enumerate(marginal.draw(self.draws, self.generator(index, 0))):
            exact = exact_posterior(prior, R, y)
            distances[draw] = [squared_distance(limit_of(prior, R, y, U), exact) for U in filters]
            monitor.progress(draw / self.draws / 2)

        def all_at(y: Floats) -> list[Mixture]:
            return [exact_posterior(prior, R, y), *(limit_of(prior, R, y, U) for U in filters)]

        ys = np.linspace(-2, 2, _CURVE_POINTS)[:, None] * np.sqrt(np.diag(marginal.covariances[0]))
        shown = all_at(np.full(n, 0.5))  # the observation of the paper's figure 2
        centres = np.concatenate([m.means[m.weights > 1e-3] for m in shown])
        reach = 3.5 * np.sqrt(max(m.covariances.max() for m in shown))
        axes = np.linspace(
            centres.min(axis=0) - reach, centres.max(axis=0) + reach, 301 if n == 1 else 61
        ).T
        points = np.stack(np.meshgrid(*axes), axis=-1)
        return {
            "l2": np.array(
                [distances.mean(axis=0), standard_error(distances), distances.std(axis=0, ddof=1)]
            ),
            "y": ys[:, 0],
            "moments": np.array([[third_moment(mixture) for mixture in all_at(y)] for y in ys]).T,
            "sampled": np.array([self._sampled_moments(prior, R, U, ys, index) for U in filters]),
            "axes": axes,
            "densities": np.array(
                [m.density(points.reshape(-1, n)).reshape(points.shape[:-1]) for m in shown]
            ),
        }

    def summarise(self, units: Iterator[Unit]) -> tuple[dict[str, Any], dict[str, Array]]:
        runs, cases, arrays = [], [], dict[str, Array]()
        for number, (case, unit) in enumerate(zip(self.cases, units, strict=True)):
            name, filters = case.label or f"case {number + 1}", list(self._filters(*case.build()))
            cases.append({"label": name, "filters": filters})
            arrays |= {f"axes_{number}": unit["axes"], f"densities_{number}": unit["densities"]}
            exact, *limits = unit["moments"]
            for i, label in enumerate(filters):
                runs.append(
                    {
                        "label": f"{name}, {label}",
                        "case": name,
                        "filter": label,
                        **dict(zip(("l2", "l2_se", "l2_std"), unit["l2"][:, i], strict=True)),
                        "third_moment_error": np.abs(limits[i] - exact).mean(),
                        "sampled_third_moment_error": np.abs(unit["sampled"][i] - exact).mean(),
                        "third_moment": {
                            "y": unit["y"],
                            "exact": exact,
                            "limit": limits[i],
                            "sampled": unit["sampled"][i],
                        },
                    }
                )
        return {"runs": runs, "cases": cases, "warnings": []}, arrays
