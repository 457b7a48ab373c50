"""The POST routes that make jobs, one for each kind."""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from service.gateway import Caller, Gateway, Shared
from service.problems import problem_response, problems
from service.results import Format, result_format_of, result_response
from service.schemas import QueryOptions, request_body, result_content
from service.uploads import IdempotencyKey, received, refuse_other_request
from service.views import JobView, view
from workers import intake
from workers.faults import Fault
from workers.kinds import KINDS
from workers.kinds.base import Kind, Submission
from workers.paths.results import refuse_taken
from workers.room import LIGHT_BYTES
from workers.store.caches import is_there
from workers.store.jobs import Job
from workers.store.keys import User

router = APIRouter(tags=["submit"])

_LIGHT_TEXT = 1 << 18  # bytes that a thread parses within a few milliseconds
_LIGHT_VALUES = 1 << 22  # of arrays whose checks need little memory


class WaitQuery(QueryOptions):
    wait: float = Field(0, ge=0, le=86400)
    """Hold the answer for up to this many seconds, until the job ends."""


class ArraysQuery(WaitQuery):
    arrays: str | None = Field(None, max_length=1000)
    """Return only these arrays, separated by commas. Empty for none."""


class ResultQuery(ArraysQuery):
    format: Format | None = None
    """The encoding of the result. By default that of `Accept`, or JSON. Of an analysis of files,
    `members` is a zip archive of them, and `summary` is NetCDF with mean, spread and increment.
    `feedback` is the table of `csv` as NetCDF."""


class SubmitQuery(ResultQuery):
    spec: str | None = None
    """The options as a JSON object. They join those in the body, and must agree with them."""

    label: str | None = Field(None, max_length=200)
    """A name for the job in lists."""


def _store(gateway: Gateway, job: Job, submission: Submission) -> Job:
    """The job itself, or an earlier one with the same idempotency key."""
    ledger = gateway.ledger
    ledger.room(job.owner, jobs=1).take(job.record["bytes"])
    if not is_there(job.folder):
        refuse_taken(job)
    submission.bundle.write(job.record)
    if ledger.submit(job, submission.bundle.folder):
        return job
    earlier = Job.open(ledger.directory, job.id)
    refuse_other_request(earlier.record, submission.fingerprint)
    return earlier


async def _accept(
    kind: Kind, request: Request, query: SubmitQuery, key: str | None, gateway: Gateway, user: User
) -> tuple[Job, bool]:
    """The job, and whether it is new."""
    async with received(request, gateway, Job, key) as upload:
        directory, earlier = gateway.ledger.directory, upload.earlier
        envelope = intake.Envelope(
            kind.name, upload.held or upload.body, request.headers.get("content-type", ""),
            query.spec, user, directory, wants_fingerprint=key is not None,
            is_repeat=earlier is not None,
        )  # fmt: skip
        light = LIGHT_BYTES if upload.is_archive else _LIGHT_TEXT
        submission = await upload.unpacked(light, intake.unpack, envelope)
        if earlier is not None:
            refuse_other_request(earlier.record, submission.fingerprint)
            if not await run_in_threadpool(earlier.is_over):  # a kill may have come before this
                await run_in_threadpool(gateway.ledger.series.enter, earlier)
            return earlier, False
        if kind.admit_is_heavy:
            submission.worker_models = list(
                await run_in_threadpool(gateway.ledger.scheduler.worker_models)
            )
        heavy = kind.admit_is_heavy or submission.values > _LIGHT_VALUES
        submission = await gateway.helpers.run(
            request, heavy, intake.admit, kind.name, submission, gateway.settings
        )
        record = submission.record(kind.name, user.name, query.label)
        record["request_id"] = request.state.request_id
        drafted = Job(directory, upload.id, record)
        job = await run_in_threadpool(_store, gateway, drafted, submission)
        return job, job is drafted


def _add_route(kind: Kind) -> None:
    async def submit(
        request: Request,
        query: Annotated[SubmitQuery, Query()],
        gateway: Shared,
        user: Caller,
        key: IdempotencyKey = None,
    ) -> Response:
        result_format = (
            result_format_of(kind.name, query.format, request)
            if query.wait or query.format
            else "json"
        )
        job, new = await _accept(kind, request, query, key, gateway, user)
        request.state.job_id = job.id
        location = {"Location": f"{request.scope['root_path']}/v1/jobs/{job.id}"}
        if query.wait:
            await gateway.endings.hold(request, job, query.wait)
            try:
                response = await result_response(gateway, job, result_format, query.arrays, request)
                response.headers.update(location)
                return response
            except Fault as fault:
                if fault.code != "not_finished":
                    return problem_response(fault, location)
        shown = await run_in_threadpool(view, gateway.ledger, job, new and not query.wait)
        return Response(shown.model_dump_json(), 202, location, "application/json")

    headers = {"Location": {"description": "The job.", "schema": {"type": "string"}}}
    router.post(
        f"/v1/{kind.route}",
        status_code=202,
        operation_id=f"submit_{kind.name}",
        summary=f"Submit one {kind.name}",
        description=kind.__doc__,
        responses={
            200: {
                "description": "The job ended within `wait`.",
                "content": result_content([kind]),
                "headers": headers,
            },
            202: {
                "description": "The job is stored and queued.",
                "model": JobView,
                "headers": headers,
            },
            **problems(404, 406, 409, 413, 415, 500, 507),
        },
        openapi_extra={"requestBody": request_body(kind)},
    )(submit)


for _kind in KINDS.values():
    _add_route(_kind)
