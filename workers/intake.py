"""From a request's body, in any encoding, to a drafted job: options, arrays and files."""

import shutil
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

import orjson

from dalib import InputError
from dalib.core.arrays import as_array
from dalib.core.dotted import united
from dalib.core.errors import quoted, unknown_name
from dalib.files.given import cannot_serve, given_twice
from dalib.formats import npz
from dalib.formats.checksums import checksum_of
from dalib.formats.json import read_json, read_object
from dalib.formats.members import MEMBER_FORMATS
from dalib.formats.members.archive import distinct_names
from dalib.formats.sniffing import format_of
from workers.faults import Fault, not_found, over_limit
from workers.kinds import KINDS
from workers.kinds.base import Submission
from workers.multipart import Part, split_parts
from workers.paths.fence import Fence, changed, pinned, state_of
from workers.paths.finding import find
from workers.room import Room
from workers.settings import Settings
from workers.store.bundle import Bundle, link_file, size_of
from workers.store.datasets import Dataset
from workers.store.directory import DataDirectory
from workers.store.jobs import InputFile, Job
from workers.store.keys import User


@dataclass(frozen=True)
class Envelope:
    """A body, and what came with it."""

    kind: str
    body: Path | bytes  # a file, whose folder is scratch space, or an npz itself
    content_type: str
    query_spec: str | None
    user: User
    directory: DataDirectory
    wants_fingerprint: bool = False
    is_repeat: bool = False  # only its fingerprint is wanted: what it refers to may be gone


