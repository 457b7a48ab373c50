"""For those who run the server: probes, metrics, and the state of workers and queues."""

from collections.abc import Iterator
from dataclasses import asdict
from datetime import datetime
from itertools import accumulate, chain
from typing import Any, Literal

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.utils import floatToGoString
from pydantic import BaseModel, Field

from dalib import __version__
from dalib.cycling import CODES, FIGURES, REMEMBERED, TUNED, by_variable, warnings_of
from service.gateway import CallInTurn, ThisCall
from service.problems import problems
from workers.cycles import History
from workers.faults import Fault
from workers.kinds import KINDS
from workers.queue.index import BUCKETS
from workers.queue.ledger import Ledger
from workers.queue.scheduler import LANES, MAIN
from workers.store.directory import is_there
from workers.store.users import Roots, User

router = APIRouter(tags=["operations"])
_OPEN: dict[str, Any] = {  # a route that needs no key
    "responses": {status: problems()[status] for status in (403, 422, 503)},
    "openapi_extra": {"security": []},
}


class Metrics:
    """A collector for Prometheus, which reads Redis and the disk each time it is asked."""

    def __init__(self, ledger: Ledger, user: User) -> None:
        self._ledger, self._user = ledger, user

    def collect(self) -> Iterator[Metric]:
        return chain(self._state(), self._history(), self._series())

    def _state(self) -> Iterator[Metric]:
        index, scheduler = self._ledger.index, self._ledger.scheduler
        owners, workers = index.owners(), scheduler.workers()
        depth = sum(map(scheduler.count_waiting, owners)) + sum(map(len, scheduler.queues.values()))
        usage = [index.usage(owner) for owner in owners]
        unfinished, stored = sum(jobs for jobs, _ in usage), sum(size for _, size in usage)
        yield Gauge("assimd_queue_depth", "Jobs and parts that wait for a worker.", depth)
        yield Gauge("assimd_unfinished_jobs", "Jobs queued or running.", unfinished)
        yield Gauge("assimd_stored_bytes", "Inputs, results and datasets.", stored)
        family = Gauge("assimd_workers", "Workers that take jobs.", labels=["lane", "state"])
        for lane in LANES:
            busy = [worker["task"] is not None for worker in workers if worker["lane"] == lane]
            family.add_metric([lane, "busy"], busy.count(True))
            family.add_metric([lane, "idle"], busy.count(False))
        yield family

    def _history(self) -> Iterator[Metric]:
        counts = self._ledger.index.counts()
        outcomes = CounterMetricFamily("assimd_jobs", "Jobs that ended.", labels=["kind", "status"])
        for kind in KINDS:
            for status in ("succeeded", "failed", "cancelled"):
                outcomes.add_metric([kind, status], counts.get(("jobs", kind, status), 0))
        yield outcomes
        for span, meaning in (("wait", "From submission to start."), ("run", "From start to end.")):
            family = HistogramMetricFamily(f"assimd_job_{span}_seconds", meaning, labels=["kind"])
            for kind in KINDS:
                totals = accumulate(counts.get((span, kind, str(bound)), 0) for bound in BUCKETS)
                buckets = list(zip(map(floatToGoString, BUCKETS), totals, strict=True))
                family.add_metric([kind], buckets, counts.get((span, kind, "sum"), 0))
            yield family

    def _series(self) -> Iterator[Metric]:
        """The gauges of the series that the caller may see."""

        def family(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"assimd_series_{name}", meaning, labels=["owner", "series", *labels])

        figures = {n: family(n, "At the latest cycle.", "variable") for n in (*FIGURES, *TUNED)}
        warnings = family("warnings", "The warnings that stand at the latest cycle.", "code")
        ended = family("last_cycle_timestamp_seconds", "When the latest cycle was finished.")
        for series in self._ledger.series.all():
            if not self._user.may_see(series.owner):
                continue
            if cycles := History(series, self._ledger.scratch).cycles(REMEMBERED):
                names = [series.owner, series.record["name"]]
                for row in by_variable(cycles[-1]):
                    for name in (name for name in figures if row[name] is not None):
                        figures[name].add_metric([*names, row["variable"]], row[name])
                codes = [warning["code"] for warning in warnings_of(cycles)]
                for code in CODES:
                    warnings.add_metric([*names, code], codes.count(code))
                finished_at = datetime.fromisoformat(cycles[-1]["finished_at"])
                ended.add_metric(names, finished_at.timestamp())
        yield from (gauge for gauge in (*figures.values(), warnings, ended) if gauge.samples)


