"""Seeded problems with any combination of features, as requests and as plain facts."""

import zlib
from dataclasses import dataclass

import numpy as np

from dalib.core.options import name_of
from dalib.filters.base import FEATURES as DECLARED
from tests.support.reference import TAPERS

SIZE = 6
LOCAL = (
    "time_radius",
    "max_obs",
    "variables",
    "boxcar",
    "keep",
    "adaptive_field",
    "obs_radius",
    "squared",
    "heights",
)
SELECTING = ("time_window", "thinning", "superobs")  # each comes with every observation twice
FEATURES = (
    *DECLARED, *LOCAL, *SELECTING, "prior", "posterior", "additive", "bounds", "rotate", "matrix_H",
    "repeated", "outlier", "evaluate_only", "missing_observation", "missing_background", "no_observations",
    "inverse_gamma", "corrected", "probit", "averaged", "reduced", "pseudo_H",
)  # fmt: skip
CLASHES = [
    {"robust_errors", "correlated_R"},
    {"thinning", "superobs"},
    *({"superobs", other} for other in ("correlated_R", "lognormal", "nonlinear_H")),
    *({"additive", other} for other in ("obs_ensemble", "nonlinear_H", "anamorphosis", "lognormal")),
    {"corrected", "correlated_R"},
]  # fmt: skip
OWN_CLASHES = {
    "eakf": [{"localization", "correlated_R"}, {"max_obs"}],
    "ensrf": [{"localization", "correlated_R"}, {"max_obs"}],
    "rhf": [{"max_obs"}, {"rotate", "bounds"}],
    "vlkf": [{"pseudo_H", "localization"}],
    "direct_insertion": [{"matrix_H"}, {"superobs"}],
}
NO_COVARIANCE = {"time_radius", "max_obs", "variables", "boxcar", "obs_radius"}
HUBER, LOWER, CYCLING_STATE, ADAPTIVE_STD = 1.0, 1.75, 1.2, 0.5
CLIMATE = 0.3 * 0.6 ** np.abs(np.subtract.outer(range(SIZE), range(SIZE)))


HEIGHTS, VERTICAL_RADIUS = np.array([0, 2, 1, 3, 0.5, 2]), 4
_OPTIONS = {  # the features that are a method's own option
    "rotate": ("rotate", True),
    "corrected": ("sampling_error_correction", True),
    "probit": ("regression", "probit"),
    "heights": ("variance_kept", 1),
    "averaged": ("average", 0.7),
    "reduced": ("rank", 2),
    "pseudo_H": ("pseudo_H", [[0, 0, 0.5, 0, 1, 0], [0.3, 0, 0, 0, -1, 2], [0, 0, 0, 0, 0, 0.1]]),
}


def offered(method):
    fields = (
        method.model_fields.keys() - {"rank"} if name_of(method) == "lekf" else method.model_fields
    )
    return [f for f in FEATURES if f not in _OPTIONS or _OPTIONS[f][0] in fields]


def completed(features, method):
    """With those that they imply."""
    features = set(features)
    if method().needs.localization or features & set(LOCAL):
        features.add("localization")
    if "keep" in features:
        features.add("prior")
    if "no_observations" in features:  # what R says of missing observations is not looked at
        features.discard("correlated_R")
    if "static_ensemble" in method.features:
        features.add("static_ensemble")
    if "boxcar" in features:
        features.discard("squared")
    if features & {"adaptive_field", "inverse_gamma"}:
        features.add("adaptive_inflation")
    if features & set(SELECTING):  # which repeat the observations themselves
        features.discard("repeated")
    if "max_obs" in features and features & {"thinning", "superobs"}:
        features.discard("boxcar")  # its ties go by the observations' order, which these change
    return features


def is_refused(features, method):
    declared = features & DECLARED.keys()
    if "obs_ensemble" in features:  # the caller applies whatever H it is
        features, declared = features - {"nonlinear_H"}, declared - {"nonlinear_H"}
    transformed = "anamorphosis" in features and not features & {
        "obs_ensemble", "nonlinear_H", "lognormal",
    }  # fmt: skip
    return (
        not declared <= method.features
        or any(clash <= features for clash in CLASHES + OWN_CLASHES.get(name_of(method), []))
        or (transformed and bool(features & {"correlated_R", "robust_errors"}))
    )


