"""Writes a cohort's networks, and counts on the way what its summary reports."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from model_core.wording import counted
from service.dataset.notices import Notices, bad_data, listing
from service.dataset.options import Family
from service.dataset.writer import CohortWriter, missing_code

SPARSE, DENSE = 0.01, 0.95


class Tally:
    def __init__(
        self,
        writer: CohortWriter,
        shape: tuple[int, int, int],
        dtype: DTypeLike,
        family: Family,
        directed: bool,
    ) -> None:
        subjects, self.n_times, self.n_nodes = shape
        self.family, self.directed = family, directed
        self.digest = hashlib.sha256(repr((shape, np.dtype(dtype).name)).encode())
        self._dtype = np.dtype(dtype)
        self._sink = writer.networks(*shape, dtype)
        self._missing_by_subject: list[int] = []
        self._missing_by_node = np.zeros(self.n_nodes, np.int64)
        self._observed = np.full(self.n_times, subjects * self.n_nodes * (self.n_nodes - 1))
        self._nonzero = np.zeros(self.n_times, np.int64)
        self._total = np.zeros(self.n_times)

    def add(self, networks: NDArray[Any]) -> None:
        """One subject's (T, n, n), with a zero diagonal and NaN where missing. It may be overwritten."""
        gaps = np.isnan(networks) if networks.dtype.kind == "f" and np.isnan(networks.max()) else None
        if gaps is not None:
            networks[gaps] = 0
            self._observed -= gaps.sum(axis=(1, 2))
            by_edge = gaps.sum(axis=0)
            self._missing_by_node += by_edge.sum(axis=0) + by_edge.sum(axis=1)
        self._missing_by_subject.append(0 if gaps is None else int(np.count_nonzero(gaps)))
        stored = np.ascontiguousarray(networks, self._dtype)
        nonzero = [np.count_nonzero(network) for network in stored]
        self._nonzero += nonzero
        self._total += nonzero if self.family == "bernoulli" else stored.sum(axis=(1, 2), dtype=float)
        if gaps is not None:
            stored[gaps] = missing_code(self._dtype)
        self.digest.update(stored.data)
        self._sink.append(stored)

    def report(self, ids: list[str], labels: list[str], notices: Notices) -> dict[str, Any]:
        """The summary's fields that describe the networks."""
        if not self._observed.any():
            raise bad_data(
                "Every edge is missing: the values are NaN, constant or censored throughout.",
                "Check the files, the censoring masks and the option censor_flag.",
            )
        twice = 1 if self.directed else 2
        by_subject = {name: n // twice for name, n in zip(ids, self._missing_by_subject, strict=True) if n}
        by_node = {name: int(n) // twice for name, n in zip(labels, self._missing_by_node, strict=True) if n}
        density = None if self.family == "gaussian" else float(self._nonzero.sum() / self._observed.sum())
        self._note_missing(by_subject, by_node, notices)
        if density is not None and (density < SPARSE or (density > DENSE and self.family == "bernoulli")):
            notices.warn(
                f"The density is {density:.4f}: nearly {'no' if density < SPARSE else 'every'} "
                "edge is present, "
                "which leaves little to model. Try another threshold, or the option density."
            )
        return {
            "n_times": self.n_times,
            "family": self.family,
            "directed": self.directed,
            "density": density,
            "density_over_time": None if density is None else self._per_cell(self._nonzero),
            "mean_over_time": self._per_cell(self._total),
            "n_missing": sum(by_subject.values()),
            "missing_by_subject": by_subject,
            "missing_by_node": by_node,
        }

    def _per_cell(self, sums: NDArray[Any]) -> list[float | None]:
        return [float(total / n) if n else None for total, n in zip(sums, self._observed, strict=True)]

    def _note_missing(self, by_subject: dict[str, int], by_node: dict[str, int], notices: Notices) -> None:
        if not by_subject:
            return
        cells = self.n_times * self.n_nodes * (self.n_nodes - 1) // (1 if self.directed else 2)
        subjects, missing = len(self._missing_by_subject), sum(by_subject.values())
        notices.add(
            f"{counted(missing, 'cell')} ({missing / (cells * subjects):.2%}) of "
            f"{counted(len(by_subject), 'subject')} "
            "are missing, and will be left out of fits; missing_by_subject and missing_by_node count them."
        )
        if lost := [name for name, count in by_subject.items() if 2 * count > cells]:
            notices.warn(f"More than half of the cells are missing for {listing(lost)}.")
        if lost := [name for name, count in by_node.items() if count * self.n_nodes == 2 * cells * subjects]:
            notices.warn(f"No subject has data for the nodes {listing(lost)}.")


class Built:
    """A cohort's networks once they are written: their tally, their times, and how they were made."""

    def __init__(self, tally: Tally, times: NDArray[Any], seconds: NDArray[Any] | None, **facts: Any) -> None:
        self.tally, self.times, self.seconds, self.facts = tally, times, seconds, facts
