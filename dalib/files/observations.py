"""A request's files of observations, as tables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.core.limits import Limits
from dalib.files.inputs import Source
from dalib.files.options import RequestOptions
from dalib.formats.raw import RawFile
from dalib.formats.tables.columns import level_kind_of, split_units
from dalib.formats.tables.formats import read_file, read_frame, read_layout
from dalib.formats.tables.table import Column, Context, Table, joined, refuse_unknown_headers
from dalib.formats.tables.wide import Records, Wide
from dalib.grids.field import Field
from dalib.grids.matching.errors import check_error_names
from dalib.grids.matching.surface import has_profiles
from dalib.grids.matching.variables import chosen_measures, names_for
from dalib.grids.operator_options import BuiltIn
from dalib.grids.operators import kernel


def _is_wanted(options: RequestOptions, header: str) -> bool:
    """Return whether a request may have use for a further column of a feed."""
    name, operators = split_units(header)[0], (options.operators or {}).values()
    models = (options.bias or {}).values()
    named = (column for model in models for column in (*model.by, *model.predictors))
    of_bias = (split_units(column)[0] for column in named)
    return (
        name in ("footprint", "channel", "azimuth", "elevation", *of_bias)
        or not all(isinstance(operator, BuiltIn) for operator in operators)
        or (bool(operators) and kernel.COLUMN.fullmatch(name) is not None)
    )


def context_of(options: RequestOptions, limits: Limits, notices: dict[str, str]) -> Context:
    """An operator's variable counts as mapped, so that its rows are no summary if it is called total."""
    variables = {name: name for name in options.operators or ()} | options.table.variables
    table = options.table.model_copy(update={"variables": variables})
    return Context(table, limits, notices, partial(_is_wanted, options))


def _with_column_of_values(records: Records) -> Records:
    """Give a table one, unless table.values says that it has a column for each variable."""
    if not (isinstance(records, Table) and records.is_wide) or records.options.values:
        return records
    values = np.ones(len(records))
    return replace(records, headers=[*records.headers, "value"], columns=[*records.columns, values])


