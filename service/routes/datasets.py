"""Upload once, and use in many jobs."""

import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path as FilePath
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Path, Response
from pydantic import BaseModel, Field
from redis import RedisError
from starlette.concurrency import run_in_threadpool

from dalib.core.errors import unknown_name
from service.gateway import Call, CallInTurn, InQuery, ThisCall
from service.problems import problems
from service.results import Download
from service.schemas import OCTETS, RANGE, QueryOptions
from service.uploads import IdempotencyKey, received, refuse_other_request
from workers.faults import Fault
from workers.intake import unpack_dataset
from workers.multipart import is_form
from workers.queue.ledger import Ledger
from workers.store.bundle import Bundle
from workers.store.stored import LIGHT_BYTES, Dataset

router = APIRouter(prefix="/v1/datasets", tags=["datasets"], responses=problems())


class ArrayView(BaseModel):
    shape: list[int]
    dtype: str


class DatasetView(BaseModel):
    """Arrays from npz or npy, or one NetCDF file or table as it was sent."""

    id: str
    owner: str
    label: str | None
    created_at: datetime
    format: str
    bytes: int
    arrays: dict[str, ArrayView]


class UploadQuery(QueryOptions):
    label: str | None = Field(None, max_length=200)
    """A name for lists and messages."""


class ContentQuery(QueryOptions):
    array: str | None = None
    """Which array, as .npy. Not needed where the dataset has one array, or is a file."""


def _view(dataset: Dataset) -> DatasetView:
    return DatasetView(id=dataset.id, **dataset.record)


def _dataset(call: ThisCall, dataset_id: Annotated[str, Path(alias="id")]) -> Dataset:
    return Dataset.open(call.ledger.directory, dataset_id, call.user)


VisibleDataset = Annotated[Dataset, Depends(_dataset)]


def _store(ledger: Ledger, dataset_id: str, draft: FilePath, record: dict[str, Any]) -> Dataset:
    """The new dataset, or an earlier one with the same idempotency key."""
    if (dataset := Dataset.find(ledger.directory, dataset_id)) is None:
        ledger.quota(record["owner"], jobs=0).take(record["bytes"])
        ledger.index.add_dataset(record["owner"], dataset_id, 0)  # so that none goes unlisted
        Bundle(draft).write(record)
        ledger.directory.publish(draft, ledger.directory.root / "datasets" / dataset_id)
        dataset = Dataset.open(ledger.directory, dataset_id)
    refuse_other_request(dataset.record, record["fingerprint"])
    ledger.index.add_dataset(dataset.owner, dataset_id, dataset.record["bytes"])
    return dataset


@router.post(
    "",
    status_code=201,
    summary="Upload an npz, npy, NetCDF or table file",
    responses=problems(413, 415, 507),
    openapi_extra={"requestBody": {"required": True, "content": OCTETS}},
)
async def upload_dataset(
    call: ThisCall, response: Response, query: InQuery[UploadQuery], key: IdempotencyKey = None
) -> DatasetView:
    async with received(call, Dataset, key) as upload:
        light = 0 if is_form(upload.content_type) else LIGHT_BYTES
        arguments = upload.body, upload.content_type, key is not None
        draft, record = await upload.unpacked(light, unpack_dataset, *arguments)
        label = query.label or record["label"]
        record |= {"owner": call.user.name, "label": label, "created_at": time.time()}
        dataset = await run_in_threadpool(_store, call.ledger, upload.id, draft, record)
    response.headers.update(call.location(f"datasets/{dataset.id}"))
    return _view(dataset)


def _visible(call: Call) -> Iterator[Dataset]:
    """A user's datasets, from the index if there is one, since a folder's listing may be old."""
    directory = call.ledger.directory
    with suppress(RedisError):
        if call.gateway.janitor.is_current():
            owners = call.ledger.index.datasets()
            visible = [id for id, owner in owners.items() if call.user.may_see(owner)]
            return filter(None, (Dataset.find(directory, id) for id in visible))
    return (dataset for dataset in Dataset.all(directory) if call.user.may_see(dataset.owner))


@router.get("", summary="List datasets, newest first")
def list_datasets(call: CallInTurn) -> list[DatasetView]:
    shown = map(_view, _visible(call))
    return sorted(shown, key=lambda dataset: dataset.created_at, reverse=True)


@router.get("/{id}", summary="Describe a dataset", responses=problems(404))
def get_dataset(dataset: VisibleDataset) -> DatasetView:
    return _view(dataset)


@router.get(
    "/{id}/content",
    summary="Download a dataset's file, or one of its arrays",
    description="`Range` requests are honoured.",
    response_class=Response,
    responses={200: {"content": OCTETS}, **RANGE, **problems(400, 404, 416)},
)
def download_dataset(dataset: VisibleDataset, query: InQuery[ContentQuery]) -> Response:
    names = list(dataset.record["arrays"])
    if query.array is None and len(names) <= 1:
        path = dataset.bundle.path(names[0]) if names else dataset.file
    elif query.array and query.array in names:
        path = dataset.bundle.path(query.array)
    else:
        raise Fault(422, "unknown_name", unknown_name("array", query.array, names), "array")
    return Download(path, media_type="application/octet-stream", filename=dataset.id)


@router.delete(
    "/{id}",
    status_code=204,
    summary="Remove a dataset",
    description="Jobs that were given it keep their own link to its content.",
    responses=problems(404),
)
def delete_dataset(dataset: VisibleDataset, call: CallInTurn) -> None:
    call.ledger.index.set_size(dataset.owner, dataset.id, 0)
    call.ledger.scratch.discard(dataset.folder)
    call.ledger.index.forget_dataset(dataset.id)
