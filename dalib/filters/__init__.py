"""The methods. Validation, OpenAPI, `/v1/methods` and the contract test all follow from METHODS."""

from typing import TYPE_CHECKING, Any

from dalib.filters.base import Method
from dalib.filters.etkf import ETKF, LETKF
from dalib.filters.nongaussian import NonGaussianETKF
from dalib.schema import one_of

METHODS: tuple[type[Method], ...] = (ETKF, LETKF, NonGaussianETKF)

if TYPE_CHECKING:
    AnyMethod = Method
else:
    AnyMethod = one_of("method", METHODS)


def describe(method: type[Method]) -> dict[str, Any]:
    return {
        **method.describe(),
        "citation": method.citation,
        "features": sorted(method.features),
        "needs_localization": method.needs_localization,
    }
