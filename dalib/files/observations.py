"""A request's files of observations, as tables and then as stations."""

from collections.abc import Sequence
from dataclasses import replace

from dalib.core.errors import InputError, UnsupportedError, quoted
from dalib.files.contents import Contents
from dalib.files.given import Source
from dalib.files.options import RequestOptions
from dalib.formats.limits import Limits
from dalib.formats.tables.columns import level_kind_of
from dalib.formats.tables.formats import read_file, read_layout, read_text, wide_if_need_be
from dalib.formats.tables.reader import Context, Records
from dalib.formats.tables.table import Table
from dalib.formats.tables.wide import Wide, refuse_unknown_headers
from dalib.grids.field import Field
from dalib.grids.matching.names import chosen_measures, names_for
from dalib.grids.matching.values import check_error_names


class ObservationFiles:
    """Read when it is made. What is in them depends on the background only once it is `tables`."""

    def __init__(
        self,
        sources: Sequence[Source],
        contents: Contents,
        options: RequestOptions,
        limits: Limits,
        notices: dict[str, str],
    ) -> None:
        self._options, self._notices = options.table, notices
        context = Context(options.table, limits, notices)
        layouts = {id(source): raw for source, raw in contents.files.pop("observations", [])}
        files: list[list[Records]] = []
        for source in sources:
            if id(source) in layouts:
                files.append(read_layout(layouts.pop(id(source)), quoted(source.name), context))
            elif source.format == "table" and source.path is not None:
                files.append(read_file(source.path, source.name, context))
            elif source.format == "table":
                files.append(read_text(source.content, quoted(source.name), context))
            if files and not files[-1]:
                raise InputError(
                    f"{quoted(source.name)} has no observations.", field="observations"
                )
        declared = () if options.fill_value is None else (options.fill_value,)
        for records in (records for own in files for records in own):
            records.habits = replace(records.habits, fills=records.habits.fills + declared)
        self._files = [list(map(wide_if_need_be, own)) for own in files]
        if files:
            refuse_unknown_headers(
                options.table, [h for records in self._all for h in records.headers]
            )
        if files and options.table.sheet and not any(own.habits.is_sheet for own in self._all):
            raise UnsupportedError(
                "table.sheet is set, but no file is a workbook.", field="table.sheet"
            )

    def __bool__(self) -> bool:
        return bool(self._files)

    @property
    def _all(self) -> list[Records]:
        return [records for own in self._files for records in own]

    @property
    def has_index(self) -> bool:
        return any("obs_index" in records.roles for records in self._all)

    def _labels(self) -> list[tuple[str, tuple[str, ...]]]:
        labels = []
        for records in self._all:
            if isinstance(records, Wide):
                labels += [(measure.name, measure.meanings) for measure in records.measures]
            else:
                labels += [
                    (name, records.habits.meanings.get(name, ()))
                    for name in records.labels("variable").names
                ]
        return labels

    def names(self) -> set[str]:
        """All that the background may call their variables."""
        return {name for label in self._labels() for name in names_for(*label, self._options)} - {
            ""
        }

    def _melted(self, wide: Wide, fields: Sequence[Field], has_default_error: bool) -> Table | None:
        if not (chosen := chosen_measures(wide, fields, has_default_error)):
            return None
        table = wide.melted(chosen)
        names = [name for m in chosen for name in names_for(m.name, m.meanings, self._options)]
        has_levels = any(f.level_axes and any(map(f.answers_to, names)) for f in fields)
        is_guessed = (
            wide.habits.is_typed and "level" in table and "level" not in self._options.columns
        )
        if (
            is_guessed
            and not has_levels
            and level_kind_of(table.headers[table.roles["level"]]) == "pressure"
        ):
            del table.roles["level"]  # beside a surface variable, one more that was measured
        return table

    def tables(self, fields: Sequence[Field], has_default_error: bool) -> list[Table]:
        """The files' own contents go, to make room."""
        check_error_names(self._options, fields, [label for label, _ in self._labels()])
        tables: list[Table] = []
        for own in self._files:
            found = [
                r if isinstance(r, Table) else self._melted(r, fields, has_default_error)
                for r in own
            ]
            if all(table is None for table in found):
                raise _nothing_matches(own, fields)
            tables += [table for table in found if table is not None]
        if self._options.max_qc is not None and not any("qc" in table for table in tables):
            detail = f"table.max_qc is set, but {tables[0].name} has no column 'qc'."
            raise InputError(detail, field="table.max_qc")
        self._files = [[table] for table in tables]
        return tables


def _nothing_matches(own: Sequence[Records], fields: Sequence[Field]) -> InputError:
    offered = [m.name for records in own if isinstance(records, Wide) for m in records.measures]
    known = [field.name for field in fields if not field.parts]
    return InputError(
        f"{own[0].name} has no column 'value', and none of {quoted(offered, 300)} is among the "
        f"background's variables, {quoted(known, 200)}. Name the column of values with "
        "table.columns.value, or the variable of each column with table.values.",
        field="table.values",
    )
