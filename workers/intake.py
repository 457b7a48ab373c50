"""From a request's body, in any encoding, to the draft of a job or of a dataset."""

import re
import shutil
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import orjson

from dalib import InputError
from dalib.core.arrays import as_array
from dalib.core.errors import quoted, unknown_name, unreadable
from dalib.core.options import united, with_error_units
from dalib.files.inputs import cannot_serve, given_twice
from dalib.formats import npz
from dalib.formats.json import read_json, read_object
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.members.archive import distinct_names
from dalib.formats.sniffing import checksum_of, format_of
from workers.faults import Fault, over_limit
from workers.kinds import KINDS
from workers.kinds.base import Submission
from workers.multipart import FormPart, is_form, split_form
from workers.paths.roots import AllowedRoots, changed, find, pinned, state_of
from workers.settings import Settings
from workers.store.bundle import Bundle, link_file, size_of
from workers.store.directory import DataDirectory
from workers.store.jobs import InputFile, StoredJob
from workers.store.stored import CONTENT, Dataset, Quota
from workers.store.users import User

_ARRAY_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")


@dataclass(frozen=True)
class Envelope:
    """A body, and what came with it."""

    kind: str
    body: Path  # whose folder is scratch space
    content_type: str
    query_spec: str | None
    user: User
    directory: DataDirectory
    wants_fingerprint: bool = False
    is_repeat: bool = False  # only its fingerprint is wanted: what it refers to may be gone


def _file(role: str, name: str, file_format: str, array: str | None = None) -> InputFile:
    return InputFile(field=role, name=name, format=file_format, array=array)


