"""The one pass over the data, and what it keeps of each subject."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers, Networks, Progress
from model_core.data.binary_projection import WORD_BITS, add_across_subjects, add_each_subject, byte_tables
from model_core.data.edges import Edges
from model_core.data.layout import Layout, check_cells, read_blocks
from model_core.data.projection import add_subjects, looks_symmetric, project_subject
from model_core.data.statistics import Missing, Statistics, with_intercept
from model_core.data.subject_means import SubjectMeans
from model_core.design.basis import SplineBasis
from model_core.families import get_family
from model_core.runtime.callbacks import address
from model_core.runtime.threads import run_chunks

_CHUNK_CELLS = 2**23
_BLOCK_CHUNKS = 4
_LARGEST_WEIGHT = 2.0


@dataclass(frozen=True, eq=False)
class Cohort:
    """Each subject's networks projected on the basis, from which any subgroup's statistics follow.

    `projections[i, k, e]` (float32) adds Y[i, h, e] phi[h, k] over the times at which the cell is observed.
    """

    layout: Layout
    projections: Array
    constants: Floats
    missing: Missing

    def statistics(self, X: Floats, subjects: Integers | None = None) -> Statistics:
        """`X` is already scaled, and has a row for each of `subjects` (by default, everyone)."""
        chosen = np.arange(len(self.projections)) if subjects is None else np.asarray(subjects, np.int64)
        design = with_intercept(X)
        sums = np.zeros((design.shape[1], *self.projections.shape[1:]))
        flat = self.projections.reshape(len(self.projections), -1)
        add_subjects(flat, chosen, design, sums.reshape(len(sums), -1))
        constant = float(self.constants[chosen].sum())
        return Statistics(self.layout, design, sums, constant, self.missing.among(chosen))

    def split(self, everyone: Statistics, second: Booleans) -> tuple[Statistics, Statistics]:
        """Those outside `second`, then those in it. Only the smaller part is summed, whichever it is."""
        few, many = sorted(map(np.flatnonzero, (~second, second)), key=lambda rows: (len(rows), rows[0]))
        smaller, constant = self.statistics(everyone.design[few, 1:], few), float(self.constants[many].sum())
        sums = everyone.sums - smaller.sums
        larger = Statistics(self.layout, everyone.design[many], sums, constant, self.missing.among(many))
        return (larger, smaller) if second[few[0]] else (smaller, larger)

    def spans(self, layout: Layout) -> bool:
        """Whether projections on the splines of `layout` follow from these, with little loss to rounding."""
        weights = self._weights_for(layout)
        exact = np.allclose(self.layout.phi @ weights, layout.phi, rtol=0, atol=1e-10)
        return bool(exact and np.abs(weights).max() < _LARGEST_WEIGHT)

    def on_splines(self, layout: Layout, edges: slice) -> "Cohort":
        """Some edges of the same subjects, on splines that these span."""
        weights, own = self._weights_for(layout).T.copy(), self.projections[:, :, edges]
        projections = np.empty((len(own), len(weights), own.shape[2]), dtype=np.float32)

        def convert(start: int, stop: int) -> None:
            for subject in range(start, stop):
                projections[subject] = weights @ own[subject]

        run_chunks(convert, len(own), WORD_BITS)
        missing = Missing(self.missing.subjects, self.missing.bits[:, edges])
        return Cohort(layout, projections, self.constants, missing)

    def _weights_for(self, layout: Layout) -> Floats:
        return np.asarray(np.linalg.lstsq(self.layout.phi, layout.phi)[0], dtype=float)

    def pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        layout = self.layout
        settings = {
            "family": layout.family.name,
            "edges": asdict(layout.edges),
            "basis": asdict(layout.basis),
        }
        return settings, {
            "times": layout.times,
            "projections": self.projections,
            "constants": self.constants,
            "missing_subjects": self.missing.subjects,
            "missing_bits": self.missing.bits,
        }

    @classmethod
    def unpack(cls, settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Cohort":
        basis = SplineBasis.unpack(settings["basis"])
        layout = Layout(get_family(settings["family"]), Edges(**settings["edges"]), basis, arrays["times"])
        missing = Missing(arrays["missing_subjects"], arrays["missing_bits"])
        return cls(layout, arrays["projections"], arrays["constants"], missing)


def read_cohort(
    Y: Networks, layout: Layout, progress: Progress | None = None, edge_range: slice | None = None
) -> Cohort:
    """Keep every subject's projections, of all edges or of a range of them."""
    return _Pass(Y, layout, None, keep_subjects=True, edge_range=edge_range).run(progress).cohort()


class Reading(NamedTuple):
    statistics: Statistics
    means: SubjectMeans
    cohort: Cohort | None


def read_networks(
    Y: Networks, layout: Layout, X: Floats, progress: Progress | None = None, *, keep_subjects: bool = False
) -> Reading:
    """All that a fit needs, in one pass. `X` is already scaled."""
    finished = _Pass(Y, layout, X, keep_subjects=keep_subjects).run(progress)
    return Reading(finished.statistics(), finished.means(), finished.cohort() if keep_subjects else None)


