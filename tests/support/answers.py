"""The right answer to a `Case`, by dense formulas, quadrature and importance sampling.

Nothing here is shared with dalib. Under anamorphosis, answers are for the logarithm of the state.
Each function returns the mean and variance of every value, and how many samples they rest on.
"""

import numpy as np
from scipy.special import huber, softmax

from tests.support.combinations import ADAPTIVE_STD, CARRIED, CLIMATE, HUBER, LOWER, SIZE

POINTS = np.arange(SIZE, dtype=float)


class Setting:
    """A case's inflated background, and the observations in use where their errors add."""

    def __init__(self, case, factor, noise):
        self.case, features, used = case, case.features, case.used
        self.logs, self.robust = "anamorphosis" in features, "robust_errors" in features
        self.robust &= "lognormal" not in features
        self.factor, self.k = factor, len(case.members)
        self.order = None  # in which a serial filter takes the observations, if not as given
        z = np.log(case.members) if self.logs else case.members
        self.given, self.mean = z, case.weights @ z
        self.X = (z - self.mean) * np.sqrt(factor) + noise
        if "missing_background" in features:
            self.X[:, 3] = 0
        self.y, self.R, self.H = case.y[used], case.R[np.ix_(used, used)], case.H[used]
        if "lognormal" in features:
            self.R = np.log1p(self.R)
            self.y = np.log(self.y) + np.diag(self.R) / 2
        self.tapers = case.tapers(POINTS)
        self.is_curved = bool(features & {"nonlinear_H", "lognormal", "obs_ensemble"})

    def h(self, z):
        values = self.case.observe(np.exp(z) if self.logs else z)[:, self.case.used]
        with np.errstate(invalid="ignore"):
            return np.log(values) if "lognormal" in self.case.features else values

    def scaled(self, values):
        mean = self.case.weights @ values
        return mean + (values - mean) * np.sqrt(self.factor)

    def observed(self, exactly):
        """H of the inflated members, or what a method that regresses takes for that."""
        if "obs_ensemble" in self.case.features or (self.is_curved and not exactly):
            return self.scaled(self.h(self.given))
        if self.logs and not exactly:
            return np.exp(self.scaled(np.log(self.h(self.given))))
        return self.h(self.mean + self.X)

    def precision(self, taper, R=None):
        """The inverse of R among the observations that have a weight, times the weights."""
        R, near = self.R if R is None else R, np.flatnonzero(taper)
        inverse = np.zeros_like(R)
        inverse[np.ix_(near, near)] = np.linalg.inv(R[np.ix_(near, near)])
        return inverse * np.sqrt(np.outer(taper, taper))

    def cost(self, misfits, taper):
        if self.robust:
            return huber(HUBER, misfits / np.sqrt(np.diag(self.R))) @ taper
        cost = ((misfits @ self.precision(taper)) * np.nan_to_num(misfits)).sum(axis=1) / 2
        return np.where(np.isnan(cost), np.inf, cost)

    def regression(self):
        """Y, d and R for the Kalman formulas."""
        if self.logs and not self.is_curved:
            return self._gaussian_equivalents()
        values = self.observed(exactly=False)
        return values - values.mean(axis=0), self.y - values.mean(axis=0), self.R

    def _gaussian_equivalents(self):
        """Expectation propagation, one observation at a time and by quadrature on a fine grid."""
        z = self.scaled(np.log(self.h(self.given)))
        mean, Y = z.mean(axis=0), z - z.mean(axis=0)
        P, among = Y.T @ Y / (self.k - 1), self.case.tapers(self.case.place[self.case.used])
        precision, pull, grid = np.zeros(len(mean)), np.zeros(len(mean)), np.linspace(-6, 6, 241)
        for i in np.tile(range(len(mean)), 4):
            others = among[i] * (np.arange(len(mean)) != i)
            cavity = np.linalg.solve(np.eye(len(P)) + P * (others * precision), P)[i]
            centre, variance = cavity @ (others * pull), cavity[i]
            u = centre + grid * variance**0.5
            mass = softmax(-(grid**2 + (np.exp(mean[i] + u) - self.y[i]) ** 2 / self.R[i, i]) / 2)
            after = mass @ u**2 - (mass @ u) ** 2
            precision[i] = max(1 / after - 1 / variance, 1e-6)
            pull[i] = mass @ u * (1 / variance + precision[i]) - centre / variance
        return Y, pull / precision, np.diag(1 / precision)


