"""The bias of observations, which a series learns."""

from dalib.core.options import Options


class BiasModel(Options):
    """The bias of one observed variable: for each group, a constant and a term for each predictor."""

    by: str | None = None
    """The column of the table that names each row's group, such as its platform. By default all are one."""

    predictors: tuple[str, ...] = ()
    """The columns of numbers in which the bias is linear."""
