"""How far the stochastic and the deterministic filter end from Bayes's answer, given outliers."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from pydantic import Field

from dalib.analysis.inputs.carried import Carried
from dalib.analysis.options import FilterOptions
from dalib.analysis.pipeline import cycle
from dalib.analysis.system import System
from dalib.core.covariance import Covariance
from dalib.core.types import Array, Floats
from dalib.ensembles.mixtures import Mixture
from dalib.experiments.contamination import (
    Case,
    Choice,
    exact_posterior,
    filters_for,
    limit_of,
    squared_distance,
    third_moment,
)
from dalib.experiments.study import Monitor, Size, Study, Unit, standard_error
from dalib.localization.geometry import Positions
from dalib.observations.network import Network
from dalib.observations.operators import Picks

_CURVE_POINTS = 21
_SAMPLES = 40  # finite ensembles behind each point of the third moment's curve


class Robustness(Study):
    """The stochastic and the deterministic filter against the exact posterior, on priors with outliers."""

    kind: Literal["robustness"] = "robustness"
    cases: list[Case] = Field([Case()], min_length=1)

    U: list[Choice] = Field(["identity"], max_length=36)
    """The deterministic filter's choices of U. A number is a rotation in degrees, in two dimensions.

    The EAKF's has eigenvectors that turn least, or with `eakf_svd` those that an SVD gives.
    """

    draws: int = Field(1000, ge=2, le=10**7)
    """Of the observation."""

    drawn_from: Literal["marginal", "swapped_prior"] = "marginal"
    """Its own distribution, as the paper says; or the prior with its two weights swapped."""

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
            filters_for(self.U, *case.build())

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
        filters, n = list(filters_for(self.U, prior, R).values()), len(R)
        marginal = Mixture(prior.weights, prior.means, prior.covariances + R)
        distances = np.empty((self.draws, len(filters)))
        swapped = Mixture(prior.weights[::-1], prior.means, prior.covariances)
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
        axes = np.linspace(
            centres.min(axis=0) - reach, centres.max(axis=0) + reach, 301 if n == 1 else 61
        ).T
        points = np.stack(np.meshgrid(*axes), axis=-1)
        return {
            "l2": np.array(
                [distances.mean(axis=0), standard_error(distances), distances.std(axis=0, ddof=1)]
            ),
            "l2_shown": np.array([squared_distance(limit, shown[0]) for limit in shown[1:]]),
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
            name, filters = (
                case.label or f"case {number + 1}",
                list(filters_for(self.U, *case.build())),
            )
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
                        "l2_shown": unit["l2_shown"][i] if "l2_shown" in unit else None,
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
