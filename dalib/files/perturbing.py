"""`perturb`: the members of a first ensemble, from one state."""

import os
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import xxhash

from dalib.analysis.arrays import draw_seed
from dalib.core import mapped
from dalib.core.arrays import refuse_unknown
from dalib.core.errors import InputError, quoted
from dalib.core.limits import Limits
from dalib.core.options import stated
from dalib.core.types import Array
from dalib.files.background import reading_of
from dalib.files.changes import Variables, encoded
from dalib.files.contents import read_contents
from dalib.files.history import with_perturbation
from dalib.files.inputs import gather
from dalib.files.labelled import as_dataset, is_dataset, is_from, listed
from dalib.files.new_members import member_paths, refuse_full_disk, refuse_loss
from dalib.files.options import FileOptions
from dalib.files.publishing.disk import keep_as_private, shown
from dalib.files.publishing.journal import mend_all
from dalib.files.publishing.publisher import Publication
from dalib.files.spreads import PerturbOptions, read_state, spreads_of
from dalib.formats.descriptions import described
from dalib.formats.members import MEMBER_FORMATS, member_format
from dalib.formats.raw import RawFile
from dalib.formats.sniffing import format_of
from dalib.grids.perturbations import Perturbations
from dalib.grids.reading.subdomains import SamePlace

_OF_READING = ("convention", "attributes", "select", "member_dim")
_MEMBER = "member"
_MANY_ZEROS = 0.02  # of a field's values: more than chance gives


def _paths(value: Any) -> list[Path]:
    return [Path(each) for each in listed(value) if isinstance(each, str | os.PathLike)]


