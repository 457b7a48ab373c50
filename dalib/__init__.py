"""Ensemble data assimilation with no server.

The public names are those in `__all__`. Modules below this one are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dalib.core.errors import DalibError, InputError, NumericalError, UnsupportedError
from dalib.core.result import Analysis, Result
from dalib.version import __version__

if TYPE_CHECKING:
    from dalib.files.analyse import analyse
    from dalib.files.observing import observe
    from dalib.files.perturbing import perturb
    from dalib.filters.etkf import ETKF, LETKF
    from dalib.filters.nongaussian import NonGaussianETKF
    from dalib.grids.conventions.base import Convention
    from dalib.grids.operator_options import Operator
    from dalib.inflation.options import Inflation
    from dalib.localization.geometry import Localization
    from dalib.models.base import Model
    from dalib.notebook import Experiment, experiment
    from dalib.observations.checks.base import QualityControl
    from dalib.observations.table import ObsStatus
    from dalib.tools.calibration import calibrate
    from dalib.tools.diagnose import diagnose
    from dalib.tools.impacts import impacts
    from dalib.tools.inversion import invert
    from dalib.tools.targeting import target

__all__ = [
    "ETKF",
    "LETKF",
    "Analysis",
    "Convention",
    "DalibError",
    "Experiment",
    "Inflation",
    "InputError",
    "Localization",
    "Model",
    "NonGaussianETKF",
    "NumericalError",
    "ObsStatus",
    "Operator",
    "QualityControl",
    "Result",
    "UnsupportedError",
    "__version__",
    "analyse",
    "calibrate",
    "diagnose",
    "experiment",
    "impacts",
    "invert",
    "observe",
    "perturb",
    "target",
]

# These load NumPy or numba, which the HTTP client and the command line should not wait for.
_LAZY = {
    "Convention": "grids.conventions.base",
    "ETKF": "filters.etkf",
    "Experiment": "notebook",
    "LETKF": "filters.etkf",
    "Inflation": "inflation.options",
    "Localization": "localization.geometry",
    "Model": "models.base",
    "NonGaussianETKF": "filters.nongaussian",
    "ObsStatus": "observations.table",
    "Operator": "grids.operator_options",
    "QualityControl": "observations.checks.base",
    "analyse": "files.analyse",
    "calibrate": "tools.calibration",
    "diagnose": "tools.diagnose",
    "experiment": "notebook",
    "impacts": "tools.impacts",
    "invert": "tools.inversion",
    "observe": "files.observing",
    "perturb": "files.perturbing",
    "target": "tools.targeting",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'dalib' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"dalib.{_LAZY[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
