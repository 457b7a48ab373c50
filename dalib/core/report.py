"""The keys of `diagnostics` and `provenance`. A figure that has no value is None."""

from typing import Any, Literal, NotRequired

from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict


@with_config(ConfigDict(use_attribute_docstrings=True))
class _Described(TypedDict):
    """The docstrings of its keys go into the OpenAPI document."""


class Notice(_Described):
    """Something about the analysis that a person should look at."""

    code: str
    message: str


def add_warning(notices: dict[str, str], code: str, message: str) -> None:
    """Add to the warning of a code, which may already speak of other files."""
    notices[code] = f"{notices.get(code, '')} {message}".strip()


class Fit(_Described):
    """How background and analysis fit a set of observations."""

    n_obs_used: int
    innovation_mean: float | None
    innovation_rms: float | None
    """Of the observations less the mean of H(background)."""
    residual_rms: float | None
    """Of the observations less the mean of H(analysis)."""
    chi2_per_obs: float | None
    """Mean of innovation^2 / (the variance that the method expects of it). Should be near 1."""


class EvaluatedFit(Fit):
    """The same for observations that were only compared. `n_obs_used` counts those."""

    expected_rms: NotRequired[float | None]
    """What the inflated spread and the errors together expect of `innovation_rms`."""


class Desroziers(_Described):
    """Mean variances in observation space, as the innovations imply them and as they were assumed."""

    obs_variance: float | None
    assumed_obs_variance: float | None
    background_variance: float | None
    assumed_background_variance: float | None
    obs_variance_ratio: NotRequired[float | None]
    """The implied error variance over R, averaged. It has no units, and should be near 1."""
    background_variance_ratio: NotRequired[float | None]
    """The background variance that the innovations imply, over the one assumed."""


class Summary(Fit):
    """Figures for the whole state, or for one variable. One that would add unlike units is null."""

    n_obs: int
    background_spread: float | None
    """Root of the mean ensemble variance, before inflation."""
    analysis_spread: float | None
    desroziers: Desroziers
    evaluated: NotRequired[EvaluatedFit]
    """The fit to the evaluate-only observations."""
    background_rmse: NotRequired[float | None]
    """Of the mean against `truth`, unweighted."""
    analysis_rmse: NotRequired[float | None]
    background_crps: NotRequired[float | None]
    analysis_crps: NotRequired[float | None]


Layer = TypedDict(
    "Layer",
    {
        "coordinate": str,
        "from": float,
        "to": float,
        "n_obs_used": int,
        "innovation_mean": float | None,
        "innovation_rms": float | None,
        "residual_rms": float | None,
        "background_spread": float | None,
        "obs_std": float | None,
    },
)


class Fate(_Described):
    """What became of the observations of one variable. The counts add up to `read`."""

    units: str
    read: int
    dfs: float | None
    """Their share of the degrees of freedom for signal."""
    used: int
    missing: int
    outlier: int
    outside_domain: int
    evaluate_only: int
    background_missing: int
    outside_window: int
    thinned: int
    bad_record: int
    set_aside: int
    levels: list[Layer]
    """The fit of those in use, by level or between round levels."""
    evaluated_levels: NotRequired[list[Layer]]
    """The same for the evaluate-only ones."""


class Parameter(_Described):
    """A global value, or a variable that is one number."""

    position: int
    """In a flattened member."""
    units: str
    background_mean: float | None
    background_spread: float | None
    analysis_mean: float | None
    analysis_spread: float | None


class LearntInflation(_Described):
    """Of the array `inflation_factor`."""

    mean: float
    min: float
    max: float


class VariableLimits(_Described):
    """The range that a variable's analysis was held to."""

    lower: float | None
    upper: float | None
    source: str
    """`bounds`, `valid_range` or `standard_name`; or two of them, joined by "and"."""
    n_clipped: int
    """The members' values that were beyond it, and were brought back."""


class RadiiUsed(_Described):
    """In the units of the options of these names. Null is no limit."""

    radius: float | None
    vertical_radius: float | None


