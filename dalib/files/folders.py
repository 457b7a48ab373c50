"""Which files make up one member, as their folders or the option `member_of` say."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

from dalib.core.errors import InputError

Groups = tuple[tuple[int, ...], ...]  # for each member, the positions of its files


def grouped(keys: Sequence[object]) -> dict[object, tuple[int, ...]]:
    """Return the positions of each key, in the order in which the keys first come."""
    groups: dict[object, list[int]] = {}
    for position, key in enumerate(keys):
        groups.setdefault(key, []).append(position)
    return {key: tuple(positions) for key, positions in groups.items()}


def each_alone(count: int) -> Groups:
    return tuple((position,) for position in range(count))


def by_folder(paths: Sequence[object]) -> Groups:
    """Each folder is a member if there are several, and all hold the same names. Else each file is."""
    folders, _, names = zip(*(str(path).rpartition("/") for path in paths), strict=True)
    groups = tuple(grouped(folders).values())
    first, *others = (sorted(names[i] for i in group) for group in groups)
    are_alike = others and len(set(first)) == len(first) and all(each == first for each in others)
    return groups if are_alike else each_alone(len(paths))


def firsts_of(files: Sequence[Mapping[str, Any]]) -> list[int]:
    """Return the first member of each file of a result's layout. Older results list them in order."""
    in_order = accumulate((file["members"] for file in files), initial=0)
    return [file.get("first", first) for file, first in zip(files, in_order, strict=False)]


def by_number(member_of: Sequence[int], count: int) -> Groups:
    if len(member_of) != count:
        detail = (
            f"member_of has {len(member_of):,} numbers, but the background has {count:,} files."
        )
        raise InputError(f"{detail} Give each file its member's number.", field="member_of")
    groups = grouped(member_of)
    return tuple(groups[number] for number in sorted(set(member_of)))
