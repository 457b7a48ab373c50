"""An analysis as files: NetCDF like the background's, and a table of what each observation did."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dalib.core.result import FIELDS, Record
from dalib.files.request import FileRequest
from dalib.formats.netcdf import is_classic, save_raw
from dalib.formats.tables.csv import write_csv
from dalib.observations.screening import ObsStatus
from dalib.version import __version__


def _plain_dataset(record: Record) -> xr.Dataset:
    arrays, axis = record.arrays, record.document["provenance"]["options"]["member_axis"]
    space = [f"axis_{i}" for i in range(arrays["analysis_mean"].ndim)]
    members = space.copy()
    members.insert(axis % (len(space) + 1), "member")
    dims = dict.fromkeys(FIELDS, space)
    dims |= {name: ["obs"] for name in ("innovation", "residual", "obs_status", "obs_weight")}
    dims["analysis"] = members
    return xr.Dataset(
        {
            name: (dims.get(name, [f"{name}_{i}" for i in range(values.ndim)]), values)
            for name, values in arrays.items()
        }
    )


def write_netcdf(record: Record, files: FileRequest | None, target: Path) -> None:
    """`files` is needed where the result has a `layout`."""
    document, classic = record.document, False
    if files is not None and files.ensemble is not None:
        dataset = files.ensemble.with_analysis(record.arrays["analysis"])
        first = next(source for source in files.sources if source.field in ("background", "data"))
        classic = first.path is not None and is_classic(first.path)
        method = document["provenance"]["options"]["method"]["name"]
        history = f"{dataset.attrs.get('history', '')}\nassimd {__version__}: {method} analysis"
        dataset.attrs = dataset.attrs | {"history": history.strip()}
    else:
        dataset = _plain_dataset(record)
    dataset.attrs |= {name: json.dumps(document[name]) for name in ("diagnostics", "provenance")}
    save_raw(dataset, target, classic)


def write_feedback(record: Record, columns: dict[str, Any], target: Path) -> None:
    """The columns of the table as it came, and beside them the values in the background's units."""
    arrays = record.arrays
    observed = np.ravel((record.view.arrays if record.view else record.inputs)["observations"])
    added = {
        "observed": observed.tolist(),
        "background": (observed - arrays["innovation"]).tolist(),
        "analysis": (observed - arrays["residual"]).tolist(),
        "innovation": arrays["innovation"].tolist(),
        "residual": arrays["residual"].tolist(),
        **({"weight": arrays["obs_weight"].tolist()} if "obs_weight" in arrays else {}),
        "obs_status": arrays["obs_status"].tolist(),
        "status": [ObsStatus(code).name.lower() for code in arrays["obs_status"].tolist()],
    }
    columns = {f"input_{name}" if name in added else name: cells for name, cells in columns.items()}
    columns = (columns or {"position": range(len(observed))}) | added
    with target.open("wb") as file:
        write_csv(file, list(columns), zip(*columns.values(), strict=True))