def learnt_factor(setting, exactly, static):
    """Miyoshi's update, with the slope of the innovations' likelihood found by quadrature."""
    if not len(setting.y):
        return CARRIED
    values = setting.observed(exactly)
    d, ensemble, R = setting.y - values.mean(axis=0), values.var(axis=0, ddof=1), np.diag(setting.R)
    if static is not None:
        ensemble, R = ensemble / 2, R + np.diag(setting.H @ static @ setting.H.T) / 2
    squares = d**2
    if setting.robust:
        u = np.linspace(-8, 8, 4001)[:, None]
        mass = softmax(-u * u / 2 - huber(HUBER, (d - u * ensemble**0.5) / R**0.5), axis=0)
        squares = (ensemble + R) * (1 + ((mass * u * u).sum(axis=0) - 1) * (1 + R / ensemble))
    weights = setting.tapers if "adaptive_field" in setting.case.features else np.ones(len(d))
    misfit, signal, count = (weights @ (part / R) for part in (squares, ensemble, R))
    with np.errstate(all="ignore"):
        variance = 2 / count * (CARRIED * (signal + count) / signal) ** 2
        gain = ADAPTIVE_STD**2 / (ADAPTIVE_STD**2 + variance)
        learnt = CARRIED + gain * CARRIED * ((misfit - count) / signal - 1)
    return np.clip(np.where(signal > 0, learnt, CARRIED), 1, 10)


def _curvatures(name, k, r):
    """g'(r) / r and g''(r) of a method's background term."""
    if name == "nongaussian_etkf":
        return (k - 1) * (2 + r) / (2 * (1 + r) ** 2), (k - 1) / (1 + r) ** 3
    if name == "enkf_n":
        total = 1 + 1 / k + r * r
        return k / total, k * (total - 2 * r * r) / total**2
    return k - 1, k - 1


def _root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _minimum(setting, name, taper, Y, d, R):
    """The weights of the mean, and the inverse Hessian times k - 1."""
    k, w, plain = setting.k, np.zeros(setting.k), setting.precision(taper, R)
    for _ in range(2000):
        if name == "mlef":
            state, step = setting.mean + w @ setting.X, 1e-5 * setting.X
            Y = (setting.h(state + step) - setting.h(state - step)) / 2e-5
            d = setting.y - setting.h(state[None])[0] + w @ Y
        misfit = np.abs(d - w @ Y) / np.sqrt(np.diag(R))
        precision = plain * HUBER / np.maximum(misfit, HUBER) if setting.robust else plain
        across, along = _curvatures(name, k, np.linalg.norm(w))
        A = across * np.eye(k) + Y @ precision @ Y.T
        w, last = np.linalg.solve(A, Y @ precision @ d), w
        if np.abs(w - last).max() < 1e-10:
            break
    if w.any():
        A += (along - across) * np.outer(w, w) / (w @ w)
    return w, (k - 1) * np.linalg.inv(A)


def _site_by_site(setting, name):
    """The analysis members of a transform filter."""
    Y, d, R = setting.regression()
    members, found = setting.mean + setting.X, {}
    for j, taper in enumerate(setting.tapers):
        if taper.any():
            if taper.tobytes() not in found:
                found[taper.tobytes()] = _minimum(setting, name, taper, Y, d, R)
            w, covariance = found[taper.tobytes()]
            W = (np.eye(setting.k) + covariance) / 2 if name == "denkf" else _root(covariance)
            members[:, j] = setting.mean[j] + (w + W) @ setting.X[:, j]
    return members