class ObservationFiles:
    """A request's files of observations, which are read when it is made.

    `gridded` are those of the sources in NetCDF, GRIB or Zarr, which were opened already. Which
    columns count depends on the background, and is settled by `tables`. The typed tables of a
    network only say where to observe, so each of their rows is given a value.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        gridded: Sequence[tuple[Source, RawFile]],
        context: Context,
        fill_value: float | None,
        is_network: bool = False,
    ) -> None:
        self._context, self._options, self._files = context, context.options, list[list[Records]]()
        self._is_network = is_network
        fills = () if fill_value is None else (fill_value,)
        layouts = {id(source): raw for source, raw in gridded}
        for source in sources:
            name = quoted(source.name)
            if id(source) in layouts:
                of_file = read_layout(layouts.pop(id(source)), name, context)
            elif source.format != "table":
                continue
            elif source.path is None:
                of_file = read_frame(source.content, name, context)
            else:
                of_file = read_file(source.path, source.name, context)
            if not of_file:
                raise InputError(f"{name} has no observations.", field="observations")
            for records in of_file:
                records.defaults = replace(records.defaults, fills=records.defaults.fills + fills)
            of_file = list(map(_with_column_of_values, of_file)) if is_network else of_file
            of_file = [Wide.of(r) if isinstance(r, Table) and r.is_wide else r for r in of_file]
            self._files.append(list(filter(self._is_named, of_file)) or of_file)
        if self._files:
            refuse_unknown_headers(self._options, [h for r in self._all for h in r.headers])
            if self._options.sheet and not any(r.defaults.is_sheet for r in self._all):
                detail = "table.sheet is set, but no file is a workbook."
                raise UnsupportedError(detail, field="table.sheet")

    def _is_named(self, records: Records) -> bool:
        """Whether table.values names one of its columns. Its file's other parts are then not read."""
        options = self._options
        return any(options.for_header(options.values, header) for header in records.headers)

    def __bool__(self) -> bool:
        return bool(self._files)

    @property
    def _all(self) -> list[Records]:
        return [records for of_file in self._files for records in of_file]

    @property
    def has_index(self) -> bool:
        return any("obs_index" in records.roles for records in self._all)

    def _labels(self) -> list[tuple[str, tuple[str, ...]]]:
        labels = []
        for records in self._all:
            if isinstance(records, Wide):
                labels += [(measure.name, measure.meanings) for measure in records.measures]
            else:
                meanings, names = records.defaults.meanings, records.labels("variable").names
                labels += [(name, meanings.get(name, ())) for name in names]
        return labels

    def names(self) -> set[str]:
        """Return all that the background may call their variables."""
        names = (name for label in self._labels() for name in names_for(*label, self._options))
        return set(filter(None, names))

    def _melted(self, wide: Wide, fields: Sequence[Field], has_default_error: bool) -> Table | None:
        if not (chosen := chosen_measures(wide, fields, has_default_error)):
            return None
        table = wide.melted(chosen)
        names = [name for m in chosen for name in names_for(m.name, m.meanings, self._options)]
        has_levels = any(f.level_axes and any(map(f.answers_to, names)) for f in fields)
        if wide.defaults.is_typed and "level" in table and "level" not in self._options.columns:
            is_pressure = level_kind_of(table.headers[table.roles["level"]]) == "pressure"
            if is_pressure and not has_levels and not has_profiles(table):
                del table.roles["level"]  # beside a surface variable, one more that was measured
        return table

    def tables(self, fields: Sequence[Field], has_default_error: bool) -> list[Table]:
        """Return a long table for each sheet or file, and release what they were made from."""
        check_error_names(self._options, fields, [label for label, _ in self._labels()])
        tables: list[Table] = []
        for of_file in self._files:
            melted = [
                r if isinstance(r, Table) else self._melted(r, fields, has_default_error)
                for r in of_file
            ]
            if all(table is None for table in melted):
                raise _nothing_matches(of_file, fields)
            tables += [table for table in melted if table is not None]
            for records, table in zip(of_file, melted, strict=True):
                if table is None and records.defaults.is_typed:
                    message = f"No column of {records.name} is among the background's variables."
                    self._context.warn("variables_set_aside", message)
        for key in () if any("qc" in table for table in tables) else ("max_qc", "min_qc"):
            if getattr(self._options, key) is not None:
                detail = f"table.{key} is set, but {tables[0].name} has no column 'qc'."
                raise InputError(detail, field=f"table.{key}")
        for table in tables if self._is_network else ():
            if table.defaults.is_typed:
                table.columns[table.roles["value"]] = np.ones(len(table))
        self._files = [[table] for table in tables]
        return tables


def _nothing_matches(of_file: Sequence[Records], fields: Sequence[Field]) -> InputError:
    offered = [m.name for records in of_file if isinstance(records, Wide) for m in records.measures]
    known = [field.name for field in fields if not field.parts]
    return InputError(
        f"{of_file[0].name} has no column 'value', and none of {quoted(offered, 300)} is among the "
        f"background's variables, {quoted(known, 200)}. Name the column of values with "
        "table.columns.value, or the variable of each column with table.values. What the background "
        "does not hold, such as a radiance, needs the option operators.",
        field="table.values",
    )


def columns_of(tables: Sequence[Table]) -> dict[str, Column]:
    """Return the tables' cells as they came, one below the other."""
    parts: dict[str, dict[int, Column]] = {}
    for position, table in enumerate(tables):
        for header, cells in zip(table.headers, table.columns, strict=True):
            while position in parts.setdefault(header, {}):
                header += "_"  # the table has two columns of this name
            parts[header][position] = cells
    gaps = [np.broadcast_to(np.nan, len(table)) for table in tables]
    return {
        header: joined([by_table.get(i, gap) for i, gap in enumerate(gaps)])
        for header, by_table in parts.items()
    }
