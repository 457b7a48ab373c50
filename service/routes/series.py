"""The series that analyses are cycles of."""

from datetime import datetime
from io import BytesIO
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field
from starlette.concurrency import run_in_threadpool

from dalib.core.report import Diagnostics, Notice
from dalib.cycling.statistics import write_table
from dalib.formats.json import to_json
from dalib.plots.names import series_plots
from service.gateway import Caller, Gateway, Shared
from service.problems import problems
from service.results import IMAGES, MEDIA_TYPES, Image, choose_format
from service.schemas import BINARY, OCTETS, QueryOptions
from workers.cycles import History
from workers.faults import not_found
from workers.kinds.steps import draw_series_plot
from workers.store.keys import User
from workers.store.series import Series

router = APIRouter(prefix="/v1/series", tags=["series"], responses=problems(404))


class SeriesSummary(BaseModel):
    name: str
    owner: str
    created_at: datetime
    last_time: str | None = Field(description="Of its latest cycle.")
    failed_time: str | None = Field(description="Of a later cycle that has no result.")
    recent_chi2: list[float | None] = Field(description="`chi2_per_obs` of its last 30 cycles.")
    warnings: list[Notice] = Field(
        description="`drifting`, `lasting_bias` and `observations_stopped`."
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


class SeriesView(SeriesSummary):
    model_config = {"title": "Series"}

    cycles: list[Cycle] = Field(description="In order of time.")
    unfinished: list[UnfinishedCycle]


class OwnerQuery(QueryOptions):
    owner: str | None = Field(None, max_length=64)
    """For an admin: another user's."""


class CyclesQuery(OwnerQuery):
    last: int | None = Field(None, ge=1, le=10**9)
    """Only so many of the latest cycles."""


class SeriesQuery(CyclesQuery):
    format: Literal["json", "csv"] | None = None
    """By default that of `Accept`, or JSON. CSV has a row for each cycle, variable and level."""


def _series(gateway: Gateway, user: User, name: str, query: OwnerQuery) -> Series:
    if not user.may_see(owner := query.owner or user.name):
        raise not_found("series")
    return Series.open(gateway.ledger.directory, Series.id_of(owner, name))


def document_of(gateway: Gateway, user: User, name: str, query: CyclesQuery) -> dict[str, Any]:
    return History(_series(gateway, user, name, query), gateway.ledger.scratch).whole(query.last)


@router.get("", operation_id="list_series", summary="List series by name")
def list_series(gateway: Shared, user: Caller) -> list[SeriesSummary]:
    own = (series for series in gateway.ledger.series.all() if user.may_see(series.owner))
    shown = (SeriesSummary(**History(series, gateway.ledger.scratch).summary()) for series in own)
    return sorted(shown, key=lambda series: (series.name, series.owner))


@router.get(
    "/{name}",
    operation_id="get_series",
    summary="Get a series with its cycles",
    responses={200: {"model": SeriesView, "content": {"text/csv": BINARY}}, **problems(406)},
)
def get_series(
    name: str,
    query: Annotated[SeriesQuery, Query()],
    gateway: Shared,
    user: Caller,
    request: Request,
) -> Response:
    wanted = choose_format("series", ("json", "csv"), query.format, request)
    document, body = document_of(gateway, user, name, query), BytesIO()
    if wanted == "csv":
        write_table(document["cycles"], body)
    else:
        body.write(to_json(document))
    return Response(body.getvalue(), headers={"Vary": "Accept"}, media_type=MEDIA_TYPES[wanted])


@router.get("/{name}/plots", operation_id="list_series_plots", summary="List a series' plots")
def list_plots(
    name: str, query: Annotated[CyclesQuery, Query()], gateway: Shared, user: Caller
) -> list[str]:
    return list(series_plots(document_of(gateway, user, name, query)))


@router.get(
    "/{name}/plots/{plot}.{extension}",
    operation_id="get_series_plot",
    summary="Draw a plot of a series",
    responses={
        200: {"content": dict.fromkeys(IMAGES.values(), BINARY) | OCTETS},
        **problems(413, 500),
    },
    response_class=Response,
)
async def get_plot(
    name: str,
    plot: str,
    extension: Image,
    query: Annotated[CyclesQuery, Query()],
    gateway: Shared,
    user: Caller,
    request: Request,
) -> Response:
    document = await run_in_threadpool(document_of, gateway, user, name, query)
    image = await gateway.helpers.run(request, True, draw_series_plot, document, plot, extension)
    return Response(image, media_type=IMAGES[extension])


@router.delete(
    "/{name}",
    status_code=204,
    operation_id="delete_series",
    summary="Remove a series",
    description="Its unfinished jobs are cancelled. Finished jobs stay.",
    responses=problems(507),
)
def delete_series(
    name: str, query: Annotated[OwnerQuery, Query()], gateway: Shared, user: Caller
) -> None:
    gateway.ledger.delete_series(_series(gateway, user, name, query))
