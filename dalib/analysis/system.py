"""A filter on a network: which options may meet, and all that stays the same between cycles."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from dalib.analysis.blocks import WHOLE, Block
from dalib.analysis.localizing import BlockGeometry, LocalDomains
from dalib.analysis.options import FilterOptions
from dalib.analysis.problem import Ensemble
from dalib.analysis.strided import Stride
from dalib.anamorphosis.transforms import bounded_variables, check_covariates
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.layout import Points
from dalib.core.types import ALL, Floats, Mask
from dalib.ensembles.prior import PriorEnsemble, split, variance_of
from dalib.filters.base import Setup, check_features
from dalib.filters.baselines import Baseline
from dalib.inflation.by_variable import ByVariable
from dalib.inflation.options import Inflation
from dalib.localization.index import out_of_reach
from dalib.localization.modulation import Modes
from dalib.observations.network import Network, ObservationModel, Static
from dalib.observations.options import Lognormal
from dalib.solvers.gain import observed_variance, refuse_large

_HEIGHTS_AT_ONCE = 1 << 18


class StaticMembers:
    """A static ensemble's perturbations, read block by block. The caller leaves them as they are."""

    def __init__(self, given: Static, observing: ObservationModel, threads: int) -> None:
        self._given, self._observing, self._threads = given, observing, threads
        self._source = Ensemble(given.members, given.layout, given.fill_value)
        self.count = given.layout.members

    def read(self, block: Block) -> PriorEnsemble:
        return self._whole if block.is_whole else self._read(block)

    @cached_property
    def _whole(self) -> PriorEnsemble:
        return self._read(WHOLE)

    def _read(self, block: Block) -> PriorEnsemble:
        try:
            prior = split(self._source.read(block), self._given.fill_value, None, self._threads)
        except InputError as error:
            raise error.renamed("background", "static_ensemble") from None
        if prior.partly_missing and self._failed:
            raise InputError(
                f"Member {self._failed[0]} of static_ensemble, counting from 0, has no value at "
                "all, so no value would have a static covariance. Leave it out.",
                field="static_ensemble",
            )
        return prior

    @cached_property
    def _failed(self) -> list[int]:
        """The members that have no value at all."""
        members = (self._source.read(WHOLE, slice(i, i + 1)) for i in range(self.count))
        return [i for i, values in enumerate(members) if self._source.is_missing(values).all()]

    @cached_property
    def observed(self) -> Floats:
        """(members, p): H of the perturbations."""
        if self._given.observed is not None:
            return split(np.array(self._given.observed, order="C"), None, None, self._threads).X
        return self._observing.linear_of(self.count, lambda some: self._read(Block(some, ALL)).X)


def modulates(options: FilterOptions) -> bool:
    """Whether the vertical taper acts on the ensemble's covariance, and not on R."""
    local = options.localization
    return bool(options.method.covariance.modulation and local and local.is_vertical)


class AssumedCovariance:
    """The method's `CovarianceTerms` on one network, and what they give at the observations."""

    def __init__(
        self, options: FilterOptions, H: ObservationModel, geometry: BlockGeometry, threads: int
    ) -> None:
        self._options, self._terms, self._size = options, options.method.covariance, geometry.size
        self._observing, self._geometry, static = H, geometry, H.network.static
        self.ensemble_share = self._terms.ensemble_share
        self.static_share = self._terms.static_share
        self.static = StaticMembers(static, H, threads) if static else None

    @cached_property
    def added(self) -> Covariance | None:
        """The term that comes from no ensemble."""
        return self._terms.added(self._size) if self._terms.added else None

    @cached_property
    def modes(self) -> Modes | None:
        """The modes of the vertical taper, for a method that modulates its members."""
        if not modulates(self._options):
            return None
        kept, local, step = self._terms.modulation, self._options.localization, _HEIGHTS_AT_ONCE
        assert kept and local
        spans = (slice(start, start + step) for start in range(0, self._size, step))
        return Modes.of(map(self._geometry.heights, spans), local, kept)

    def augmented_size(self, members: int) -> int:
        """The number of members that the method takes its gain from."""
        if self.modes is None:
            return members + (self.static.count if self.static else 0)
        count = members * len(self.modes.sums)
        refuse_large(self._options.method.name, count, "modulated members")
        return count

    @cached_property
    def added_variance(self) -> Floats | float:
        """What the method adds to the ensemble's variance at each observation, for a linear H."""
        if self.static is not None:
            return self.static_share * variance_of(self.static.observed, None)
        H = self._observing.linear
        if self.added is None or H is None or self._observing.is_nonlinear:
            return 0.0
        return observed_variance(self.added, H)

    @cached_property
    def other_variance(self) -> Floats:
        """The part of each innovation's expected variance that is not the ensemble's."""
        return self.added_variance + self._observing.error.variance


