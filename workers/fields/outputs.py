"""An analysis as files: NetCDF like the background's, and a table of what each observation did."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import xxhash

from dalib import ObsStatus, __version__
from workers.fields.options import FileOptions
from workers.fields.request import FileRequest
from workers.formats.netcdf import is_classic, save_raw
from workers.formats.tables.csv import write_csv
from workers.settings import Settings
from workers.store.bundle import Bundle, to_json
from workers.store.jobs import Job


def _checksum(path: Path) -> str:
    digest = xxhash.xxh3_128()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _save_view(files: FileRequest, folder: Path) -> None:
    folder.mkdir()
    stations, fields = files.stations, []
    arrays = {"observations": stations.value, "obs_field": stations.field}
    arrays |= {f"obs_{role}": values for role, values in stations.place.items()}
    for position, field in enumerate(files.fields):
        arrays |= {f"field_{position}_{role}": c.values for role, c in field.coordinates.items()}
        fields.append(
            asdict(field)
            | {"coordinates": {role: c.units for role, c in field.coordinates.items()}}
        )
    Bundle(folder).write({"fields": fields}, arrays)

    columns: dict[str, list[Any]] = {}
    rows = 0
    for table in files.tables:
        for header, cells in zip(table.headers, table.columns, strict=True):
            while len(columns.setdefault(header, [""] * rows)) > rows:
                header += "_"  # the table has two columns of this name
            columns[header] += cells if isinstance(cells, list) else cells.tolist()
        rows += len(table)
        for cells in columns.values():
            cells += [""] * (rows - len(cells))
    (folder / "table.json").write_bytes(to_json(columns))


def describe(files: FileRequest, out: Bundle) -> dict[str, Any]:
    """Save what the files showed, and return what a result's document is to gain from them."""
    ensemble, job = files.ensemble, files.job
    _save_view(files, out.folder / "view")
    additions = {
        "warnings": job.record["notices"]
        + [{"code": code, "message": text} for code, text in files.notices.items()],
        "options": files.options.model_dump(mode="json", include=set(FileOptions.model_fields)),
        "checksums": {
            f"{file['field']}: {file['name']}": _checksum(job.folder / file["stored"])
            for file in job.record["files"]
        },
    }
    if ensemble is None:
        return additions
    additions["valid_ranges"] = ensemble.valid_ranges()
    shown = ("name", "dims", "shape", "start", "units")
    variables = [{key: getattr(field, key) for key in shown} for field in ensemble.fields]
    return additions | {"layout": {"member_dim": ensemble.member_dim, "variables": variables}}


def _plain_dataset(job: Job) -> xr.Dataset:
    arrays, axis = job.result.arrays, job.result.document["provenance"]["options"]["member_axis"]
    space = [f"axis_{i}" for i in range(arrays["analysis_mean"].ndim)]
    members = space.copy()
    members.insert(axis % (len(space) + 1), "member")
    dims = dict.fromkeys(("analysis_mean", "analysis_spread", "increment"), space)
    dims |= {name: ["obs"] for name in ("innovation", "residual", "obs_status", "obs_weight")}
    dims["analysis"] = members
    return xr.Dataset(
        {
            name: (dims.get(name, [f"{name}_{i}" for i in range(values.ndim)]), values)
            for name, values in arrays.items()
        }
    )


def write_netcdf(job: Job, target: Path, settings: Settings) -> None:
    document, classic = job.result.document, False
    if "layout" in document:
        ensemble = FileRequest(job, settings).ensemble
        assert ensemble is not None
        dataset = ensemble.with_analysis(job.result.arrays["analysis"])
        first = next(
            file for file in job.record["files"] if file["field"] in ("background", "data")
        )
        classic = is_classic(job.folder / first["stored"])
        line = (
            f"assimd {__version__}: {document['provenance']['options']['method']['name']} analysis"
        )
        dataset.attrs = dataset.attrs | {
            "history": f"{dataset.attrs.get('history', '')}\n{line}".strip()
        }
    else:
        dataset = _plain_dataset(job)
    dataset.attrs |= {name: json.dumps(document[name]) for name in ("diagnostics", "provenance")}
    save_raw(dataset, target, classic)


def write_feedback(job: Job, target: Path) -> None:
    """The table as it came, and beside it the values in the background's units."""
    has_view, arrays = job.view.folder.exists(), job.result.arrays
    observed = np.ravel((job.view if has_view else job.inputs).arrays["observations"])
    columns = json.loads((job.view.folder / "table.json").read_bytes()) if has_view else {}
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
