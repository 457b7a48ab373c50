"""The FastAPI application."""

import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi_offline import FastAPIOffline

from dalib import __version__
from dalib.core.errors import quoted, unknown_name
from service.access import Access
from service.gateway import running
from service.middleware import Front
from service.problems import install_handlers
from service.routes import (
    catalogue,
    dashboard,
    datasets,
    jobs,
    looking,
    operations,
    series,
    submissions,
)
from service.schemas import complete_openapi
from workers.faults import Fault
from workers.settings import Settings
from workers.store.directory import DataDirectory
from workers.store.keys import Keys

_DESCRIPTION = """Ensemble data assimilation as a service.

A POST stores a job and answers 202. With `?wait=SECONDS` it answers 200 with the result if the job
ends in time. Errors are `application/problem+json` with a stable `code`."""

_ROUTERS: tuple[APIRouter, ...] = (
    submissions.router,
    jobs.router,
    datasets.router,
    series.router,
    looking.router,
    catalogue.router,
    operations.router,
)


async def _refuse_unread_parameters(request: Request) -> None:
    """Routes with a query model refuse unknown names themselves; this covers the rest."""
    names = [name for name, _ in request.query_params.multi_items()]
    for name in names:
        if not request.scope["route"].dependant.query_params:
            raise Fault(422, "unknown_name", unknown_name("query parameter", name, []))
        if names.count(name) > 1:
            raise Fault(422, "invalid_option", f"The query gives {quoted(name)} twice.")


def build_app(**options: Any) -> FastAPI:
    """The routes alone, which is enough for the OpenAPI document."""
    app = FastAPIOffline(
        title="assimd",
        version=__version__,
        description=_DESCRIPTION,
        redoc_url=None,
        separate_input_output_schemas=False,
        swagger_ui_parameters={"validatorUrl": None},
        **options,
    )
    for router in _ROUTERS:
        app.include_router(router, dependencies=[Depends(_refuse_unread_parameters)])
    app.include_router(dashboard.router)
    install_handlers(app)
    generate = app.openapi
    app.openapi = lambda: app.openapi_schema or complete_openapi(generate())  # type: ignore[method-assign]
    return app


def create_app(settings: Settings, stopping: threading.Event) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[dict[str, Any]]:
        async with running(settings, stopping) as gateway:
            yield {"gateway": gateway}

    app = build_app(lifespan=lifespan)
    app.state.access = Access(settings, Keys(DataDirectory.open(settings.data_dir)))
    app.add_middleware(Front, app.state.access)
    return app
