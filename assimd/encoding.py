"""A request's Python objects as an HTTP body, and a result's npz as Python objects."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from io import BufferedReader, BytesIO, FileIO
from pathlib import Path
from tempfile import NamedTemporaryFile, SpooledTemporaryFile, TemporaryFile
from typing import IO, Any

import numpy as np

from assimd.errors import InvalidRequest, as_invalid_request
from dalib import Analysis, Experiment, Result
from dalib.core.errors import quoted
from dalib.core.machine import undisturbed
from dalib.core.options import as_given
from dalib.files import labelled
from dalib.files.labelled import MEMBERS, ON_GRID, is_from, is_path
from dalib.files.publishing.disk import refuse_in_use
from dalib.files.publishing.journal import refuse_half_analysed
from dalib.files.receipts import assimilated_by_receipt
from dalib.formats.members.archive import distinct_names, is_store, write_archive
from dalib.formats.sniffing import format_of

_IN_MEMORY, _AT_ONCE = 1 << 28, 1 << 20  # bytes


def _plain(value: Any) -> Any:
    if hasattr(value, "random_states"):
        from dalib.models.custom import has_code_of_its_own

        if has_code_of_its_own(value):
            raise InvalidRequest("This model cannot be sent to a server. Use dalib.experiment.")
    if hasattr(value, "model_dump"):
        return as_given(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, range | set):
        return list(value)
    kind = type(value).__name__
    raise InvalidRequest(f"A {kind} cannot be sent to a server. Code runs only in dalib.")


def to_json(value: Any) -> str:
    return json.dumps(value, default=_plain)


def _numeric(value: Any) -> Any:
    """The value as an array for an npz, or None if it should travel as JSON."""
    rows = value if isinstance(value, list | tuple) else ()
    if all(isinstance(row, np.ndarray) for row in rows) and len({row.shape for row in rows}) == 1:
        value = np.ma.stack(rows)
    if not hasattr(value, "__array__"):  # before np.ma, which is slow to load
        return None
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiu":
        value = np.ma.filled(value if value.dtype.kind == "f" else value.astype(float), np.nan)
    array = np.asarray(value)
    return array if array.ndim and array.dtype.kind in "fiub" else None


class _Upload(BufferedReader):
    def read(self, size: int | None = -1) -> bytes:
        """httpx asks for 64 kB at a time, and sends what it gets."""
        return super().read(_AT_ONCE if size and size > 0 else size)


def _opened(path: Path, files: ExitStack) -> IO[bytes]:
    """A Zarr store travels as a zip archive."""
    refuse_half_analysed(path)
    if not is_store(path):
        return files.enter_context(_Upload(FileIO(path)))
    archive = files.enter_context(TemporaryFile())  # noqa: SIM115
    write_archive(path, archive, quoted(path.name))
    return archive


def _from_paths(name: str, paths: Sequence[Path], files: ExitStack) -> list[Any]:
    parts: list[Any] = []
    with as_invalid_request():
        refuse_in_use(paths if name in MEMBERS else ())
        for sent, path in zip(distinct_names(paths), paths, strict=True):
            file, headers = _opened(path, files), {}
            if name in MEMBERS and (hashes := assimilated_by_receipt(path)):
                headers["Assimd-Assimilated"] = hashes
            # A store under any other name would come back as a folder.
            is_zipped = name in MEMBERS and path.is_file() and format_of(path) == "zarr"
            sent += ".zip" * (is_zipped and path.suffix.lower() != ".zip")
            parts.append((sent, file, None, headers))
    return parts


def _as_files(name: str, values: Sequence[Any], files: ExitStack) -> list[Any]:
    if all(is_path(name, value) for value in values):
        return _from_paths(name, list(map(Path, values)), files)
    first = _as_file(name, values[0], files)
    return [first, *(_as_file(name, value, files) for value in values[1:])] if first else []


def _as_file(name: str, value: Any, files: ExitStack) -> Any:
    if is_path(name, value):
        return _from_paths(name, [Path(value)], files)[0]
    if labelled.is_frame(name, value):
        return f"{name}.csv", BytesIO(labelled.as_csv(value))
    if labelled.is_dataset(value) or (name in ON_GRID and is_from(value, "xarray")):
        return f"{name}.nc", BytesIO(labelled.as_dataset(value).to_netcdf(engine="h5netcdf"))
    return None


@contextmanager
def encoded(request: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Keywords for httpx: JSON, npz where there are arrays, or multipart where there are files."""
    spec, arrays, parts = {}, dict[str, Any](), []
    is_labelled = is_from(request.get("background"), "xarray")
    with ExitStack() as files:
        for name, value in request.items():
            listed = value if isinstance(value, list | tuple) and value else [value]
            if name in ON_GRID and is_from(value, "xarray") and not is_labelled:
                listed = [value := np.asarray(value)]
            if sent := _as_files(name, listed, files):
                parts += [(name, file) for file in sent]
            elif name == "H" and is_from(value, "scipy"):
                H = value.tocsr()
                arrays |= {"H_data": H.data, "H_indices": H.indices, "H_indptr": H.indptr}
                arrays["H_shape"] = np.array(H.shape)
            elif (array := _numeric(value)) is not None:
                arrays[name] = array
            else:
                spec[name] = value

        if not arrays and not parts:
            yield {"content": to_json(spec), "headers": {"Content-Type": "application/json"}}
            return
        large = sum(array.nbytes for array in arrays.values()) > _IN_MEMORY
        archive: IO[bytes] = files.enter_context(TemporaryFile()) if large else BytesIO()
        if parts:
            np.savez(archive, **arrays)
            parts += [("data", ("arrays.npz", archive))] if arrays else []
            parts += [("spec", ("spec.json", BytesIO(to_json(spec).encode())))] if spec else []
            yield {"files": parts, "headers": {}}
        else:
            np.savez(archive, spec=np.frombuffer(to_json(spec).encode(), np.uint8), **arrays)
            content = archive.getvalue() if isinstance(archive, BytesIO) else archive
            yield {"content": content, "headers": {"Content-Type": "application/x-npz"}}


def result_buffer() -> IO[bytes]:
    return SpooledTemporaryFile(max_size=_IN_MEMORY)


def _variables_of(as_netcdf: Callable[[IO[bytes]], None], names: list[str]) -> dict[str, Any]:
    import xarray as xr

    with NamedTemporaryFile() as file:
        as_netcdf(file)
        file.flush()
        with xr.open_dataset(file.name, decode_times=False, decode_timedelta=False) as dataset:
            return {name: dataset.variables[name].load() for name in names}


def decode_result(file: IO[bytes], background: Any, as_netcdf: Callable[[IO[bytes]], None]) -> Any:
    """Read an npz result. With an xarray background, the fields of an analysis take its form.

    `as_netcdf` downloads the result in that format, which also has what a convention recomputes.
    """
    file.seek(0)
    with np.load(file) as archive, undisturbed():
        arrays = dict(archive)
    texts = [name for name, value in arrays.items() if value.dtype.kind == "U"]
    document = {name: json.loads(str(arrays.pop(name))) for name in texts}
    if "diagnostics" not in document:
        return Experiment(document | arrays)
    if "analysis" not in arrays and "layout" not in document:
        return Result(arrays, document["diagnostics"], document["provenance"])
    if is_from(background, "xarray") and "layout" in document and "analysis" in arrays:
        names = document["layout"].get("recomputed")
        recomputed = _variables_of(as_netcdf, names) if names else {}
        arrays |= labelled.labelled(arrays, document["layout"], background, recomputed)
    return Analysis(arrays, document["diagnostics"], document["provenance"])
