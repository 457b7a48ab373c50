"""The interface of a method: its options, what it needs, and the update that it prepares."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from dalib.core.covariance import Covariance
from dalib.core.errors import UnsupportedError
from dalib.core.options import Options
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import PriorEnsemble
from dalib.kernels.gains import Asked
from dalib.localization.geometry import Localization
from dalib.observations.network import Innovations, Network
from dalib.solvers.domains import Domains
from dalib.solvers.equations import KALMAN_ROOT, Equations
from dalib.solvers.influence import DfsProblem, from_spread

FEATURES = {
    "localization": ("localization", "localization"),
    "correlated_R": ("R", "an R with correlated errors"),
    "obs_ensemble": ("obs_ensemble", "obs_ensemble"),
    "nonlinear_H": ("obs_operator", "a nonlinear H"),
    "robust_errors": ("obs_error", "the obs_error 'huber' or 'gaussian_flat'"),
    "lognormal": ("obs_error", "the obs_error 'lognormal'"),
    "anamorphosis": ("anamorphosis", "anamorphosis"),
    "relaxation": ("inflation", "inflation.rtpp or inflation.rtps"),
    "adaptive_inflation": ("inflation.adaptive", "inflation.adaptive"),
    "weights": ("weights", "weights"),
    "static_ensemble": ("static_ensemble", "static_ensemble, which is for 'enoi'"),
}
"""What a request may bring that not every method can use: its field, and its name in a message."""

LINEAR = frozenset({"correlated_R", "relaxation", "adaptive_inflation"})
KALMAN = LINEAR | {"localization", "obs_ensemble", "nonlinear_H", "lognormal", "anamorphosis"}
CLIMATE_MOMENTS = (("climate_mean", "mean"), ("climate_variance", "variance"))  # as `from_model`


@dataclass(frozen=True)
class Needs:
    """What a method asks of the three passes. The defaults suit any global filter."""

    members: int = 2  # at least
    localization: bool = False
    observations: bool = True  # if not, it also alters a background that no observation reaches
    whole_state: bool = True  # if not, it can update one block at a time
    halo: bool = False  # the background within the radius of a block: `Subdomain.halo`
    rows_of_H: bool = False  # `obs.linear`, with all the rows that read a block
    exact_H: bool = False  # H of each inflated member, where others regress on the observed ones
    evaluates_H: bool = False  # it applies `obs.function` itself, and so needs `obs.arguments`
    bounds: bool = False  # `prior.bounds` and `obs.bounds`
    # What `prepare` finds depends on the localization, so global values need their own.
    among_observations: bool = False
    # It needs of a block only X, which it multiplies by matrices that a stride can interpolate.
    weights_only: bool = False
    rotation: bool = False  # a random one of the analysis members
    earlier_times: bool = False  # their ensembles are updated too, and share that rotation
    # Options that an experiment fills in when they are absent, and with what of the model.
    from_model: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True)
class CovarianceTerms:
    """B = ensemble_share P + static_share P_static + added, as a method assumes it.

    Screening, adaptive inflation and the diagnostics expect the same B.
    """

    ensemble_share: float = 1.0
    static_share: float = 0.0
    added: Callable[[int], Covariance] | None = None  # from the size of the state
    modulation: float | None = None  # where P is tapered in the vertical: the share of that to keep


@dataclass(frozen=True)
class Setup:
    """What is known of a request before any member is read."""

    network: Network
    features: set[str]
    localization: Localization | None


@dataclass(slots=True)
class BlockProblem:
    """One block of the inflated background, with the observations that may reach it."""

    prior: PriorEnsemble
    obs: Innovations
    domains: Domains
    rng: np.random.Generator
    rows: Ints | None = None  # where `obs` stand among those that `prepare` saw, unless it has all
    asked: Asked | None = None  # what the dfs needs of the gain

    def solve(self, equations: Equations) -> "MethodReport":
        """Update prior.X by equations whose gain is the method's own."""
        asking = equations.asking(self.asked)
        return MethodReport(counts=self.domains.update(self.prior.X, self.obs, asking))

    def nearby(self, table: Floats) -> Floats:
        """The columns for this block's observations, of a table (q, p) that `prepare` made."""
        return table if self.rows is None else table.take(self.rows, axis=1)


@dataclass(slots=True)
class Constraints:
    """What an analysis must keep to, for a method that sees to that itself."""

    size: int  # the state's own columns; any after them hold obs_ensemble
    missing: Mask | None
    mean: Floats  # of the background
    bounds: Sequence[tuple[Ints, float, float]]  # columns that are not missing, lower and upper
    precision: np.dtype[Any]  # the type that the analysis will be rounded to
    updated: bool  # whether any observation was used


