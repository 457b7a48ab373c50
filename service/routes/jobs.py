"""Look at jobs, fetch their results, stop them and remove them."""

from collections.abc import AsyncIterator, Mapping
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from redis import RedisError
from starlette.concurrency import run_in_threadpool

from dalib.core.errors import unknown_name
from service.gateway import Caller, Shared
from service.problems import problems
from service.results import IMAGES, Image, require_success, result_format_of, result_response
from service.routes.submissions import ArraysQuery, ResultQuery, WaitQuery
from service.schemas import BINARY, OCTETS, QueryOptions, result_content
from service.views import JobView, Status, view
from workers.again import request_of
from workers.faults import Fault
from workers.kinds import KINDS
from workers.kinds.steps import draw_plot, plots_of
from workers.store.jobs import Job

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=problems(404))

_ENDED = ("succeeded", "failed", "cancelled")
_RESULTS = result_content(KINDS.values())
# With no type: a generator reads the stream as one string, and a validator as an object for each event.
_EVENTS = {"description": "The `data` of each event is a Job."}


def _job(
    request: Request, gateway: Shared, user: Caller, job_id: Annotated[str, Path(alias="id")]
) -> Job:
    job = gateway.job(user, job_id)
    request.state.job_id = job.id
    return job


OwnJob = Annotated[Job, Depends(_job)]


class ListQuery(QueryOptions):
    limit: int = Field(50, ge=1, le=1000)
    cursor: int | None = Field(None, ge=0, le=2**62)
    """The `next_cursor` of the page before."""
    status: Status | None = None
    kind: str | None = Field(None, json_schema_extra={"examples": list(KINDS)})
    owner: str | None = Field(None, max_length=64)
    """For an admin, who otherwise sees the jobs of all users."""
    label: str | None = Field(None, max_length=200)
    """A part of the label, in any case, or of the preset's name where there is no label."""
    series: str | None = Field(None, max_length=100)

    def allows(self, known: Mapping[str, str]) -> bool:
        """What is not known of a job does not count against it."""
        wanted = {"kind": self.kind, "status": self.status, "series": self.series}
        is_named = (part := (self.label or "").casefold()) in known.get("name", part).casefold()
        return is_named and all(own in (None, known.get(key, own)) for key, own in wanted.items())


class PlotQuery(QueryOptions):
    dark: bool = False
    narrow: bool = False
    """In one column, as for a phone."""


class JobPage(BaseModel):
    jobs: list[JobView]
    next_cursor: int | None = Field(description="Null on the last page.")


@router.get("", operation_id="list_jobs", summary="List jobs, newest first")
def list_jobs(query: Annotated[ListQuery, Query()], gateway: Shared, user: Caller) -> JobPage:
    if query.kind is not None and query.kind not in KINDS:
        raise Fault(422, "unknown_name", unknown_name("kind", query.kind, KINDS), "kind")
    owner = query.owner or (None if user.admin else user.name)
    if owner is not None and not user.may_see(owner):
        raise Fault(403, "admin_required", "Only an admin may list another user's jobs.")
    gateway.require_index()
    ledger, jobs, last = gateway.ledger, list[JobView](), None
    for job_id, position, known in ledger.index.newest(owner, query.cursor):
        if known.get("status") not in _ENDED:  # the index may then lag behind the disk
            known.pop("status", None)
        job = Job.find(ledger.directory, job_id) if query.allows(known) else None
        if job and query.allows(job.listed | {"status": (shown := view(ledger, job)).status}):
            if len(jobs) == query.limit:
                return JobPage(jobs=jobs, next_cursor=last)
            jobs.append(shown)
            last = position
    return JobPage(jobs=jobs, next_cursor=None)


@router.get("/{id}", operation_id="get_job", summary="Get a job")
async def get_job(
    job: OwnJob, query: Annotated[WaitQuery, Query()], gateway: Shared, request: Request
) -> JobView:
    await gateway.endings.hold(request, job, query.wait)
    return await run_in_threadpool(view, gateway.ledger, job)


class JobRequest(BaseModel):
    route: str = Field(description="To which it was posted, below /v1.")
    request: dict[str, Any] = Field(
        description="As a JSON body. Files and all but small arrays are references to this job's."
    )
    files: dict[str, list[str]] = Field(description="Their names, by what they hold.")
    arrays: dict[str, list[int]] = Field(description="Their shapes.")


