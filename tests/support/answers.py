"""The right answer to a `Case`, by dense formulas, quadrature and importance sampling.

Nothing here is shared with dalib. Under anamorphosis, answers are for the logarithm of the state.
Each function returns the mean and variance of every value, and how many samples they rest on.
"""

import numpy as np
from scipy.linalg import sqrtm
from scipy.special import huber, ndtr, softmax

from tests.support import serial
from tests.support.combinations import (
    ADAPTIVE_STD,
    CLIMATE,
    CYCLING_STATE,
    HEIGHTS,
    HUBER,
    LOWER,
    NO_COVARIANCE,
    SIZE,
    VERTICAL_RADIUS,
)
from tests.support.reference import gaspari_cohn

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
        return mean + (values - mean) * np.sqrt(self.observed_factor())

    def observed_factor(self):
        """A field of it is averaged over what H reads, or else over the nearest values."""
        case, place = self.case, self.case.place[self.case.used]
        if not np.ndim(self.factor) or "obs_ensemble" not in case.features:
            return self.H @ self.factor if np.ndim(self.factor) else self.factor
        weights = case.taper(np.abs(np.subtract.outer(POINTS, place)), case.radii[case.used]) ** 8
        if "variables" in case.features:
            weights = weights * ((POINTS < 3)[:, None] | (place >= 3))
        return self.factor @ weights / weights.sum(axis=0)

    def joint_tapers(self):
        return np.vstack([self.tapers, self.case.tapers(self.case.place[self.case.used])])

    def joint_covariances(self, Y):
        """Of the state and H of it: the ensemble's as the method takes it, and the static one."""
        case, both = self.case, np.vstack([np.eye(SIZE), self.H])
        own = np.cov(np.hstack([self.X, Y]).T)
        if "heights" in case.features:
            taper = gaspari_cohn if "boxcar" in case.features else case.taper
            vertical = taper(np.abs(np.subtract.outer(HEIGHTS, HEIGHTS)), VERTICAL_RADIUS)
            own = both @ (vertical * own[:SIZE, :SIZE]) @ both.T
        if "B" in case.method:
            return own / 2, both @ CLIMATE @ both.T / 2
        if "static_ensemble" in case.features:
            return own / 2, np.cov(
                np.hstack([case.static, case.observe(case.static)[:, case.used]]).T
            ) / 2
        return own, 0 * own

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


def _evidence(setting, exactly):
    """The observed members, and each innovation, its square, and its variances from them and all else."""
    values = setting.observed(exactly)
    own, static = (np.diag(P)[SIZE:] for P in setting.joint_covariances(values))
    d, ensemble, R = setting.y - values.mean(axis=0), own, np.diag(setting.R) + static
    squares = d**2
    if setting.robust:
        u = np.linspace(-8, 8, 4001)[:, None]
        mass = softmax(-u * u / 2 - huber(HUBER, (d - u * ensemble**0.5) / R**0.5), axis=0)
        squares = (ensemble + R) * (1 + ((mass * u * u).sum(axis=0) - 1) * (1 + R / ensemble))
    return values, d, squares, ensemble, R


def serial_factor(setting, exactly):
    """El Gharamti's update, beside a serial Kalman update of the members."""
    values, d, squares, ensemble, R = _evidence(setting, exactly)
    share, tapers = setting.case.method.get("ensemble_weight", 1), setting.joint_tapers()
    joint = np.hstack([setting.X, (values - values.mean(axis=0)) * share**0.5])
    is_field = "adaptive_field" in setting.case.features
    factor = np.full(SIZE if is_field else 1, CYCLING_STATE)
    for i in setting.order or range(len(d)):
        h = joint[:, SIZE + i]
        gammas = np.abs(serial.correlations(h, joint) * tapers[:, i])[:SIZE] if is_field else [1]
        for j in np.flatnonzero(gammas):
            variance = ensemble[i] / R[i] / (1 + gammas[j] * (CYCLING_STATE**0.5 - 1)) ** 2
            found = serial.inverse_gamma_step(
                factor[j], ADAPTIVE_STD, gammas[j], squares[i] / R[i], variance, setting.k
            )
            factor[j] = np.clip(found, 1, 10)
        joint = serial.regressed(joint, h, serial.adjusted(h, d[i], R[i]), tapers[:, i])
    return factor


def learnt_factor(setting, exactly):
    """Miyoshi's update, with the slope of the innovations' likelihood found by quadrature."""
    _, d, squares, ensemble, R = _evidence(setting, exactly)
    weights = setting.tapers if "adaptive_field" in setting.case.features else np.ones(len(d))
    misfit, signal, count = (weights @ (part / R) for part in (squares, ensemble, R))
    with np.errstate(all="ignore"):
        variance = 2 / count * (CYCLING_STATE * (signal + count) / signal) ** 2
        gain = ADAPTIVE_STD**2 / (ADAPTIVE_STD**2 + variance)
        learnt = CYCLING_STATE + gain * CYCLING_STATE * ((misfit - count) / signal - 1)
    return np.clip(np.where(signal > 0, learnt, CYCLING_STATE), 1, 10)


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


