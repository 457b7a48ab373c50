"""The series that analyses are cycles of."""

from collections.abc import Callable
from datetime import datetime
from typing import Any, Literal, TypeVar

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from dalib.core.report import Diagnostics, Notice
from service.gateway import Call, CallInTurn, InQuery, ThisCall
from service.problems import problems
from service.results import IMAGES, MEDIA_TYPES, Image, choose_format
from service.schemas import BINARY, IMAGE_CONTENT, QueryOptions
from workers.cycles import History, apply_to_whole, encoded, plot_names
from workers.kinds.steps import draw_series_plot
from workers.store.series import StoredSeries

router = APIRouter(prefix="/v1/series", tags=["series"], responses=problems(404))
T = TypeVar("T")

_LIGHT_CYCLES = 100  # that a thread reads and encodes. More would hold the GIL for too long.


class SeriesSummary(BaseModel):
    name: str
    owner: str
    created_at: datetime
    last_time: str | None = Field(description="The time of its latest cycle.")
    failed_time: str | None = Field(description="The time of a later cycle that has no result.")
    recent_chi2: list[float | None] = Field(description="`chi2_per_obs` of its last 30 cycles.")
    warnings: list[Notice] = Field(
        description="`drifting`, `lasting_bias`, `observations_stopped` and `one_sided_budget`."
    )


class UnfinishedCycle(BaseModel):
    time: str = Field(
        description="Such as 2024-03-01T06:00:00: in UTC, and in the model's calendar."
    )
    job: str | None = Field(
        description="It may have been deleted since. Null for one of `--local`."
    )


class Cycle(UnfinishedCycle):
    finished_at: datetime
    diagnostics: Diagnostics


class CycleError(BaseModel):
    code: str
    detail: str


class FailedCycle(UnfinishedCycle):
    error: CycleError | None = Field(description="Null where it is not known, as after a kill.")


class SeriesView(SeriesSummary):
    model_config = {"title": "Series"}

    cycles: list[Cycle] = Field(description="In order of time.")
    unfinished: list[UnfinishedCycle]
    failed: list[FailedCycle] = Field(description="The times that were tried and have no result.")
    budget_sums: dict[str, float] = Field(
        description="By variable, the sum of `diagnostics.budgets` over `cycles`."
    )


class OwnerQuery(QueryOptions):
    owner: str | None = Field(None, max_length=64)
    """The user whose series it is. Only an admin may name another."""


class CyclesQuery(OwnerQuery):
    last: int | None = Field(None, ge=1, le=10**9)
    """Only so many of the latest cycles."""


class SeriesQuery(CyclesQuery):
    format: Literal["json", "csv"] | None = None
    """By default that of `Accept`, or JSON. CSV has a row for each cycle, variable and level."""


def _history(call: Call, name: str, query: OwnerQuery) -> History:
    series_id = StoredSeries.id_of(query.owner or call.user.name, name)
    series = StoredSeries.open(call.ledger.directory, series_id, call.user)
    return History(series, call.ledger.scratch)


async def made_of_series(
    call: Call,
    name: str,
    query: CyclesQuery,
    make: Callable[..., T],
    *more: Any,
    heavy: bool = False,
) -> T:
    """Call a module-level function on a series' document: in a helper, if the series is long."""
    history = await run_in_threadpool(_history, call, name, query)
    if not heavy and (query.last is None or query.last > _LIGHT_CYCLES):
        heavy = await run_in_threadpool(history.series.count_claims) > _LIGHT_CYCLES
    return await call.run(apply_to_whole, history, query.last, make, *more, heavy=heavy)


@router.get("", summary="List series by name")
def list_series(call: CallInTurn) -> list[SeriesSummary]:
    visible = (series for series in call.ledger.series.all() if call.user.may_see(series.owner))
    shown = (SeriesSummary(**History(series, call.ledger.scratch).summary()) for series in visible)
    return sorted(shown, key=lambda series: (series.name, series.owner))


@router.get(
    "/{name}",
    summary="Get a series with its cycles",
    responses={200: {"model": SeriesView, "content": {"text/csv": BINARY}}, **problems(406)},
)
async def get_series(name: str, query: InQuery[SeriesQuery], call: ThisCall) -> Response:
    wanted = choose_format("series", ("json", "csv"), query.format, call)
    body = await made_of_series(call, name, query, encoded, wanted)
    return Response(body, headers={"Vary": "Accept"}, media_type=MEDIA_TYPES[wanted])


@router.get("/{name}/plots", summary="List a series' plots")
async def list_series_plots(name: str, query: InQuery[CyclesQuery], call: ThisCall) -> list[str]:
    return await made_of_series(call, name, query, plot_names)


@router.get(
    "/{name}/plots/{plot}.{extension}",
    summary="Draw a plot of a series",
    responses={200: {"content": IMAGE_CONTENT}, **problems(413, 500)},
    response_class=Response,
)
async def get_series_plot(
    name: str, plot: str, extension: Image, query: InQuery[CyclesQuery], call: ThisCall
) -> Response:
    image = await made_of_series(call, name, query, draw_series_plot, plot, extension, heavy=True)
    return Response(image, media_type=IMAGES[extension])


@router.delete(
    "/{name}",
    status_code=204,
    summary="Remove a series",
    description="Its unfinished jobs are cancelled. Finished jobs stay.",
    responses=problems(507),
)
def delete_series(name: str, query: InQuery[OwnerQuery], call: CallInTurn) -> None:
    call.ledger.delete_series(_history(call, name, query).series)
