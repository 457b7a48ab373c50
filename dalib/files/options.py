"""The options of an analysis request: those for arrays, and those that say how to read files."""

from collections.abc import Mapping
from typing import Literal, get_args

from dalib.analysis.options import AnalysisOptions
from dalib.core.errors import InputError, UnsupportedError
from dalib.core.options import Options
from dalib.formats.tables.columns import TableOptions
from dalib.grids.operator_options import AnyOperator
from dalib.observations.table import LevelKind

# A warning with one of these codes would stand beside a wrong result, so it stops an analysis of
# files, tables or labelled objects. Where several hold, the first is reported: causes come first.
Refusal = Literal[
    "members_failed",
    "members_repeated",
    "member_times_differ",
    "background_time_differs",
    "other_tables",
    "times_not_checked",
    "qc_not_applied",
    "error_units",
    "model_levels",
    "vertical_assumed",
    "level_ignored",
    "observed_as_stored",
    "coordinate_units",
    "radius_in_grid_units",
    "vertical_radius_units",
    "carried_state_unused",
    "already_assimilated",
    "mostly_rejected",
    "no_observations",
]

_FILES, _VERTICAL = "a NetCDF background (or GRIB or Zarr)", "localization.vertical_radius"


class FileOptions(Options):
    member_dim: str | None = None
    """The dimension along which the members lie, where its name does not show it."""

    member_of: tuple[int, ...] | None = None
    """For each file of the background, the number of its member, where their folders do not tell."""

    variables: tuple[str, ...] | None = None
    """The variables to analyse. By default the model's state, or else all that differ between members."""

    select: dict[str, int] | None = None
    """By dimension, the index from 0 of the slice that H reads: `{"two": 1}`. All slices are analysed."""

    convention: str | None = None
    """Such as `wrf`, or `cf` for none. By default it is recognised from the files."""

    attributes: dict[str, dict[str, str | float | None]] | None = None
    """By variable, attributes that it is read as having: `{"lev": {"units": "hPa"}}`. Null removes one."""

    interpolation: Literal["linear", "nearest"] = "linear"
    """How H reads a grid horizontally: within the cell or triangle, or at the nearest point."""

    operators: dict[str, AnyOperator] | None = None
    """By observed variable, how it is computed: `{"ice": {"name": "sum", "of": "aicen", "over": "ncat"}}`."""

    keep_packing: bool = False
    """Packed variables stay packed in the files written. A value that does not fit is an error."""

    analysis_time: str | None = None
    """From which `time_window` and `localization.time_radius` count, in hours. By default the file's last."""

    series: str | None = None
    """The name of a series, of which this analysis is the cycle at `analysis_time`."""

    vertical_scale: Literal["linear", "log"] = "linear"
    """With `log`, `localization.vertical_radius` is a difference of the levels' natural logarithms."""

    vertical_coordinate: LevelKind | None = None
    """What `localization.vertical_radius`, and a level in `obs_coords`, measure."""

    vertical_units: str | None = None
    """Their units. By default those of the background's levels, or else of the observations'."""

    surface_variables: Literal["at_surface", "at_all_levels"] | None = None
    """Where vertical localization puts them. By default at the surface if the levels follow it."""

    obs_std_units: str | None = None
    """The units of `obs_std`. By default those of each observed variable in the background."""

    table: TableOptions = TableOptions()

    allow: tuple[Refusal, ...] = ()
    """The codes of refusals that are to be warnings, so that the analysis goes on."""

    def refuse(self, warnings: Mapping[str, str]) -> None:
        """Raise an InputError if a warning has the code of a refusal that is not allowed."""
        if codes := [c for c in get_args(Refusal) if c in warnings and c not in self.allow]:
            listed, flags = " and ".join(map(repr, codes)), " --allow ".join(codes)
            advice = f"To go on all the same, add {listed} to the option allow: --allow {flags}."
            raise InputError(f"{' '.join(warnings[c] for c in codes)} {advice}", code=codes[0])


class RequestOptions(FileOptions, AnalysisOptions):
    """An analysis request. Any array may be a reference to a dataset or to another job's result."""


def refuse_unused(options: RequestOptions, gridded: bool, tabled: bool) -> None:
    """Refuse an option about a kind of file that the request does not have."""
    vertical = options.localization is not None and options.localization.is_vertical
    vertical |= any(rule.vertical_distance for rule in options.qc.spacings)
    files, table = gridded or tabled, "a table of observations"
    of_members = (
        "member_dim",
        "member_of",
        "variables",
        "select",
        "convention",
        "attributes",
        "keep_packing",
    )
    of_levels = (gridded and (vertical or not tabled), f"{_FILES}, and {_VERTICAL} or obs_coords")
    needs = {
        **dict.fromkeys(of_members, (gridded, _FILES)),
        **dict.fromkeys(("vertical_coordinate", "vertical_units"), of_levels),
        "surface_variables": (gridded and vertical, f"{_FILES}, and {_VERTICAL}"),
        **dict.fromkeys(("interpolation", "obs_std_units"), (files, f"{_FILES} or {table}")),
        "analysis_time": (files or options.series is not None, f"a series, {_FILES} or {table}"),
        "vertical_scale": (files and vertical, f"files and {_VERTICAL}"),
        **dict.fromkeys(("table", "bias"), (tabled, table)),
        "operators": (gridded and tabled, f"{_FILES}, and {table}"),
        "obs_error_scale": (options.series is not None, "a series, which carries what is learnt"),
    }
    for name, (met, what) in needs.items():
        if not met and getattr(options, name) != RequestOptions.model_fields[name].default:
            raise UnsupportedError(f"{name} applies only to a request with {what}.", field=name)
