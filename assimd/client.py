"""The client."""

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
from assimd.encoding import encoded
from assimd.errors import AssimdError, from_problem
from assimd.job import Job, decode_result, result_buffer
from assimd.series import Series
from dalib import Analysis, DalibError, Experiment, Result
from dalib.notebook.experiment import request_of

if TYPE_CHECKING:
    import httpx

_FIRST_WAIT = 1  # seconds: a small job comes back with its POST


@contextmanager
def cancelled_on_interrupt(job: Job) -> Iterator[Job]:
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
        self._connection.close()

    def analyse(self, background: Any, observations: Any = None, **request: Any) -> Analysis:
        """Run an analysis and wait for it. The keywords are the request's arrays and options.

        An array may be a NumPy array, a list, a file's path or a reference. `background` may also
        be an xarray object, and the result's fields then are too; `observations` may be a
        DataFrame. `label` names the job.
        """
        return self.run(
            "analyses", {"background": background, "observations": observations, **request}
        )

    def submit_analysis(self, background: Any, observations: Any = None, **request: Any) -> Job:
        """Like `analyse`, but returns as soon as the server has stored the job."""
        return self.submit(
            "analyses", {"background": background, "observations": observations, **request}
        )

    def experiment(
        self, preset: str | Mapping[str, Any] | None = None, **request: Any
    ) -> Experiment:
        """Run an experiment, and wait for it. Keywords override a preset's name or a request."""
        return self.run("experiments", request_of(preset, request))

    def calibrate(
        self, forward: Callable[[Any], Any], prior: Any, observations: Any, **request: Any
    ) -> Result:
        """As `dalib.calibrate`. `forward` runs here, and each update is an analysis at the server."""
        from dalib.calibration.calibrate import calibrate_with

        analyse = partial(self.analyse, label=request.pop("label", None))
        try:
            return calibrate_with(
                analyse, forward, request | {"prior": prior, "observations": observations}
            )
        except DalibError as error:
            problem = {
                "status": 422,
                "code": error.code,
                "detail": error.detail,
                "field": error.field,
            }
            raise from_problem(problem) from error

    def invert(self, H: Any, observations: Any, **request: Any) -> Result:
        """Solve a linear inverse problem."""
        return self.run("inversions", {"H": H, "observations": observations, **request})

    def diagnose(self, ensemble: Any = None, **request: Any) -> Result:
        """Measure how non-Gaussian an ensemble is, or `innovations`."""
        return self.run("diagnostics", {"ensemble": ensemble, **request})

    def target(self, background: Any, **request: Any) -> Result:
        """Rank candidate observations by the variance that they would remove."""
        return self.run("targeting", {"background": background, **request})

    def impacts(self, forecast: Any, **request: Any) -> Result:
        """Estimate each observation's effect on the squared error of a forecast."""
        return self.run("impacts", {"forecast": forecast, **request})

    def submit(self, route: str, request: Mapping[str, Any]) -> Job:
        """Post a request to /v1/<route>, such as "experiments", without waiting."""
        return self._job_of(self._post(route, request, {}), request)

    def run(self, route: str, request: Mapping[str, Any]) -> Any:
        """Post a request to /v1/<route>, and wait for its result."""
        with result_buffer() as file:
            response = self._post(route, request, {"wait": _FIRST_WAIT, "format": "npz"}, file)
            if response.status_code == 200:
                return decode_result(file, request.get("background"))
        with cancelled_on_interrupt(self._job_of(response, request)) as job:
            return job.result()

    def job(self, job_id: str) -> Job:
        return Job(self._connection, job_id, self._progress)

    def jobs(
        self,
        status: str | None = None,
        kind: str | None = None,
        label: str | None = None,
        series: str | None = None,
    ) -> Iterator[dict[str, Any]]:
        """The `info` of each job, newest first."""
        page: dict[str, Any] = {"next_cursor": None}
        wanted = {"status": status, "kind": kind, "label": label, "series": series}
        while True:
            params = wanted | {"cursor": page["next_cursor"]}
            page = self._connection.request("GET", "/v1/jobs", params=params).json()
            yield from page["jobs"]
            if page["next_cursor"] is None:
                return

    def series(self, name: str) -> Series:
        """A handle on one of your series, which the option `series` of an analysis makes."""
        return Series(self._connection, name)

    def list_series(self) -> list[dict[str, Any]]:
        return self._connection.request("GET", "/v1/series").json()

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
        self._connection.request(
            "DELETE", f"/v1/datasets/{quote(reference['dataset'], safe='')}", repeat=False
        )

    def methods(self) -> list[dict[str, Any]]:
        return self._connection.request("GET", "/v1/methods").json()

    def models(self) -> list[dict[str, Any]]:
        return self._connection.request("GET", "/v1/models").json()

    def presets(self) -> list[dict[str, Any]]:
        return self._connection.request("GET", "/v1/presets").json()

    def _post(
        self,
        route: str,
        request: Mapping[str, Any],
        params: dict[str, Any],
        into: IO[bytes] | None = None,
    ) -> "httpx.Response":
        request = dict(request)
        params = params | {"label": request.pop("label", None)}
        with encoded(request) as body:
            body["headers"] |= _once()
            return self._connection.request("POST", f"/v1/{route}", into, params=params, **body)

    def _job_of(self, response: "httpx.Response", request: Mapping[str, Any]) -> Job:
        return Job(
            self._connection, response.json()["id"], self._progress, request.get("background")
        )