_FLOAT64 = np.dtype(np.float64)
_DEPENDENT_ERRORS = (
    "Observations of a transformed variable need independent errors, Gaussian or lognormal."
)
CLASHES = {
    ("robust_errors", "correlated_R"): (
        "A robust obs_error judges each observation alone, so R must be diagonal."
    ),
    ("additive", "obs_ensemble"): (
        "inflation.additive cannot pass through an H that the caller applied."
    ),
    ("additive", "nonlinear_H"): "inflation.additive needs a linear H.",
    ("additive", "anamorphosis"): (
        "inflation.additive has no units that suit a transformed variable."
    ),
    ("additive", "lognormal"): (
        "inflation.additive could make H(state) negative under lognormal errors."
    ),
}


def features_of(options: FilterOptions, network: Network) -> set[str]:
    """What a request brings that a method, or another option, may be unable to serve."""
    inflation, local = options.inflation, options.localization
    has_globals = network.positions.are_global(local, slice(0)) is not None
    present = {
        "localization": local is not None,
        "global_values": has_globals and local is not None and local.radius is not None,
        "correlated_R": network.error.matrix is not None,
        "obs_ensemble": network.operator is None and network.function is None,
        "nonlinear_H": network.function is not None or options.obs_operator is not None,
        "robust_errors": options.obs_error.robust,
        "lognormal": isinstance(options.obs_error, Lognormal),
        "anamorphosis": bool(options.anamorphosis),
        "bounds": options.bounds is not None,
        "relaxation": inflation.has("rtpp", "rtps"),
        "adaptive_inflation": inflation.adaptive is not None,
        "static_ensemble": network.static is not None,
        "additive": inflation.has("additive"),
    }
    return {feature for feature, given in present.items() if given}


