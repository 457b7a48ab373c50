"""The TOML file of `assimd cycle`."""

import re
import shlex
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from string import Formatter
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from dalib.core.arrays import refuse_unknown
from dalib.core.errors import InputError, quoted
from dalib.core.limits import Limits
from dalib.core.options import Options, stated
from dalib.files.inputs import KEYWORDS
from dalib.files.options import FileOptions, RequestOptions
from dalib.formats.sniffing import decode
from workers.cycles import cycle_named

_SET_BY_CYCLE = ("series", "analysis_time", "background", "observations", "member_of", "data")
_MOST_CYCLES = 100_000
_OF_SLURM = ("partition", "account", "cores", "sbatch")
_OWN_FLAGS = ("job-name", "output", "error", "array", "wrap", "time", "partition", "account")
_OF_A_SHELL = re.compile(r"&&?|\|\|?|;|[\d&]?>.*|<.*")


class _Time(datetime):
    """In a pattern with no format of its own, it is written as in ISO 8601."""

    def __format__(self, spec: str) -> str:
        return super().__format__(spec) if spec else self.isoformat()


def filled(pattern: str, **values: datetime | int) -> str:
    """Return a pattern with these values in it."""
    shown = {
        name: _Time.combine(v.date(), v.time()) if isinstance(v, datetime) else v
        for name, v in values.items()
    }
    try:
        if {name for _, name, _, _ in Formatter().parse(pattern)} <= {None, *values}:
            return pattern.format(**shown)
    except (ValueError, LookupError):
        pass
    known = " and ".join(f"{{{name}}}" for name in values)
    raise InputError(
        f"{quoted(pattern)} may hold only {known}. A time may have a format, as in "
        f"{{{next(iter(values))}:%Y%m%d%H}}. Write a brace of your own twice."
    )


def _in_utc(given: Any) -> datetime:
    if isinstance(given, date):
        given = given.isoformat()
    with suppress(TypeError, ValueError, OverflowError):
        moment = datetime.fromisoformat(given)
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
        if not moment.microsecond:
            return moment.replace(tzinfo=None)
    raise ValueError(f"{quoted(str(given))} is no time such as 2026-03-01T06:00:00")


def _with_nulls(value: Any) -> Any:
    """TOML has no null, so the text "null" stands for it."""
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_nulls, value))
    return None if value == "null" else value


Moment = Annotated[datetime, BeforeValidator(_in_utc)]
Line = Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$")]
Patterns = Annotated[
    list[Line], Field(min_length=1), BeforeValidator(lambda v: [v] if isinstance(v, str) else v)
]


class _Strict(Options):
    model_config = ConfigDict(strict=True)


class Run(_Strict):
    """Where the model runs, and what happens when it fails."""

    scheduler: Literal["local", "slurm"] = "local"
    at_once: int | None = Field(None, ge=1)
    retries: int = Field(1, ge=0)
    minutes: float | None = Field(None, gt=0, le=1e6)
    partition: Line | None = None
    account: Line | None = None
    cores: int | None = Field(None, ge=1)
    sbatch: dict[str, Line | int | Literal[True]] = Field({})

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in _OF_SLURM if self.scheduler != "slurm" else ():
            if name in self.model_fields_set:
                raise ValueError(f'{name} applies only with scheduler = "slurm"')
        for name in self.sbatch:
            if name in _OWN_FLAGS or not re.fullmatch(r"[a-z]+(-[a-z]+)*", name):
                raise ValueError(
                    f"sbatch cannot have {quoted(name)}. It takes sbatch's long options without "
                    f"their dashes, other than {', '.join(_OWN_FLAGS)}"
                )
        return self


class RandomPoints(_Strict):
    """So many observations of a variable in each cycle, with this error in its own units."""

    count: int = Field(ge=1, le=10**6)
    error_std: float = Field(gt=0)