@dataclass
class _Reader:
    envelope: Envelope
    submission: Submission
    room: Room
    specs: dict[str, dict[str, Any]] = field(default_factory=dict)  # by where they were given
    loose: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.directory, self.settings = self.envelope.directory, self.room.settings
        self.kind, self.limits = KINDS[self.envelope.kind], self.settings.limits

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
        self.limits.check_text(path.stat().st_size, name, "Send npz or NetCDF: ")
        return path.read_bytes()

    def add_loose(self, values: dict[str, Any]) -> None:
        for name in values.keys() & self.loose.keys():
            raise InputError(f"{quoted(name)} was given twice.")
        self.loose |= values

    def add_spec(self, text: bytes, place: str, name: str = "spec") -> None:
        if place in self.specs:
            raise given_twice("spec")
        self.specs[place] = read_object(text, name, self.limits)

    def add_npz(self, source: Path | bytes, name: str) -> None:
        if spec := npz.unpack(source, name, self.array_path, self.limits, self.room.take):
            self.add_spec(spec, f"the spec of {name}")

    def add_whole(self, path: Path, name: str) -> None:
        """A file that holds many arrays, or all of the request."""
        found = format_of(path, name)
        if found == "npz":
            self.add_npz(path, name)
        elif found in MEMBER_FORMATS:
            self.add_file("data", path, name, found)
        elif found == "json" or "json" in self.envelope.content_type:
            self.add_loose(read_object(self.text_of(path, name), name, self.limits))
        else:
            raise Fault(
                415,
                "unsupported_media_type",
                f"{name.capitalize()} is {'not' if path.stat().st_size else 'empty, not'} a JSON "
                "object, an npz or a NetCDF file. With curl, send a file with --data-binary, not -d.",
            )

    def _entry(self, role: str, name: str, found: str, array: str | None) -> InputFile:
        if role != "data" and (
            role not in self.kind.arrays or self.submission.bundle.path(role).exists()
        ):
            self.array_path(role)
        if found not in self.kind.file_formats.get(role, ()):
            raise cannot_serve(name, role)
        self.submission.files.append(InputFile(field=role, name=name, format=found, array=array))
        return self.submission.files[-1]

    def add_file(
        self,
        role: str,
        path: Path,
        name: str,
        found: str,
        array: str | None = None,
        assimilated: str = "",
    ) -> None:
        stored = f"{len(self.submission.files)}.file"
        self._entry(role, name, found, array).update({"stored": stored, "assimilated": assimilated})
        link_file(path, self.submission.bundle.folder / stored)

    def add_paths(self, role: str, references: list[dict[str, Any]]) -> None:
        fence = Fence.around(self.directory, self.envelope.user.name, role)
        paths, arrays = zip(*find(references, fence, role), strict=True)
        for path, name, array in zip(paths, distinct_names(paths), arrays, strict=True):
            with pinned(fence.resolved(path, path, role), path, role) as held:
                found = format_of(held, name)
                state, size = state_of(held)
                if found == "npy" and array is None:
                    self._copy_array(role, held, name, size)
                    if state_of(held)[0] != state:
                        raise changed(path, role)
                    continue
            if found not in self.kind.file_formats.get(role, ()):
                detail = f"{quoted(name)} cannot serve as {role} by path. Send it in the body."
                raise InputError(detail, field=role, code="unreadable_file")
            self._entry(role, name, found, array).update({"path": str(path), "state": state})
            self.submission.size_elsewhere += size

    def _copy_array(self, role: str, path: Path, name: str, size: int) -> None:
        """A job keeps its arrays, since its plots and tables are made from them."""
        if size > self.settings.max_body_bytes:
            raise over_limit(self.settings, "max_body_bytes", f"{quoted(name)} has {size:,} bytes")
        self.room.take(size)
        shutil.copyfile(path, copy := self.array_path(role))
        npz.check_npy(copy, quoted(name))

    def add_part(self, part: Part) -> None:
        name = part.filename or part.field
        found = format_of(part.path, name)
        if part.field == "spec":
            self.add_spec(self.text_of(part.path, "spec"), "the field spec")
        elif part.field == "data":
            self.add_whole(part.path, name)
        elif found == "npy":
            npz.check_npy(part.path, quoted(name))
            link_file(part.path, self.array_path(part.field))
        elif found == "npz":
            npz.unpack(
                part.path, quoted(name), lambda _: self.array_path(part.field), self.limits,
                self.room.take,
            )  # fmt: skip
        elif found == "json":
            self.add_loose(
                {part.field: read_json(self.text_of(part.path, name), name, self.limits)}
            )
        elif part.filename is None and part.path.stat().st_size < 200 and found == "table":
            text = part.path.read_bytes()
            try:  # -F obs_std=0.5 is a number, -F method=letkf a word
                self.add_loose({part.field: orjson.loads(text)})
            except orjson.JSONDecodeError:
                self.add_loose({part.field: text.decode(errors="replace")})
        else:
            self.add_file(part.field, part.path, name, found, assimilated=part.assimilated)

    def merged_spec(self) -> dict[str, Any]:
        """The options of the query, the form and the body together."""
        if (query := self.envelope.query_spec) is not None:
            self.add_spec(query.encode(), "?spec", "?spec")
        spec, places = self.loose, ["the body"] if self.loose else []
        for place, other in self.specs.items():
            spec = united(spec, other, (" or ".join(places), place))
            places.append(place)
        return spec

    def add_references(self, role: str, references: list[dict[str, Any]]) -> None:
        for by_path, alike in groupby(references, lambda reference: "path" in reference):
            if by_path:
                self.add_paths(role, list(alike))
                continue
            for reference in alike:
                self.add_reference(role, reference)

    def add_input(self, role: str, job: Job, name: str) -> None:
        """What another job was given. Its paths are looked up anew."""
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
                named = (
                    {"path": f["path"]} | ({"array": f["array"]} if f["array"] else {})
                    for f in alike
                )
                self.add_paths(role, list(named))
                continue
            for file in alike:
                stored = job.folder / file["stored"]
                about = file["name"], file["format"], file["array"], file.get("assimilated", "")
                self.add_file(role, stored, *about)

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
        found = (
            Job.open(self.directory, reference[what])
            if what == "job"
            else Dataset.open(self.directory, reference[what])
        )
        if not self.envelope.user.may_see(found.owner):
            raise not_found(what)
        if isinstance(found, Job) and "input" in reference:
            self.add_input(role, found, reference["input"])
            return
        if isinstance(found, Dataset) and found.file.exists():
            self.add_file(
                role, found.file, found.record["label"] or found.id, found.record["format"], array
            )
            return
        if isinstance(found, Job) and (found.outcome() or {}).get("status") != "succeeded":
            raise Fault(409, "not_succeeded", f"{role} refers to a job that has no result.", role)
        bundle = found.result if isinstance(found, Job) else found.bundle
        names = bundle.names()
        array = array or ("analysis" if what == "job" else names[0] if len(names) == 1 else role)
        if array not in names:
            raise InputError(f"{role}: {unknown_name('array', array, names)}", field=role)
        link_file(bundle.path(array), self.array_path(role))


def unpack(envelope: Envelope, draft: Path, room: Room) -> Submission:
    submission = Submission(Bundle(draft))
    reader = _Reader(envelope, submission, room)
    if isinstance(envelope.body, bytes):
        reader.add_npz(envelope.body, "the body")
    elif envelope.content_type.lower().startswith("multipart/form-data"):
        for part in split_parts(envelope.body, envelope.content_type):
            reader.add_part(part)
    elif envelope.body.stat().st_size or envelope.query_spec is None:
        reader.add_whole(envelope.body, "the body")

    spec = reader.merged_spec()
    if envelope.wants_fingerprint:
        options = orjson.dumps([envelope.kind, spec], option=orjson.OPT_SORT_KEYS)
        submission.fingerprint = checksum_of(draft, options)
    if envelope.is_repeat:
        return submission
    known = [*reader.kind.arrays, *reader.kind.option_names()]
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
