"""The kernel of the pass over the data: one subject's networks, projected on the basis."""

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.runtime.callbacks import call_constant
from model_core.runtime.jit import kernel
from model_core.runtime.loops import add_multiple

_MISSING_CHECKSUM = np.float32(0.37)
_CACHED_SUMS = 2**15


@kernel
def project_subject(
    networks: Array,
    runs: Integers,
    phi: Floats,
    family: int,
    projection: Floats,
    totals: Floats,
    missing: Array,
) -> tuple[float, int]:
    """Fill `projection` (K, E), `totals` (E,) and the bits `missing` (E, ceil(T / 8)) from (T, n * n).

    `runs` lists the edges as (first cell, length), and `family` is the address of its constant loop.
    Returns that constant, which is not finite if a value is not allowed, and the number of missing cells.
    """
    values = np.empty(projection.shape[1])
    projection[:] = 0.0
    totals[:] = 0.0
    constant, n_missing = 0.0, 0
    for h in range(len(phi)):
        _gather(networks[h], runs, values)
        holes = 0
        for e in range(len(values)):
            holes += values[e] != values[e]
        if holes:
            n_missing += holes
            for e in range(len(values)):
                if values[e] != values[e]:
                    values[e] = 0.0
                    missing[e, h >> 3] |= 1 << (h & 7)
        constant += call_constant(family, values)
        for e in range(len(values)):
            totals[e] += values[e]
        for k in range(phi.shape[1]):
            weight, row = phi[h, k], projection[k]
            if weight != 0.0:
                for e in range(len(values)):
                    row[e] += weight * values[e]
    return constant, n_missing


@kernel
def _gather(cells: Array, runs: Integers, values: Floats) -> None:
    # Unsigned indices spare the check for negative ones, which would stop the loop from vectorising.
    filled = np.uint64(0)
    for run in range(len(runs)):
        first, length = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
        for offset in range(length):
            values[filled + offset] = cells[first + offset]
        filled += length


@kernel
def looks_symmetric(networks: Array, n_nodes: int) -> bool:
    """Compare time-weighted checksums, which reads memory in order, unlike comparing each mirror cell."""
    sums = np.zeros(networks.shape[1], dtype=np.float32)
    for h in range(len(networks)):
        weight, cells = np.float32(1.0 + h / len(networks)), networks[h]
        for c in range(len(sums)):
            value = np.float32(cells[c])
            sums[c] += weight * (value if value == value else _MISSING_CHECKSUM)
    for j in range(n_nodes):
        for other in range(j):
            upper, lower = sums[other * n_nodes + j], sums[j * n_nodes + other]
            if not abs(upper - lower) <= 1e-5 * (1.0 + abs(upper)):
                return False
    return True


@kernel
def add_subjects(projections: Array, subjects: Integers, design: Floats, sums: Floats) -> None:
    """sums[l] += design[i, l] * projections[subjects[i]], in float64 and in a fixed order."""
    grouped = len(subjects) // 4 * 4
    step = max(_CACHED_SUMS // max(len(sums), 1), 256)
    for start in range(0, sums.shape[1], step):
        stop = start + step
        # Four subjects at a time keep four loads from memory in flight, and touch `sums` a quarter as often.
        for i in range(0, grouped, 4):
            s0, s1 = projections[subjects[i], start:stop], projections[subjects[i + 1], start:stop]
            s2, s3 = projections[subjects[i + 2], start:stop], projections[subjects[i + 3], start:stop]
            for column in range(design.shape[1]):
                (w0, w1, w2, w3), total = design[i : i + 4, column], sums[column, start:stop]
                for c in range(len(total)):
                    total[c] += w0 * s0[c] + w1 * s1[c] + w2 * s2[c] + w3 * s3[c]
        for i in range(grouped, len(subjects)):
            one = projections[subjects[i], start:stop]
            for column in range(design.shape[1]):
                add_multiple(design[i, column], one, sums[column, start:stop])


@kernel
def remove_missing(missing: Array, design: Floats, exposure: Floats) -> None:
    """Take each missing cell's design row out of `exposure` (p + 1, T, E)."""
    for i in range(missing.shape[0]):
        for e in range(missing.shape[1]):
            for byte in range(missing.shape[2]):
                if missing[i, e, byte]:
                    for bit in range(8):
                        if missing[i, e, byte] >> bit & 1:
                            for column in range(design.shape[1]):
                                exposure[column, 8 * byte + bit, e] -= design[i, column]
