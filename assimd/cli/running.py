"""Run a job for a command, at a server or in this process, and save what was asked for."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assimd import Client, InvalidRequest, Job
from assimd.client import cancelled_on_interrupt
from assimd.job import format_of_name, replacing
from assimd.progress import progress_bar

if TYPE_CHECKING:
    from workers.settings import Settings
    from workers.store.jobs import Job as StoredJob

_MEMBER = "{member}"


@dataclass(frozen=True)
class LocalJob:
    """The part of `Job` that the commands use, for a job that ran here."""

    job: "StoredJob"
    settings: "Settings"

    def summary(self) -> dict[str, Any]:
        return self.job.result.document

    def save(self, path: Path) -> None:
        from workers.kinds.steps import encode_result

        with replacing(path) as draft:
            encode_result(self.job, format_of_name(path), None, draft, self.settings)

    def plots(self) -> list[str]:
        from workers.kinds import KINDS

        return KINDS[self.job.record["kind"]].plot_names(self.job)

    def plot(self, name: str) -> bytes:
        from workers.kinds.steps import draw_plot

        return draw_plot(self.job, name, "png")


def _save_members(job: Job | LocalJob, pattern: Path) -> None:
    import xarray as xr

    layout = job.summary().get("layout")
    if layout is None or format_of_name(pattern) != "netcdf":
        raise InvalidRequest(f"{_MEMBER} in a file's name needs NetCDF in and out.")
    from workers.formats.netcdf import is_classic, save_raw

    whole = pattern.with_name(f".whole-{pattern.name}")
    try:
        job.save(whole)
        classic, dim = is_classic(whole), layout["member_dim"]
        with xr.open_dataset(
            whole, decode_cf=False, engine="scipy" if classic else "h5netcdf"
        ) as dataset:
            for i in range(count := dataset.sizes[dim]):
                number = f"{i + 1:0{len(str(count))}d}"
                with replacing(pattern.with_name(pattern.name.replace(_MEMBER, number))) as draft:
                    save_raw(dataset.isel({dim: i}), draft, classic)
    finally:
        whole.unlink(missing_ok=True)


def save_outputs(job: Job | LocalJob, outputs: Sequence[Path], plots: Path | None) -> None:
    for path in outputs:
        if _MEMBER in path.name:
            _save_members(job, path)
        else:
            job.save(path)
    if plots is not None:
        plots.mkdir(parents=True, exist_ok=True)
        for name in job.plots():
            (plots / Path(f"{name}.png").name).write_bytes(job.plot(name))


@dataclass(frozen=True)
class Order:
    """What a command was asked to do."""

    kind: str
    route: str
    files: list[tuple[str, Path]]
    spec: dict[str, Any]
    outputs: list[Path]
    plots: Path | None
    url: str | None
    label: str | None
    local: bool
    no_wait: bool

    def _check(self) -> None:
        """Find out before the work, not after it, that its result cannot be saved."""
        for path in self.outputs:
            format_of_name(path)
            if not path.parent.is_dir():
                raise InvalidRequest(f"The folder {str(path.parent)!r} does not exist.")
            written = (
                path.parent.glob(path.name.replace(_MEMBER, "[0-9]*"))
                if _MEMBER in path.name
                else [path]
            )
            if {file.resolve() for file in written} & {file.resolve() for _, file in self.files}:
                raise InvalidRequest(f"{path.name!r} is an input, and would be overwritten.")
        if self.local and (self.url or self.label or self.no_wait):
            raise InvalidRequest("--url, --label and --no-wait are for a server, not for --local.")
        if self.no_wait and (self.outputs or self.plots):
            raise InvalidRequest("With --no-wait, fetch files later with `assimd jobs result`.")

    def _submit(self, client: Client) -> Job:
        files = {
            field: [path for name, path in self.files if name == field] for field, _ in self.files
        }
        return client.submit(self.route, self.spec | files | {"label": self.label})

    @contextmanager
    def _finished(self) -> Iterator[Job | LocalJob]:
        if not self.local:
            with Client(self.url) as client, cancelled_on_interrupt(self._submit(client)) as job:
                yield job
            return
        from dalib.threads import available_cores
        from workers.local import run_locally
        from workers.settings import Settings

        settings = Settings()
        settings = settings.model_copy(update={"threads": settings.threads or available_cores()})
        spec = json.dumps(self.spec) if self.spec or not self.files else None
        with (
            progress_bar(None) as show,
            run_locally(
                self.kind, self.files, spec, settings, lambda done: show(done, "running")
            ) as stored,
        ):
            yield LocalJob(stored, settings)

    def carry_out(self) -> dict[str, Any] | None:
        """The result without its arrays, or None where it was not waited for."""
        self._check()
        if self.no_wait:
            with Client(self.url) as client:
                print(self._submit(client).id)
            return None
        with self._finished() as job:
            summary = job.summary()
            save_outputs(job, self.outputs, self.plots)
        return summary
