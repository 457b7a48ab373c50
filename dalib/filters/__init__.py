"""The methods. Validation, OpenAPI, `/v1/methods` and the contract test all follow from METHODS."""

from typing import TYPE_CHECKING, Any

from dalib.core.options import one_of
from dalib.filters.augmented import GETKF, EnOI
from dalib.filters.base import Method
from dalib.filters.baselines import Climatology, DirectInsertion, FreeRun
from dalib.filters.denkf import DEnKF
from dalib.filters.enkf import EnKF
from dalib.filters.enkf_n import EnKFN
from dalib.filters.etkf import ETKF, LETKF
from dalib.filters.left_sqrt import LeftSqrt
from dalib.filters.lekf import LEKF
from dalib.filters.max_entropy import MaxEntropy
from dalib.filters.mlef import MLEF
from dalib.filters.nongaussian import NonGaussianETKF
from dalib.filters.particles.bootstrap import BootstrapPF, GaussianResamplingPF, MergingPF
from dalib.filters.particles.lnetf import LNETF
from dalib.filters.particles.mixture import GaussianMixture, LocalMixture
from dalib.filters.particles.proposals import OptimalPF, UnscentedPF, WeightedEnKF
from dalib.filters.rhf import RHF
from dalib.filters.serial import EAKF, EnSRF
from dalib.filters.tapered import TaperedEnKF
from dalib.filters.truncated import TruncatedGaussian
from dalib.filters.var3d import Var3D
from dalib.filters.vlkf import VLKF

METHODS: tuple[type[Method], ...] = (
    ETKF, LETKF, NonGaussianETKF, LEKF, VLKF, MLEF, EnKFN, GETKF,
    EnKF, TaperedEnKF, DEnKF, LeftSqrt, EAKF, EnSRF, RHF, TruncatedGaussian,
    BootstrapPF, MergingPF, GaussianResamplingPF, OptimalPF, WeightedEnKF, UnscentedPF, LNETF,
    GaussianMixture, LocalMixture, MaxEntropy,
    Var3D, EnOI, DirectInsertion, Climatology, FreeRun,
)  # fmt: skip

if TYPE_CHECKING:
    AnyMethod = Method
else:
    AnyMethod = one_of("method", METHODS)


def describe(method: type[Method]) -> dict[str, Any]:
    return {
        **method.describe(),
        "citation": method.citation,
        "features": sorted(method.features),
        "needs_localization": method.parse({}).needs.localization,
    }
