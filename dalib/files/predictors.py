"""The groups and predictors of the option `bias`, from the columns of the tables."""

from collections.abc import Sequence

from dalib.core.errors import UnsupportedError
from dalib.files.options import RequestOptions
from dalib.grids.field import Field
from dalib.grids.matching.columns import Columns


def read_predictors(columns: Columns, fields: Sequence[Field], options: RequestOptions) -> None:
    if options.bias:
        raise UnsupportedError("No bias is learnt yet.", field="bias")
