"""What follows from a filter's options and a network alone: the checks, and what can be reused."""

from dataclasses import dataclass, replace

import numpy as np

from dalib.analysis.options import FilterOptions
from dalib.anamorphosis.warp import averages_of, find_parts
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.types import Array, Floats, Mask
from dalib.localization.geometry import locate
from dalib.localization.index import Neighbourhoods, Sites
from dalib.observations.innovations import Innovations
from dalib.observations.laws import Lognormal
from dalib.observations.network import Network
from dalib.observations.operators import Operator, Picks
from dalib.observations.screening import ObsStatus
from dalib.solvers.domains import Domains, Global, Local

_CLASHES = (
    (
        "robust_errors",
        "correlated_R",
        "A robust obs_error judges each observation alone, so R must be diagonal.",
    ),
    (
        "additive",
        "obs_ensemble",
        "inflation.additive cannot pass through an H that the caller applied.",
    ),
    ("additive", "nonlinear_H", "inflation.additive needs a linear H."),
    (
        "additive",
        "anamorphosis",
        "inflation.additive has no units that suit a transformed variable.",
    ),
    (
        "additive",
        "lognormal",
        "inflation.additive could make H(state) negative under lognormal errors.",
    ),
    *(
        (
            "adaptive_field",
            other,
            f"An adaptive field of inflation needs a linear H, so not {other}.",
        )
        for other in ("obs_ensemble", "nonlinear_H", "anamorphosis", "lognormal")
    ),
)


@dataclass(frozen=True)
class InUse:
    """What follows from the set of observations that passed screening."""

    status: bytes
    used: Mask
    count: int
    operator: Operator
    linear: Operator | None
    errors: tuple[Covariance, Covariance]  # the network's, and its part in use
    domains: Domains

    def of(self, obs: Innovations) -> Innovations:
        used, observe = self.used, obs.observe
        if self.count == len(used):
            return obs
        return replace(
            obs,
            values=obs.values[used],
            d=obs.d[used],
            Y=obs.Y.compress(used, axis=1),
            error=self.errors[1] if obs.error is self.errors[0] else obs.error.rows(used),
            operator=self.operator,
            linear=self.linear,
            observe=observe and (lambda states: observe(states)[:, used]),
        )


def _features(options: FilterOptions, network: Network) -> set[str]:
    inflation = options.inflation
    present = {
        "localization": options.localization is not None,
        "correlated_R": network.error.matrix is not None,
        "obs_ensemble": network.operator is None and network.function is None,
        "nonlinear_H": network.function is not None or options.obs_operator is not None,
        "robust_errors": options.obs_error.robust,
        "lognormal": isinstance(options.obs_error, Lognormal),
        "anamorphosis": bool(options.anamorphosis),
        "relaxation": inflation.relaxes,
        "adaptive_inflation": inflation.adaptive is not None,
        "adaptive_field": inflation.adaptive is not None and inflation.adaptive.kind == "field",
        "additive": bool(inflation.additive),
    }
    return {feature for feature, given in present.items() if given}


class Setup:
    def __init__(
        self, options: FilterOptions, network: Network, threads: int, cycling: bool
    ) -> None:
        self.options, self.network = options, network
        self._threads, self._cycling = threads, cycling
        self.size, count = network.size, len(network.error.variance)
        self.features = features = _features(options, network)
        self.parts = find_parts(
            options.anamorphosis, options.bounds, network.positions.variables, self.size
        )
        self._check()
        self.additive_std = options.inflation.additive_std(self.size)

        # H(state) is analysed as further columns of the state, which makes every H linear.
        self.extended = bool(
            features & {"obs_ensemble", "nonlinear_H", "lognormal", "anamorphosis"}
        )
        self.operator = (
            Picks(self.size + np.arange(count))
            if self.extended or not network.operator
            else network.operator
        )
        self.outside = network.operator.empty_rows if network.operator else None
        self.geometry = options.localization and locate(options.localization, network.positions)
        if self.geometry and self.extended:
            self.geometry = (
                self.geometry.with_observed_points()
                if network.analyse_observed
                else self.geometry.with_idle_points()
            )
        self._sites: Sites | None = None
        self._in_use: InUse | None = None

    def _check(self) -> None:
        options, network, features = self.options, self.network, self.features
        options.method.check(features)
        options.method.check_problem(network, features, options.localization)
        for one, other, reason in _CLASHES:
            if {one, other} <= features:
                raise UnsupportedError(
                    reason, field="obs_error" if one == "robust_errors" else "inflation"
                )
        if "adaptive_field" in features and "localization" not in features:
            raise UnsupportedError(
                "An adaptive field of inflation needs localization.", field="inflation.adaptive"
            )
        if (
            options.inflation.adaptive
            and options.inflation.adaptive.lower > options.inflation.adaptive.upper
        ):
            raise InputError("inflation.adaptive.lower is above upper.", field="inflation.adaptive")
        if options.obs_operator is not None and network.operator is None:
            raise UnsupportedError(
                "obs_operator follows obs_index or a matrix H.", field="obs_operator"
            )
        if (linear := self.transformed_with_state) and features & {"correlated_R", "robust_errors"}:
            observed = (
                part.transform and averages_of(part, linear, self.size).any() for part in self.parts
            )
            if any(observed):
                raise UnsupportedError(
                    "Observations of a transformed variable need independent errors, Gaussian or lognormal.",
                    field="anamorphosis",
                )

    @property
    def transformed_with_state(self) -> Operator | None:
        """The linear H, if observations that it makes of a transformed variable go with that."""
        return None if self.features & {"nonlinear_H", "lognormal"} else self.network.operator

    def observe(self, states: Floats) -> Floats:
        """H of states (q, n), where the caller did not apply it."""
        if self.network.function is not None:
            return self.network.function(states[:, : self.size])
        assert self.network.operator is not None
        values = self.network.operator(states)
        return values if self.options.obs_operator is None else self.options.obs_operator(values)

    def in_use(self, status: Array) -> InUse:
        if self._in_use is not None and self._in_use.status == status.tobytes():
            return self._in_use
        used, network = status == ObsStatus.USED, self.network
        operator, linear, error = self.operator, network.operator, network.error
        if error.matrix is not None:
            _ = error.factor  # all of R must be a covariance, also where only blocks of it are used
        if not used.all():
            operator, linear, error = (
                operator.rows(used),
                linear and linear.rows(used),
                error.rows(used),
            )
        domains: Domains = Global(self._threads)
        if self.geometry:
            self._sites = self._sites or Sites.of(self.geometry, self._threads)
            domains = Local(
                Neighbourhoods(self.geometry, self._sites, used, self._cycling), self._threads
            )
        self._in_use = InUse(
            status.tobytes(),
            used,
            int(used.sum()),
            operator,
            linear,
            (network.error, error),
            domains,
        )
        return self._in_use