class Probe(BaseModel):
    status: Literal["ok"] = "ok"
    version: str = __version__


class Health(Probe):
    needs_key: bool


class Readiness(Probe):
    workers: int = Field(
        description="Workers that take jobs, not counting those of the quick lane."
    )


class Identity(BaseModel):
    name: str
    admin: bool
    unfinished_jobs: int
    stored_bytes: int
    limits: dict[str, float]
    roots: list[str]


class WorkerView(BaseModel):
    name: str
    lane: Literal["main", "quick"]
    host: str
    pid: int
    task: str | None = Field(description="The job's id and its step.")
    seen_at: datetime


class QueueView(BaseModel):
    owner: str
    unfinished_jobs: int
    waiting_tasks: int
    dispatched_tasks: int
    stored_bytes: int


class Overview(BaseModel):
    workers: list[WorkerView]
    queues: list[QueueView]


@router.get("/healthz", summary="The gateway is alive", **_OPEN)
async def health(request: Request) -> Health:
    return Health(needs_key=request.app.state.access.needs_key())


@router.get("/readyz", summary="Redis and a worker are ready", **_OPEN)
def readiness(call: ThisCall) -> Readiness:
    call.gateway.require_redis()
    if not is_there(call.ledger.directory.root / "jobs"):
        raise Fault(503, "storage_unavailable", "The data directory is gone.", retry_after=5)
    workers = sum(worker["lane"] == MAIN for worker in call.ledger.scheduler.workers())
    if not workers:
        raise Fault(503, "no_worker", "No worker is ready.", retry_after=1)
    call.gateway.require_index()
    return Readiness(workers=workers)


@router.get(
    "/metrics",
    summary="Prometheus metrics",
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}, **problems()},
)
def metrics(call: CallInTurn) -> Response:
    return Response(
        generate_latest(Metrics(call.ledger, call.user)), media_type=CONTENT_TYPE_LATEST
    )


@router.get("/v1/me", summary="The caller, their usage and the limits", responses=problems())
def identity(call: ThisCall) -> Identity:
    jobs, size = call.ledger.index.usage(call.user.name)
    limits = {key: value for key, value in call.settings if key.startswith(("max_", "retention_"))}
    roots = list(map(str, Roots(call.ledger.directory).of(call.user.name)))
    usage = {"unfinished_jobs": jobs, "stored_bytes": size}
    return Identity(**asdict(call.user), **usage, limits=limits, roots=roots)


@router.get("/v1/admin/overview", summary="Workers and queues, for an admin", responses=problems())
def overview(call: ThisCall) -> Overview:
    if not call.user.admin:
        raise Fault(403, "admin_required", "This needs an admin's key.")
    index, scheduler = call.ledger.index, call.ledger.scheduler
    dispatched = [owner for _, owner in scheduler.active().values()]
    queues = []
    for owner in sorted(index.owners()):
        jobs, size = index.usage(owner)
        waiting, active = scheduler.count_waiting(owner), dispatched.count(owner)
        tasks = {"waiting_tasks": waiting, "dispatched_tasks": active}
        queues.append(QueueView(owner=owner, unfinished_jobs=jobs, stored_bytes=size, **tasks))
    return Overview.model_validate({"workers": scheduler.workers(), "queues": queues})