@dataclass
class MethodReport:
    """What a method has to say beside the analysis."""

    figures: dict[str, Any] = field(default_factory=dict)  # of several blocks, the largest is kept
    warnings: dict[str, str] = field(default_factory=dict)  # code to message
    counts: dict[str, int] = field(default_factory=dict)  # figures that add up over blocks
    log_weights: Floats | None = None  # of the analysis members, where they are not equal
    changed: Mask | None = None  # columns that it altered although no observation reached them

    def merged(self, other: "MethodReport") -> "MethodReport":
        """The report of two blocks together."""
        counts = Counter(self.counts)
        counts.update(other.counts)
        figures = self.figures | other.figures
        for name in self.figures.keys() & other.figures.keys():
            figures[name] = max(self.figures[name], other.figures[name])
        fuller, warnings = self if self.figures else other, self.warnings | other.warnings
        return replace(fuller, figures=figures, warnings=warnings, counts={**counts}, changed=None)


class Update:
    """What a method does to each block, once it has seen all observations.

    It may be sent to other workers, so it is the method itself or a dataclass of arrays and options.
    """

    has_gain: ClassVar[bool] = True
    """Its `dfs` can be found at the values that H reads, and not only at the observations."""

    def update(self, block: BlockProblem) -> MethodReport:
        """Turn block.prior.X (k, m), in place, into the analysis less the background mean."""
        raise NotImplementedError

    @property
    def root(self) -> Equations:
        """The square-root update that has the same gain."""
        return KALMAN_ROOT

    def dfs(self, block: DfsProblem) -> Floats | None:
        """The diagonal (p,) of H K, or None where it is not known."""
        return from_spread(self.root, block)


class ProbedUpdate(Update):
    """An update whose gain holds an inverse over all observations, which `dfs` can only probe."""

    probes: Floats | None  # kept where blocks add up the dfs, as no block can find them alone

    def find_probes(self, obs: Innovations, among: Domains) -> Floats | None:
        """The result of `probes_of` for that inverse."""
        raise NotImplementedError

    def probes_for(self, block: DfsProblem) -> Floats:
        if self.probes is not None:
            return self.probes if block.rows is None else self.probes.take(block.rows, axis=1)
        probes = self.find_probes(block.obs, block.domains)
        assert probes is not None
        return probes


Among = Callable[[], Domains]
"""Makes the domains in which the observations stand in the place of the state."""


class Method(Options):
    """The options of one filter, and how it turns observations into an `Update`."""

    name: str

    citation: ClassVar[str]
    features: ClassVar[frozenset[str]] = KALMAN
    kalman: ClassVar[Literal["exact", "sampling", "near", "mean", "no"]] = "exact"
    """How closely a global analysis of a linear Gaussian problem gives the Kalman answer.

    `near` is in the limit of many members or under further conditions; `mean` is the mean alone.
    """

    reach: ClassVar[float] = 1.0
    """Its best radius over the ETKF's, which scores the candidates of `auto`.

    A taper on the covariance cuts more than one on R (Greybush et al., 2011), and weights bear less.
    """

    @property
    def needs(self) -> Needs:
        """What it asks of the passes, with these options."""
        return Needs()

    @property
    def covariance(self) -> CovarianceTerms:
        """The background covariance that it assumes."""
        return CovarianceTerms()

    def check(self, setup: Setup) -> None:
        """Raise if the options do not fit the request."""

    def prepare(self, obs: Innovations, among: Among, rng: np.random.Generator) -> Update:
        """Do what takes all observations together. With nothing to do, a method is its own update."""
        assert isinstance(self, Update)
        return self

    def finish(
        self, members: Floats, constraints: Constraints, rng: np.random.Generator
    ) -> MethodReport | None:
        """Have the last word on a block's members (k, m), in place. None if none was drawn anew."""
        return None


def refuse_features(method: Method, features: set[str]) -> None:
    """Raise if the method has no use for one of these."""
    if unusable := sorted(features & FEATURES.keys() - method.features):
        field, what = FEATURES[unusable[0]]
        raise UnsupportedError(f"The method {method.name!r} cannot use {what}.", field=field)


def check_features(method: Method, features: set[str]) -> None:
    """Raise unless the method can serve a request with just these features."""
    refuse_features(method, features)
    if method.needs.localization and "localization" not in features:
        raise UnsupportedError(
            f'The method {method.name!r} needs localization, such as {{"radius": "auto"}}. '
            "For a global analysis use 'etkf'.",
            field="localization",
        )


class Rotating(Method):
    """A deterministic method whose members may be mixed at random afterwards."""

    rotate: bool = False
    """Rotate the analysis members at random, keeping their mean and covariance."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, rotation=self.rotate)


class TransformFilter(Method, Update):
    """A filter that multiplies the perturbations by a k x k matrix in each local domain."""

    features = KALMAN | {"robust_errors"}

    @property
    def needs(self) -> Needs:
        return replace(super().needs, whole_state=False, weights_only=True)

    def update(self, block: BlockProblem) -> MethodReport:
        return block.solve(self.root)
