"""Several tables in one file, on sheets or one below the other: which of them hold observations."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from dalib.core.errors import InputError, quoted
from dalib.formats.tables.cells import Unclear, read_times
from dalib.formats.tables.columns import UNCLEAR_ERRORS, date_parts, split_units
from dalib.formats.tables.headers import NUMERIC, roles_of
from dalib.formats.tables.table import Categorical, Context, Table, cells_of

_PLACES = ("lat", "lon", "x", "y", "obs_index", "station")
_WHERE_AND_WHEN = (*_PLACES, "level", "date", "time")
_NOT_OF_RECORDS = re.compile(
    r".*\b(summary|pivot|statistics|backup)\b.*"
    r"|(totals?|means?|averages?|stats|notes?|readme|old|rejected|excluded|example|template)[ \d]*",
    re.IGNORECASE,
)
_OF_A_TIME = re.compile(
    r"((mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|(to|yester)day|(day|week|hour)[ _]?\d+"
    r"|(\d\d? ?)?(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)[-_ \d]*|\d+([-._/]\d+)+|\d\d ?(z|utc))",
    re.IGNORECASE,
)
_MEND = (
    "Otherwise remove it. In a workbook you may also hide it, or name one sheet with table.sheet."
)


@dataclass(eq=False)
class Candidate:
    """A table that may hold observations, with the title above it or the name of its sheet."""

    table: Table
    title: str
    is_hidden: bool = False

    @cached_property
    def roles(self) -> dict[str, int]:
        """The columns by role. Unlike a table's own, they are found without any refusal."""
        roles = roles_of(self.table.headers, self.table.options)
        return {role: at for at, role in enumerate(roles) if role} | date_parts(self.table.headers)

    @property
    def is_aside(self) -> bool:
        return self.is_hidden or bool(_NOT_OF_RECORDS.fullmatch(self.title[:200]))

    @property
    def has_times(self) -> bool:
        return bool(self.roles.keys() & {"date", "time", "day"})

    @property
    def placing(self) -> int:
        """It is 2 if the rows have positions, 1 if they have a part of one or a station, or 0."""
        roles = self.roles.keys()
        if roles >= {"lat", "lon"} or roles & {"x", "obs_index"}:
            return 2
        return int(bool(roles & set(_PLACES)))

    @cached_property
    def measures(self) -> dict[str, int]:
        """The column of values, or those of a wide table that may be variables, by name."""
        table, roles, measures = self.table, self.roles, {}
        if not table.is_wide and "value" in roles:
            return {"value": roles["value"]}
        for position, header in enumerate(table.headers):
            name = split_units(header)[0]
            is_free = position not in roles.values() and name not in ("", *UNCLEAR_ERRORS)
            has_numbers = not len(table) or any(map(NUMERIC.fullmatch, self.cells(position)))
            if table.options.for_header(table.options.values, header) or (is_free and has_numbers):
                measures[name] = position
        return measures

    @cached_property
    def variables(self) -> set[str]:
        return {*self.measures, *(split_units(name)[0] for name in set(self.of_role("variable")))}

    def cells(self, position: int) -> list[str]:
        return cells_of(self.table.columns[position])

    def of_role(self, role: str) -> list[str]:
        return self.cells(self.roles[role]) if role in self.roles else []

    def add(self, role: str) -> None:
        """Give the table a column that holds its title."""
        source = "the sheet's name" if self.table.defaults.is_sheet else "the table's title"
        self.roles[role] = len(self.table.headers)
        self.table.headers.append(f"{role} ({source})")
        self.table.columns.append(Categorical.same(self.title, len(self.table)))

    def reports(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Each observation's variable, place and time, and its value, as they are written."""
        roles = ("variable", *_WHERE_AND_WHEN, *date_parts(self.table.headers))
        keys = list(filter(None, map(self.of_role, roles)))
        for name, position in self.measures.items():
            for value, *key in zip(self.cells(position), *keys, strict=True):
                if value:
                    yield (name, *key), value


def _is_date(title: str) -> bool:
    try:
        return read_times([title], None)[0] is not None
    except Unclear:
        return True  # and table.date_order says which


def _add_dates(candidates: Sequence[Candidate]) -> None:
    """Let a title that is a date count, where the rows have none."""
    are_several = len({candidate.title for candidate in candidates}) > 1
    for candidate in candidates:
        times = candidate.of_role("time")[:100]
        if candidate.roles.keys() & {"date", "day"} or any(map(_is_date, times)):
            continue
        has_clocks = bool(times) or "hour" in candidate.roles
        if _is_date(candidate.title) and (are_several or has_clocks):
            candidate.add("date")
        elif are_several and not times and _OF_A_TIME.fullmatch(candidate.title[:100]):
            raise InputError(
                f"{candidate.table.name} is called {quoted(candidate.title)}, as if for a time, but its "
                f"rows have no times. Add a column of times. {_MEND}",
                field="observations",
            )


def _add_variables(candidates: Sequence[Candidate]) -> None:
    """Let titles name the variables, where the rows do not and the titles mean nothing else."""
    long = [candidate for candidate in candidates if "value" in candidate.measures]
    stems = {re.sub(r"[\W\d_]", "", candidate.title.lower()) for candidate in long}
    if len(stems) < 2 or not all(candidate.title for candidate in long):
        return
    for candidate in long:
        table, title = candidate.table, candidate.title
        stations = {name.strip().lower() for name in candidate.of_role("station")}
        is_time = _OF_A_TIME.fullmatch(title[:100]) or _is_date(title)
        if "variable" not in candidate.roles and not (is_time or title.lower() in stations):
            candidate.add("variable")
            value = candidate.measures["value"]
            if not any(table.units_at(value).names):
                table.units[value] = split_units(title)[1]


def _lack(candidate: Candidate, other: Candidate) -> str:
    """What a table lacks beside another of the same variables, as a summary of that would."""
    if not candidate.variables & other.variables:
        return ""
    if candidate.placing < other.placing and candidate.has_times <= other.has_times:
        return "positions"
    return "times" if other.has_times and other.placing and not candidate.has_times else ""


def _distinct(candidates: Sequence[Candidate], context: Context) -> list[Candidate]:
    """Leave out a table that mostly repeats the places and times of others, with other values."""
    kept, seen = [], dict[tuple[str, ...], tuple[str, str]]()
    for candidate in candidates:
        name, reports = candidate.table.name, dict(candidate.reports())
        repeated = [key for key in reports if key in seen]
        differing = next((key for key in repeated if seen[key][0] != reports[key]), None)
        if differing and len(repeated) > len(reports) / 2:
            context.warn(
                "other_tables",
                f"{name} is left out: it repeats the places and times of {seen[differing][1]} with "
                "other values, as an edited copy would. If both count, add the column that tells them "
                f"apart, such as variable, time, level or station. {_MEND}",
            )
        else:
            kept.append(candidate)
            seen |= {key: (value, name) for key, value in reports.items()}
    return kept


def _is_copy(candidate: Candidate, other: Candidate) -> bool:
    one, two = candidate.table, other.table
    if (one.headers, one.units, len(one)) != (two.headers, two.units, len(two)):
        return False
    return all(candidate.cells(at) == other.cells(at) for at in range(len(one.headers)))


def _promise(candidate: Candidate) -> tuple[int, ...]:
    """It is the greater, the more a table looks like observations."""
    is_placed = bool(candidate.measures and candidate.placing)
    detail = candidate.has_times, candidate.placing, len(candidate.roles)
    return is_placed, not candidate.is_aside, *detail


def _alike(candidates: Sequence[Candidate], context: Context) -> list[Candidate]:
    """The most promising table, and the others that have values at places or times."""
    best, alike = max(candidates, key=_promise), []
    for candidate in candidates:
        is_like = candidate.placing or candidate.has_times or candidate.roles == best.roles
        if not len(candidate.table) or not (candidate is best or (is_like and candidate.measures)):
            continue
        if candidate.is_aside and not best.is_aside:
            cause = "it is hidden" if candidate.is_hidden else "of its name"
            message = f"{candidate.table.name} was not read, because {cause}. See table.sheet."
            context.warn("other_sheets", message)
        else:
            alike.append(candidate)
    return alike or [best]


def _originals(candidates: Sequence[Candidate], context: Context) -> list[Candidate]:
    """Leave out copies, and what may be a summary of another table."""
    kept: list[Candidate] = []
    for candidate in candidates:
        name, lacks = candidate.table.name, (_lack(candidate, other) for other in candidates)
        if lack := next(filter(None, lacks), ""):
            context.warn(
                "other_tables",
                f"{name} is left out: it has no {lack}, unlike another table of the same variables, "
                f"and may be a summary. If it holds observations, add those columns. {_MEND}",
            )
        elif first := next((other for other in kept if _is_copy(candidate, other)), None):
            context.warn("other_sheets", f"{name} was not read, as a copy of {first.table.name}.")
        else:
            kept.append(candidate)
    return kept


def observations_among(candidates: Sequence[Candidate], context: Context) -> list[Table]:
    """Return the tables to read, in the file's order.

    Notes and lists of stations are passed over. The warning `other_sheets` names what is hidden, a
    copy or called a summary, and the refusal `other_tables` what may or may not be observations.
    """
    if len(candidates) > 1:
        candidates = _alike(candidates, context)
    _add_dates(candidates)
    if len(candidates) > 1:
        candidates = _originals(candidates, context)
        _add_variables(candidates)
        candidates = _distinct(candidates, context)
    return [candidate.table for candidate in candidates]
