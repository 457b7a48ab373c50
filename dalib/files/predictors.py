"""The groups and predictors of the option `bias`, from the columns of the tables."""

import re
from collections.abc import Sequence

import numpy as np

from dalib.analysis.bias import BiasModel
from dalib.core.errors import InputError, quoted, unknown_name
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import fills_with, is_fill, looks_like_fill
from dalib.files.options import RequestOptions
from dalib.formats.tables.columns import split_units
from dalib.formats.tables.table import Categorical, as_labels, joined
from dalib.formats.units import spelt
from dalib.grids.field import Field
from dalib.grids.matching.columns import Columns
from dalib.grids.matching.variables import names_for
from dalib.observations.table import Predictors

_MOST_GROUPS = 50_000  # of a variable. Each has its place in every cycle's diagnostics.
_GAPS = {"NA", "N/A", "#N/A", "<NA>", "nan", "NaN", "None", "null", "NULL"}
_WILD = 100  # times the range of a predictor's usual values
_FEWEST = 10  # values that show that range


def _bare(name: str) -> str:
    return split_units(name)[0]


def _cell(text: str) -> str:
    """R and pandas save a gap as a word, and the whole numbers beside it as 7.0."""
    return "" if text in _GAPS else re.sub(r"^(-?\d+)\.0$", r"\1", text)


def _groups(cells: Sequence[Categorical], rows: Mask) -> tuple[Ints, list[list[str]]]:
    """Number the combinations of cells in some rows. Returns each row's number, and their cells."""
    group, firsts = np.zeros(np.count_nonzero(rows), np.int64), np.flatnonzero(rows)[:1]
    for column in cells:
        pairs = group * len(column.names) + column.codes[rows]
        _, firsts, group = np.unique(pairs, return_index=True, return_inverse=True)
        firsts = np.flatnonzero(rows)[firsts]
    return group, [[_cell(column.names[column.codes[row]]) for column in cells] for row in firsts]


def _name(cells: Sequence[str]) -> str:
    if len(cells) > 1:
        cells = [re.sub(r"[\\/]", r"\\\g<0>", cell) for cell in cells]  # or two could share a name
    return "/".join(cells) or "all"


