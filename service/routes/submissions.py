"""The POST routes that make jobs, one for each kind."""

from fastapi import APIRouter, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from service.gateway import Call, InQuery, ThisCall
from service.problems import problem_response, problems
from service.results import Format, JobView, result_format_of, result_response, view
from service.schemas import QueryOptions, request_body, result_content
from service.uploads import IdempotencyKey, received, refuse_other_request
from workers import intake
from workers.faults import Fault
from workers.kinds import KINDS
from workers.kinds.base import Kind, Submission
from workers.paths.results import refuse_taken
from workers.queue.ledger import Ledger
from workers.store.directory import is_there
from workers.store.jobs import StoredJob
from workers.store.stored import LIGHT_BYTES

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


def _store(ledger: Ledger, job: StoredJob, submission: Submission) -> StoredJob:
    """The job itself, or an earlier one with the same idempotency key."""
    ledger.quota(job.owner, jobs=1).take(job.record["bytes"])
    if not is_there(job.folder):
        refuse_taken(job)
    submission.bundle.write(job.record)
    if ledger.submit(job, submission.bundle.folder):
        return job
    earlier = StoredJob.open(ledger.directory, job.id)
    refuse_other_request(earlier.record, submission.fingerprint)
    return earlier


async def _accept(
    call: Call, kind: Kind, query: SubmitQuery, key: str | None
) -> tuple[StoredJob, bool]:
    """Return the job, and whether it is new."""
    async with received(call, StoredJob, key) as upload:
        directory, earlier = call.ledger.directory, upload.earlier
        sent = kind.name, upload.body, upload.content_type, query.spec, call.user, directory
        envelope = intake.Envelope(*sent, wants_fingerprint=bool(key), is_repeat=bool(earlier))
        light = LIGHT_BYTES if upload.is_archive else _LIGHT_TEXT
        submission = await upload.unpacked(light, intake.unpack, envelope)
        if earlier is not None:
            refuse_other_request(earlier.record, submission.fingerprint)
            if not await run_in_threadpool(earlier.is_over):  # a kill may have come before this
                await run_in_threadpool(call.ledger.series.enter, earlier)
            return earlier, False
        if kind.admit_is_heavy:
            models = await run_in_threadpool(call.ledger.scheduler.worker_models)
            submission.worker_models = list(models)
        heavy = kind.admit_is_heavy or submission.values > _LIGHT_VALUES
        submission = await call.run(intake.admit, kind.name, submission, call.settings, heavy=heavy)
        record = submission.record(kind.name, call.user.name, query.label)
        record["request_id"] = call.request.state.request_id
        drafted = StoredJob(directory, upload.id, record)
        job = await run_in_threadpool(_store, call.ledger, drafted, submission)
        return job, job is drafted


def _add_route(kind: Kind) -> None:
    async def submit(
        call: ThisCall, query: InQuery[SubmitQuery], key: IdempotencyKey = None
    ) -> Response:
        result_format = "json"
        if query.wait or query.format:
            result_format = result_format_of(kind.name, query.format, call)
        job, new = await _accept(call, kind, query, key)
        call.request.state.job_id = job.id
        location = call.location(f"jobs/{job.id}")
        if query.wait:
            await call.hold(job, query.wait)
            try:
                response = await result_response(call, job, result_format, query.arrays)
                response.headers.update(location)
                return response
            except Fault as fault:
                if fault.code != "not_finished":
                    return problem_response(fault, location)
        shown = await run_in_threadpool(view, call.ledger, job, new and not query.wait)
        return Response(shown.model_dump_json(), 202, location, "application/json")

    headers = {"Location": {"description": "The job.", "schema": {"type": "string"}}}
    content = result_content([kind])
    ended = {"description": "The job ended within `wait`.", "content": content, "headers": headers}
    queued = {"description": "The job is stored and queued.", "model": JobView, "headers": headers}
    router.post(
        f"/v1/{kind.route}",
        status_code=202,
        operation_id=f"submit_{kind.name}",
        summary=f"Submit one {kind.name}",
        description=kind.__doc__,
        responses={200: ended, 202: queued, **problems(404, 406, 409, 413, 415, 500, 507)},
        openapi_extra={"requestBody": request_body(kind)},
    )(submit)


for _kind in KINDS.values():
    _add_route(_kind)
