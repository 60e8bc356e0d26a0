"""Prometheus metrics. Their labels take a fixed set of values, and name no project, key or item."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from service.errors import UnavailableError
from service.storage.facade import Storage
from service.storage.records import JobKind, JobStatus

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE"}
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._registry = registry = CollectorRegistry()
        requests = Counter(
            "dnetreg_http_requests", "Requests answered.", ["method", "route", "status"], registry=registry
        )
        durations = Histogram(
            "dnetreg_http_request_duration_seconds",
            "Time taken to answer.",
            ["method", "route"],
            buckets=_BUCKETS,
            registry=registry,
        )
        self._requests, self._durations = cache(requests.labels), cache(durations.labels)
        ProcessCollector(registry=registry)

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        method = method if method in _METHODS else "other"
        self._requests(method, route, status).inc()
        self._durations(method, route).observe(seconds)

    def render(self, database_up: bool = True) -> bytes:
        """Without the database, what comes from it is left out, so that it is not taken for zero."""
        gauges = []
        if database_up:
            with suppress(UnavailableError):
                gauges = list(self._from_database())
        gauges.append(GaugeMetricFamily("dnetreg_database_up", "Whether the database answers.", bool(gauges)))
        return generate_latest(self._registry) + generate_latest(_Fixed(gauges))

    def _from_database(self) -> Iterator[GaugeMetricFamily]:
        storage = self._storage
        counts = storage.jobs.counts()
        jobs = GaugeMetricFamily(
            "dnetreg_jobs", "Jobs on record, in all projects.", labels=["kind", "status"]
        )
        for labels in product(get_args(JobKind), get_args(JobStatus)):
            jobs.add_metric(labels, counts.get(labels, 0))
        yield jobs
        yield GaugeMetricFamily(
            "dnetreg_queue_age_seconds",
            "How long the oldest queued job has waited.",
            storage.jobs.longest_wait(),
        )
        yield GaugeMetricFamily(
            "dnetreg_live_workers", "Workers heard from within a lease.", storage.presence.live_workers()
        )
        yield GaugeMetricFamily(
            "dnetreg_folders_awaiting_removal",
            "Folders that nothing needs and that the store still holds.",
            len(storage.ledger.awaiting_removal()),
        )


@dataclass(frozen=True)
class _Fixed(Collector):
    gauges: list[GaugeMetricFamily]

    def collect(self) -> list[GaugeMetricFamily]:
        return self.gauges