def _is_wild(values: Floats) -> Mask:
    """Return the fills and slips among a predictor's values. One alone would decide a slope."""
    like_fill = looks_like_fill(values)
    usual = np.sort(values[~(np.isnan(values) | like_fill)])
    if not len(usual):
        return like_fill & (values < 0)

    def beyond(low: float, high: float, margin: float) -> Mask:
        return np.abs(values - (low + high) / 2) > (0.5 + margin) * (high - low)

    trimmed = (1 + len(usual) // 100) * (len(usual) >= _FEWEST)
    low, high = usual[trimmed], usual[-1 - trimmed]
    is_slip = beyond(low, high, _WILD) & (low < high)
    return is_slip | (like_fill & beyond(low, high, 0.1))


class _Reader:
    def __init__(self, columns: Columns, fields: Sequence[Field], options: RequestOptions) -> None:
        self._columns, self._fields, self._options = columns, fields, options
        self._observations = columns.observations
        self._labels = as_labels(joined([table.labels("variable") for table in columns.tables]))
        self._variable, index = self._observations.variable.copy(), self._observations.index
        for i, field in enumerate(fields):  # an obs_index says more than the row's variable
            if not (field.parts or field.operator):
                self._variable[(index >= field.start) & (index < field.columns.stop)] = i

    def _labelled(self, *names: str) -> Mask:
        """The rows whose table gives one of these names as their variable."""
        wanted, find = dict.fromkeys(names, "yes"), self._options.table.for_header
        return self._labels.mapped(lambda label: bool(find(wanted, label)), bool)

    def _labels_of(self, rows: Mask) -> list[str]:
        return sorted({self._labels.names[code] for code in np.unique(self._labels.codes[rows])})

    def _rows_of(self, name: str) -> Mask:
        """The rows of the field that answers to a name, unless the option names them otherwise."""
        fields = [
            i
            for i, field in enumerate(self._fields)
            if field.answers_to(name) or name in (field.stands_for, self._observations.names[i])
        ]
        is_of_field = np.isin(self._variable, fields)
        is_of_field &= ~self._labelled(*self._options.bias or ())
        return (is_of_field | self._labelled(name)) & self._observations.is_open

    def _lacking(self, name: str, model: BiasModel, rows: Mask) -> str:
        names = [name, *names_for(name, (), self._options.table)]
        is_known = any(field.answers_to(other) for field in self._fields for other in names)
        if not (is_known or name in self._observations.names or self._labelled(name).any()):
            known = [*self._observations.names, *self._labels.names]
            return f"bias: {unknown_name('variable', name, list(filter(None, known)))}"
        present = self._columns.names(rows)
        for column in (*model.by, *model.predictors) if rows.any() else ():
            if _bare(column) not in present:
                unknown = unknown_name("column", column, list(self._observations.columns))
                return f"The bias of {quoted(name)} needs a column that its tables lack. {unknown}"
        return ""

    def _units_of(self, column: str, rows: Mask) -> str:
        """The first units that a table states for a column. The others are converted to them."""
        stated = (spelt(units) for *_, units in self._columns.by_units(column, rows))
        return next(filter(None, stated), "")

    def _predictor(self, column: str, units: str, group: Ints) -> Floats:
        """A group may lack a predictor throughout. A row that alone lacks it is a bad record."""
        given = self._columns.numbers(column, group >= 0, units=units)
        is_absent = is_fill(given, fills_with(self._options.fill_value))
        values = np.where(is_absent, np.nan, given)
        values[_is_wild(values)] = np.nan
        is_bad = np.isin(group, group[~np.isnan(values)]) & np.isnan(values)
        need = "its bias needs a number that is no fill, and not far beyond all others."
        self._columns.reject(column, is_bad, need, is_gap=True)
        return values

    def read(self, name: str, model: BiasModel) -> Predictors:
        rows = self._rows_of(name)
        lacking, anchors = self._lacking(name, model, rows), {a.casefold() for a in model.anchors}
        cells = [self._columns.labels(column, rows) for column in model.by]
        if cells:
            are_filled = [column.mapped(lambda text: bool(_cell(text)), bool) for column in cells]
            rows &= np.any(are_filled, axis=0)
        is_anchor = rows & self._labelled(*model.anchors)
        if not anchors and (rows & self._labelled(name)).any():
            is_anchor = rows & ~self._labelled(name, "")
        rows &= ~is_anchor

        combination, combinations = _groups(cells, rows)
        names = [
            None if anchors & set(map(str.casefold, [*own, _name(own)])) else _name(own)
            for own in combinations
        ]
        positions = {group: i for i, group in enumerate(sorted(set(filter(None, names))))}
        if len(positions) > _MOST_GROUPS:
            raise InputError(
                f"The bias of {quoted(name)} would have {len(positions):,} groups, and the limit is "
                f"{_MOST_GROUPS:,}. Set by to a column that many rows share, such as their platform.",
                field="bias",
            )
        group = np.full(len(rows), -1)
        group[rows] = np.array([positions.get(each or "", -1) for each in names], int)[combination]
        units = {column: self._units_of(column, group >= 0) for column in model.predictors}
        values = [self._predictor(column, units[column], group) for column in units]
        observed = np.unique(self._variable[group >= 0])
        return Predictors(
            group,
            list(positions),
            np.reshape(values, (len(values), len(rows))).T,
            list(units.values()),
            any(self._fields[i].operator is not None for i in observed),
            self._labels_of(group >= 0),
            [] if anchors else self._labels_of(is_anchor),
            lacking,
        )


def read_predictors(columns: Columns, fields: Sequence[Field], options: RequestOptions) -> None:
    """Fill the observations' `predictors`."""
    if not options.bias:
        return
    reader, read = _Reader(columns, fields, options), columns.observations.predictors
    for name, model in options.bias.items():
        predictors = reader.read(name, model)
        for other in read:
            if ((read[other].group >= 0) & (predictors.group >= 0)).any():
                both = f"{quoted(other)} and {quoted(name)}"
                raise InputError(f"bias names one variable twice, as {both}.", field="bias")
        read[name] = predictors
