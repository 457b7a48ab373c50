"""An analysis as a cycle of a series, in a job or with no server; and a series as it is shown."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import dropwhile, groupby, islice
from typing import Any

from dalib import InputError
from dalib.core.errors import quoted
from dalib.core.report import Notice
from dalib.cycling.health import REMEMBERED, warnings_of
from dalib.cycling.times import cycle_time
from dalib.files.cycle import Cycle
from dalib.files.given import Given
from dalib.files.options import FileOptions
from workers.store.scratch import Scratch
from workers.store.series import Claim, Series

_NAME = re.compile(r"\w([\w .+-]{0,98}\w)?")


def cycle_named(options: FileOptions) -> dict[str, str] | None:
    """The series and the time that a request's options name."""
    if options.series is None:
        return None
    if not _NAME.fullmatch(options.series):
        raise InputError(
            f"series is {quoted(options.series)}, but a name has up to 100 letters and digits, with "
            "spaces and _ . + - between them.",
            field="series",
        )
    return {"series": options.series, "time": cycle_time(options.analysis_time)}


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def _shown(claim: Claim, outcome: dict[str, Any]) -> dict[str, Any]:
    about = {"time": claim.time, "job": claim.job, "finished_at": _moment(outcome["finished_at"])}
    return about | {"diagnostics": outcome["diagnostics"]}


@dataclass(frozen=True)
class History:
    series: Series
    scratch: Scratch

    def _claims(self, before: str | None) -> Iterator[tuple[Claim, dict[str, Any] | None]]:
        """With their outcomes, from the latest back, less those that were replaced."""
        claims = dropwhile(
            lambda claim: bool(before and claim.time >= before), self.series.claims()
        )
        for _, on_one_time in groupby(claims, lambda claim: claim.time):
            for claim in on_one_time:
                yield claim, (outcome := claim.conclude(self.scratch))
                if "diagnostics" in (outcome or {}):
                    break

    def awaited(self, moment: str) -> Claim | None:
        """The unfinished analysis that the one at this time takes over from."""
        for claim, outcome in self._claims(moment):
            if outcome is None or "diagnostics" in outcome:
                return claim if outcome is None else None
        return None

    def cycles(self, last: int | None = None, before: str | None = None) -> list[dict[str, Any]]:
        """In order of time."""
        found = (
            _shown(claim, own)
            for claim, own in self._claims(before)
            if own and "diagnostics" in own
        )
        return list(islice(found, last))[::-1]

    def hand_over(self, moment: str, given: Given) -> None:
        """Give a request what the latest earlier cycle carries."""
        name, missed, notices = self.series.record["name"], set(), {}
        given.cycle = Cycle(name, moment)
        for claim, outcome in self._claims(moment):
            if outcome and "diagnostics" in outcome:
                given.cycle = Cycle(name, moment, claim.time, claim.carried(), outcome["seed"])
                break
            missed.add(claim.time)
        if missed := missed - {given.cycle.previous}:
            since = (
                f"takes over from {given.cycle.previous}" if given.cycle.previous else "begins anew"
            )
            notices["cycle_missed"] = (
                f"The cycle at {max(missed)} has no result, so this one {since}."
            )
        if later := [cycle["time"] for cycle in self.cycles(1) if cycle["time"] > moment]:
            notices["later_cycles"] = (
                f"The series goes on to {later[0]}. Those cycles stay as they are until they are run again."
            )
        given.notices = given.notices + [Notice(code=c, message=m) for c, m in notices.items()]

    def add_warnings(self, document: dict[str, Any]) -> None:
        """To a result, those of the series as that leaves it."""
        moment = document["provenance"]["series"]["time"]
        own = {"time": moment, "job": None, "diagnostics": document["diagnostics"]}
        document["diagnostics"]["warnings"] += warnings_of([*self.cycles(REMEMBERED, moment), own])

    def summary(self, cycles: list[dict[str, Any]] | None = None) -> dict[str, Any]:
        cycles, record = self.cycles(REMEMBERED) if cycles is None else cycles, self.series.record
        ended = (pair for pair in self._claims(None) if pair[1] is not None)
        latest, outcome = next(ended, (None, None))
        failed = latest.time if latest and "diagnostics" not in (outcome or {}) else None
        return {
            "name": record["name"],
            "owner": record["owner"],
            "created_at": _moment(record["created_at"]),
            "last_time": cycles[-1]["time"] if cycles else None,
            "failed_time": failed if not cycles or (failed or "") > cycles[-1]["time"] else None,
            "recent_chi2": [cycle["diagnostics"]["chi2_per_obs"] for cycle in cycles[-30:]],
            "warnings": warnings_of(cycles),
        }

    def whole(self, last: int | None = None) -> dict[str, Any]:
        """With all its cycles, or the last few."""
        cycles, unfinished = [], []
        for claim, outcome in self._claims(None):
            if outcome is None:
                unfinished.append({"time": claim.time, "job": claim.job})
            elif "diagnostics" in outcome:
                cycles.append(_shown(claim, outcome))
            if last and len(cycles) >= max(last, REMEMBERED):
                break
        shown = {"cycles": cycles[:last][::-1], "unfinished": unfinished[::-1]}
        return self.summary(cycles[::-1]) | shown
