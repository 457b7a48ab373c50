"""The Python client: one method for each thing that a server does."""

import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any, Self
from urllib.parse import quote

import numpy as np

from assimd.connection import Connection
from assimd.encoding import decode_result, encoded, result_buffer
from assimd.errors import AssimdError, from_problem
from assimd.job import Job, Series, download
from dalib import Analysis, DalibError, Experiment, Result
from dalib.core.options import stated
from dalib.notebook import request_of

if TYPE_CHECKING:
    import httpx

_FIRST_WAIT = 1  # seconds: a small job comes back with its POST


@contextmanager
def cancelled_on_interrupt(job: Job) -> Iterator[Job]:
    """Ctrl-C within the block cancels the job."""
    try:
        yield job
    except KeyboardInterrupt:
        with suppress(AssimdError):
            job.cancel()
        raise


def _once() -> dict[str, str]:
    """The header that makes a POST safe to repeat."""
    return {"Idempotency-Key": secrets.token_hex(16)}


class Client:
    """A connection to a server. Use it in a `with` block, or call `close`.

    `url` and `api_key` default to ASSIMD_URL and ASSIMD_API_KEY. While the server is away or busy,
    a request is repeated for up to `retry_seconds`; an idempotency key keeps a job from running
    twice. `progress` shows a bar for long work, by default when standard error is a terminal.
    A refused or failed request raises an `AssimdError`, and a local file that is missing `OSError`.

    >>> with Client() as client:
    ...     result = client.analyse([[-1], [0], [1]], [1], obs_std=2)
    >>> result.analysis_mean.round(2)
    array([0.2])
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        retry_seconds: float = 60,
        progress: bool | None = None,
    ) -> None:
        self._connection, self._progress = Connection(url, api_key, retry_seconds), progress

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection. Jobs at the server go on."""
        self._connection.close()

    def analyse(self, background: Any, observations: Any = None, **request: Any) -> Analysis:
        """Run an analysis and wait for it. The keywords are the request's arrays and options.

        `background` (k, n) has k members of n values, and `observations` (p,) have their errors in
        `obs_std` or `R`. An array may be a NumPy array, a list, a file's path or a reference.
        `background` may also be member files, or an xarray object, and the result's fields then
        are too; `observations` may be a table's path or a DataFrame. `label` names the job.
        """
        request = {"background": background, "observations": observations, **request}
        return self.run("analyses", request)

    def submit_analysis(self, background: Any, observations: Any = None, **request: Any) -> Job:
        """Submit what `analyse` takes, and return as soon as the server has stored the job.

        >>> with Client() as client:
        ...     job = client.submit_analysis([[-1], [0], [1]], [1], obs_std=2)
        ...     job.wait()["status"], job.result().analysis.shape
        ('succeeded', (3, 1))
        """
        request = {"background": background, "observations": observations, **request}
        return self.submit("analyses", request)

    def experiment(
        self, preset: str | Mapping[str, Any] | None = None, **request: Any
    ) -> Experiment:
        """Run `preset`, a name or a request, with the keywords laid over it, and wait for it."""
        return self.run("experiments", request_of(preset, request))

    def calibrate(
        self, forward: Callable[[Any], Any], prior: Any, observations: Any, **request: Any
    ) -> Result:
        """Fit `prior` (k, n) to `observations` (p,), with the keywords of `dalib.calibrate`.

        `forward` maps parameters (k, n) to predictions (k, p) here. The updates run at the server.
        """
        from dalib.tools.calibration import calibrate_with

        analyse = partial(self.analyse, label=request.pop("label", None))
        request |= {"prior": prior, "observations": observations}
        try:
            return calibrate_with(analyse, forward, request)
        except DalibError as error:
            raise from_problem(422, error.code, error.detail, error.field) from error

    def invert(self, H: Any, observations: Any, **request: Any) -> Result:
        """Solve for the n unknowns behind `observations` (p,), given `H` (p, n) and a `prior`."""
        return self.run("inversions", {"H": H, "observations": observations, **request})

    def diagnose(self, ensemble: Any = None, **request: Any) -> Result:
        """Measure how non-Gaussian an `ensemble` (k, n) is, or a sample of `innovations`."""
        return self.run("diagnostics", {"ensemble": ensemble, **request})

    def target(self, background: Any, **request: Any) -> Result:
        """Rank candidate observations by the variance that they take from `background` (k, n)."""
        return self.run("targeting", {"background": background, **request})

    def impacts(self, forecast: Any, **request: Any) -> Result:
        """Estimate each observation's effect on the squared error of a `forecast` (k, n)."""
        return self.run("impacts", {"forecast": forecast, **request})

    def submit(self, route: str, request: Mapping[str, Any]) -> Job:
        """Post a request to /v1/<route>, such as "experiments", without waiting."""
        return self._job_of(self._post(route, request), request)

    def run(self, route: str, request: Mapping[str, Any]) -> Any:
        """Post a request to /v1/<route>, and wait for its result."""
        with result_buffer() as file:
            response = self._post(route, request, file, wait=_FIRST_WAIT, format="npz")
            if response.status_code == 200:
                job = self.job(response.headers["Location"].rpartition("/")[2])
                as_netcdf = partial(download, job, "netcdf")
                return decode_result(file, request.get("background"), as_netcdf)
        with cancelled_on_interrupt(self._job_of(response, request)) as job:
            return job.result()

    def job(self, job_id: str) -> Job:
        """A handle on the job with this id. The server is not asked until it is used."""
        return Job(self._connection, job_id, self._progress)

    def jobs(
        self,
        status: str | None = None,
        kind: str | None = None,
        label: str | None = None,
        series: str | None = None,
    ) -> Iterator[dict[str, Any]]:
        """The `info` of each job that matches all that is given, newest first.

        `kind` is such as "analysis", and `label` may be any part of a job's label.
        """
        page: dict[str, Any] = {"next_cursor": None}
        wanted = {"status": status, "kind": kind, "label": label, "series": series}
        while True:
            page = self._connection.get("/v1/jobs", **wanted, cursor=page["next_cursor"])
            yield from page["jobs"]
            if page["next_cursor"] is None:
                return

    def series(self, name: str) -> Series:
        """A handle on one of your series, which the option `series` of an analysis makes."""
        return Series(self._connection, name)

    def list_series(self) -> list[dict[str, Any]]:
        """Each of your series, with its latest cycle and its warnings."""
        return self._connection.get("/v1/series")

    def upload(self, source: str | os.PathLike[str] | Mapping[str, Any]) -> dict[str, str]:
        """Store a file, or arrays by name, as a dataset. Returns a reference to use as an array."""
        path = None if isinstance(source, Mapping) else Path(source)
        with path.open("rb") if path else TemporaryFile() as file:
            if isinstance(source, Mapping):
                np.savez(file, allow_pickle=False, **source)
                file.flush()
            params = {"label": path and path.name[:200]}
            response = self._connection.request(
                "POST", "/v1/datasets", content=file, params=params, headers=_once()
            )
        return {"dataset": response.json()["id"]}

    def delete_dataset(self, reference: Mapping[str, str]) -> None:
        """Remove the dataset behind a `reference` from `upload`. Jobs that were given it keep it."""
        path = f"/v1/datasets/{quote(reference['dataset'], safe='')}"
        self._connection.request("DELETE", path, repeat=False)

    def methods(self) -> list[dict[str, Any]]:
        """Each method, with its citation and the JSON schemas of its options."""
        return self._connection.get("/v1/methods")

    def models(self) -> list[dict[str, Any]]:
        """Each model of experiments, with the JSON schemas of its options."""
        return self._connection.get("/v1/models")

    def presets(self) -> list[dict[str, Any]]:
        """Each published experiment, with its source and the request that it stands for."""
        return self._connection.get("/v1/presets")

    def _post(
        self, route: str, request: Mapping[str, Any], into: IO[bytes] | None = None, **params: Any
    ) -> "httpx.Response":
        given = {name: value for name, value in request.items() if value is not None}
        request = stated(request) if route == "analyses" else given
        params["label"] = request.pop("label", None)
        with encoded(request) as body:
            body["headers"] |= _once()
            return self._connection.request("POST", f"/v1/{route}", into, params=params, **body)

    def _job_of(self, response: "httpx.Response", request: Mapping[str, Any]) -> Job:
        background = request.get("background")
        return Job(self._connection, response.json()["id"], self._progress, background)
