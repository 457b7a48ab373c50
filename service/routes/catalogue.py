"""What the server offers."""

from functools import cache
from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, Field

from dalib.filters import METHODS, describe
from service.problems import problems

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
    needs_localization: bool


@cache
def _methods() -> list[MethodEntry]:
    return [MethodEntry(**describe(method)) for method in METHODS]


@router.get("/methods", operation_id="list_methods", summary="List the methods")
def list_methods() -> list[MethodEntry]:
    return _methods()
