"""The loop of `assimd cycle`: run the model, score the free ensemble, analyse, and keep the record."""

import re
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from assimd import Client, InvalidRequest, NotFound
from assimd.cli.display import print_table, print_warnings, printable, printing
from assimd.cli.local_series import LocalStore
from assimd.cli.running import Order, publishing
from assimd.cycling import scores
from assimd.cycling.inputs import Request, Requests, files_in
from assimd.cycling.jobs import advance_all, scheduler_for
from assimd.cycling.record import RunRecord, locked
from assimd.cycling.settings import Cycling
from assimd.cycling.step import Step
from dalib import InputError
from dalib.core.progress import progress_bar
from dalib.files.publishing.publisher import Publication
from dalib.files.receipts import assimilated_by_receipt

Result = dict[str, Any]  # an analysis's, with no arrays

_OF_THE_MODEL = (
    "members_failed",
    "member_times_differ",
    "background_time_differs",
    "unreadable_file",
)


def _tell(text: str) -> None:
    with printing():
        print(printable(text), file=sys.stderr)


def _say(text: str) -> None:
    with printing():
        print(printable(text))


class _Loop:
    """It works in the TOML file's folder. With a `data_dir` it analyses here, and else at a server."""

    def __init__(self, cycling: Cycling, url: str | None, data_dir: Path | None) -> None:
        self.cycling, self.url, self.data_dir = cycling, url, data_dir
        self.record = RunRecord.stored(cycling.series) or RunRecord.new(cycling)
        self.requests = Requests(cycling, self.record)
        self.scheduler = scheduler_for(cycling.run, self.record.folder, _tell)
        self._warned: set[str] = set()

    def _times_in_series(self) -> list[str]:
        opened = LocalStore.open(self.data_dir, True) if self.data_dir else Client(self.url)
        with opened as store, suppress(NotFound):
            cycles = store.series(self.cycling.series).info()["cycles"]
            return [cycle["time"] for cycle in cycles]
        return []

    def _check_series(self) -> None:
        cycling, record, times = self.cycling, self.record, self._times_in_series()
        is_lost = record.analysed and record.analysed.isoformat() not in times
        if is_lost and "carried_state_unused" not in cycling.options.allow:
            raise InvalidRequest(
                f"The series {record.series!r} lacks this run's last cycle. Use the same server, or "
                "--local and the same --data-dir, as before. To go on without what it has learnt, "
                'put allow = ["carried_state_unused"] into [analysis].',
                "carried_state_unused",
            )
        ours = set(map(datetime.isoformat, cycling.times_after(cycling.start)))
        later = [t for t in times if t > cycling.start.isoformat() and not record.path.exists()]
        # Cycles that are run again replace the old ones, but any between them would be taken over.
        is_off_step = any(time < cycling.end.isoformat() for time in set(later) - ours)
        if is_off_step or (later and assimilated_by_receipt(record.files(record.members)[0])):
            raise InvalidRequest(
                f"The series {record.series!r} goes on to {later[-1]}, and no record here "
                "says how. Set start to the members' time, or name another series."
            )

    def _prepare(self) -> None:
        """Refuse all that can be known to fail before the model runs."""
        record = self.record
        self.requests.refuse_gaps()
        self._check_series()
        self.scheduler.wait_for_earlier()
        if not record.is_within_a_cycle:
            Publication(in_place=record.files(record.members + record.truth))
            self.requests.rehearse()
        if not record.path.exists():
            record.begin()

    def _analyse(
        self, request: Request, beside: Callable[[Publication, Result], None] | None
    ) -> Result:
        """With `beside`, the members are replaced, together with what that drafts."""
        files, results = files_in(request), list[Result]()
        spec = {key: value for key, value in request.items() if key not in dict(files)}
        Order(
            "analysis", "analyses", files, spec, [], [], None, self.url, None,
            local=self.data_dir is not None,
            no_wait=False,
            in_place=beside is not None,
            data_dir=self.data_dir if "series" in spec else None,
            beside=beside,
        ).carry_out(results.append)  # fmt: skip
        return results[0]

    def _conclude(self, time: datetime, steps: list[Step]) -> str:
        """Analyse the members that have reached a time, and return how that went."""
        request = self.requests.at(time, self.record.books(time))
        written = {step.name: step.outcome() for step in steps}
        record = self.record.model_copy(update={"reached": time, "written": written})
        if not request["observations"]:
            with publishing(publication := Publication()):
                record.draft(publication)
            self.record = record
            return "no observations"
        free = self._analyse(self.requests.of_free_run(request), None) if record.free else None

        def keep_record(publication: Publication, result: Result) -> None:
            record.analysed = time
            record.scores = [*record.scores, *scores.scored(time, result, free)]
            record.draft(publication)
            (draft,) = publication.drafts([record.folder / "scores.csv"])
            draft.write_bytes(scores.as_csv(record.scores))

        diagnostics = self._analyse(request, keep_record)["diagnostics"]
        self.record = record
        print_warnings(w for w in diagnostics["warnings"] if w["message"] not in self._warned)
        self._warned |= {warning["message"] for warning in diagnostics["warnings"]}
        used = f"{diagnostics['n_obs_used']:,} of {diagnostics['n_obs']:,} observations used"
        return used + scores.in_words([r for r in record.scores if r["time"] == time.isoformat()])

    def _cycle(self, time: datetime) -> None:
        number, count = self.cycling.number(time), self.cycling.number(self.cycling.end)
        steps, label = self.record.steps(self.cycling, time), f"cycle {number} of {count}"
        with progress_bar(None) as bar:

            def show(done: int) -> None:
                bar(
                    (number - 1 + done / len(steps)) / count,
                    f"{label}, {done} of {len(steps)} runs",
                )

            advance_all(steps, self.scheduler, self.record.books(time), show)
        try:
            outcome = self._conclude(time, steps)
        except (InputError, InvalidRequest) as error:
            detail = f"The cycle at {time.isoformat()} was refused. {error.detail}"
            if error.code in _OF_THE_MODEL:
                books = self.record.books(time)
                detail += f" To run a member again from its restart, delete its 'status' in {books}"
            raise InvalidRequest(detail, error.code, field=error.field) from None
        _say(f"{time.isoformat()}  {label}: {outcome}")

    def _report(self) -> None:
        if not (rows := self.record.scores):
            return
        plot, image = self.record.folder / "scores.png", scores.as_png(self.record.series, rows)
        if not plot.is_file() or plot.read_bytes() != image:
            with publishing(publication := Publication()):
                publication.drafts([plot])[0].write_bytes(image)
        _say("")
        _say(f"{scores.title(rows)}:")
        with printing():
            print_table(*scores.summary(rows))
        _say(f"Each cycle is in {plot.absolute()} and scores.csv beside it.")

    def run(self) -> None:
        self.record.refuse_contradiction(self.cycling)
        if self.record.reached == self.cycling.end:
            _say(f"The members have reached {self.cycling.end.isoformat()} already.")
        else:
            self._prepare()
            _say(
                f"{len(self.record.members)} members go on from {self.record.reached.isoformat()}."
            )
        for time in self.cycling.times_after(self.record.reached):
            self._cycle(time)
        self.record.tidy()
        self._report()


def run_cycles(cycling: Cycling, url: str | None, data_dir: Path | None) -> None:
    """SIGTERM stops the models and puts their restarts back, as Ctrl-C does."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with locked(cycling.series):
            _Loop(cycling, url, data_dir).run()
    except (InputError, InvalidRequest) as error:  # this command has no flag --allow
        detail = re.sub(r"the option allow:( --allow \w+)+", "allow in [analysis]", error.detail)
        raise InvalidRequest(detail, error.code, field=error.field) from None
    finally:
        signal.signal(signal.SIGTERM, before)
