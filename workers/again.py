"""A job's request as a body that can be changed and sent again."""

from typing import Any

import numpy as np

from dalib.core.options import plain
from workers.store.jobs import Job

_WRITTEN_OUT = 200  # values of an array


def request_of(job: Job) -> dict[str, Any]:
    """With the names of its files and the shapes of its arrays."""
    record, arrays = job.record, job.inputs.arrays
    request = {
        name: own
        for name, own in record["spec"].items()
        if name != "seed" or not record["seed_drawn"]
    }
    for name, values in arrays.items():
        is_exact = values.dtype.kind in "iub" or values.dtype == np.float64
        fits = is_exact and 0 < values.size <= _WRITTEN_OUT and not np.isinf(values).any()
        request[name] = plain(values) if fits else {"job": job.id, "input": name}
    names: dict[str, list[str]] = {}
    for file in record["files"]:
        names.setdefault(file["field"], []).append(file["name"])
        request[file["field"]] = {"job": job.id, "input": file["field"]}
    shapes = {name: values.shape for name, values in arrays.items()}
    return {"request": request, "files": names, "arrays": shapes}
