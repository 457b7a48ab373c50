"""What the server offers."""

from functools import cache
from typing import Any

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from dalib.experiments.presets import presets
from dalib.experiments.twin.options import EXPERIMENTS_ONLY
from dalib.filters import METHODS, describe
from dalib.models import models
from service.gateway import Shared
from service.problems import problems
from service.sample import sample_npz
from service.schemas import BINARY, OCTETS

router = APIRouter(prefix="/v1", tags=["catalogue"], responses=problems())


class Entry(BaseModel):
    name: str
    description: str
    options: dict[str, dict[str, Any]] = Field(description="The JSON schema of each option.")


class MethodEntry(Entry):
    citation: str
    features: list[str] = Field(
        description="What a request may bring that not every method can use."
    )
    needs_localization: bool = False
    experiments_only: bool = False


class PresetEntry(BaseModel):
    name: str
    description: str
    source: str
    paper: str | None = Field(None, description="Its page among the results.")
    options: dict[str, Any] = Field(description="The request that it stands for.")
    figures: list[dict[str, Any]] = Field([], description="The published values.")
    claims: list[dict[str, Any]] = []
    note: str | None = None


@cache
def _methods() -> list[MethodEntry]:
    schemes = [
        s.describe()
        | {
            "citation": s.citation,
            "features": sorted(getattr(s, "features", ())),
            "experiments_only": True,
        }
        for s in EXPERIMENTS_ONLY
    ]
    return [MethodEntry(**entry) for entry in (*map(describe, METHODS), *schemes)]


@cache
def _own_models() -> dict[str, dict[str, Any]]:
    return {name: model.describe() for name, model in models().items()}


@router.get("/methods", operation_id="list_methods", summary="List the methods")
def list_methods() -> list[MethodEntry]:
    return _methods()


@router.get("/models", operation_id="list_models", summary="List the models of experiments")
def list_models(gateway: Shared) -> list[Entry]:
    return [
        Entry(**entry)
        for entry in (_own_models() | gateway.ledger.scheduler.worker_models()).values()
    ]


@router.get("/presets", operation_id="list_presets", summary="List the published experiments")
def list_presets() -> list[PresetEntry]:
    return [
        PresetEntry(name=name, options=preset["request"], **preset)
        for name, preset in presets().items()
    ]


@router.get(
    "/sample",
    operation_id="get_sample",
    summary="A made-up analysis request to try the service on",
    responses={200: {"content": {"application/x-npz": BINARY} | OCTETS}},
    response_class=Response,
)
def get_sample() -> Response:
    return Response(sample_npz(), media_type="application/x-npz")