def _serially(setting):
    Y, d, R = setting.regression()
    joint = np.hstack([setting.mean + setting.X, Y])
    tapers = np.vstack([setting.tapers, setting.case.tapers(setting.case.place[setting.case.used])])
    for i in setting.order or range(len(d)):
        h = joint[:, SIZE + i]
        prior = h.var(ddof=1)
        after = 1 / (1 / prior + 1 / R[i, i])
        moved = (
            after * (h.mean() / prior + d[i] / R[i, i]) + (h - h.mean()) * (after / prior) ** 0.5
        )
        slopes = (h - h.mean()) @ joint / ((setting.k - 1) * prior)
        joint = joint + np.outer(moved - h, slopes * tapers[:, i])
    return joint[:, :SIZE]


def _limited(setting, members):
    """The VLKF's pseudo-observations, by the paper's formula for their precision."""
    case, k, mean = setting.case, setting.k, members.mean(axis=0)
    X, index, limited = members - mean, np.array(case.method["pseudo_index"]), members.copy()
    for j in range(SIZE):
        taper = np.ones(len(index))
        if "localization" in case.features:
            taper = case.taper(np.abs(index - j), case.radius)
        if "variables" in case.features:
            taper = taper * ((index < 3) == (j < 3))
        scale = np.sqrt(taper / case.method["climate_variance"])
        S, d = X[:, index] * scale, (case.method["climate_mean"] - mean[index]) * scale
        values, vectors = np.linalg.eigh(S.T @ S / (k - 1))
        precision = (vectors * (1 - 1 / np.maximum(values, 1))) @ vectors.T
        covariance = np.linalg.inv((k - 1) * np.eye(k) + S @ precision @ S.T)
        w = covariance @ S @ precision @ d
        limited[:, j] = mean[j] + (w + _root((k - 1) * covariance)) @ X[:, j]
    return limited


def _hybrid_mean(setting):
    case, H, (Y, d, R) = setting.case, setting.H, setting.regression()
    cross, among = setting.X.T @ Y / (setting.k - 1), Y.T @ Y / (setting.k - 1)
    if not case.features & {"time_radius", "max_obs", "variables", "boxcar", "obs_radius"}:
        cross, among = cross * setting.tapers, among * case.tapers(case.place[case.used])
        gain = (cross + CLIMATE @ H.T) @ np.linalg.inv(among + H @ CLIMATE @ H.T + 2 * R)
        return setting.mean + gain @ d
    cross, among = (cross + CLIMATE @ H.T) / 2, (among + H @ CLIMATE @ H.T) / 2
    precisions = [setting.precision(taper) for taper in setting.tapers]
    pulls = [np.linalg.solve(np.eye(len(d)) + P @ among, P @ d) for P in precisions]
    return setting.mean + (cross * pulls).sum(axis=1)


def by_transform(setting, name):
    is_serial = name in ("eakf", "ensrf") and "localization" in setting.case.features
    members = _serially(setting) if is_serial else _site_by_site(setting, name)
    if name == "vlkf":
        members = _limited(setting, members)
    mean = _hybrid_mean(setting) if name == "3dvar" else members.mean(axis=0)
    return mean, members.var(axis=0, ddof=1), np.inf


def _kalman(setting, taper, Y, d, R):
    """The mean and covariance of the whole state."""
    P, n = np.cov(np.hstack([setting.X, Y]).T), SIZE
    plain, misfit = setting.precision(taper, R), np.zeros(len(d))
    for _ in range(300 if setting.robust else 1):
        precision = plain * HUBER / np.maximum(np.abs(misfit) / np.sqrt(np.diag(R)), HUBER)
        gain = P[:, n:] @ np.linalg.solve(np.eye(len(d)) + precision @ P[n:, n:], precision)
        misfit = d - gain[n:] @ d
    return setting.mean + gain[:n] @ d, P[:n, :n] - gain[:n] @ P[n:, :n]


