"""Run a job for a command, at a server or in this process, and save what was asked for."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assimd import Client, InvalidRequest, Job
from assimd.client import cancelled_on_interrupt
from assimd.job import format_of_name, replacing

if TYPE_CHECKING:
    from assimd.cli.local import LocalResult

_MEMBER = "{member}"


def _save_members(job: "Job | LocalResult", pattern: Path) -> None:
    import xarray as xr

    layout = job.summary().get("layout")
    if layout is None or format_of_name(pattern) != "netcdf":
        raise InvalidRequest(f"{_MEMBER} in a file's name needs NetCDF in and out.")
    from dalib.formats.netcdf import is_classic, save_raw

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


def save_outputs(job: "Job | LocalResult", outputs: Sequence[Path], plots: Path | None) -> None:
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

    def _request(self) -> dict[str, Any]:
        files = {role: [path for r, path in self.files if r == role] for role, _ in self.files}
        return self.spec | files

    def _submit(self, client: Client) -> Job:
        return client.submit(self.route, self._request() | {"label": self.label})

    @contextmanager
    def _finished(self) -> Iterator["Job | LocalResult"]:
        if self.local:
            from assimd.cli.local import run_locally

            yield run_locally(self.kind, self._request())
        else:
            with Client(self.url) as client, cancelled_on_interrupt(self._submit(client)) as job:
                yield job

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
