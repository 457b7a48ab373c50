"""What a convention is."""

from typing import ClassVar

from dalib.grids.reading.model_file import ModelFile


class Convention:
    """What one model's files leave unsaid about their coordinates and variables.

    Subclass it, and name the class in the entry point group `assimd.conventions`. `name` is what
    the option `convention` and a result's provenance call it.

    >>> class Lake(Convention):
    ...     name = "lake"
    ...
    ...     def recognises(self, file):
    ...         return file.attrs.get("model") == "lake"
    ...
    ...     def explain(self, file):
    ...         file.place("lam", "phi", radians=True)
    """

    name: ClassVar[str]

    def recognises(self, file: ModelFile) -> bool:
        """Whether `file` comes from this model, as its attributes, sizes or variables show."""
        raise NotImplementedError

    def explain(self, file: ModelFile) -> None:
        """Say, with the methods of `file`, where its variables lie and what they are.

        Say with those of `file.restart` what the model needs of them at a restart.
        """
        raise NotImplementedError