def _domain_by_domain(setting, name):
    """The analysis members of a transform filter."""
    Y, d, R = setting.regression()
    analyses, found, case = np.repeat((setting.mean + setting.X)[None], SIZE, 0), {}, setting.case
    for j, taper in enumerate(setting.tapers):
        if taper.any():
            if taper.tobytes() not in found:
                found[taper.tobytes()] = _minimum(setting, name, taper, Y, d, R)
            w, covariance = found[taper.tobytes()]
            W = (np.eye(setting.k) + covariance) / 2 if name == "denkf" else _root(covariance)
            analyses[j] = setting.mean + (w + W) @ setting.X
    counts = (
        np.abs(np.subtract.outer(POINTS, POINTS)) <= case.method.get("average", 0) * case.radius
    )
    if "variables" in case.features:
        counts &= np.equal.outer(POINTS < 3, POINTS < 3)
    return np.einsum("sj,skj->kj", counts / counts.sum(axis=0), analyses)


def _serially(setting):
    Y, d, R = setting.regression()
    joint = np.hstack([setting.mean + setting.X, Y])
    tapers, corrects = setting.joint_tapers(), "corrected" in setting.case.features
    for i in setting.order or range(len(d)):
        h = joint[:, SIZE + i]
        joint = serial.regressed(
            joint, h, serial.adjusted(h, d[i], R[i, i]), tapers[:, i], corrects
        )
    return joint[:, :SIZE]


def by_quantiles(setting, name):
    """Clipping follows relaxation and posterior inflation, so they are part of this answer."""
    features, tapers, std = setting.case.features, setting.joint_tapers(), np.diag(setting.R) ** 0.5
    lower = LOWER if "bounds" in features else -np.inf
    lowers = [lower] * SIZE + [-np.inf if setting.is_curved else lower] * len(std)

    def likelihood(i):
        def of(x):
            v = (x - setting.y[i]) / std[i]
            if setting.robust:
                return np.exp(-huber(HUBER, v))
            return softmax(-v * v / 2) / ndtr((x - lowers[-1]) / std[i])

        return of

    joint = np.hstack([setting.mean + setting.X, setting.observed(exactly=False)])
    steps = [(SIZE + i, likelihood(i), tapers[:, i]) for i in setting.order or range(len(std))]
    z = serial.rank_histogram_filter(
        joint, lowers, steps, "probit" in features, "corrected" in features
    )
    mean, spread = z[:, :SIZE].mean(axis=0), np.maximum(z[:, :SIZE].std(axis=0), 1e-300)
    scale = 0.4 + 0.6 * setting.X.std(axis=0) / spread if "relaxation" in features else 1
    z = mean + (z[:, :SIZE] - mean) * scale * (1.4**0.5 if "posterior" in features else 1)
    if "keep" in features:
        z = np.where(setting.tapers.any(axis=1), z, setting.given)
    z = np.maximum(z, lower)
    return z.mean(axis=0), z.var(axis=0, ddof=1), np.inf


def _limited(setting, members):
    """The VLKF's pseudo-observations, by the paper's formula for their precision."""
    case, k, mean = setting.case, setting.k, members.mean(axis=0)
    X, index, limited = members - mean, np.array(case.method.get("pseudo_index")), members.copy()
    h = np.array(case.method.get("pseudo_H") or np.eye(SIZE)[index])
    for j in range(SIZE):
        taper = np.ones(len(h))
        if "localization" in case.features:
            taper = case.taper(np.abs(index - j), case.radius)
        if "variables" in case.features:
            taper = taper * ((index < 3) == (j < 3))
        scale = np.sqrt(taper / case.method["climate_variance"])
        S, d = X @ h.T * scale, (case.method["climate_mean"] - h @ mean) * scale
        values, vectors = np.linalg.eigh(S.T @ S / (k - 1))
        precision = (vectors * (1 - 1 / np.maximum(values, 1))) @ vectors.T
        covariance = np.linalg.inv((k - 1) * np.eye(k) + S @ precision @ S.T)
        w = covariance @ S @ precision @ d
        limited[:, j] = mean[j] + (w + _root((k - 1) * covariance)) @ X[:, j]
    return limited


def _hybrid_mean(setting):
    case, H, (Y, d, R) = setting.case, setting.H, setting.regression()
    cross, among = setting.X.T @ Y / (setting.k - 1), Y.T @ Y / (setting.k - 1)
    if not case.features & NO_COVARIANCE:
        cross, among = cross * setting.tapers, among * case.tapers(case.place[case.used])
        gain = (cross + CLIMATE @ H.T) @ np.linalg.inv(among + H @ CLIMATE @ H.T + 2 * R)
        return setting.mean + gain @ d
    cross, among = (cross + CLIMATE @ H.T) / 2, (among + H @ CLIMATE @ H.T) / 2
    precisions = [setting.precision(taper) for taper in setting.tapers]
    pulls = [np.linalg.solve(np.eye(len(d)) + P @ among, P @ d) for P in precisions]
    return setting.mean + (cross * pulls).sum(axis=1)


