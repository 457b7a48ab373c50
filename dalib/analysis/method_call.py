"""A method's update of one block's perturbations, on the domains that its localization gives."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dalib.analysis.dfs import DfsSums, ReadValues, at_observations, sums_by_block
from dalib.analysis.localizing import Halo
from dalib.analysis.observe import EnsembleBlock
from dalib.analysis.strided import Blends
from dalib.analysis.system import System
from dalib.core.types import Floats, Ints, Mask
from dalib.ensembles.prior import PriorEnsemble, overflow
from dalib.filters.base import BlockProblem, MethodReport, Update
from dalib.kernels.gains import Asked
from dalib.localization.geometry import Geometry
from dalib.localization.index import Neighbourhoods, Partition
from dalib.observations.network import Innovations, InUse
from dalib.solvers.domains import Domains, Global, Local, Subdomain

_Solved = tuple[MethodReport, Mask | None]  # with the columns that no observation reached
_Asking = AbstractContextManager[Asked | None]


@dataclass(slots=True)
class Outcome:
    """What a method leaves of a block beside its perturbations."""

    report: MethodReport
    unreached: Mask | None  # (m,): the columns that it left as they were
    dfs: DfsSums


@dataclass(slots=True)
class MethodCall:
    """The method's update of any perturbations of one block: values with a position, then global ones."""

    system: System
    in_use: InUse
    update: Update | None
    ensemble: EnsembleBlock
    halo: Halo | None
    rng: np.random.Generator

    def __call__(self, obs: Innovations, prior: PriorEnsemble) -> Outcome:
        """Turn prior.X, in place, into the analysis less the background mean."""
        system, in_use, update, dfs = self.system, self.in_use, self.update, DfsSums(None, None)
        try:
            read = None
            if update is not None and in_use.count and sums_by_block(system, update):
                read = ReadValues(system, in_use, self.ensemble.block, prior.X)
            report, unreached = self._run(obs, prior, read)
            if read is not None and update is not None:
                dfs.shares = read.share(obs, update)
        except np.linalg.LinAlgError:
            raise overflow() from None
        if not system.in_experiment:
            dfs.updated = at_observations(
                system, in_use, obs, self.ensemble, prior, report.log_weights
            )
        return Outcome(report, unreached, dfs)

    def _run(self, obs: Innovations, prior: PriorEnsemble, read: ReadValues | None) -> _Solved:
        system, in_use, block = self.system, self.in_use, self.ensemble.block
        global_values = self._global_values(prior) if "global_values" in system.features else []
        unreached: Mask | None
        if system.stride is not None and self.update is not None:
            analyse = partial(self._at_anchors, obs, read)
            columns = np.zeros(0, np.int64) if read is None else read.columns
            report, unreached = system.stride.update(prior, block, in_use.used, analyse, columns)
        else:
            near, domains = system.domains.of(in_use, block, self.halo)
            nearby = system.domains.nearby(obs, in_use, near)
            domains = system.domains.by_correlation(domains, prior.X, nearby.Y)
            asking: _Asking = nullcontext()
            if read is not None and isinstance(domains, Local):
                partition, entries = domains.neighbourhoods.partition, np.arange(len(read.columns))
                at = partition.domains[read.columns]
                asking = read.asking(entries, at, len(partition.points), near)
            with asking as asked:
                problem = BlockProblem(prior, nearby, domains, self.rng, near, asked)
                report, unreached = self._solve(self.update, problem)

        for columns, values, geometry in global_values:
            of_state = columns[: values.size]
            subdomain = Subdomain(block.positions(system.size)[of_state], system.size)
            said, left = self._solve_globally(obs, values, geometry, subdomain)
            prior.X[:, columns] = values.X
            report.warnings |= said.warnings
            unreached = np.zeros(prior.size, np.bool_) if unreached is None else unreached.copy()
            unreached[of_state] = False if left is None else left
        return report, unreached

    def _solve(self, update: Update | None, block: BlockProblem) -> _Solved:
        prior, has_observations = block.prior, len(block.obs.d) > 0
        report, unreached = MethodReport(log_weights=prior.log_weights), None
        if update is not None and (has_observations or not self.system.needs.observations):
            report = update.update(block)
        if not has_observations:
            unreached = np.ones(prior.size, np.bool_)
        elif isinstance(block.domains, Local):
            unreached = block.domains.unreached
        if unreached is not None and report.changed is not None:
            unreached = unreached[: prior.size] & ~report.changed[: prior.size]
        return report, None if unreached is None else unreached[: prior.size]

    def _at_anchors(
        self,
        obs: Innovations,
        read: ReadValues | None,
        X: Floats,
        where: Geometry,
        anchors: Partition,
        blends: Blends | None,
    ) -> Mask:
        near = np.flatnonzero(replace(where, state=anchors.points).may_reach())
        domains = Local(Neighbourhoods(where.of_observations(near), anchors), self.system.threads)
        asking: _Asking = nullcontext()
        if read is not None and blends is not None:
            entries, at, shares = blends
            asking = read.asking(entries, at, len(anchors.points), near, shares)
        with asking as asked:
            if self.update is not None and len(near):
                prior = PriorEnsemble(X, zeros := np.zeros(X.shape[1]), zeros, None)
                problem = BlockProblem(prior, obs.some(near), domains, self.rng, near, asked)
                self.update.update(problem)
        return domains.neighbourhoods.reached

    def _global_values(self, prior: PriorEnsemble) -> list[tuple[Ints, PriorEnsemble, Geometry]]:
        """Each kind's columns, of the state and then of obs_ensemble, with a copy of them."""
        system, block, kinds = self.system, self.ensemble.block, []
        columns = system.geometry.global_among(block.columns)
        geometry = system.geometry.of(block.positions(system.size)[columns])
        if system.analyses_obs_ensemble:
            owned = np.arange(len(geometry.obs))[block.observed]
            of_globals = np.flatnonzero(geometry.of_globals[owned])
            columns = np.append(columns, prior.size + of_globals)
            geometry = geometry.with_observed_points(owned[of_globals])
        geometry = geometry.at_one_point().of_observations(self.in_use.used)
        for kind in np.unique(geometry.state_kind):
            some = np.flatnonzero(geometry.state_kind == kind)
            values = _some_columns(prior, columns[some])
            kinds.append((columns[some], values, geometry.of_state(some)))
        return kinds

    def _solve_globally(
        self, obs: Innovations, prior: PriorEnsemble, geometry: Geometry, subdomain: Subdomain
    ) -> _Solved:
        """Update global values of one kind, from all observations that may update it."""
        system, update, local = self.system, self.update, self.system.options.localization
        rows = np.flatnonzero(geometry.allowed[geometry.obs_kind, geometry.state_kind[0]])
        obs = system.domains.nearby(obs, self.in_use, rows)
        geometry = geometry.of_observations(rows)
        assert local is not None

        def domains(of: Geometry, X: Floats) -> Domains:
            if local.correlation_threshold is None:
                return Global(system.threads, subdomain)
            everywhere = Local(Neighbourhoods(of), system.threads)
            return system.domains.by_correlation(everywhere, X, obs.Y)

        block = BlockProblem(prior, obs, domains(geometry, prior.X), self.rng, rows)
        if system.needs.among_observations and len(rows):
            among = domains(geometry.among_observations(False), obs.Y)
            update, block.rows = system.options.method.prepare(obs, lambda: among, self.rng), None
        return self._solve(update, block)


def _some_columns(prior: PriorEnsemble, columns: Ints) -> PriorEnsemble:
    of_state, X = columns[columns < prior.size], prior.X.take(columns, axis=1)
    missing = None if prior.missing is None else prior.missing[of_state]
    bounds = None if prior.bounds is None else prior.bounds[:, columns]
    mean, variance = prior.mean[columns], prior.variance[of_state]
    return PriorEnsemble(X, mean, variance, missing, size=len(of_state), bounds=bounds)
