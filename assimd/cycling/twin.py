"""The observations of a twin experiment, drawn from its truth."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from assimd.cycling.settings import RandomPoints
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.limits import Limits
from dalib.files.background import reading_of
from dalib.files.contents import read_contents
from dalib.files.inputs import gather
from dalib.files.observing import OPTIONS, observe
from dalib.files.options import RequestOptions
from dalib.grids.ensemble import GriddedEnsemble
from dalib.grids.field import Field

_DRAWN = 20  # points for each that is wanted, since some are on land


def _fields(truth: list[Path], options: Mapping[str, Any], names: list[str]) -> list[Field]:
    limits, member_of = Limits.of_this_process(), [0] * len(truth)
    contents = read_contents(gather({"background": truth, **options}, limits), limits)
    reading = reading_of(contents, RequestOptions.parse(contents.spec))
    reading = replace(reading, one_will_do=True, mentioned=set(names))
    state = GriddedEnsemble(contents.members(member_of, {}), reading, {})
    fields, chosen = [*state.fields, *state.derived], []
    for name in names:
        fitting = [f for f in fields if f.name == name] or [f for f in fields if f.answers_to(name)]
        if not fitting:
            detail = unknown_name("variable", name, (field.name for field in fields))
            raise InputError(f"network: {detail}")
        chosen.append(fitting[0].parts[0] if fitting[0].parts else fitting[0])
    return chosen


def _points(field: Field, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return the places of different points of a variable's grid, in random order."""
    if not field.horizontal:
        cause = field.problems.get("horizontal", "it has no horizontal coordinates.")
        raise InputError(f"network: points of {quoted(field.name)} cannot be drawn, as {cause}")
    roles = [*field.horizontal, *["level"] * bool(field.level_axes)]
    shape = np.broadcast_shapes(*(field.coordinates[role].values.shape for role in roles))
    size = int(np.prod(shape))
    index = np.unravel_index(rng.choice(size, min(count, size), replace=False), shape)
    places = {r: np.broadcast_to(field.coordinates[r].values, shape)[index] for r in roles}
    for kind, scale in list(field.scales.items())[:1] if field.level_axes else ():
        levels = field.here(scale.levels).at(dict(zip(field.dims, index, strict=True)))
        del places["level"]
        places[f"{kind} ({'Pa' if kind == 'pressure' else 'm'})"] = levels
    return pd.DataFrame(places).dropna()


def observed(
    network: Mapping[str, RandomPoints] | list[Path],
    request: Mapping[str, Any],
    time: datetime,
    folder: Path,
) -> list[Path]:
    """Write tables of a request's truth, with noise. Its seed and the time fix all draws."""
    options = {name: request[name] for name in OPTIONS if name in request}
    seconds = (time - datetime.min).total_seconds()
    rng, truth = np.random.default_rng([request.get("seed") or 0, int(seconds)]), request["truth"]

    def with_noise(table: Any) -> pd.DataFrame:
        return observe(truth, table, noise=True, seed=int(rng.integers(2**63)), **options)

    if isinstance(network, list):
        tables = [with_noise(network)]
    else:
        tables = []
        for name, field in zip(network, _fields(truth, options, list(network)), strict=True):
            count, std = network[name].count, network[name].error_std
            table = with_noise(
                _points(field, _DRAWN * count, rng).assign(variable=name, error_std=std)
            )
            if len(table := table.dropna(subset="value")) < count:
                detail = (
                    f"{count:,} points of {quoted(name)} are wanted, and {len(table):,} were found."
                )
                raise InputError(f"network: {detail} Ask for fewer, or name a table of places.")
            tables.append(table[:count])
    paths = [folder / f"observations-{number}.csv" for number in range(1, len(tables) + 1)]
    for table, path in zip(tables, paths, strict=True):
        table.to_csv(path, index=False)
    return paths
