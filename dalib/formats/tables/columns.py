"""The columns that a table of observations can have, their usual names, and the `table` option."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field

from dalib.core.errors import InputError, quoted
from dalib.core.options import Options
from dalib.observations.table import LevelKind

Role = Literal[
    "variable", "lat", "lon", "x", "y", "level", "date", "time", "value", "error_std",
    "error_variance", "units", "obs_index", "evaluate_only", "qc", "station", "station_height",
]  # fmt: skip


class TableOptions(Options):
    """How to read a table of observations, where its content does not say."""

    columns: dict[Role, str] = Field({})
    """The header of a column that is not found by its usual names."""

    variables: dict[str, str | None] = Field({})
    """The background's name for each of the table's variables. Null sets one aside."""

    values: dict[str, str] = Field({})
    """For a table with a column for each variable, the headers to read, and the variable of each."""

    units: dict[str, str] = Field({})
    """The units of a column, by its header. They count before any that the file states."""

    errors: dict[str, Annotated[float, Field(gt=0)] | str] = Field({})
    """By variable, the error standard deviation. It counts before `obs_std` and the file's own.

    A number is in the background's units, and text states its own: `"1 hPa"`.
    """

    sheet: str | None = None
    """The one sheet of a workbook to read. By default all that hold observations are."""

    evaluate_only: tuple[str, ...] = ()
    """Variables of the background whose observations are compared and not assimilated."""

    decimal: Literal[".", ","] | None = None
    """The decimal mark. The other one then separates thousands."""

    date_order: Literal["dmy", "mdy"] | None = None
    """How to read 01/02/2024."""

    level_units: str | None = None
    """The units of the level column. By default those of the background's levels."""

    level_kind: LevelKind | None = None
    """What the level column measures, where its header does not say. `level` is the model's own."""

    max_qc: float | None = None
    """Observations whose `qc` is above this are compared and not assimilated."""

    min_qc: float | None = None
    """The same for those whose `qc` is below this, for flags where more is better."""

    channels: tuple[int | str, ...] | dict[str, Annotated[float, Field(gt=0)]] | None = None
    """Those of the column `channel` to use: a list, or each with its error in the background's units."""

    skip_checks: tuple[Literal["flags", "level", "station_height", "duplicates", "fills"], ...] = ()
    """The default checks that are not to be made."""

    @staticmethod
    def for_header(given: Mapping[str, str], header: str) -> str | None:
        """Look a header up in any case, and with or without the units in its brackets."""
        forms = header.strip(), re.sub(r"\s*[(\[][^()\[\]]*[)\]]\s*$", "", header[:200])
        lowered = {key.strip().lower(): value for key, value in given.items()}
        values = [*map(given.get, forms), *(lowered.get(form.lower()) for form in forms)]
        return next((value for value in values if value is not None), None)


@dataclass(frozen=True)
class FormatDefaults:
    """What a format says of its observations, beside their columns."""

    row_word: str = "line"  # what messages call a row
    fills: tuple[float, ...] = ()
    semicolons: bool = False  # then a point in a number may well separate thousands
    level_kind: LevelKind | None = None
    from_sea_level: bool = False  # so metres are an altitude in the air, and a depth in the sea
    is_typed: bool = True  # by a person, for whom a name that is not known is a slip
    at_surface: bool = False
    is_sheet: bool = False
    max_qc: float | None = None  # its provider rejects a value whose `qc` is above this
    meanings: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of its variables' names


# Height is above the ground, and altitude above sea level.
_LEVEL_NAMES: dict[LevelKind, str] = {
    "pressure": "pressure plev pres pressurelevel isobaricinhpa airpressure",
    "altitude": "altitude alt",
    "height": "height",
    "depth": "depth",
}

_SYNONYMS: dict[Role, str] = {
    "variable": "var varname variablename obstype obsvariable parameter param element kind quantity type",
    "lat": "latitude obslat lats",
    "lon": "longitude long lng obslon lons",
    "x": "easting",
    "y": "northing",
    "level": " ".join(["lev z vertical levelist", *_LEVEL_NAMES.values()]),
    "date": "obsdate observationdate sampledate validdate",
    "time": "datetime timestamp validtime obstime unixtime epoch observationtime obsdatetime "
    "dateandtime sampletime",
    "value": "obs observation observations observed obsvalue observedvalue measurement val",
    "error_std": "obsstd std stddev stdev sd sigma errstd errorsd errorstddev obserrorstd standarddeviation",
    "error_variance": "variance errvar errorvar obsvariance obserrorvariance obserrvar",
    "units": "unit",
    "obs_index": "stateindex",
    "evaluate_only": "evaluate passive monitoronly",
    "qc": "qcflag qcflags qccode valueqc obsqc flag quality qualityflag qualitycode qualitycontrol",
    "station": "stationid stn stid site siteid siteno gauge gaugeid gage gageid icao wmoid featureid id",
    "station_height": "stationelevation stationaltitude stnelev stnheight elevation elev",
}
_ROLE_OF = {
    name: role
    for role, names in _SYNONYMS.items()
    for name in [role.replace("_", ""), *names.split()]
}
_DATE_PARTS = {
    "year": "year yyyy yy yr",
    "month": "month mo mon",
    "day": "day dd dy",
    "hour": "hour hh hr",
    "minute": "minute min mn mi",
    "second": "second sec ss",
}
UNCLEAR_ERRORS = ("error", "err", "obserror", "obserr", "uncertainty")
_UNITS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_SUFFIX = re.compile(r"[_ ](hpa|pa|mb|m|km|deg|degrees)\s*$", re.IGNORECASE)
# These names give no offset: several stand for two zones, and people write CET in summer too.
LOCAL_ZONES = "local|l[sd]?t|(?:[aceimp]|a[cekw]|nz)[sd]t|[cew]es?t|mes?z|[bhjk]st|msk"
_OF_TIME = "(?P<name>(?:date|time|stamp|hour|obs|valid|[_ /])*(?:date|time|stamp|hour))"
_ZONE = rf"(?P<zone>(?:utc|gmt)(?: ?[+-][\d:]+)?|{LOCAL_ZONES})"
_ZONE_LAST = re.compile(f"{_OF_TIME}[_ ]?{_ZONE}", re.IGNORECASE)
_ZONE_FIRST = re.compile(f"{_ZONE}[_ ]?{_OF_TIME}", re.IGNORECASE)