class _Pass:
    def __init__(
        self,
        Y: Networks,
        layout: Layout,
        X: Floats | None,
        *,
        keep_subjects: bool,
        edge_range: slice | None = None,
    ) -> None:
        cells = layout.edges.cells[edge_range or slice(None)]
        firsts = np.flatnonzero(np.diff(cells, prepend=-2) != 1)
        n_subjects, shape = Y.shape[0], (layout.basis.size, len(cells))
        self.networks, self.layout = Y, layout
        self.runs = np.column_stack([cells[firsts], np.diff(firsts, append=len(cells))])
        self.design = np.empty((n_subjects, 0)) if X is None else with_intercept(X)
        self.sums = np.zeros((self.design.shape[1], *shape))
        self.projections = np.empty((n_subjects if keep_subjects else 0, *shape), dtype=np.float32)
        self.averages = np.empty((0 if X is None else n_subjects, len(cells)), dtype=np.float32)
        self.constants = np.zeros(n_subjects)
        # Only the rows of incomplete subjects are written, and the other pages take no memory.
        self.bits = np.empty((n_subjects, len(cells), (len(layout.times) + 7) // 8), dtype=np.uint8)
        self.incomplete = np.zeros(n_subjects, dtype=bool)
        self.cells, self.mirrors = cells, layout.edges.mirrors[edge_range or slice(None)]

    def run(self, progress: Progress | None) -> "_Pass":
        subject_cells = math.prod(self.networks.shape[1:])
        chunk = max(1, _CHUNK_CELLS // subject_cells)
        chunk = chunk // WORD_BITS * WORD_BITS or chunk  # whole words of subjects, where they fit
        block_cells = _BLOCK_CHUNKS * min(chunk * subject_cells, _CHUNK_CELLS)
        for start, block in read_blocks(self.networks, block_cells):
            self._add_block(block, start, chunk)
            if progress:
                progress((start + len(block)) / len(self.design), "reading the networks")
        subjects = np.flatnonzero(self.incomplete)
        for place, subject in enumerate(subjects):
            self.bits[place] = self.bits[subject]
        self.missing = Missing(subjects, self.bits[: len(subjects)])
        return self

    def statistics(self) -> Statistics:
        return Statistics(self.layout, self.design, self.sums, float(self.constants.sum()), self.missing)

    def cohort(self) -> Cohort:
        return Cohort(self.layout, self.projections, self.constants, self.missing)

    def means(self) -> SubjectMeans:
        counts = np.broadcast_to(np.int32(len(self.layout.times)), self.averages.shape)
        if len(self.missing.subjects):
            counts = np.array(counts, order="C")
            for subject, bits in zip(self.missing.subjects, self.missing.bits, strict=True):
                counts[subject] = self._observed_times(bits)
        return SubjectMeans(self.averages, counts)

    def _observed_times(self, bits: Array) -> Array:
        return np.asarray(len(self.layout.times) - np.bitwise_count(bits).sum(axis=1, dtype=np.int32))

    def _add_block(self, block: Array, start: int, chunk: int) -> None:
        for sums in run_chunks(lambda a, b: self._add_subjects(block[a:b], start + a), len(block), chunk):
            self.sums += sums

    def _add_subjects(self, block: Array, start: int) -> Floats:
        sums = np.zeros_like(self.sums)
        binary = block.dtype == np.uint8 and self.layout.family.binary
        done = self._add_binary(block, start, sums) if binary else 0
        self.averages[start : start + done] /= np.float32(block.shape[1])  # they were totals
        for place in range(done, len(block)):
            self._add_subject(start + place, block[place], sums)
        return sums

    def _add_binary(self, block: Array, start: int, sums: Floats) -> int:
        """Returns how many subjects came before one that needs a closer look."""
        flat, subjects = block.reshape(*block.shape[:2], -1), slice(start, start + len(block))
        design, kept, totals = self.design[subjects], self.projections[subjects], self.averages[subjects]
        totals[:] = 0
        if len(kept) == 0 and 2 * len(block) >= WORD_BITS:
            return add_across_subjects(flat, self.cells, self.mirrors, self.layout.phi, design, sums, totals)
        return add_each_subject(flat, self.cells, self.mirrors, self._time_tables, design, sums, kept, totals)

    @cached_property
    def _time_tables(self) -> Floats:
        return byte_tables(self.layout.phi)

    def _add_subject(self, subject: int, networks: Array, sums: Floats) -> None:
        layout, flat, projection = self.layout, networks.reshape(len(networks), -1), np.empty(sums.shape[1:])
        totals, family = np.empty(len(self.cells)), address(layout.family.constant_loop)
        bits = np.zeros(self.bits.shape[1:], np.uint8)
        constant, n_missing = project_subject(flat, self.runs, layout.phi, family, projection, totals, bits)
        self.constants[subject], self.incomplete[subject] = constant, n_missing > 0
        if n_missing:
            self.bits[subject] = bits
        allowed = math.isfinite(constant)
        if not allowed or not (layout.edges.directed or looks_symmetric(flat, layout.edges.n_nodes)):
            check_cells(layout, networks[None], subject)
        alone, flat_sums = slice(subject, subject + 1), sums.reshape(len(sums), projection.size)
        add_subjects(projection.reshape(1, -1), np.zeros(1, np.int64), self.design[alone], flat_sums)
        counts = np.maximum(self._observed_times(bits), 1) if n_missing else len(networks)
        self.projections[alone], self.averages[alone] = projection, totals.astype(np.float32) / counts
