"""The options of an analysis request: those for arrays, and those that say how to read files."""

from typing import Any, Literal

from dalib.analysis.options import AnalysisOptions
from dalib.core.errors import UnsupportedError
from dalib.core.options import Options
from dalib.formats.tables.options import TableOptions


class FileOptions(Options):
    member_dim: str | None = None
    """The NetCDF dimension along which the members lie, where its name does not show it."""

    variables: tuple[str, ...] | None = None
    """The NetCDF variables to analyse. By default all real-valued ones that have members."""

    analysis_time: str | None = None
    """The time from which `localization.time_radius` counts, in hours. By default the file's last."""

    vertical_scale: Literal["linear", "log"] = "linear"
    """With `log`, `localization.vertical_radius` is a difference of the levels' natural logarithms."""

    table: TableOptions = TableOptions()


class RequestOptions(FileOptions, AnalysisOptions):
    """An analysis request. Any array may be a reference to a dataset or to another job's result."""


def refuse_unused(options: RequestOptions, gridded: bool, tabled: bool) -> None:
    """Refuse an option about a kind of file that the request does not have."""
    vertical = options.localization is not None and options.localization.vertical_radius is not None
    needs = {
        "member_dim": (gridded, "a NetCDF background"),
        "variables": (gridded, "a NetCDF background"),
        "analysis_time": (gridded or tabled, "a NetCDF background or a table of observations"),
        "vertical_scale": (
            (gridded or tabled) and vertical,
            "files and localization.vertical_radius",
        ),
        "table": (tabled, "a table of observations"),
    }
    for name, (met, what) in needs.items():
        if not met and getattr(options, name) != FileOptions.model_fields[name].default:
            raise UnsupportedError(f"{name} applies only to a request with {what}.", field=name)


def without_file_options(spec: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in spec.items() if name not in FileOptions.model_fields}