def split_units(header: str) -> tuple[str, str]:
    """Split a header such as `Level (hPa)` into ("level", "hPa"). A time's units are its zone."""
    header = unicodedata.normalize("NFKC", header[:200])
    if zoned := _ZONE_LAST.fullmatch(header) or _ZONE_FIRST.fullmatch(header):
        header = f"{zoned['name']} ({zoned['zone']})"
    units = _UNITS.search(header) or _SUFFIX.search(header)
    name = header[: units.start()] if units else header
    return re.sub(r"[\W_]", "", name.lower()), units[1].strip() if units else ""


def role_of(header: str) -> Role | None:
    return _ROLE_OF.get(split_units(header)[0])


def date_parts(headers: Sequence[str]) -> dict[str, int]:
    """The columns of a date that is spread over several. Of two called mm, the first is the month."""
    parts: dict[str, int] = {}
    for position, header in enumerate(headers):
        name = split_units(header)[0]
        if name == "mm":
            name = "minute" if parts.keys() & {"month", "hour"} else "month"
        for part in (part for part, names in _DATE_PARTS.items() if name in names.split()):
            parts.setdefault(part, position)
    return parts


def level_kind_of(header: str) -> LevelKind | None:
    name = split_units(header)[0]
    return next((kind for kind, names in _LEVEL_NAMES.items() if name in names.split()), None)


def _named(headers: Sequence[str], options: TableOptions) -> dict[Role, int]:
    """The columns that the request names. A header that is not here may be another file's."""
    plain = [header.strip().lower() for header in headers]
    wanted = {role: header.strip().lower() for role, header in options.columns.items()}
    return {role: plain.index(header) for role, header in wanted.items() if header in plain}


def has_values(headers: Sequence[str], options: TableOptions) -> bool:
    """Whether there is one column of all values, and not one for each variable."""
    if any(options.for_header(options.values, header) for header in headers):
        return False
    return "value" in _named(headers, options) or "value" in map(role_of, headers)


def named_twice(name: str, header: str) -> InputError:
    return InputError(
        f"{name} has two columns called {quoted(header)}. Rename one; or if they belong to tables "
        "that stand side by side, put one table below the other.",
        field="observations",
    )


def _universal(headers: Sequence[str], times: list[int]) -> list[int]:
    """Of several columns of times, those in UTC, or else those that are not said to be local."""
    zones = {i: split_units(headers[i])[1].lower() for i in times}
    in_utc = [i for i in times if zones[i] in ("utc", "gmt")]
    return in_utc or [i for i in times if not re.match(LOCAL_ZONES, zones[i])] or times


def find_roles(
    headers: Sequence[str],
    options: TableOptions,
    name: str,
    known: dict[Role, int] | None = None,
    is_wide: bool = False,
) -> dict[Role, int]:
    """Each role's column: as the request names it, or as `known`, or else by the headers."""
    roles = _named(headers, options)
    if known is not None:
        return {role: at for role, at in known.items() if at not in roles.values()} | roles
    free = [i for i in range(len(headers)) if i not in roles.values()]
    plain = [split_units(header)[0] for header in headers]
    if "azimuth" in plain:  # beside which an elevation is an angle
        free = [i for i in free if plain[i] != "elevation"]
    unwanted = ("variable", "value") if is_wide else ()
    for role in [role for role in _SYNONYMS if role not in roles and role not in unwanted]:
        fitting = [i for i in free if role_of(headers[i]) == role]
        if role in ("date", "time"):
            fitting = _universal(headers, fitting)
        exact = [i for i in fitting if split_units(headers[i])[0] == role.replace("_", "")]
        fitting = exact or fitting
        if len(fitting) > 1 and role != "station":
            if headers[fitting[0]] == headers[fitting[1]].rstrip("_"):
                raise named_twice(name, headers[fitting[0]])
            raise InputError(
                f"{name} has both {quoted(headers[fitting[0]])} and {quoted(headers[fitting[1]])}, and "
                f"either could be the {role}. Say which with table.columns.{role}.",
                field="table.columns",
            )
        if fitting:
            roles[role] = fitting[0]
    unclear = [headers[i] for i in free if split_units(headers[i])[0] in UNCLEAR_ERRORS]
    if unclear and not roles.keys() & {"error_std", "error_variance"}:
        raise InputError(
            f"The column {quoted(unclear[0])} of {name} could be a standard deviation or a variance. "
            "Rename it error_std or error_variance, or say which with table.columns.",
            field="table.columns",
        )
    return roles