class Cycling(_Strict):
    """The whole file. Its paths are relative to its folder."""

    series: str
    members: Patterns
    model: list[str] = Field(min_length=1)
    start: Moment
    end: Moment
    every_hours: float = Field(gt=0, le=1e7)
    observations: Patterns = Field([])
    truth: Line | None = None
    network: dict[str, RandomPoints] | Line | None = None
    free: bool = False
    analysis: Annotated[dict[str, Any], BeforeValidator(_with_nulls)] = Field({})
    run: Run = Run()

    @classmethod
    def read(cls, path: Path) -> Self:
        Limits.of_this_process().check_text(path.stat().st_size, name := quoted(str(path), 300))
        try:
            return cls.parse(tomllib.loads(decode(path.read_bytes())[0]))
        except InputError as error:
            raise error.about(name) from None
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{name} is not TOML: {error}.") from None

    @field_validator("model", mode="before")
    @classmethod
    def _split(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        unquoted = re.sub(r"""\\.|'[^']*'|"(\\.|[^"\\])*\"""", "_", given)
        for word in filter(_OF_A_SHELL.fullmatch, unquoted.split()):
            raise ValueError(f"no shell reads the command, so put {quoted(word)} into a script")
        return shlex.split(given)

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if not self.step or abs(self.step.total_seconds() - 3600 * self.every_hours) > 0.01:
            raise ValueError(f"every_hours is {self.every_hours}, but whole seconds are needed")
        if self.end <= self.start or (self.end - self.start) % self.step:
            raise ValueError(
                f"end is {self.end.isoformat()}, but it must lie one or more whole steps of "
                f"{self.every_hours:g} hours after start, {self.start.isoformat()}"
            )
        if (count := self.number(self.end)) > _MOST_CYCLES:
            raise ValueError(f"end lies {count:,} steps after start, and {_MOST_CYCLES:,} may")
        return self

    @model_validator(mode="after")
    def _check_patterns(self) -> Self:
        cycle_named(FileOptions(series=self.series, analysis_time=self.start.isoformat()))
        if any("\0" in word for word in self.command(self.end, 1)):
            raise ValueError("model holds a null character")
        for pattern in self.observations:
            filled(pattern, time=self.end)
        if bool(self.observations) == bool(self.network):
            raise ValueError("Give either observations, or a truth and a network that observes it")
        if self.network and not self.truth:
            raise ValueError("network needs truth, the folder of the state that it observes")
        return self

    @model_validator(mode="after")
    def _check_analysis(self) -> Self:
        for name in self.analysis.keys() & {*_SET_BY_CYCLE, *["truth"] * bool(self.truth)}:
            raise ValueError(f"analysis.{name} follows from the rest of the file. Leave it out")
        try:
            refuse_unknown(self.analysis, KEYWORDS)
            before, after = self.window
        except InputError as error:
            raise error.within("analysis") from None
        # A window holds its end and the analysis time.
        if before + after > self.every_hours + 1e-6 or after >= self.every_hours:
            raise ValueError(
                f"analysis.time_window is [{before:g}, {after:g}], so cycles {self.every_hours:g} "
                "hours apart would use some observations twice. Shorten it, or leave it out"
            )
        return self

    @property
    def options(self) -> RequestOptions:
        """Those of `analysis` that are no arrays or files."""
        given, names = stated(self.analysis), RequestOptions.model_fields
        return RequestOptions.parse({name: given[name] for name in given if name in names})

    @property
    def window(self) -> tuple[float, float]:
        """By default the cycles' windows meet, so that each observation lies in one."""
        return self.options.time_window or (self.step / timedelta(hours=2),) * 2

    @property
    def step(self) -> timedelta:
        return timedelta(seconds=round(3600 * self.every_hours))

    def number(self, time: datetime) -> int:
        """Return which cycle is at that time, counted from 1."""
        return (time - self.start) // self.step

    def times_after(self, time: datetime) -> Iterator[datetime]:
        numbers = range(self.number(time) + 1, self.number(self.end) + 1)
        return (self.start + number * self.step for number in numbers)

    def command(self, time: datetime, member: int) -> list[str]:
        """Return the arguments that advance a member to that time."""
        return [filled(w, start=time - self.step, end=time, member=member) for w in self.model]
