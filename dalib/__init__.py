"""Ensemble data assimilation: arrays in, arrays out.

The public names are those in `__all__`. Modules below this one are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dalib.errors import DalibError, InputError, NumericalError, UnsupportedError
from dalib.result import Analysis, Result
from dalib.version import __version__

if TYPE_CHECKING:
    from dalib.analysis import analyse
    from dalib.filters.etkf import ETKF, LETKF
    from dalib.filters.nongaussian import NonGaussianETKF
    from dalib.gaussianity.diagnose import diagnose
    from dalib.inflation import Inflation
    from dalib.inversion.invert import invert
    from dalib.localization.options import Localization
    from dalib.models.base import Model
    from dalib.observations.screening import ObsStatus, QualityControl
    from dalib.targeting import target

__all__ = [
    "ETKF",
    "LETKF",
    "Analysis",
    "DalibError",
    "Inflation",
    "InputError",
    "Localization",
    "Model",
    "NonGaussianETKF",
    "NumericalError",
    "ObsStatus",
    "QualityControl",
    "Result",
    "UnsupportedError",
    "__version__",
    "analyse",
    "diagnose",
    "invert",
    "target",
]

# These load numba, which the HTTP client and the command line should not wait for.
_LAZY = (
    "analysis",
    "filters",
    "inflation",
    "localization.options",
    "observations.screening",
    "models.base",
    "gaussianity.diagnose",
    "inversion.invert",
    "targeting",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in (import_module(f"dalib.{path}") for path in _LAZY):
            if hasattr(module, name):
                globals()[name] = getattr(module, name)
                return globals()[name]
    raise AttributeError(f"module 'dalib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
