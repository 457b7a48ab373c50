"""Look at jobs, fetch their results, stop them and remove them."""

from collections.abc import AsyncIterator, Mapping
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, Depends, Path, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from redis import RedisError
from starlette.concurrency import run_in_threadpool

from dalib.core.errors import unknown_name
from dalib.core.options import plain
from service import results
from service.gateway import Call, CallInTurn, InQuery, ThisCall
from service.problems import problems
from service.results import JobView, Status, require_success, view
from service.routes.submissions import ArraysQuery, ResultQuery, WaitQuery
from service.schemas import IMAGE_CONTENT, OCTETS, RANGE, QueryOptions, result_content
from workers.faults import Fault
from workers.kinds import KINDS
from workers.kinds.steps import draw_plot, plots_of
from workers.store.jobs import StoredJob

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=problems(404))

_WRITTEN_OUT = 200  # values of an array that a job's request shows
_ENDED = ("succeeded", "failed", "cancelled")
_RESULTS = result_content(KINDS.values())
_AS_JSON = {"application/json": _RESULTS["application/json"]}
_NO_RESULT = 400, 409, 413, 416, 500, 507
# With no type: a generator reads the stream as one string, and a validator as an object for each event.
_EVENTS = {"description": "The `data` of each event is a Job."}


def _job(call: ThisCall, job_id: Annotated[str, Path(alias="id")]) -> StoredJob:
    job = StoredJob.open(call.ledger.directory, job_id, call.user)
    call.request.state.job_id = job.id
    return job


VisibleJob = Annotated[StoredJob, Depends(_job)]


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
        return is_named and all(v in (None, known.get(key, v)) for key, v in wanted.items())


class PlotQuery(QueryOptions):
    dark: bool = False
    narrow: bool = False
    """In one column, as for a phone."""


class JobPage(BaseModel):
    jobs: list[JobView]
    next_cursor: int | None = Field(description="Null on the last page.")


@router.get("", summary="List jobs, newest first")
def list_jobs(query: InQuery[ListQuery], call: CallInTurn) -> JobPage:
    if query.kind is not None and query.kind not in KINDS:
        raise Fault(422, "unknown_name", unknown_name("kind", query.kind, KINDS), "kind")
    owner = query.owner or (None if call.user.admin else call.user.name)
    if owner is not None and not call.user.may_see(owner):
        raise Fault(403, "admin_required", "Only an admin may list another user's jobs.")
    call.gateway.require_index()
    ledger, jobs, last = call.ledger, list[JobView](), None
    for job_id, position, known in ledger.index.newest(owner, query.cursor):
        if known.get("status") not in _ENDED:  # the index may then lag behind the disk
            known.pop("status", None)
        job = StoredJob.find(ledger.directory, job_id) if query.allows(known) else None
        if job and query.allows(job.listed | {"status": (shown := view(ledger, job)).status}):
            if len(jobs) == query.limit:
                return JobPage(jobs=jobs, next_cursor=last)
            jobs.append(shown)
            last = position
    return JobPage(jobs=jobs, next_cursor=None)


@router.get("/{id}", summary="Get a job")
async def get_job(job: VisibleJob, query: InQuery[WaitQuery], call: ThisCall) -> JobView:
    await call.hold(job, query.wait)
    return await run_in_threadpool(view, call.ledger, job)


class JobRequest(BaseModel):
    route: str = Field(description="The route below /v1 to which it was posted.")
    request: dict[str, Any] = Field(
        description="A JSON body. Files and all but small arrays are references to this job's."
    )
    files: dict[str, list[str]] = Field(description="The files' names, by what they hold.")
    arrays: dict[str, list[int]] = Field(description="The shape of each array.")


@router.get("/{id}/request", summary="Get a job's request")
def get_request(job: VisibleJob, _: CallInTurn) -> JobRequest:
    record, arrays = job.record, job.inputs.arrays
    request = dict(record["spec"])
    if record["seed_drawn"]:
        request.pop("seed", None)
    for name, values in arrays.items():
        is_exact = values.dtype.kind in "iub" or values.dtype == np.float64
        fits = is_exact and 0 < values.size <= _WRITTEN_OUT and not np.isinf(values).any()
        request[name] = plain(values) if fits else {"job": job.id, "input": name}
    names: dict[str, list[str]] = {}
    for file in record["files"]:
        names.setdefault(file["field"], []).append(file["name"])
        request[file["field"]] = {"job": job.id, "input": file["field"]}
    shapes = {name: list(values.shape) for name, values in arrays.items()}
    route = KINDS[record["kind"]].route
    return JobRequest(route=route, request=request, files=names, arrays=shapes)


