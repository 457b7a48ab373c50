"""A look at the members before any is analysed. It reads a sample, and more only of suspects."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from functools import partial

import numpy as np
import xxhash

from dalib.core.errors import quoted
from dalib.core.types import Array, Floats, Ints
from dalib.ensembles.prior import is_fill
from dalib.grids.failures import Nature, failures
from dalib.grids.limits import Extent
from dalib.grids.members import FileMembers, VariableMembers

Groups = list[list[int]]  # of two or more members that no value so far tells apart


def _digest(values: Array) -> int:
    """Return the same for equal values, whatever the bits of a NaN or the sign of a zero."""
    return xxhash.xxh3_128_intdigest(np.where(np.isnan(values), np.nan, values + 0).tobytes())


def _split(groups: Groups, key: Callable[[int], Hashable]) -> Groups:
    parts = defaultdict(list)
    for number, group in enumerate(groups):
        for member in group:
            parts[number, key(member)].append(member)
    return [part for part in parts.values() if len(part) > 1]


def _digest_at(variable: VariableMembers, span: Ints, member: int) -> int:
    return _digest(variable.at(span, slice(member, member + 1)))


def _still_alike(groups: Groups, variables: Iterable[VariableMembers]) -> Groups:
    for variable in variables:
        for span in variable.spans():
            if not groups:
                return []
            groups = _split(groups, partial(_digest_at, variable, span))
    return groups


def _is_blank(variables: Iterable[VariableMembers], member: int) -> bool:
    spans = (span for variable in variables for span in variable.of_member(member))
    return not any((np.abs(span) > 0).any() for span in spans)


class Survey:
    """`failed` says what is wrong with each member that has failed; the others are by variable."""

    def __init__(
        self, members: FileMembers, natures: list[Nature], fills: tuple[float, ...]
    ) -> None:
        self._members, self._count = members, members.shape[0]
        self.failed: dict[int, str] = {}
        self.extents: dict[str, Extent] = {}
        self.fills: dict[str, float] = {}  # an undeclared one that was met
        self.has_land = False
        self._alike = [list(range(self._count))]
        for variable, nature in zip(members.variables, natures, strict=True):
            sample = variable.sample()
            sample[is_fill(sample, fills) | np.isinf(sample)] = np.nan
            self._add(variable, sample, failures(variable, sample, fills, nature))

    def _add(self, variable: VariableMembers, sample: Floats, failed: dict[int, str]) -> None:
        for member, fault in failed.items():
            self.failed.setdefault(member, f"{fault} {quoted(variable.name)}")
        sound = np.delete(sample, list(failed), axis=0)
        self.has_land |= bool(np.isnan(sound).all(axis=0).any())
        self.extents[variable.name] = Extent.of(sound[~np.isnan(sound)])
        if variable.fills and variable.fills.met is not None:
            self.fills[variable.name] = variable.fills.met
        self._alike = _split(self._alike, lambda member: _digest(sample[member]))

    def failure(self) -> str:
        """Say which members have failed, and how the first has."""
        names, failed = self._members.names, sorted(self.failed)
        first = f"{names[failed[0]]} {self.failed[failed[0]]}, so its run has failed."
        if len(failed) == 1:
            return first
        return f"{first} The same goes for {names.listed(failed[1:])}."

    def repetition(self, carried: Iterable[VariableMembers], in_part: bool) -> str | None:
        """Say that all members are alike or, if `in_part`, that some are.

        Two members are one only if they also agree in the variables that are `carried`.
        """
        names, variables = self._members.names, self._members.variables
        sound = [member for member in range(self._count) if member not in self.failed]
        groups = [sorted(set(group) - self.failed.keys()) for group in self._alike]
        groups = [group for group in groups if len(group) > 1]
        is_empty = not any(extent.quantiles.size for extent in self.extents.values())
        if is_empty or (not in_part and groups != [sound]):
            return None
        groups = _still_alike(groups, variables)
        if groups == [sound]:
            if _is_blank(variables, sound[0]) and _still_alike(groups, carried) != groups:
                return None  # as in a summer in which no member has any ice
            shown = quoted([variable.name for variable in variables], 200)
            return (
                f"All members, {names.listed(sound)}, are alike in {shown}. With no spread, no "
                "observation can change them. Perturb them, or set inflation.additive."
            )
        # Members without rain are alike by nature, and those of one number may be so by chance.
        groups = [group for group in groups if not _is_blank(variables, group[0])]
        if not (groups and in_part and sum(variable.size for variable in variables) > 1):
            return None
        if not (groups := _still_alike(groups, carried)):
            return None
        return (
            f"{names.listed(min(groups))} hold the same member, which so counts more than once. "
            "Give each member once, and check that each run wrote a file of its own."
        )