def method_options(name, features):
    """Those that a method cannot do without, at values where they matter."""
    mixture = {"weights": [1], "means": [[2.2] * SIZE], "covariances": [CLIMATE.tolist()]}
    noise = {"Q": (CLIMATE / 3).tolist()}
    limited = {} if "pseudo_H" in features else {"pseudo_index": [2, 4, 5]}
    own = {
        "vlkf": {"climate_mean": 2.5, "climate_variance": 0.03, **limited},
        "climatology": {"climate_mean": 2.5, "climate_variance": 0.1},
        "3dvar": {"B": CLIMATE.tolist(), "ensemble_weight": 0.5},
        "enoi": {"ensemble_weight": 0.5},
        "max_entropy": {"climate": mixture},
        "truncated_gaussian": {"A": [[1, 1, 0, 0, 0, 0]], "b": [5.0]},
        "gaussian_mixture": {"bandwidth": 0.4},
        "local_mixture": {"bandwidth": 0.4},
        "optimal_pf": noise,
        "weighted_enkf": noise,
        "unscented_pf": noise,
    }
    return {"name": name, **own.get(name, {})} | dict(
        _OPTIONS[f] for f in features & _OPTIONS.keys()
    )


@dataclass
class Case:
    features: set
    method: dict
    members: np.ndarray  # (k, n), positive
    H: np.ndarray
    y: np.ndarray
    R: np.ndarray  # (p, p)
    place: np.ndarray  # of each observation
    age: np.ndarray
    weights: np.ndarray
    status: np.ndarray  # as the problem was built to give
    seed: int

    @classmethod
    def draw(cls, features, name, k):
        seed = zlib.crc32(repr((sorted(features), name)).encode())
        rng, copies = np.random.default_rng(seed), 12 if "repeated" in features else 1
        members = 2 * np.exp(0.35 * rng.standard_normal((k, SIZE)) @ np.linalg.cholesky(CLIMATE).T)
        if "bounds" in features:
            members = np.maximum(members, LOWER + 0.02 * rng.random((k, SIZE)))
        place = np.repeat([0.0, 1, 3], copies)
        H = np.eye(SIZE)[place.astype(int)]
        if "matrix_H" in features:
            H, place = 0.75 * H + 0.25 * np.roll(H, 1, axis=1), place + 0.25
        p, status = len(place), np.zeros(len(place), int)
        case = cls(features, method_options(name, features), members, H, None, None, place,
                   rng.uniform(0, 0.6, p), np.full(k, 1 / k), status, seed)  # fmt: skip

        truth = 2 * np.exp(rng.choice([-1, 1], SIZE) * rng.uniform(0.15, 0.25, SIZE))
        std = rng.uniform(0.2, 0.3, p) * copies**0.5 * (2 if "nonlinear_H" in features else 1)
        case.y = case.observe(truth[None])[0] * np.exp(0.05 * rng.standard_normal(p))
        if "lognormal" in features:
            std = rng.uniform(0.15, 0.25, p) * copies**0.5
        apart = np.abs(np.subtract.outer(range(p), range(p)))
        case.R = np.outer(std, std) * (0.5**apart if "correlated_R" in features else apart == 0)
        if "weights" in features:
            case.weights = members[:, 1] ** 3 / (members[:, 1] ** 3).sum()
        case._set_aside()
        return case

    def _set_aside(self):
        features, copies = self.features, len(self.y) // 3
        if "outlier" in features:
            self.y[0], self.status[0] = 1e5, 2
        if "evaluate_only" in features:
            self.status[copies] = 4
        if "missing_background" in features:
            self.status[self.H[:, 3] > 0] = 5
        if "missing_observation" in features:
            self.status[-1] = 1
        if "no_observations" in features:
            self.status[:] = 1

    def observe(self, states):
        linear = states @ self.H.T
        return np.sign(linear) * np.abs(linear) ** 1.5 if "nonlinear_H" in self.features else linear

    @property
    def used(self):
        return self.status == 0

    @property
    def radius(self):
        return 1.6 if "keep" in self.features else 3.5

    @property
    def radii(self):
        return self.radius * (1 + 0.3 * np.cos(2 * self.place) * ("obs_radius" in self.features))

    @property
    def taper_name(self):
        return (
            "boxcar"
            if "boxcar" in self.features
            else "gaspari_cohn" + "_squared" * ("squared" in self.features)
        )

    @property
    def static(self):
        return 2 + np.random.default_rng(self.seed + 1).multivariate_normal(
            np.zeros(SIZE), CLIMATE, 9
        )

    def taper(self, distance, radius):
        return TAPERS[self.taper_name](distance, radius)

    def tapers(self, points):
        """(points, observations in use)."""
        place, features = self.place[self.used], self.features
        if "localization" not in features:
            return np.ones((len(points), len(place)))
        weights = self.taper(np.abs(np.subtract.outer(points, place)), self.radii[self.used])
        if "time_radius" in features:
            weights = weights * self.taper(self.age[self.used], 1.0)
        if "variables" in features:  # those of the first variable, points 0 to 2, stay with it
            weights = weights * ((points < 3)[:, None] | (place >= 3))
        if "max_obs" in features:
            dropped = np.argsort(-weights, axis=1, kind="stable")[:, 2:]
            np.put_along_axis(weights, dropped, 0, axis=1)
        return weights

    def request(self):
        features, background = self.features, self.members.copy()
        if "missing_background" in features:
            background[1, 3] = np.nan
        request = {
            "background": background,
            "observations": np.where(self.status == 1, np.nan, self.y),
            "R": self.R,
            "method": self.method,
            "seed": self.seed,
            "inflation": self._inflation(),
            **self._operator(background),
            **self._localization(),
        }
        options = {
            "robust_errors": {"obs_error": {"name": "huber", "threshold": HUBER}},
            "lognormal": {"obs_error": "lognormal"},
            "anamorphosis": {"anamorphosis": "log"},
            "adaptive_inflation": {"inflation_factor": CYCLING_STATE},
            "weights": {"weights": self.weights},
            "static_ensemble": {"static_ensemble": self.static},
            "bounds": {"bounds": {"lower": LOWER}},
            "outlier": {"qc": {"outlier_threshold": 8}},
            "evaluate_only": {"evaluate_only": np.arange(len(self.y)) == len(self.y) // 3},
        }
        for feature in features & options.keys():
            request |= options[feature]
        if features >= {"static_ensemble", "obs_ensemble"}:
            request["static_obs_ensemble"] = self.observe(self.static)
        for feature in (feature for feature in SELECTING[::-1] if feature in features):
            request = self._twice(request, feature)
        if "heights" in features:
            request["state_coords"] = np.column_stack([np.arange(SIZE), HEIGHTS])
            if "obs_coords" in request:
                request["obs_coords"] = np.column_stack(
                    [request["obs_coords"], 0 * request["obs_coords"]]
                )
        return request

    def _twice(self, request, feature):
        """With a second of each observation, which the feature must drop or merge."""
        y, R = request["observations"], request["R"]
        request = {"obs_time": np.zeros(len(y))} | request
        if feature != "time_window":
            request = {"obs_coords": np.resize(self.place, len(y))} | request
        of_each = {"H", "obs_index", "obs_coords", "obs_time", "obs_variable", "obs_radius"}
        for name in request.keys() & {*of_each, "evaluate_only"}:
            request[name] = np.concatenate([request[name]] * 2)
        for name in request.keys() & {"obs_ensemble", "static_obs_ensemble"}:
            request[name] = np.tile(request[name], 2)
        values, variances = (
            ([y - 0.1, y + 0.1], [2, 2]) if feature == "superobs" else ([y, y + 0.3], [1, 2])
        )
        request |= {"observations": np.concatenate(values), "R": np.kron(np.diag(variances), R)}
        if feature == "time_window":
            request["obs_time"][len(y) :] += 5
            return request | {"time_window": [1, 1]}
        return request | {"qc": request.get("qc", {}) | {feature: {"distance": 0.5}}}

    def _inflation(self):
        kind = "field" if "adaptive_field" in self.features else "scalar"
        scheme = "inverse_gamma" if "inverse_gamma" in self.features else "gaussian"
        options = {
            "prior": {"prior": 1.5},
            "posterior": {"posterior": 1.4},
            "additive": {"additive": 0.05},
            "relaxation": {"rtps": 0.6},
            "keep": {"unobserved": "keep"},
            "adaptive_inflation": {
                "adaptive": {"scheme": scheme, "kind": kind, "std": ADAPTIVE_STD}
            },
        }
        return {k: v for f in self.features & options.keys() for k, v in options[f].items()}

    def _operator(self, background):
        placed = {"obs_coords": self.place} if "localization" in self.features else {}
        if "obs_ensemble" in self.features:
            observed = self.observe(self.members)
            observed[1, (self.H @ np.isnan(background[1])) > 0] = np.nan
            return {"obs_ensemble": observed, **placed}
        request = {"H": self.H, **placed}
        if "matrix_H" not in self.features:
            request = {"obs_index": self.place.astype(int)}
        if "nonlinear_H" in self.features:
            request["obs_operator"] = {"name": "power", "exponent": 1.5}
        return request

    def _localization(self):
        features = self.features
        if "localization" not in features:
            return {}
        local, arrays = {"radius": self.radius, "taper": self.taper_name}, {}
        if "heights" in features:
            local["vertical_radius"] = VERTICAL_RADIUS
        if "max_obs" in features:
            local["max_obs"] = 2
        if "time_radius" in features:
            local["time_radius"], arrays["obs_time"] = 1.0, self.age
        if "obs_radius" in features:
            arrays["obs_radius"] = self.radii
        if "variables" in features:
            local["variables"] = {"a": ["a"]}
            arrays |= {
                "variable_names": ["a", "b"],
                "state_variable": 1 * (np.arange(SIZE) >= 3),
                "obs_variable": 1 * (self.place >= 3),
            }
        return {"localization": local, **arrays}