@router.get(
    "/{id}/result",
    summary="Get a job's result",
    description="A job that failed gives its own error. `Range` requests are honoured.",
    responses={200: {"content": OCTETS | _RESULTS}, **RANGE, **problems(*_NO_RESULT, 406)},
    response_class=Response,
)
async def get_result(job: VisibleJob, query: InQuery[ResultQuery], call: ThisCall) -> Response:
    result_format = results.result_format_of(job.record["kind"], query.format, call)
    await call.hold(job, query.wait)
    return await results.result_response(call, job, result_format, query.arrays)


@router.get(
    "/{id}/result.json",
    summary="Get a job's result as JSON",
    description="For generated clients, which give each route one type: this one, or bytes.",
    responses={200: {"content": _AS_JSON}, **RANGE, **problems(*_NO_RESULT)},
    response_class=Response,
)
async def get_result_json(job: VisibleJob, query: InQuery[ArraysQuery], call: ThisCall) -> Response:
    await call.hold(job, query.wait)
    return await results.result_response(call, job, "json", query.arrays)


@router.get(
    "/{id}/events",
    summary="Follow a job's progress",
    description="Server-sent events. Each carries the job as JSON; the stream closes when it ends.",
    responses={200: {"content": {"text/event-stream": {"schema": _EVENTS}}}},
    response_class=Response,
)
async def follow_job(job: VisibleJob, call: ThisCall) -> Response:
    async def events(shown: JobView) -> AsyncIterator[str]:
        sent, quiet = None, 0
        while True:
            quiet += 1
            if shown != sent:
                yield f"data: {shown.model_dump_json()}\n\n"
                sent, quiet = shown, 0
            elif quiet % 40 == 0:
                yield ": waiting\n\n"  # keeps proxies from closing the stream
            if shown.status in _ENDED or call.gateway.stopping.is_set():
                return
            await call.gateway.endings.wait(job, 0.25)
            try:
                shown = await run_in_threadpool(view, call.ledger, job)
            except RedisError:
                continue
            except Fault:
                return

    first = await run_in_threadpool(view, call.ledger, job)
    headers = {"Cache-Control": "no-cache", "X-Accel-Buffering": "no"}
    return StreamingResponse(events(first), headers=headers, media_type="text/event-stream")


@router.get("/{id}/plots", summary="List a job's plots", responses=problems(409, 413, 500, 507))
async def list_plots(job: VisibleJob, call: ThisCall) -> list[str]:
    await run_in_threadpool(require_success, job)
    return list(await call.run(plots_of, job, heavy=False))


@router.get(
    "/{id}/plots/{name}.{extension}",
    summary="Draw a plot",
    responses={200: {"content": IMAGE_CONTENT}, **problems(409, 413, 500, 507)},
    response_class=Response,
)
async def get_plot(
    job: VisibleJob, name: str, extension: results.Image, query: InQuery[PlotQuery], call: ThisCall
) -> Response:
    names = await list_plots(job, call)
    if name not in names:
        raise Fault(404, "not_found", unknown_name("plot", name, names))
    image = await call.run(draw_plot, job, name, extension, query.dark, query.narrow)
    return Response(image, media_type=results.IMAGES[extension])


@router.post(
    "/{id}/cancel",
    summary="Stop a job",
    description="A job that has ended already stays as it is.",
    responses=problems(507),
)
def cancel_job(job: VisibleJob, call: ThisCall) -> JobView:
    call.ledger.cancel(job)
    return view(call.ledger, job)


def _remove_downloads(job: StoredJob, call: Call) -> None:
    for download in call.ledger.scratch.folder.glob(f"{job.id}-*.download"):
        download.unlink(missing_ok=True)


@router.delete(
    "/{id}/analysis",
    status_code=204,
    summary="Remove the analysed members of a job with member files",
    description="For a client that has stored them. The diagnostics, fields and plots stay.",
    responses=problems(409, 500, 507),
)
def delete_analysis(job: VisibleJob, call: CallInTurn) -> None:
    require_success(job)
    if "layout" not in job.result.document:
        raise Fault(409, "no_member_files", "This job has no member files. Delete all of it.")
    call.ledger.remove_analysis(job)
    _remove_downloads(job, call)


@router.delete("/{id}", status_code=204, summary="Stop a job and remove it with its files")
def delete_job(job: VisibleJob, call: CallInTurn) -> None:
    call.ledger.delete(job)
    _remove_downloads(job, call)