class PerturbedState:
    """One state with its members' noise. `request` has the keywords of `perturb`, less `out`."""

    def __init__(self, state: Any, request: Mapping[str, Any]) -> None:
        request, self._state = stated(request), state
        refuse_unknown(request, (*PerturbOptions.model_fields, *_OF_READING, "grid"))
        self._grid = request.pop("grid", None)
        self._reading = FileOptions.parse({k: request.pop(k) for k in _OF_READING if k in request})
        self.options = PerturbOptions.parse(request)
        self.seed = draw_seed() if self.options.seed is None else self.options.seed
        self.notices: dict[str, str] = {}
        self.spreads: dict[str, float] = {}  # as the members have them, once all are made
        self._limits, self._paths = Limits.of_this_process(), _paths(state)
        self._read()

    def _mend(self, paths: Sequence[Path]) -> None:
        for message in mend_all(paths):
            self.notices["earlier_run_mended"] = message

    def _read(self) -> None:
        self._mend(self._paths)
        for path in (p for p in self._paths if format_of(p) not in MEMBER_FORMATS):
            raise InputError(f"{shown(path)} is not NetCDF, HDF5, GRIB or Zarr.", field="state")
        are_paths = 0 < len(self._paths) == len(listed(self._state))
        if not (are_paths or is_from(self._state, "xarray")):
            need = "it must be an xarray object, or the paths of one state's files"
            raise InputError(f"state is {quoted(self._state)}, but {need}.", field="state")
        inputs = gather({"background": self._state, "grid": self._grid}, self._limits)
        self._contents = contents = read_contents(inputs, self._limits)
        if not (files := contents.files.get("background")):
            raise InputError("The state is a bare array, with no coordinates.", field="state")
        try:
            (self._whole,) = contents.wholes("background", (tuple(range(len(files))),))
        except SamePlace as error:
            raise InputError(f"{error.detail} Give one state.", field="state") from None
        if difference := self._whole.differing_times():
            raise InputError(difference, field="state", code="member_times_differ")
        keeps, file = self.options.keep_packing, (self._whole.name, self._whole.raw)
        reading = replace(reading_of(contents, self._reading), keeps_packing=keeps)
        self.gridded, std = read_state(file, reading, self.options.std, self.notices)
        self.asked = spreads_of(self.gridded, std, self.options, self.notices)
        self._perturbations = Perturbations(self.gridded, keeps)
        self._steps = {name: self._step(name) for name in self.asked}
        for name in self.asked:
            self._check(name)

    def _step(self, name: str) -> float:
        """Return the difference between two packed values of a variable, or 0 if it has floats."""
        stored, steps = self._whole.raw.variables[name], [0.0]
        if stored.dtype.kind != "f" and self.options.keep_packing:
            steps.append(abs(float(stored.attrs.get("scale_factor", 1))))
        files = zip(self._contents.files["background"], self._whole.places, strict=True)
        for (source, raw), places in files:
            if source.format == "grib":
                from dalib.formats.members.grib import packing_step

                keys = (key for key, (in_whole, _) in places.items() if in_whole == name)
                steps += [packing_step(source.content, raw, key) for key in keys]
        return max(steps)

    def _precision(self, name: str) -> np.dtype[Any]:
        stored = self._whole.raw.variables[name]
        return stored.dtype.newbyteorder("=") if stored.dtype.kind == "f" else np.dtype(float)

    def _check(self, name: str) -> None:
        std, state = self.asked[name].std, self._perturbations.states[name]
        if not (values := np.abs(state[~np.isnan(state)])).size:
            raise InputError(
                f"{quoted(name)} is masked everywhere, so it takes no noise.", field="std"
            )
        dtype, subject = self._precision(name), f"std of {quoted(name)} is {std:g}"
        if std < (step := self._steps[name] or np.spacing(dtype.type(np.median(values)))):
            detail = f"{subject}, but it is stored in steps of {step:.2g}"
            raise InputError(f"{detail}, so the members would hardly differ.", field="std")
        if std > float(np.finfo(dtype).max) ** 0.9:
            raise InputError(f"{subject}, which is too much for {dtype}.", field="std")
        zeros, limits = np.mean(values == 0), self.gridded.limits(name)
        if _MANY_ZEROS < zeros < 1 and not (limits and 0 in limits.ends):
            self.notices[f"zeros {name}"] = (
                f"{zeros:.0%} of {quoted(name)} are exactly 0, and got noise. If that is land, give "
                "it the missing_value 0 with the option attributes."
            )

    def _measured(self, name: str, values: Array) -> tuple[int, float]:
        """Return a digest of a member's values as they will be stored, and its mean square in stds."""
        digest, step, squares, count = xxhash.xxh3_64(), self._steps[name], 0.0, 0
        blocks = map(mapped.in_blocks, (values, self._perturbations.states[name]))
        for new, old in zip(*blocks, strict=True):
            noise = (new - old)[is_known := ~np.isnan(old)].astype(np.float64)
            held = np.rint(noise / step) if step else new[is_known].astype(self._precision(name))
            digest.update(mapped.bytes_of(held + 0))  # which makes -0 the same as 0
            squares += np.sum((noise / self.asked[name].std) ** 2)
            count += len(noise)
        return digest.intdigest(), squares / count

    def _members(self) -> Iterator[Variables]:
        """Yield each one's new physical values. If they do not differ, an error follows the last."""
        count = self.options.members
        self._perturbations.draw(self.asked, count, self.seed)
        digests, squares = defaultdict(list), dict.fromkeys(self.asked, 0.0)
        for new in self._perturbations.members(count):
            for name in self.asked:
                digest, mean_square = self._measured(name, np.asarray(new[name]))
                digests[name].append(digest)
                squares[name] += mean_square
            stored = {name: self._whole.raw.variables[name] for name in new}
            yield {n: xr.Variable(v.dims, np.reshape(new[n], v.shape)) for n, v in stored.items()}
        for name, spread in self.asked.items():
            self.spreads[name] = spread.std * (squares[name] / (count - 1)) ** 0.5
            if len(set(digests[name])) == 1:
                raise InputError(
                    f"The members would not differ in {quoted(name)}: its limits, its packing or its "
                    "model leave no room for noise. Perturb another variable.",
                    field="std",
                )
            if self.spreads[name] < 0.9 * spread.std:
                self.notices[f"shrunk {name}"] = (
                    f"{quoted(name)} has a spread of {self.spreads[name]:.3g}, and not {spread.std:g}, "
                    "since its limits, its packing or its model leave no room for more."
                )
        if len(set(zip(*digests.values(), strict=True))) < count:
            detail = "Some members would be alike once they are stored."
            raise InputError(f"{detail} Give a larger std, or fewer members.", field="std")
        self._contents.refuse_changed()

    def _encoded(self, raw: RawFile, values: Variables) -> Variables:
        limits = {name: found.ends for name in self.asked if (found := self.gridded.limits(name))}
        return encoded(raw, values, self.options.keep_packing, limits)

    def write(self, out: Path, also_read: Sequence[Path] = ()) -> list[Path]:
        """Make all members' files appear, or none. Return their paths, member by member."""
        if not self._paths:
            advice = "Give the state's paths, and not an xarray object."
            raise InputError(f"out writes copies of the state's files. {advice}", field="out")
        count, files = self.options.members, self._contents.files["background"]
        targets = member_paths(out, self._paths, count)
        refuse_full_disk(targets[0], self._paths, count)
        with Publication([*self._paths, *_paths(self._grid), *also_read]) as publication:
            publication.check(targets)
            self._mend(targets)
            if not self.options.overwrite:
                refuse_loss(targets, self._paths, self._limits)
            drafts = publication.drafts(targets)
            for member, values in enumerate(self._members()):
                label = f"member {member + 1} of {count}"
                for position, (source, raw) in enumerate(files):
                    new = self._encoded(raw, self._whole.part(position, values))
                    changed = raw.with_variables(new)
                    attrs = with_perturbation(changed, self.seed, label) if new else {}
                    draft = drafts[member * len(files) + position]
                    member_format(source.format).rewrite(source.content, raw, new, attrs, draft)
            keep_as_private(self._paths, drafts)
        if (further := member_paths(out, self._paths, count + 1)[-1]).exists():
            self.notices["other_members"] = (
                f"{shown(further)} is not one of these {count} members, but a wildcard would take it "
                "for one."
            )
        return targets

    def in_memory(self) -> Any:
        """Return the state with a dimension `member` on each variable that differs."""
        raw, count, dim = self._whole.raw, self.options.members, self.gridded.member_dim
        size = sum(raw.variables[field.name].size for field in self.gridded.fields)
        self._limits.check_memory(16 * count * size, f"Without out, {count:,} members")
        members = [self._encoded(raw, values) for values in self._members()]
        if self._paths:
            state = xr.Dataset(raw.variables, attrs=raw.attrs).copy(deep=True)  # off the disk
        else:
            state = self._state if is_dataset(self._state) else as_dataset(self._state)
        state = state.isel({dim: 0}, drop=True, missing_dims="ignore")
        state = state.drop_vars(_MEMBER, errors="ignore")
        for name, first in members[0].items():
            attrs = first.attrs if self._paths else as_dataset(state[[name]])[name].attrs
            each = [member[name].isel({dim: 0}, missing_dims="ignore") for member in members]
            stack = xr.Variable((_MEMBER, *each[0].dims), np.stack(each), attrs)
            state[name] = described(xr.Variable(first.dims, raw.variables[name].data, attrs), stack)
        state = state.assign_coords({_MEMBER: np.arange(1, count + 1)})
        state = state.assign_attrs(with_perturbation(raw, self.seed))
        if self._paths:
            with suppress(ValueError):
                return xr.decode_cf(state, decode_timedelta=False).load()
            return xr.decode_cf(state, decode_times=False).load()
        first_name = next(iter(members[0]))
        return state if is_dataset(self._state) else state[first_name].rename(self._state.name)


