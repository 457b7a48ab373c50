"""A request for every method, and for every feature that a method may or may not take."""

import numpy as np

import dalib
from dalib.core.options import name_of
from dalib.filters import METHODS
from tests.support.cases import covariance, small_request


def method_options(name, size):
    """The options that a method cannot do without."""
    wide = {"climate_mean": 5, "climate_variance": 1e4}
    needed = {
        "vlkf": wide,
        "climatology": wide,
        "3dvar": {"B": 1, "ensemble_weight": 0.5},
        "enoi": {"ensemble_weight": 0.5},
        "max_entropy": {
            "climate": {
                "weights": [1],
                "means": [[5] * size],
                "covariances": [(4 * np.eye(size)).tolist()],
            }
        },
        **{name: {"Q": 0.01} for name in ("optimal_pf", "weighted_enkf", "unscented_pf")},
    }
    return {"name": name, **needed.get(name, {})}


def request_for(method, local=False):
    request = small_request(members=20) | {
        "method": method_options(name_of(method), 16),
        "R": 2,
        "seed": 1,
    }
    if "static_ensemble" in method.features:
        request = with_feature(request, "static_ensemble")
    return request | (
        {"localization": {"radius": 6}} if local or method().needs.localization else {}
    )


def with_feature(request, feature):
    index, background = request["obs_index"], request["background"]
    if feature == "obs_ensemble":
        method = request["method"] | (
            {"pseudo_index": [1]} if request["method"]["name"] == "vlkf" else {}
        )
        if "static_ensemble" in request:
            request = request | {"static_obs_ensemble": request["static_ensemble"][:, index]}
        return request | {
            "obs_index": None,
            "obs_ensemble": background[:, index],
            "obs_coords": index,
            "method": method,
        }
    return (
        request
        | {
            "localization": {"localization": {"radius": 6}},
            "correlated_R": {"R": covariance(np.random.default_rng(0), len(index))},
            "nonlinear_H": {"obs_operator": {"name": "power", "exponent": 1.05}},
            "robust_errors": {"obs_error": {"name": "huber", "threshold": 0.1}},
            "lognormal": {"obs_error": "lognormal", "R": 0.02},
            "anamorphosis": {"anamorphosis": "log"},
            "relaxation": {"inflation": {"rtps": 0.5}},
            "adaptive_inflation": {"inflation": {"adaptive": {"lower": 1.2}}},
            "static_ensemble": {
                "static_ensemble": np.random.default_rng(0).standard_normal((7, 16))
            },
            "weights": {"weights": np.arange(1, 21) ** 4},
        }[feature]
    )


def many_kinds_of_work():
    for method in METHODS:
        for local in {False, "localization" in method.features}:
            for feature in method.features - {"correlated_R"} if local else method.features:
                request = with_feature(request_for(method, local), feature) | {
                    "truth": np.zeros(16)
                }
                for value in request.values():
                    if isinstance(value, np.ndarray):
                        value.flags.writeable = False  # as a mapped file is
                dalib.analyse(**request)
    for adaptive in (
        {"scheme": "inverse_gamma", "lower": 1},
        {"scheme": "anderson", "kind": "scalar"},
    ):
        for method in ("rhf", {"name": "eakf", "sampling_error_correction": True}):
            dalib.analyse(
                **small_request() | {"method": method, "inflation": {"adaptive": adaptive}}
            )
    dalib.target(small_request()["background"], R=1, count=2, localization={"radius": 3})