class _Reader:
    """Puts the arrays and files of a body into a draft, and collects its options."""

    def __init__(self, envelope: Envelope, draft: Path, quota: Quota) -> None:
        self.envelope, self.quota, self.settings = envelope, quota, quota.settings
        self.kind, self.submission = KINDS[envelope.kind], Submission(Bundle(draft))
        self.specs: dict[str, dict[str, Any]] = {}  # by where they were given
        self.loose: dict[str, Any] = {}  # options and arrays that came as JSON outside a spec

    def array_path(self, name: str) -> Path:
        if name not in self.kind.arrays:
            if name in self.kind.option_names():
                raise InputError(f"{name} is an option, so it goes into spec.", field=name)
            raise InputError(unknown_name("array", name, self.kind.arrays), code="unknown_name")
        path = self.submission.bundle.path(name)
        if path.exists() or any(file["field"] == name for file in self.submission.files):
            raise given_twice(name)
        return path

    def text_of(self, path: Path, name: str) -> bytes:
        self.settings.check_text(path.stat().st_size, name, "Send npz or NetCDF: ")
        return path.read_bytes()

    def add_loose(self, values: dict[str, Any]) -> None:
        for name in values.keys() & self.loose.keys():
            raise InputError(f"{quoted(name)} was given twice.")
        self.loose |= values

    def add_spec(self, text: bytes, source: str, name: str = "spec") -> None:
        if source in self.specs:
            raise given_twice("spec")
        self.specs[source] = read_object(text, name, self.settings)

    def add_whole(self, path: Path, name: str) -> None:
        """Add a file that holds many arrays, or all of the request."""
        file_format = format_of(path, name)
        if file_format == "npz":
            if spec := npz.unpack(path, name, self.array_path, self.settings, self.quota.take):
                self.add_spec(spec, f"the spec of {name}")
        elif file_format in MEMBER_FORMATS:
            self.add_file(path, _file("data", name, file_format))
        elif file_format == "json" or "json" in self.envelope.content_type:
            self.add_loose(read_object(self.text_of(path, name), name, self.settings))
        else:
            what = f"{name.capitalize()} is {'not' if path.stat().st_size else 'empty, not'}"
            advice = "With curl, send a file with --data-binary, not -d."
            detail = f"{what} a JSON object, an npz or a NetCDF file. {advice}"
            raise Fault(415, "unsupported_media_type", detail)

    def _enter(self, file: InputFile) -> None:
        role = file["field"]
        is_free = role in self.kind.arrays and not self.submission.bundle.path(role).exists()
        if role != "data" and not is_free:
            self.array_path(role)  # which raises, and says why
        if file["format"] not in self.kind.file_formats.get(role, ()):
            raise cannot_serve(file["name"], role)
        self.submission.files.append(file)

    def add_file(self, path: Path, file: InputFile) -> None:
        """Keep a file in the job's folder."""
        stored = f"{len(self.submission.files)}.file"
        self._enter(file | {"stored": stored})
        link_file(path, self.submission.bundle.folder / stored)

    def add_paths(self, role: str, references: list[dict[str, Any]]) -> None:
        allowed = AllowedRoots.of_user(self.envelope.directory, self.envelope.user.name, role)
        paths, arrays = zip(*find(references, allowed, role), strict=True)
        for path, name, array in zip(paths, distinct_names(paths), arrays, strict=True):
            with pinned(allowed.resolved(path, path, role), path, role) as held:
                file_format = format_of(held, name)
                state, size = state_of(held)
                if file_format == "npy" and array is None:
                    self._copy_array(role, held, name, size)
                    if state_of(held)[0] != state:
                        raise changed(path, role)
                    continue
            if file_format not in self.kind.file_formats.get(role, ()):
                detail = f"{quoted(name)} cannot serve as {role} by path. Send it in the body."
                raise unreadable(detail, role)
            self._enter(_file(role, name, file_format, array) | {"path": str(path), "state": state})
            self.submission.size_elsewhere += size

    def _copy_array(self, role: str, path: Path, name: str, size: int) -> None:
        """A job keeps its arrays, since its plots and tables are made from them."""
        if size > self.settings.max_body_bytes:
            raise over_limit(self.settings, "max_body_bytes", f"{quoted(name)} has {size:,} bytes")
        self.quota.take(size)
        shutil.copyfile(path, copy := self.array_path(role))
        npz.check_npy(copy, quoted(name))

    def add_part(self, part: FormPart) -> None:
        name = part.filename or part.field
        file_format = format_of(part.path, name)
        if part.field == "spec":
            self.add_spec(self.text_of(part.path, "spec"), "the field spec")
        elif part.field == "data":
            self.add_whole(part.path, name)
        elif file_format == "npy":
            npz.check_npy(part.path, quoted(name))
            link_file(part.path, self.array_path(part.field))
        elif file_format == "npz":
            target, take = self.array_path, self.quota.take
            npz.unpack(part.path, quoted(name), lambda _: target(part.field), self.settings, take)
        elif file_format == "json":
            text = self.text_of(part.path, name)
            self.add_loose({part.field: read_json(text, name, self.settings)})
        elif part.filename is None and part.path.stat().st_size < 200 and file_format == "table":
            text = part.path.read_bytes()
            try:  # -F obs_std=0.5 is a number, -F method=letkf a word
                self.add_loose({part.field: orjson.loads(text)})
            except orjson.JSONDecodeError:
                self.add_loose({part.field: text.decode(errors="replace")})
        else:
            file = _file(part.field, name, file_format)
            self.add_file(part.path, file | {"assimilated": part.assimilated})

    def merged_spec(self) -> dict[str, Any]:
        """The options of the query, the form and the body together."""
        if (query := self.envelope.query_spec) is not None:
            self.add_spec(query.encode(), "?spec", "?spec")
        spec, sources = self.loose, ["the body"] if self.loose else []
        for source, other in self.specs.items():
            spec = united(spec, other, (" or ".join(sources), source))
            sources.append(source)
        return spec

    def add_references(self, role: str, references: list[dict[str, Any]]) -> None:
        for by_path, alike in groupby(references, lambda reference: "path" in reference):
            if by_path:
                self.add_paths(role, list(alike))
            else:
                for reference in alike:
                    self.add_reference(role, reference)

    def add_input(self, role: str, job: StoredJob, name: str) -> None:
        """Add what another job was given. Its paths are looked up anew."""
        files = [file for file in job.record["files"] if file["field"] == name]
        if not files:
            known = job.inputs.names()
            if name not in known:
                known += dict.fromkeys(file["field"] for file in job.record["files"])
                raise InputError(f"{role}: {unknown_name('input', name, known)}", field=role)
            link_file(job.inputs.path(name), self.array_path(role))
        self.submission.has_spec |= name == "data" and job.record["has_spec"]
        for by_path, alike in groupby(files, lambda file: "path" in file):
            if by_path:
                self.add_paths(role, [{k: f[k] for k in ("path", "array") if f[k]} for f in alike])
            else:
                for file in alike:
                    self.add_file(job.folder / file["stored"], file | {"field": role})

    def add_reference(self, role: str, reference: dict[str, Any]) -> None:
        source = {"dataset", "job"} & reference.keys()
        wellformed = len(source) == 1 and reference.keys() <= source | {"array"}
        wellformed |= reference.keys() == {"job", "input"}
        if not wellformed or not all(isinstance(value, str) for value in reference.values()):
            raise InputError(
                f'{role} must be an array, {{"path": PATH}}, {{"dataset": ID, "array": NAME}}, '
                f'{{"job": ID, "array": NAME}} or {{"job": ID, "input": NAME}}, but it is '
                f"{quoted(reference)}.",
                field=role,
            )
        (what,), array = source, reference.get("array")
        directory, user = self.envelope.directory, self.envelope.user
        if what == "job":
            job = StoredJob.open(directory, reference[what], user)
            if "input" in reference:
                self.add_input(role, job, reference["input"])
                return
            if (job.outcome() or {}).get("status") != "succeeded":
                detail = f"{role} refers to a job that has no result."
                raise Fault(409, "not_succeeded", detail, role)
            bundle = job.result
        else:
            dataset = Dataset.open(directory, reference[what], user)
            if dataset.file.exists():
                name = dataset.record["label"] or dataset.id
                self.add_file(dataset.file, _file(role, name, dataset.record["format"], array))
                return
            bundle = dataset.bundle
        names = bundle.names()
        array = array or ("analysis" if what == "job" else names[0] if len(names) == 1 else role)
        if array not in names:
            raise InputError(f"{role}: {unknown_name('array', array, names)}", field=role)
        link_file(bundle.path(array), self.array_path(role))


