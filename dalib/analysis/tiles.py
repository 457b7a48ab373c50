"""A local analysis in pieces, each of which can run in another process.

A tile is a range of the flattened state. It is analysed as a request of its own, with the
observations that reach it given as `obs_ensemble`. No step holds more than one tile of members,
but the first and the last hold H of all members, a few times over.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array

from dalib.analysis.diagnostics.summary import report
from dalib.analysis.inputs.problem import with_missing
from dalib.analysis.options import AnalysisOptions
from dalib.analysis.pipeline import Pipeline
from dalib.analysis.request import Request
from dalib.core.arrays import let_go
from dalib.core.result import Analysis
from dalib.core.threads import serial_blas
from dalib.core.types import Array, Ints
from dalib.ensembles import prior as ensemble
from dalib.localization.geometry import Positions, locate
from dalib.localization.options import Localization
from dalib.observations.screening import ObsStatus

STATE_ARRAYS = ("background", "state_coords", "state_variable", "truth")
FIELDS = ("analysis_mean", "analysis_spread", "increment")
_OBS_ARRAYS = ("observations", "R", "obs_coords", "obs_time", "obs_variable", "evaluate_only")
_SPLITTABLE = {"localization", "obs_ensemble", "robust_errors", "relaxation"}
# Figures of the state, and the power under which their means add up.
_POOLED = {"spread": 2, "rmse": 2, "crps": 1}


def count_tiles(request: Request, tile_values: int) -> int:
    """Into how many to split, or 0 where the analysis is small or its parts depend on each other."""
    layout, setup = request.problem.layout, request.pipeline.setup
    splits = (
        request.options.method.sitewise and setup.geometry and not setup.parts and layout.axis == 0
    )
    count = min(-(-layout.members * layout.size // tile_values), layout.size)
    return (
        count
        if splits
        and count > 1
        and setup.features <= _SPLITTABLE
        and len(request.problem.observations)
        else 0
    )


def _span(size: int, count: int, index: int) -> slice:
    return slice(index * size // count, (index + 1) * size // count)


def _members(background: Array, span: slice) -> Array:
    if background.flags.c_contiguous:
        block = np.empty((len(background), span.stop - span.start), background.dtype)
        for row, member in zip(block, background.reshape(len(background), -1), strict=True):
            row[:] = member[span]
            let_go(background)  # the system maps more than is read
    else:
        places = np.unravel_index(np.arange(span.start, span.stop), background.shape[1:])
        block = np.array([member[places] for member in background])
    let_go(background)
    return block


def _part_of(H: Any, span: slice) -> tuple[Ints, Ints, Any]:
    """The rows and the columns of a tile in which H is not zero, and H there."""
    part = H[:, span]
    part.eliminate_zeros()
    rows, columns = np.flatnonzero(np.diff(part.indptr)), np.unique(part.indices).astype(np.int64)
    return rows, columns, part[rows][:, columns]


def prepare(request: Request, count: int) -> tuple[dict[str, Any], dict[str, Array]]:
    """What every tile needs beside the STATE_ARRAYS: a document, and arrays about the observations."""
    problem, options, network = request.problem, request.options, request.problem.network
    layout, positions, p = problem.layout, problem.positions, len(problem.observations)
    assert options.localization is not None
    H = (
        csr_array((p, layout.size))
        if network.operator is None
        else network.operator.sparse(layout.size)
    )
    observed = (
        np.zeros((p, layout.members))
        if problem.obs_ensemble is None
        else np.array(problem.obs_ensemble.T, order="C")
    )
    for index in range(count):
        block = _members(problem.background, span := _span(layout.size, count, index))
        if np.isinf(block).any():
            problem.refuse_infinite_members()
        rows, columns, part = _part_of(H, span)
        observed[rows] += part @ with_missing(block[:, columns], "background", options).T

    points: Any = positions.obs
    if points is None:
        assert positions.obs_index is not None
        on_grid = np.column_stack(np.unravel_index(positions.obs_index, layout.shape))
        points = on_grid if positions.state is None else positions.state[positions.obs_index]
    points = np.asarray(points, np.float64)
    outside = np.zeros(p, np.bool_) if network.operator is None else network.operator.empty_rows
    given = (
        problem.observations,
        network.error.variance,
        points,
        positions.obs_time,
        positions.variables.obs,
        network.evaluate_only,
    )
    arrays = {
        name: values for name, values in zip(_OBS_ARRAYS, given, strict=True) if values is not None
    }
    arrays |= {
        "observed": observed,
        "outside": outside,
        "H_data": H.data,
        "H_indices": H.indices,
        "H_indptr": H.indptr,
    }
    document = {
        "parts": count,
        "options": options.model_dump(mode="json"),
        "linear": network.operator is not None,
        "provenance": request.provenance(options.seed or 0, {}),
    }
    return document, arrays


@dataclass(frozen=True)
class Plan:
    document: Mapping[str, Any]
    arrays: Mapping[str, Array]  # those of `prepare`, and the STATE_ARRAYS

    def _tile_request(self, span: slice) -> dict[str, Any]:
        arrays, options = self.arrays, dict(self.document["options"])
        shape = arrays["background"].shape[1:]
        size = int(np.prod(shape))
        state = {
            name: arrays[name].reshape(size, -1)[span]
            for name in STATE_ARRAYS[1:]
            if name in arrays
        }
        state = {
            name: values if name == "state_coords" else values[:, 0]
            for name, values in state.items()
        }
        if "state_coords" not in state:  # the same distances as on the grid
            state["state_coords"] = np.column_stack(
                np.unravel_index(np.arange(span.start, span.stop), shape)
            )
            options["localization"] = options["localization"] | {"geometry": "cartesian"}
        return options | state | {"background": _members(arrays["background"], span)}

    def _of_obs(self, rows: Array | slice) -> dict[str, Array]:
        return {name: self.arrays[name][rows] for name in _OBS_ARRAYS if name in self.arrays}

    def _near(self, given: dict[str, Any]) -> Ints:
        """The observations within reach of the box around a tile."""
        points, inside = np.asarray(self.arrays["obs_coords"], np.float64), ~self.arrays["outside"]
        options = Localization.parse(
            given["localization"] | {"time_radius": None, "variables": None}
        )
        geometry = locate(
            options, Positions((), np.asarray(given["state_coords"], np.float64), points)
        )
        low, high, metric = geometry.state.min(axis=0), geometry.state.max(axis=0), geometry.metric
        gap = np.maximum(low - geometry.obs, geometry.obs - high)
        around = metric.period - (np.maximum(high, geometry.obs) - np.minimum(low, geometry.obs))
        return np.flatnonzero(
            inside & ~(np.minimum(gap, around) > 1.001 * metric.reach).any(axis=1)
        )

    def analyse(self, index: int, threads: int) -> tuple[dict[str, Any], dict[str, Array]]:
        """One tile's figures, and its arrays."""
        arrays, size = self.arrays, self.arrays["background"][0].size
        given = self._tile_request(span := _span(size, self.document["parts"], index))
        near = self._near(given)
        request = Request.read(
            given | self._of_obs(near) | {"obs_ensemble": arrays["observed"][near].T}, threads
        )
        let_go(arrays["observed"])
        problem, network = request.problem, replace(request.problem.network, analyse_observed=False)
        request = replace(request, pipeline=Pipeline(request.options, network, threads))
        result, outcome = request.run_with_outcome()

        # What this tile adds to H(analysis), for the observations that read it.
        H = csr_array(
            tuple(arrays[f"H_{part}"] for part in ("data", "indices", "indptr")),
            shape=(len(arrays["outside"]), size),
        )
        rows, columns, H = _part_of(H, span)
        contribution = H @ np.nan_to_num(outcome.members[:, columns]).T
        valid, variable = ~np.isnan(result.analysis_mean), problem.positions.variables.state
        scored = valid if problem.truth is None else valid & ~np.isnan(problem.truth)
        groups = [valid, *(variable == i for i in range(len(request.options.variable_names)))]
        missing = (
            ensemble.split(
                problem.layout.flatten(problem.background),
                request.options.fill_value,
                None,
                threads,
            )
            if not valid.all()
            else None
        )
        document = {
            "diagnostics": result.diagnostics,
            "counts": [
                [int((valid & group).sum()), int((scored & group).sum())] for group in groups
            ],
            "missing": [missing.partly_missing, missing.undeclared_fills] if missing else [0, 0],
        }
        kept = {name: result.arrays[name] for name in ("analysis", *FIELDS)}
        return document, kept | {
            "heard": near[result.obs_status == ObsStatus.USED],
            "rows": rows,
            "contribution": contribution,
        }

    def join(
        self, tiles: Iterable[tuple[Mapping[str, Any], Mapping[str, Array]]], threads: int
    ) -> Analysis:
        """The result, less the arrays of the state, which are the tiles' own side by side."""
        documents, heard, mean, variance = self._add_up(tiles)
        request = self._in_observation_space(threads)
        problem = request.problem
        with serial_blas(), np.errstate(all="ignore"):
            members = problem.layout.flatten(problem.background)
            outcome = request.pipeline.run(members, problem.observations, np.random.default_rng(0))
            status, used = outcome.status, outcome.status == ObsStatus.USED
            if self.document["linear"]:
                spread = variance / problem.network.error.variance
                own = AnalysisOptions.parse(self.document["options"])
                exact = own.method.kalman != "mean" and not own.inflation.relaxes
                outcome.dfs = float(spread[used].sum() / own.inflation.posterior) if exact else None
                outcome.mean = np.where(self.arrays["outside"], np.nan, mean)
            outcome.seen.d[self.arrays["outside"]] = np.nan
            status[(used & ~heard) | (self.arrays["outside"] & (status != ObsStatus.MISSING))] = (
                ObsStatus.OUTSIDE_DOMAIN
            )
            outcome.background.partly_missing, outcome.background.undeclared_fills = np.sum(
                [d["missing"] for d in documents], axis=0
            ).tolist()
            arrays, diagnostics = report(problem, request.pipeline, members, outcome)
        arrays["innovation"][self.arrays["outside"]] = np.nan
        _pool(cast(dict[str, Any], diagnostics), documents)
        of_obs = {name: values for name, values in arrays.items() if name not in FIELDS}
        return Analysis(of_obs, diagnostics, self.document["provenance"])

    def _add_up(
        self, tiles: Iterable[tuple[Mapping[str, Any], Mapping[str, Array]]]
    ) -> tuple[list[Mapping[str, Any]], Array, Array, Array]:
        """The tiles' figures, the observations that any used, and the moments of a linear H(analysis)."""
        (p, k), linear, documents = self.arrays["observed"].shape, self.document["linear"], []
        analysed, heard = np.zeros((p if linear else 0, k)), np.zeros(p, np.bool_)
        for document, arrays in tiles:
            documents.append(document)
            heard[arrays["heard"]] = True
            if linear:
                analysed[arrays["rows"]] += arrays["contribution"]
        mean = analysed.mean(axis=1)
        analysed -= mean[:, None]
        return documents, heard, mean, np.einsum("ij,ij->i", analysed, analysed) / (k - 1)

    def _in_observation_space(self, threads: int) -> Request:
        """H(background) as a state that is observed whole. With a linear H, it is not analysed."""
        arrays, options = self._of_obs(slice(None)), dict(self.document["options"])
        arrays["background"] = np.array(self.arrays["observed"].T, order="C")
        arrays["background"][:, self.arrays["outside"]] = np.nan
        let_go(self.arrays["observed"])
        if options.get("variable_names"):
            arrays["state_variable"] = arrays.get("obs_variable", np.zeros(len(arrays["R"])))
        if self.document["linear"]:
            inflation = options["inflation"]
            changes: dict[str, Any] = {
                "localization": None,
                "obs_coords": None,
                "method": "free_run",
            }
            changes["inflation"] = {
                name: value for name, value in inflation.items() if not name.startswith("rt")
            }
        else:
            geometry = options["localization"].get("geometry")
            local = options["localization"] | {
                "geometry": geometry if geometry == "sphere" else "cartesian"
            }
            changes = {"localization": local, "state_coords": arrays["obs_coords"]}
        return Request.read(options | arrays | changes, threads)


def _pool(diagnostics: dict[str, Any], tiles: list[Mapping[str, Any]]) -> None:
    """Put in the figures of the state, from those of the tiles."""
    own = [tile["diagnostics"] for tile in tiles]
    diagnostics["n_unreached"] = sum(part["n_unreached"] for part in own)
    diagnostics["method"] = {"tiles": len(own)}
    for name in ("n_kernel", "n_decomposed"):
        if any(name in part["method"] for part in own):
            diagnostics["method"][name] = sum(part["method"].get(name, 0) for part in own)
    for group, variable in enumerate([None, *diagnostics.get("variables", {})]):
        target, *parts = (
            whole if variable is None else whole["variables"][variable]
            for whole in (diagnostics, *own)
        )
        for key in (key for key in parts[0] if key.rpartition("_")[2] in _POOLED):
            power, counts = (
                _POOLED[key.rpartition("_")[2]],
                [tile["counts"][group]["spread" not in key] for tile in tiles],
            )
            total = sum(
                count * (part[key] or 0) ** power for count, part in zip(counts, parts, strict=True)
            )
            target[key] = (total / sum(counts)) ** (1 / power) if sum(counts) else None
