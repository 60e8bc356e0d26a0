"""Prometheus metrics. Their labels take a fixed set of values, and name no project, key or item."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from service.storage.facade import Storage
from service.storage.records import JobKind, JobStatus

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE"}
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self, storage: Storage) -> None:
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
        registry.register(_JobCounts(storage))
        ProcessCollector(registry=registry)

    def count_request(self, method: str, route: str, status: int, seconds: float) -> None:
        method = method if method in _METHODS else "other"
        self._requests(method, route, status).inc()
        self._durations(method, route).observe(seconds)

    def render(self) -> bytes:
        return generate_latest(self._registry)


class _JobCounts(Collector):
    def __init__(self, storage: Storage) -> None:
        self._storage = storage

    def collect(self) -> Iterator[GaugeMetricFamily]:
        counts = self._storage.jobs.counts()
        jobs = GaugeMetricFamily(
            "dnetreg_jobs", "Jobs on record, in all projects.", labels=["kind", "status"]
        )
        for labels in product(get_args(JobKind), get_args(JobStatus)):
            jobs.add_metric(labels, counts.get(labels, 0))
        yield jobs