def perturb(
    state: Any,
    members: int,
    std: Mapping[str, float | str],
    length: float | str | None = None,
    *,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Any:
    """Make members from one state, by adding smooth noise whose mean over the members is zero.

    Parameters
    ----------
    state
        An xarray object, or the path or paths of one state in NetCDF, HDF5, GRIB or Zarr.
    members
        How many to make, from 2 to 10,000.
    std
        By variable, the members' standard deviation: a number in its units, or text such as "1 hPa".
    length
        The distance at which the noise's correlation falls to exp(-1/2): in km, or text with units.
    seed
        The same seed gives the same members. One that is drawn is in the history of a Dataset or file.
    out
        A pattern for the members' files, such as "mem{member:02d}/{name}".
    **options
        `vertical_length`, such as "3 levels", "200 m" or "100 hPa"; `overwrite`; and an analysis's
        `grid`, `convention`, `attributes`, `select`, `member_dim` and `keep_packing`.

    Returns
    -------
    xarray.Dataset, xarray.DataArray or list of Path
        The state with a dimension `member`, or with `out` the files that were written.

    Raises
    ------
    InputError
        The request cannot be used, or the members would not differ. No file has then been changed.

    Examples
    --------
    >>> state = xr.Dataset({"t": ("x", [280.0, 281, 282])}, {"x": ("x", [0, 1, 2], {"units": "km"})})
    >>> ensemble = perturb(state, members=20, std={"t": 0.5}, length=2)
    >>> ensemble.t.mean("member").values.round(6)
    array([280., 281., 282.])
    """
    if not isinstance(out, str | os.PathLike | None):
        raise InputError(f"out is {quoted(out)}, but it must be a pattern of files.", field="out")
    if out is None and "overwrite" in options:
        raise InputError("overwrite has no use without out.", field="overwrite")
    request = {"members": members, "std": std, "length": length, "seed": seed, **options}
    perturbed = PerturbedState(state, request)
    result = perturbed.in_memory() if out is None else perturbed.write(Path(out))
    for message in perturbed.notices.values():
        warnings.warn(message, stacklevel=2)
    return result
