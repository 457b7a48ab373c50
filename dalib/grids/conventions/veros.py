"""veros."""

from dalib.grids.reading.model_file import ModelFile


def recognises(file: ModelFile) -> bool:
    return False


def explain(file: ModelFile) -> None:
    raise NotImplementedError
