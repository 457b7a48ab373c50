"""From the caller's members and observations to those that a method works on, and back.

The two are the same unless H is nonlinear, errors are lognormal, or there are transforms or bounds.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from dalib.analysis.setup import Setup
from dalib.anamorphosis.warp import Warp, clip, within_bounds
from dalib.core.arrays import refuse_where
from dalib.core.covariance import Covariance
from dalib.core.errors import InputError
from dalib.core.types import Array, Floats, Mask
from dalib.ensembles import prior as ensemble
from dalib.ensembles import weights
from dalib.filters.base import Report
from dalib.observations.innovations import Innovations
from dalib.observations.laws import Lognormal


class Spaces:
    """`background` describes `given`, in the caller's units, and `prior` describes `working`."""

    def __init__(
        self,
        setup: Setup,
        members: Array,
        obs_ensemble: Floats | None,
        log_weights: Floats | None,
        fill_value: float | None,
        threads: int,
    ) -> None:
        self._setup, self._threads = setup, threads
        self._warp: Warp | None = None
        self._lognormal = "lognormal" in setup.features
        if setup.parts or (setup.extended and obs_ensemble is None):
            members = self._with_observed(members, obs_ensemble, fill_value)
        elif obs_ensemble is not None:
            members = np.concatenate([members, obs_ensemble], axis=1)
        self.given = self.working = members
        self.background = self.prior = ensemble.split(members, fill_value, log_weights, threads)
        if self._lognormal or "anamorphosis" in setup.features:
            self.working = self._transformed()
            self.prior = ensemble.split(self.working, None, log_weights, threads)
        self.prior.size = setup.size
        if setup.options.method.keeps_bounds:
            self.prior.bounds = [(part.columns, *part.bounds.range) for part in setup.parts]

    @cached_property
    def valid(self) -> Mask:
        missing = self.background.missing
        return np.ones(self.given.shape[1], np.bool_) if missing is None else ~missing

    def _with_observed(
        self, members: Array, obs_ensemble: Floats | None, fill_value: float | None
    ) -> Floats:
        setup, missing = (
            self._setup,
            ensemble.split(members, fill_value, None, self._threads).missing,
        )
        valid = np.ones(setup.size, np.bool_) if missing is None else ~missing
        members = within_bounds(setup.parts, members, valid)
        if not setup.extended:
            return members
        if obs_ensemble is None:
            obs_ensemble = self._observed(members, valid)
        return np.concatenate([members, obs_ensemble], axis=1)

    def _observed(self, members: Floats, valid: Mask) -> Floats:
        setup, linear = self._setup, self._setup.network.operator
        if linear is None:
            return setup.observe(np.where(valid, members, np.nan))
        observed = setup.observe(np.where(valid, members, 1.0))
        unknown = linear.touches(~valid) | linear.empty_rows
        if (failed := ~np.isfinite(observed) & ~unknown).any():
            member, position = np.argwhere(failed)[0]
            raise InputError(
                f"obs_operator has no finite value for member {member} at observation {position}.",
                field="obs_operator",
            )
        return np.where(unknown, np.nan, observed)

    def _transformed(self) -> Floats:
        setup, n = self._setup, self._setup.size
        working = np.where(self.valid, self.given, np.nan)
        self._warp = Warp(setup.parts, working, self.valid, n, setup.transformed_with_state)
        self._warp.forward(working)
        if self._lognormal:
            need = "lognormal errors need it to be positive. Keep it so with anamorphosis 'log'."
            refuse_where(working[:, n:] <= 0, working[:, n:], "H(background)", need)
            working[:, n:] = np.log(working[:, n:])
        return working

    def innovations(
        self, values: Floats, factor: Floats | float
    ) -> tuple[Innovations, Innovations]:
        """As the method takes them, and as screening and diagnostics do. prior.X is inflated."""
        setup, prior, H = self._setup, self.prior, self._setup.operator
        error, law = setup.network.error, setup.options.obs_error
        if isinstance(law, Lognormal):
            refuse_where(
                values <= 0, values, "observations", "lognormal errors need it to be positive."
            )
            bias, error = law.of_logarithm(error)
            values = np.log(values) - bias
        known = self._warp is None and "obs_ensemble" not in setup.features
        obs = Innovations(
            values, values - H(prior.mean), H(prior.X), error, H, law,
            setup.network.operator, setup.options.obs_operator, setup.observe if known else None,
        )  # fmt: skip
        if self._warp is None or self._lognormal:
            return obs, obs
        seen = replace(
            obs, d=values - H(self.background.mean), Y=H(self.background.X) * factor**0.5
        )
        if error.matrix is not None:
            return obs, seen
        values, variance = self._warp.observations(
            values, error.variance, H(prior.mean), obs.Y.std(axis=0, ddof=1)
        )
        return replace(
            obs, values=values, d=values - H(prior.mean), error=Covariance(variance)
        ), seen

    def finish(
        self,
        members: Floats,
        mean: Floats,
        variance: Floats,
        spared: Mask | None,
        log_weights: Floats | None,
        report: Report,
    ) -> tuple[Floats, Floats]:
        """Take the analysis back, in place, and return its mean and variance there.

        Spared and missing columns get the very values that came.
        """
        setup, n, background = self._setup, self._setup.size, self.background
        if self._warp is not None:
            self._warp.inverse(members)
            if self._lognormal:
                members[:, n:] = np.exp(members[:, n:])
            flat = (background.variance == 0) & (
                variance == 0
            )  # a round trip would change last bits
            spared = flat if spared is None else spared | flat
        if spared is not None:
            np.copyto(members, self.given, where=spared)
            mean[spared], variance[spared] = background.mean[spared], background.variance[spared]
        if setup.parts or (setup.extended and "obs_ensemble" not in setup.features) or self._warp:
            if setup.options.bounds is not None:
                report.figures["n_clipped"] = clip(setup.parts, members, self.valid)
            if setup.extended and "obs_ensemble" not in setup.features:
                members[:, n:] = setup.observe(np.where(self.valid[:n], members[:, :n], 1.0))
            known = np.where(self.valid, members, 0.0)
            if not np.isfinite(known[:, :n]).all():
                raise ensemble.overflow()
            equal = np.full(len(members), 1 / len(members))
            mean, variance = weights.moments(
                known, equal if log_weights is None else np.exp(log_weights)
            )
        if background.missing is not None:
            np.copyto(members, self.given, where=background.missing)
        return mean, variance
