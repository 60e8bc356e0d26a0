"""Linear algebra on matrices so small that calling LAPACK would cost more than the work."""

import numpy as np

from model_core.arrays import Floats
from model_core.runtime.jit import kernel


@kernel
def cholesky(matrix: Floats) -> None:
    """Overwrite the lower triangle with its factor, holding reciprocals on the diagonal.

    Pivots are floored, so a singular matrix gives long but finite steps.
    """
    for i in range(len(matrix)):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = entry * matrix[j, j]
            else:
                matrix[i, i] = 1.0 / np.sqrt(max(entry, 1e-13 * matrix[i, i], 1e-30))


@kernel
def solve_lower(factor: Floats, vector: Floats) -> None:
    for i in range(len(vector)):
        entry = vector[i]
        for k in range(i):
            entry -= factor[i, k] * vector[k]
        vector[i] = entry * factor[i, i]


@kernel
def solve_upper(factor: Floats, vector: Floats) -> None:
    for i in range(len(vector) - 1, -1, -1):
        entry = vector[i] * factor[i, i]
        vector[i] = entry
        for k in range(i):
            vector[k] -= factor[i, k] * entry


@kernel
def invert_stack(matrices: Floats) -> None:
    """Invert positive definite (K, K, count) in place, by sweeps of the lower triangle across the stack."""
    size, count = matrices.shape[0], matrices.shape[2]
    column, scale = np.empty((size, count)), np.empty(count)
    for pivot in range(size):
        for a in range(count):
            scale[a] = 1.0 / matrices[pivot, pivot, a]
        for i in range(size):
            entries, kept = matrices[max(i, pivot), min(i, pivot)], column[i]
            for a in range(count):
                kept[a] = entries[a]
                entries[a] *= scale[a]
        for a in range(count):
            matrices[pivot, pivot, a] = -scale[a]
        for i in range(size):
            scaled = matrices[max(i, pivot), min(i, pivot)]
            for j in range(i + 1):
                if pivot not in (i, j):
                    entries, kept = matrices[i, j], column[j]
                    for a in range(count):
                        entries[a] -= scaled[a] * kept[a]
    # Sweeping every pivot leaves minus the inverse.
    for i in range(size):
        for j in range(i + 1):
            entries, mirror = matrices[i, j], matrices[j, i]
            for a in range(count):
                entries[a] = -entries[a]
            if j < i:
                for a in range(count):
                    mirror[a] = entries[a]
