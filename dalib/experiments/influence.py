"""How the first few outliers move each filter (Lei, Bickel and Snyder, 2010, sections 3b to 3e).

These are derivatives by the outliers' share, at none, of the filter's limit for many members. There
the first of its two Gaussians is all of it, and moves; the second appears.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.linalg import solve_sylvester

from dalib.core.errors import InputError
from dalib.core.types import Array, Floats
from dalib.ensembles.mixtures import Mixture
from dalib.experiments.contamination import Case, filters_for, limit_of, power, third_moment
from dalib.experiments.study import Monitor, Size, Study, Unit

_CURVE_POINTS = 81


def _nodes(mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Gauss and Hermite's points and weights, which are exact up to the fifth degree."""
    points = np.array(list(product((-(3**0.5), 0, 3**0.5), repeat=len(mean))))
    return mean + points @ power(covariance, 0.5), np.where(points, 1 / 6, 2 / 3).prod(axis=1)


def _part(mixture: Mixture, i: int) -> Mixture:
    return Mixture(np.ones(1), mixture.means[[i]], mixture.covariances[[i]])


@dataclass(frozen=True)
class Derivative:
    """The Gateaux derivative of one filter's analysis, for one observation."""

    main: Mixture
    outliers: Mixture
    mean: Floats  # the derivative of the main part's
    covariance: Floats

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
        limit = limit_of(Mixture(np.array([1.0, 0]), prior.means, prior.covariances), R, y, U)
        return cls(_part(limit, 0), _part(limit, 1), (rest - A) @ t + dK @ y, half + half.T)

    def _factor(self, points: Floats) -> Floats:
        """The derivative of the main part, over its density."""
        precision = np.linalg.inv(self.main.covariances[0])
        z = (points - self.main.means[0]) @ precision
        widening = ((z @ self.covariance) * z).sum(axis=1) - np.trace(precision @ self.covariance)
        return z @ self.mean + widening / 2 - 1

    def density(self, points: Floats) -> Floats:
        return self.outliers.density(points) + self.main.density(points) * self._factor(points)

    def square(self) -> float:
        """The integral of the square of that."""
        main, other = self.main, self.outliers
        (m,), (V,) = main.means, main.covariances
        gain = V @ np.linalg.inv(V + other.covariances[0])
        both, own = (
            _nodes(m + gain @ (other.means[0] - m), gain @ other.covariances[0]),
            _nodes(m, V / 2),
        )
        mixed = main.overlap(other) * both[1] @ self._factor(both[0])
        return float(
            other.overlap(other)
            + 2 * mixed
            + main.overlap(main) * own[1] @ self._factor(own[0]) ** 2
        )

    def third_moment(self) -> float:
        m, v = self.main.means[0, 0], self.main.covariances[0, 0, 0]
        moved = 3 * (m * m + v) * self.mean[0] + 3 * m * self.covariance[0, 0]
        return float(third_moment(self.outliers) - third_moment(self.main) + moved)


def mean_square(prior: Mixture, R: Floats, U: Floats | None) -> float:
    """Equations 10 and 11."""
    ys, weights = _nodes(prior.means[0], prior.covariances[0] + R)
    return float(weights @ [Derivative.of(prior, R, y, U).square() for y in ys])


def influence(prior: Mixture, R: Floats, y: Floats, U: Floats | None, at: Floats) -> float:
    """On the third moment, of outliers that all lie at one point."""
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
    """In each dimension, for the third moment."""

    def count_units(self) -> int:
        return 1

    def size(self) -> Size:
        return Size(1, 3e7 * len(self.cases) * (1 + len(self.U)))

    def check(self) -> None:
        for case in self.cases:
            if case.model_fields_set & {"share", "R_factor"} or case.R is None:
                detail = (
                    "The derivatives are taken at a share of 0. Give R, and no share or R_factor."
                )
                raise InputError(detail, field="cases")
            filters_for(self.U, *case.build())

    def _runs(self) -> Iterator[tuple[str, str, Mixture, Floats, Floats | None]]:
        for number, case in enumerate(self.cases, 1):
            for label, U in filters_for(self.U, *(built := case.build())).items():
                yield case.label or f"case {number}", label, *built, U

    def run_unit(self, index: int, monitor: Monitor) -> Unit:
        rows, along = [], np.linspace(-1, 1, _CURVE_POINTS)[:, None]
        for _, _, prior, R, U in self._runs():
            y = np.full(len(R), self.observation)
            points = along * np.maximum(
                np.abs(prior.means[1]), 4 * np.diag(prior.covariances[0]) ** 0.5
            )
            figures = mean_square(prior, R, U), Derivative.of(prior, R, y, U).third_moment()
            rows.append([*figures, *points[:, 0], *(influence(prior, R, y, U, t) for t in points)])
            monitor.progress(len(rows) / len(self.cases) / (1 + len(self.U)))
        return {"rows": np.array(rows)}

    def summarise(self, units: Iterator[Unit]) -> tuple[dict[str, Any], dict[str, Array]]:
        runs = [
            {
                "label": f"{case}, {label}",
                "case": case,
                "filter": label,
                "derivative": row[0],
                "third_moment_derivative": abs(row[1]),
                "influence": dict(zip(("at", "third_moment"), np.split(row[2:], 2), strict=True)),
            }
            for (case, label, *_), row in zip(self._runs(), next(units)["rows"], strict=True)
        ]
        return {"runs": runs, "warnings": []}, {}