@router.get("/{id}/request", operation_id="get_request", summary="Get a job's request")
def get_request(job: OwnJob) -> JobRequest:
    return JobRequest(route=KINDS[job.record["kind"]].route, **request_of(job))


@router.get(
    "/{id}/result",
    operation_id="get_result",
    summary="Get a job's result",
    description="A job that failed gives its own error. `Range` requests are honoured.",
    responses={
        200: {"content": OCTETS | _RESULTS},
        206: {"description": "The range asked for."},
        **problems(400, 406, 409, 413, 416, 500, 507),
    },
    response_class=Response,
)
async def get_result(
    job: OwnJob, query: Annotated[ResultQuery, Query()], gateway: Shared, request: Request
) -> Response:
    result_format = result_format_of(job.record["kind"], query.format, request)
    await gateway.endings.hold(request, job, query.wait)
    return await result_response(gateway, job, result_format, query.arrays, request)


@router.get(
    "/{id}/result.json",
    operation_id="get_result_json",
    summary="Get a job's result as JSON",
    description="For generated clients, which give each route one type: this one, or bytes.",
    responses={
        200: {"content": {"application/json": _RESULTS["application/json"]}},
        206: {"description": "The range asked for."},
        **problems(400, 409, 413, 416, 500, 507),
    },
    response_class=Response,
)
async def get_result_json(
    job: OwnJob, query: Annotated[ArraysQuery, Query()], gateway: Shared, request: Request
) -> Response:
    await gateway.endings.hold(request, job, query.wait)
    return await result_response(gateway, job, "json", query.arrays, request)


@router.get(
    "/{id}/events",
    operation_id="follow_job",
    summary="Follow a job's progress",
    description="Server-sent events. Each carries the job as JSON; the stream closes when it ends.",
    responses={200: {"content": {"text/event-stream": {"schema": _EVENTS}}}},
    response_class=Response,
)
async def follow_job(job: OwnJob, gateway: Shared) -> Response:
    async def events(shown: JobView) -> AsyncIterator[str]:
        sent, quiet = None, 0
        while True:
            quiet += 1
            if shown != sent:
                yield f"data: {shown.model_dump_json()}\n\n"
                sent, quiet = shown, 0
            elif quiet % 40 == 0:
                yield ": waiting\n\n"  # keeps proxies from closing the stream
            if shown.status in _ENDED or gateway.stopping.is_set():
                return
            await gateway.endings.wait(job, 0.25)
            try:
                shown = await run_in_threadpool(view, gateway.ledger, job)
            except RedisError:
                continue
            except Fault:
                return

    first = await run_in_threadpool(view, gateway.ledger, job)
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return StreamingResponse(events(first), headers=headers, media_type="text/event-stream")


@router.get(
    "/{id}/plots",
    operation_id="list_plots",
    summary="List a job's plots",
    responses=problems(409, 413, 500, 507),
)
def list_plots(job: OwnJob) -> list[str]:
    require_success(job)
    return list(plots_of(job))


@router.get(
    "/{id}/plots/{name}.{extension}",
    operation_id="get_plot",
    summary="Draw a plot",
    responses={
        200: {"content": dict.fromkeys(IMAGES.values(), BINARY) | OCTETS},
        **problems(409, 413, 500, 507),
    },
    response_class=Response,
)
async def get_plot(
    job: OwnJob,
    name: str,
    extension: Image,
    query: Annotated[PlotQuery, Query()],
    gateway: Shared,
    request: Request,
) -> Response:
    names = await run_in_threadpool(list_plots, job)
    if name not in names:
        raise Fault(404, "not_found", unknown_name("plot", name, names))
    look = query.dark, query.narrow
    image = await gateway.helpers.run(request, True, draw_plot, job, name, extension, *look)
    return Response(image, media_type=IMAGES[extension])


@router.post(
    "/{id}/cancel",
    operation_id="cancel_job",
    summary="Stop a job",
    description="A job that has ended already stays as it is.",
    responses=problems(507),
)
def cancel_job(job: OwnJob, gateway: Shared) -> JobView:
    gateway.ledger.cancel(job)
    return view(gateway.ledger, job)


@router.delete(
    "/{id}",
    status_code=204,
    operation_id="delete_job",
    summary="Stop a job and remove it with its files",
)
def delete_job(job: OwnJob, gateway: Shared) -> None:
    gateway.ledger.delete(job)
    for download in gateway.ledger.scratch.folder.glob(f"{job.id}-*.download"):
        download.unlink(missing_ok=True)
