"""An analysis as a cycle of a series, in a job or with no server; and a series as it is shown."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from io import BytesIO
from itertools import groupby, islice
from typing import Any, TypeVar

from dalib import InputError
from dalib.core.errors import quoted
from dalib.core.report import Notice
from dalib.cycling import REMEMBERED, budget_sums, cycle_time, warnings_of, write_table
from dalib.files.inputs import Inputs, SeriesCycle
from dalib.files.options import FileOptions
from dalib.formats.json import to_json
from dalib.plots.names import series_plots
from workers.store.directory import Scratch
from workers.store.series import Claim, StoredSeries

T = TypeVar("T")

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
    series: StoredSeries
    scratch: Scratch

    def _claims(self, before: str | None) -> Iterator[tuple[Claim, dict[str, Any] | None]]:
        """Yield the claims with their outcomes, from the latest back, less those replaced."""
        claims = (claim for claim in self.series.claims() if not before or claim.time < before)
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
        """Return the cycles that succeeded, in order of time."""
        succeeded = ((c, o) for c, o in self._claims(before) if o and "diagnostics" in o)
        return [_shown(claim, outcome) for claim, outcome in islice(succeeded, last)][::-1]

    def hand_over(self, moment: str, inputs: Inputs) -> None:
        """Give a request the cycling state of the latest earlier cycle."""
        name, missed, notices = self.series.record["name"], set(), []
        cycle = SeriesCycle(name, moment)
        for claim, outcome in self._claims(moment):
            if outcome and "diagnostics" in outcome:
                ended = claim.carried(), outcome["seed"], outcome["diagnostics"]
                cycle = SeriesCycle(name, moment, claim.time, *ended)
                break
            missed.add(claim.time)
        if missed := missed - {cycle.previous}:
            since = f"takes over from {cycle.previous}" if cycle.previous else "begins anew"
            message = f"The cycle at {max(missed)} has no result, so this one {since}."
            notices.append(Notice(code="cycle_missed", message=message))
        if (latest := self.cycles(1)) and latest[0]["time"] > moment:
            message = f"The series goes on to {latest[0]['time']}."
            message += " Those cycles stay as they are until they are run again."
            notices.append(Notice(code="later_cycles", message=message))
        inputs.cycle, inputs.notices = cycle, inputs.notices + notices

    def add_warnings(self, document: dict[str, Any]) -> None:
        """Add to a result the warnings that the series has with it as its latest cycle."""
        moment, diagnostics = document["provenance"]["series"]["time"], document["diagnostics"]
        latest = {"time": moment, "job": None, "diagnostics": diagnostics}
        diagnostics["warnings"] += warnings_of([*self.cycles(REMEMBERED, moment), latest])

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
        """Return the summary with all the cycles, or with the last few."""
        cycles, unfinished, failed = [], [], dict[str, dict[str, Any]]()
        for claim, outcome in self._claims(None):
            if outcome is None:
                unfinished.append({"time": claim.time, "job": claim.job})
            elif "diagnostics" in outcome:
                cycles.append(_shown(claim, outcome))
            elif not last or len(cycles) < last:
                about = {"time": claim.time, "job": claim.job, "error": outcome.get("error")}
                failed.setdefault(claim.time, about)
            if last and len(cycles) >= max(last, REMEMBERED):
                break
        made_good = {cycle["time"] for cycle in cycles + unfinished}
        shown: dict[str, Any] = {"cycles": cycles[:last][::-1], "unfinished": unfinished[::-1]}
        shown["failed"] = [failed[moment] for moment in sorted(failed.keys() - made_good)]
        shown["budget_sums"] = budget_sums(shown["cycles"])
        return self.summary(cycles[::-1]) | shown


def apply_to_whole(history: History, last: int | None, make: Callable[..., T], *more: Any) -> T:
    """Read a series where it is used, so that only what is made of it passes between processes."""
    return make(history.whole(last), *more)


def encoded(document: dict[str, Any], series_format: str) -> bytes:
    """Return a series as "json", or its cycles as "csv"."""
    if series_format == "json":
        return to_json(document)
    write_table(document["cycles"], table := BytesIO())
    return table.getvalue()


def plot_names(document: dict[str, Any]) -> list[str]:
    return list(series_plots(document))