def by_kalman(setting, name):
    """For a method that samples the Kalman filter's answer."""
    regression = setting.regression()
    found = [_kalman(setting, taper, *regression) for taper in setting.tapers]
    means = [mean[j] for j, (mean, _) in enumerate(found)]
    return np.array(means), np.array([P[j, j] for j, (_, P) in enumerate(found)]), setting.k


def by_rejection(setting, name):
    """Posterior inflation widens the Gaussian before it is cut, so it is part of this answer."""
    case, rng = setting.case, np.random.default_rng(0)
    mean, P = _kalman(setting, setting.tapers[0], *setting.regression())
    draws = rng.multivariate_normal(mean, P * (1.4 if "posterior" in case.features else 1), 100_000)
    inside = draws @ case.method["A"][0] <= case.method["b"][0]
    if "bounds" in case.features:
        inside &= (draws[:, np.diag(P) > 0] >= LOWER).all(axis=1)
    count = 1 / (1 / inside.sum() + 1 / setting.k)
    return draws[inside].mean(axis=0), draws[inside].var(axis=0), count


def by_climate(setting, name):
    """The observed values are the Kalman filter's, and the climate's regressions give the rest."""
    H, (mean, P) = setting.H, _kalman(setting, setting.tapers[0], *setting.regression())
    if len(H):
        slope = CLIMATE @ H.T @ np.linalg.inv(H @ CLIMATE @ H.T)
        mean, P = (
            2.2 + slope @ H @ (mean - 2.2),
            CLIMATE - slope @ H @ (CLIMATE - P) @ H.T @ slope.T,
        )
    return mean, np.diag(P), np.inf


def by_weighing(setting, name):
    """Bayes's rule on the inflated members themselves, with the true likelihood."""
    case, rng, k = setting.case, np.random.default_rng(0), setting.k
    z, values, prior = setting.mean + setting.X, setting.observed(exactly=True), case.weights
    if "Q" in case.method:
        z = z + rng.multivariate_normal(np.zeros(SIZE), case.method["Q"], k)
        values = setting.h(z)
    if "bandwidth" in case.method and len(setting.y):
        width, possible = case.method["bandwidth"], ~np.isnan(values).any(axis=1)
        joint = np.hstack([z, np.where(np.isnan(values), setting.observed(exactly=False), values)])
        centre, P = prior @ joint, np.cov(joint.T, aweights=prior)
        kernels = rng.multivariate_normal(np.zeros(len(P)), width**2 * P, k, method="eigh")
        z, values = np.hsplit(centre + (1 - width**2) ** 0.5 * (joint - centre) + kernels, [SIZE])
        prior = prior * possible
    with np.errstate(divide="ignore"):
        costs = {t.tobytes(): setting.cost(setting.y - values, t) for t in setting.tapers}
        w = softmax([np.log(prior) - costs[t.tobytes()] for t in setting.tapers], axis=1).T
    mean = (w * z).sum(axis=0)
    squares = (z - mean) ** 2
    variance = (w * squares).sum(axis=0)
    if name == "lnetf":  # it draws nothing
        return mean, variance * k / (k - 1), np.inf
    # The answer and the filter are each a sample, and the filter resamples too.
    noisiest = max(((w * (z - mean)) ** 2).sum(axis=0) / np.maximum(variance, 1e-30))
    return mean, variance, 1 / (2 * noisiest + 2 / k)


def by_definition(setting, name):
    mean, variance = setting.mean.copy(), setting.case.weights @ setting.X**2
    variance *= setting.k / (setting.k - 1)
    if name == "climatology":
        return np.full(SIZE, 2.5), np.full(SIZE, 0.1), setting.k
    if name == "direct_insertion":
        weights = setting.H.T / np.diag(setting.R)
        seen = weights.any(axis=1)
        mean[seen], variance[seen] = (weights @ setting.y)[seen] / weights.sum(axis=1)[seen], 0
    return mean, variance, np.inf
