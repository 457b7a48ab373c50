"""Filters that take one observation at a time."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from dalib.core.errors import NumericalError, UnsupportedError
from dalib.core.types import Floats
from dalib.filters import base
from dalib.filters.base import Among, BlockProblem, MethodReport, Needs, Setup, Update
from dalib.kernels.serial import Steps, serial_gains, serial_root, serial_state, serial_steps
from dalib.observations.network import Innovations
from dalib.solvers.domains import Domains, Global, Local, as_local
from dalib.solvers.draws import nearest_orthogonal
from dalib.solvers.equations import global_problem
from dalib.solvers.gain import csr_lists
from dalib.solvers.influence import DfsProblem, diagonal_of, probes_of
from dalib.solvers.sampling_error import NO_CORRECTION, correction_table
from dalib.solvers.spectrum import Transform, etkf_transform

_CONTRADICTION = 1e12  # standard deviations, at which rounding moves the mean by 1e-4 of the spread


def _globally(X: Floats, obs: Innovations, domains: Global) -> None:
    """The serial root is the ETKF's, turned. Built so, rounding touches neither mean nor covariance."""
    # Everything happens in the span of S and 1, so the work is linear in the observations.
    S, ones, kalman = obs.whitened[0], np.ones(len(X)), etkf_transform(global_problem(obs))
    basis = np.eye(len(X)) if len(obs.d) >= len(X) else np.linalg.qr(np.column_stack([ones, S]))[0]
    identity = np.eye(basis.shape[1])
    serial = serial_root(np.ascontiguousarray(S.T @ basis), ones @ basis, len(X)).T
    symmetric = identity + (basis.T @ kalman.left[0]) @ (kalman.right[0] @ basis)
    root = nearest_orthogonal(serial @ symmetric) @ symmetric
    domains.apply(X, Transform(kalman.weights, (basis @ (root - identity))[None], basis.T[None]))


def steps_of(S: Floats, d: Floats, table: Floats, among: Local) -> Steps:
    """The steps of whitened observations S (k, p) and d (p,). Innovations (q, p) give a d of (p, q)."""
    steps = Steps(np.array(S.T, order="C"), np.array(d.T, order="C"), np.empty(S.shape[1]))
    among.in_turn(serial_steps, steps.y, steps.d.reshape(len(steps.s), -1), steps.s, table)
    return steps


def _steps(rows: Floats) -> Steps:
    return Steps(*(np.array(part, order="C") for part in (rows[2:].T, *rows[:2])))


def _refuse_lost_precision(X: Floats, steps: Steps, table: Floats, domains: Local) -> None:
    """Rounding moves a value by the largest surprise times the spread that the steps leave it."""
    if not (surprise := np.abs(steps.d / np.sqrt(steps.s)).max()) >= _CONTRADICTION:
        return
    domains.by_lists(serial_state, left := X.copy(), steps._replace(d=0 * steps.d), table)
    if (surprise * left.std(axis=0) > _CONTRADICTION * X.std(axis=0)).any():
        raise NumericalError(
            f"Observations contradict each other or the background by {surprise:.1g} standard "
            "deviations, so rounding would spoil a serial analysis. Check their errors, or use "
            "'etkf' or 'letkf'.",
            field="method",
            code="lost_precision",
        )


class Serial(base.Rotating):
    """The observations first act on each other. Then each local domain follows them on its own."""

    reach = 1.4

    sampling_error_correction: bool = False
    """Shrink each regression by how little this many members can know of it (Anderson, 2012)."""

    @property
    def needs(self) -> Needs:
        return replace(super().needs, whole_state=False, among_observations=True)

    def table(self, members: int) -> Floats:
        return correction_table(members) if self.sampling_error_correction else NO_CORRECTION

    def as_local(self, domains: Domains, n: int, p: int) -> Local:
        return as_local(domains, n, p, f"the method {self.name!r}")

    def check(self, setup: Setup) -> None:
        if setup.localization and ("correlated_R" in setup.features or setup.localization.max_obs):
            raise UnsupportedError(
                f"The method {self.name!r} localizes one observation at a time, so it can use "
                "neither a correlated R nor localization.max_obs. Use 'letkf'.",
                field="localization",
            )
        if self.sampling_error_correction and "correlated_R" in setup.features:
            detail = (
                "sampling_error_correction judges each observation alone, so R must be diagonal."
            )
            raise UnsupportedError(detail, field="method.sampling_error_correction")


@dataclass
class _Adjustment(base.ProbedUpdate):
    method: Serial
    steps: Floats | None  # (2 + k, p): d, s and y of each; None where the result is the Kalman one
    probes: Floats | None = None

    def update(self, block: BlockProblem) -> MethodReport:
        X, (k, p) = block.prior.X, block.obs.Y.shape
        if self.steps is None:
            assert isinstance(block.domains, Global)
            _globally(X, block.obs, block.domains)
            return MethodReport()
        domains = self.method.as_local(block.domains, X.shape[1], p)
        steps, table = _steps(block.nearby(self.steps)), self.method.table(k)
        _refuse_lost_precision(X, steps, table, domains)
        domains.by_lists(serial_state, X, steps, table)
        return MethodReport()

    def find_probes(self, obs: Innovations, among: Domains) -> Floats:
        """The steps turn any innovations into (I + L)^-1 times those."""
        S, (k, p) = obs.whitened[0], obs.Y.shape
        table, local = self.method.table(k), self.method.as_local(among, p, p)
        return probes_of(lambda rows: steps_of(S, rows, table, local).d.T, p)

    def dfs(self, block: DfsProblem) -> Floats | None:
        """K is G (I + L)^-1: G has the steps' gains, and L those on later observations."""
        if self.steps is None:
            return super().dfs(block)
        probes, (k, m) = self.probes_for(block), block.X.shape
        steps = _steps(self.steps if block.rows is None else self.steps.take(block.rows, axis=1))
        domains, table = self.method.as_local(block.domains, m, len(steps.d)), self.method.table(k)

        def gain(columns: Floats) -> Floats:
            product = np.empty((m, columns.shape[1]))
            for span, weights in domains.by_spans():
                X, lists = np.array(block.X[:, span].T, order="C"), csr_lists(weights)
                gains = serial_gains(X, steps, table, lists), weights.indices, weights.indptr
                product[span] = sparse.csr_array(gains, weights.shape) @ columns
            return product

        return diagonal_of(block, gain, probes)


class EAKF(Serial):
    """Ensemble adjustment Kalman filter: serial, in the order given, with the covariances tapered."""

    name: Literal["eakf"] = "eakf"
    citation = "Anderson (2001, 2003), Monthly Weather Review 129 and 131"

    def prepare(self, obs: Innovations, among: Among, rng: np.random.Generator) -> Update:
        if isinstance(domains := among(), Global) and not self.sampling_error_correction:
            return _Adjustment(self, None)
        k, p = obs.Y.shape
        steps = steps_of(*obs.whitened, self.table(k), self.as_local(domains, p, p))
        return _Adjustment(self, np.vstack([steps.d, steps.s, steps.y.T]))


class EnSRF(EAKF):
    """Serial ensemble square-root filter. One observation at a time, its update equals the EAKF's."""

    name: Literal["ensrf"] = "ensrf"  # type: ignore[assignment]
    citation = "Whitaker and Hamill (2002), Monthly Weather Review 130"