def unpack(envelope: Envelope, draft: Path, quota: Quota) -> Submission:
    """Fill the draft of a job with its arrays and files, and gather its options."""
    reader = _Reader(envelope, draft, quota)
    if is_form(envelope.content_type):
        for part in split_form(envelope.body, envelope.content_type):
            reader.add_part(part)
    elif envelope.body.stat().st_size or envelope.query_spec is None:
        reader.add_whole(envelope.body, "the body")

    submission, spec = reader.submission, reader.merged_spec()
    if envelope.wants_fingerprint:
        options = orjson.dumps([envelope.kind, spec], option=orjson.OPT_SORT_KEYS)
        submission.fingerprint = checksum_of(draft, options)
    if envelope.is_repeat:
        return submission
    known = [*reader.kind.arrays, *reader.kind.option_names()]
    spec = with_error_units(spec) if "obs_std_units" in known else spec
    if isinstance(spec.get("data"), dict) and "input" in spec["data"]:
        reader.add_references("data", [spec.pop("data")])
    for name, value in spec.items():
        if name not in known and reader.kind.arrays:
            raise InputError(unknown_name("array or option", name, known), code="unknown_name")
        if name not in reader.kind.arrays:
            submission.spec[name] = value
        elif isinstance(value, dict):
            reader.add_references(name, [value])
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            reader.add_references(name, value)
        elif value is not None:
            reader.array_path(name)
            submission.bundle.write_array(name, as_array(value, name, name == "evaluate_only"))
    submission.size = size_of(draft)
    submission.values = sum(array.size for array in submission.bundle.arrays.values())
    return submission


def admit(kind: str, submission: Submission, settings: Settings) -> Submission:
    """Check what can be seen without computing."""
    KINDS[kind].admit(submission, settings)
    return submission


def unpack_dataset(
    body: Path, content_type: str, wants_fingerprint: bool, draft: Path, quota: Quota
) -> tuple[Path, dict[str, Any]]:
    """Fill the draft. Returns it, and the dataset's format, label, arrays, bytes and fingerprint."""
    bundle, label = Bundle(draft), None
    if is_form(content_type):
        parts = split_form(body, content_type)
        if len(parts) != 1:
            raise InputError(f"A dataset is one file, but the form has {len(parts)} parts.")
        body, label = parts[0].path, parts[0].filename

    def target(name: str) -> Path:
        if not _ARRAY_NAME.fullmatch(name) or bundle.path(name).exists():
            fault = "is used twice, or is not made of letters, digits and _ . -"
            raise InputError(f"The array name {quoted(name)} {fault}")
        return bundle.path(name)

    file_format = format_of(body, label or "the body")
    if file_format == "npz":
        npz.unpack(body, "The dataset", target, quota.settings, quota.take)
    elif file_format == "npy":
        npz.check_npy(body, "The dataset")
        body.rename(target("array"))
    elif file_format == "json" or not body.stat().st_size:
        detail = "A dataset is an npz, npy, NetCDF, GRIB, zipped Zarr, CSV or obs_seq file."
        raise Fault(415, "unsupported_media_type", detail)
    else:
        body.rename(draft / CONTENT)
    arrays = {name: {"shape": a.shape, "dtype": a.dtype.name} for name, a in bundle.arrays.items()}
    about = {"format": file_format, "label": label, "arrays": arrays, "bytes": size_of(draft)}
    return draft, about | {"fingerprint": checksum_of(draft) if wants_fingerprint else None}