def needs_linear_H(options: FilterOptions) -> str | None:
    """What, if anything, keeps H from being applied to the members beforehand."""
    method = options.method
    takes_observed = "obs_ensemble" in method.features and not method.covariance.static_share
    causes = {
        f"the method {method.name!r}": not takes_observed,
        "inflation.additive": options.inflation.has("additive"),
        "obs_operator": options.obs_operator is not None,
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def _check_inflation(options: FilterOptions, features: set[str]) -> None:
    adaptive = options.inflation.adaptive
    if adaptive is None:
        return
    if adaptive.kind == "field" and not adaptive.is_serial and "localization" not in features:
        detail = "An adaptive field of inflation needs localization."
        raise UnsupportedError(detail, field="inflation.adaptive")
    if adaptive.lower > adaptive.upper:
        raise InputError("inflation.adaptive.lower is above upper.", field="inflation.adaptive")


def _check_error_scale(options: FilterOptions, features: set[str]) -> None:
    method = options.method
    takes_gain_from_members = (
        "adaptive_inflation" in method.features and not method.covariance.added
    )
    causes = {
        "lognormal errors": "lognormal" in features,
        f"the method {method.name!r}": not takes_gain_from_members,
    }
    for cause in (cause for cause, holds in causes.items() if holds and options.obs_error_scale):
        detail = f"obs_error_scale cannot be learnt with {cause}."
        raise UnsupportedError(detail, field="obs_error_scale")


def _check_k_factor(options: FilterOptions, features: set[str]) -> None:
    causes = {
        "correlated errors, as it widens each error alone": "correlated_R" in features,
        "a robust obs_error, which has the same purpose": "robust_errors" in features,
        f"the method {options.method.name!r}": isinstance(options.method, Baseline),
    }
    for cause in (cause for cause, holds in causes.items() if holds and options.qc.k_factor):
        raise UnsupportedError(f"qc.k_factor cannot be used with {cause}.", field="qc.k_factor")


def _check_localization(options: FilterOptions, network: Network, features: set[str]) -> None:
    local, method, positions = options.localization, options.method, network.positions
    if positions.obs_radius is not None and (local is None or local.radius is None):
        raise UnsupportedError("obs_radius needs localization, with a radius.", field="obs_radius")
    if local is None:
        return
    needs, by_correlation = method.needs, local.correlation_threshold is not None
    if by_correlation and (needs.halo or needs.rows_of_H):
        detail = f"The method {method.name!r} cannot use localization.correlation_threshold."
        raise UnsupportedError(detail, field="localization.correlation_threshold")
    has_weights = needs.weights_only and not (needs.whole_state or needs.halo)
    causes = {
        f"The method {method.name!r}": not has_weights,
        "Localization by correlation": by_correlation,
        "One array with global values among the others": "global_values" in features
        and not isinstance(positions.state, Points),
    }
    for cause, holds in causes.items():
        if holds and local.stride > 1:
            detail = f"{cause} has no weights for localization.stride to interpolate."
            raise UnsupportedError(detail, field="localization.stride")


def _check_combination(system: "System") -> None:
    """Raise for options and inputs that cannot meet."""
    options, network, features = system.options, system.network, system.features
    check_features(options.method, features)
    options.method.check(Setup(network, features, options.localization))
    for pair, reason in CLASHES.items():
        if features.issuperset(pair):
            field = "obs_error" if "robust_errors" in pair else "inflation"
            raise UnsupportedError(reason, field=field)
    _check_inflation(options, features)
    _check_error_scale(options, features)
    _check_k_factor(options, features)
    _check_localization(options, network, features)
    if options.obs_operator is not None and network.operator is None:
        detail = "obs_operator follows obs_index or a matrix H."
        raise UnsupportedError(detail, field="obs_operator")
    H, labels = network.operator, network.positions.variables.state
    is_linear = features.isdisjoint({"nonlinear_H", "lognormal"})
    if H is not None and is_linear and features & {"correlated_R", "robust_errors"}:
        transformed = (variable for variable in system.bounded if variable.transform)
        if any(variable.averaged_by(H, labels, network.size).any() for variable in transformed):
            raise UnsupportedError(_DEPENDENT_ERRORS, field="anamorphosis")


class System:
    """The options and the network, with the parts that the passes make of them.

    `in_experiment` keeps lists of neighbours for the next cycle, and leaves out what only the
    diagnostics need. `precision` is the type that the analysis will be rounded to.
    """

    def __init__(
        self,
        options: FilterOptions,
        network: Network,
        threads: int = 1,
        in_experiment: bool = False,
        precision: np.dtype[Any] = _FLOAT64,
    ) -> None:
        self.options, self.network, self.threads = options, network, threads
        self.in_experiment, self.precision = in_experiment, precision
        self.size, self.variables = network.size, network.positions.variables
        self.features, self.needs = features_of(options, network), options.method.needs
        self.transforms = "anamorphosis" in self.features
        # The caller's H of the analysis can only come from analysing obs_ensemble too.
        self.analyses_obs_ensemble = "obs_ensemble" in self.features and not in_experiment

        self.bounded = bounded_variables(options.anamorphosis, options.bounds, self.variables)
        self.inflation = ByVariable(options.inflation, network)
        self.observing = ObservationModel(network, options.obs_operator, options.obs_error)
        self.geometry = BlockGeometry(options.localization, network, modulates(options))
        self.covariance = AssumedCovariance(options, self.observing, self.geometry, threads)
        self.domains = LocalDomains(
            self.geometry, self.needs, threads, self.analyses_obs_ensemble, reuse=in_experiment
        )

    def with_threads(self, threads: int) -> "System":
        """A copy that shares all that this one has made."""
        other = copy.copy(self)
        other.domains = copy.copy(self.domains)
        other.threads = other.domains.threads = threads
        return other

    @cached_property
    def uninflated(self) -> "System":
        options = self.options.model_copy(update={"inflation": Inflation()})
        return System(options, self.network, self.threads, self.in_experiment, self.precision)

    @property
    def unlocalized(self) -> "System":
        options = self.options.model_copy(update={"localization": None})
        return System(options, self.network, self.threads, self.in_experiment, self.precision)

    @cached_property
    def stride(self) -> Stride | None:
        local = self.options.localization
        return Stride(local, self.geometry) if local is not None and local.stride > 1 else None

    def checked(self) -> "System":
        """Raise for what cannot be analysed."""
        check_covariates(self.bounded, self.variables.state)
        _check_combination(self)
        if self.options.localization is not None:
            is_in_files = isinstance(self.network.positions.state, Points)
            _ = self.geometry.of_observations if is_in_files else self.geometry.whole
            _ = self.stride
        return self

    @property
    def has_linear_H(self) -> bool:
        """Whether H is known, and linear in the state as the method sees it."""
        observing = self.observing
        return observing.linear is not None and not (observing.is_nonlinear or self.transforms)

    @property
    def can_split(self) -> bool:
        """Whether the state may be updated in several blocks."""
        needs = self.needs
        if needs.whole_state or self.network.function is not None:
            return False
        return not needs.halo or "localization" in self.features

    @cached_property
    def unreachable(self) -> Mask | None:
        """The observations, if any, that localization keeps from every value of the state."""
        if self.options.localization is None:
            return None
        doubtful = ~self.observing.outside
        if self.observing.is_in_place:
            doubtful &= self.geometry.of_observations.own_weights == 0
        if "global_values" in self.features:
            point = self.geometry.of(self.geometry.global_among(ALL)).at_one_point()
            updated_kinds = point.allowed[:, np.unique(point.state_kind)].sum(axis=1)
            doubtful &= updated_kinds[point.obs_kind] == 0
        unreachable = out_of_reach(self.geometry.of, self.size, doubtful, self.threads)
        return unreachable if unreachable.any() else None
