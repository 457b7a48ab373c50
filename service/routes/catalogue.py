"""What the server offers."""

from functools import cache
from typing import Any

from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from dalib.experiments.presets import presets
from dalib.experiments.twin.options import EXPERIMENTS_ONLY
from dalib.filters import METHODS, describe
from dalib.models import models
from service.gateway import ThisCall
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


@router.get("/methods", summary="List the methods")
@cache
def list_methods() -> list[MethodEntry]:
    entries = list(map(describe, METHODS))
    for scheme in EXPERIMENTS_ONLY:
        about = {"citation": scheme.citation, "features": sorted(getattr(scheme, "features", ()))}
        entries.append(scheme.describe() | about | {"experiments_only": True})
    return [MethodEntry(**entry) for entry in entries]


@cache
def _gateway_models() -> dict[str, dict[str, Any]]:
    return {name: model.describe() for name, model in models().items()}


@router.get("/models", summary="List the models of experiments")
def list_models(call: ThisCall) -> list[Entry]:
    entries = _gateway_models() | call.ledger.scheduler.worker_models()
    return [Entry(**entry) for entry in entries.values()]


@router.get("/presets", summary="List the published experiments")
def list_presets() -> list[PresetEntry]:
    return [
        PresetEntry(name=name, options=preset["request"], **preset)
        for name, preset in presets().items()
    ]


@router.get(
    "/sample",
    summary="A made-up analysis request to try the service on",
    responses={200: {"content": {"application/x-npz": BINARY} | OCTETS}},
    response_class=Response,
)
def get_sample() -> Response:
    return Response(sample_npz(), media_type="application/x-npz")
