"""Prometheus metrics, read from Redis so that they cover the workers of all machines."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.utils import floatToGoString

from workers.kinds import KINDS
from workers.queue.index import BUCKETS
from workers.queue.ledger import Ledger
from workers.queue.scheduler import LANES


class Metrics:
    def __init__(self, ledger: Ledger) -> None:
        self._index, self._scheduler = ledger.index, ledger.scheduler

    def collect(self) -> Iterator[Metric]:
        yield from self._state()
        yield from self._history()

    def _state(self) -> Iterator[Metric]:
        index, scheduler = self._index, self._scheduler
        owners, workers = index.owners(), scheduler.workers()
        depth = sum(map(scheduler.count_waiting, owners)) + sum(map(len, scheduler.queues.values()))
        usage = [index.usage(owner) for owner in owners]
        yield GaugeMetricFamily(
            "assimd_queue_depth", "Jobs and parts that wait for a worker.", depth
        )
        yield GaugeMetricFamily(
            "assimd_unfinished_jobs", "Jobs queued or running.", sum(u[0] for u in usage)
        )
        yield GaugeMetricFamily(
            "assimd_stored_bytes", "Inputs, results and datasets.", sum(u[1] for u in usage)
        )
        family = GaugeMetricFamily("assimd_workers", "Warm workers.", labels=["lane", "state"])
        for lane in LANES:
            busy = [worker["task"] is not None for worker in workers if worker["lane"] == lane]
            family.add_metric([lane, "busy"], busy.count(True))
            family.add_metric([lane, "idle"], busy.count(False))
        yield family

    def _history(self) -> Iterator[Metric]:
        counts = self._index.counts()
        outcomes = CounterMetricFamily("assimd_jobs", "Jobs that ended.", labels=["kind", "status"])
        for kind in KINDS:
            for status in ("succeeded", "failed", "cancelled"):
                outcomes.add_metric([kind, status], counts.get(("jobs", kind, status), 0))
        yield outcomes
        for span, meaning in (("wait", "From submission to start."), ("run", "From start to end.")):
            family = HistogramMetricFamily(f"assimd_job_{span}_seconds", meaning, labels=["kind"])
            for kind in KINDS:
                totals = accumulate(counts.get((span, kind, str(bound)), 0) for bound in BUCKETS)
                buckets = list(zip(map(floatToGoString, BUCKETS), totals, strict=True))
                family.add_metric([kind], buckets, counts.get((span, kind, "sum"), 0))
            yield family