class Candidate(RadiiUsed):
    """Radii that were tried."""

    score: float
    """The RMS error of the analysis over that of the background, with each member in turn as the truth."""


class RadiusChoice(RadiiUsed):
    """The radii as they were used, and how those left to `auto` were chosen."""

    by_observation: NotRequired[dict[str, RadiiUsed]]
    """For the observed variables that have their own."""
    chosen_by: NotRequired[Literal["members", "correlations", "series"]]
    """By the scores; by the correlations' length, with few members; or kept, with no observations."""
    tried: list[Candidate]
    tried_by_observation: NotRequired[dict[str, list[Candidate]]]
    """For one observed variable, beside the best radii of the others."""


class GroupState(_Described):
    """How well the bias of one group is known."""

    n_obs: int
    """The observations that it was learnt from, over all cycles."""
    std: dict[str, float]
    """Of each coefficient, if the errors are as stated."""
    centre: list[float]
    """The predictors' usual values."""
    information: list[list[float]]
    """The inverse covariance of the bias at `centre` and the slopes, less that of their prior."""
    is_anchored: bool
    """Whether it has ever been compared directly with observations that have no bias."""
    jump: float
    """How far its observations last lay from the others after correction, if that was too far."""


class BiasState(_Described):
    """What a series carries of one variable's bias beside the coefficients."""

    n_anchors: int
    """The observations with no bias that this analysis could compare directly with it."""
    groups: dict[str, GroupState]
    by: list[str]
    predictors: list[str]
    units: list[str]
    """Of the predictors."""
    anchor_labels: list[str]
    """The tables' other names for the variable, whose rows were taken as anchors."""
    level_information: list[float]
    """On the bias that all groups share: those that are assimilated, and those only compared."""


class Diagnostics(Summary):
    """What an analysis reports about itself."""

    dfs: float | None
    """Degrees of freedom for signal: the trace of H K, for the gain that the method applied."""
    rank_histogram: list[int]
    """Counts of the observations' ranks among the inflated members, allowing for their errors."""
    obs_counts: dict[str, int]
    """Observations by status."""
    n_unreached: int
    """State values that no observation reached."""
    method: dict[str, Any]
    """The method's own figures."""
    variables: NotRequired[dict[str, Summary]]
    observations: NotRequired[dict[str, Fate]]
    """By observed variable."""
    parameters: NotRequired[dict[str, Parameter]]
    """In the order of the columns of `parameters_before` and `parameters_after`."""
    inflation: NotRequired[LearntInflation]
    localization: NotRequired[RadiusChoice]
    obs_error_scale: NotRequired[dict[str, float]]
    """By observed variable, or as `state`: the factor on R that the next cycle will use."""
    obs_error_cycles: NotRequired[dict[str, int]]
    """How many cycles each of those factors was learnt from."""
    bias: NotRequired[dict[str, dict[str, dict[str, float]]]]
    """By observed variable and group: the constant, and the slope for each predictor. It was subtracted."""
    bias_state: NotRequired[dict[str, BiasState]]
    limits: NotRequired[dict[str, VariableLimits]]
    """By variable, for those that have any."""
    budgets: NotRequired[dict[str, float]]
    """By analysed variable of a background in files: the area-weighted mean increment, in its units."""
    failed_members: NotRequired[list[int]]
    """Those that were dropped."""
    warnings: list[Notice]


class Provenance(_Described):
    """What is needed to get the same analysis again."""

    options: dict[str, Any]
    """With defaults filled in."""
    seed: int
    version: str
    checksums: dict[str, str]
    """XXH3-128 of each input's type, shape and bytes."""
    timings: dict[str, float]
    """Seconds. `tuning` is there if a radius was chosen."""
    coordinates: NotRequired[dict[str, Any]]
    """How those of each variable in a background's files were understood, and the interpolation."""
    series: NotRequired[dict[str, str | None]]
    """Its `name`, this cycle's `time`, and the time of the `previous` one that it took over from."""
    assimilated: NotRequired[list[str]]
    """Hashes of a few of the observations that members in files now hold, for their `history`."""
    written: NotRequired[list[str]]
    """The analysed members' files, where a server was given the background by path."""