def by_transform(setting, name):
    is_serial = name in ("eakf", "ensrf") and setting.case.features & {"localization", "corrected"}
    members = _serially(setting) if is_serial else _domain_by_domain(setting, name)
    if name == "vlkf":
        members = _limited(setting, members)
    mean = _hybrid_mean(setting) if name == "3dvar" else members.mean(axis=0)
    return mean, members.var(axis=0, ddof=1), np.inf


def _gain(setting, taper, P, d, R):
    """For the joint covariance P. Also the precision that the observations end with."""
    plain, misfit, n = setting.precision(taper, R), np.zeros(len(d)), SIZE
    for _ in range(300 if setting.robust else 1):
        precision = plain * HUBER / np.maximum(np.abs(misfit) / np.sqrt(np.diag(R)), HUBER)
        gain = P[:, n:] @ np.linalg.solve(np.eye(len(d)) + precision @ P[n:, n:], precision)
        misfit, last = d - gain[n:] @ d, misfit
        if np.array_equal(misfit, last):
            break
    return gain[:n], precision


def _kalman(setting, taper, Y, d, R):
    """The mean and covariance of the whole state."""
    P, n = np.cov(np.hstack([setting.X, Y]).T), SIZE
    gain, _ = _gain(setting, taper, P, d, R)
    return setting.mean + gain @ d, P[:n, :n] - gain @ P[n:, :n]


def by_gain_form(setting, name):
    """The perturbations times the root of I - K H, for a covariance that is not just theirs."""
    Y, d, R = setting.regression()
    P, members = sum(setting.joint_covariances(Y)), setting.mean + setting.X
    for j in np.flatnonzero(setting.tapers.any(axis=1)):
        gain, precision = _gain(setting, setting.tapers[j], P, d, R)
        inverse = np.eye(len(P))
        inverse[:, SIZE:] += P[:, SIZE:] @ precision
        row = np.linalg.inv(sqrtm(inverse)).real[j]
        members[:, j] = setting.mean[j] + gain[j] @ d + np.hstack([setting.X, Y]) @ row
    return members.mean(axis=0), members.var(axis=0, ddof=1), np.inf


def by_kalman(setting, name):
    """For a method that samples the Kalman filter's answer."""
    regression = setting.regression()
    found = [_kalman(setting, taper, *regression) for taper in setting.tapers]
    means = [mean[j] for j, (mean, _) in enumerate(found)]
    return np.array(means), np.array([P[j, j] for j, (_, P) in enumerate(found)]), setting.k


def by_tapered_gain(setting, name):
    """The gain is not the best one, so the covariance takes Joseph's form."""
    Y, d, R = setting.regression()
    P, n = np.cov(np.hstack([setting.X, Y]).T), SIZE
    tapered = P[:, n:] * setting.joint_tapers()
    gain = tapered[:n] @ np.linalg.inv(tapered[n:] + R)
    rest = np.hstack([np.eye(n), -gain])
    return setting.mean + gain @ d, np.diag(rest @ P @ rest.T + gain @ R @ gain.T), setting.k


def by_kernels(setting, name):
    """Each kernel's Kalman update and evidence, in the space of the state and the observations."""
    (Y, d, R), h, k = setting.regression(), setting.case.method["bandwidth"], setting.k
    joint, means, variances = np.hstack([setting.X, Y]), [], []
    P, centres = h * h * np.cov(joint.T), (1 - h * h) ** 0.5 * joint
    for j, taper in enumerate(setting.tapers):
        gain, precision = _gain(setting, taper, P, d, R)
        evidence = np.linalg.solve(np.eye(len(d)) + precision @ P[SIZE:, SIZE:], precision)
        misfits = d - centres[:, SIZE:]
        w = softmax(-((misfits @ evidence) * misfits).sum(axis=1) / 2)
        moved = centres[:, j] + misfits @ gain[j]
        means.append(setting.mean[j] + w @ moved)
        between = w @ (moved - w @ moved) ** 2 * k / (k - 1)
        variances.append(P[j, j] - gain[j] @ P[SIZE:, j] + between)
    return np.array(means), np.array(variances), np.inf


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
        within = joint - centre
        if "rank" in case.method:  # the regression on the leading principal components
            variances, V = (part[..., -2:] for part in np.linalg.eigh(P[:SIZE, :SIZE]))
            slopes = (V / variances).T @ P[:SIZE]
            within, P = within[:, :SIZE] @ V @ slopes, slopes.T * variances @ slopes
        kernels = rng.multivariate_normal(np.zeros(len(P)), width**2 * P, k, method="eigh")
        z, values = np.hsplit(joint - (1 - (1 - width**2) ** 0.5) * within + kernels, [SIZE])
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
