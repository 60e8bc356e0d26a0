"""The slope step by adelie. It needs NumPy 1, so `rivals` runs this file under another interpreter."""

import sys
import time

import adelie
import numpy as np
from threadpoolctl import threadpool_limits


def solve(problem: dict[str, np.ndarray], tolerance: float) -> np.ndarray:
    """(E, K) tubes. Edges are solved one by one; a block matrix of them all is no faster."""
    design = adelie.matrix.dense(np.asfortranarray(np.kron(problem["x"], problem["basis"])))
    # adelie averages its loss over times as well as subjects.
    path = np.array([problem["edge_penalty"] / len(problem["basis"])])
    options = {"groups": np.array([0]), "penalty": np.ones(1), "lmda_path": path, "intercept": False}
    options |= {"tol": tolerance, "irls_tol": tolerance, "early_exit": False, "progress_bar": False}
    tubes = []
    for cells, baseline in zip(problem["cells"], problem["baseline"], strict=True):
        offsets = np.tile(baseline, len(problem["x"]))
        state = adelie.grpnet(design, adelie.glm.binomial(cells), offsets=offsets, **options)
        tubes.append(state.betas[-1].toarray()[0])
    return np.array(tubes)


if __name__ == "__main__":
    source, target, tolerance = sys.argv[1:]
    arrays = dict(np.load(source))
    with threadpool_limits(1):
        started = time.perf_counter()
        solution = solve(arrays, float(tolerance))
        np.savez(target, tubes=solution, seconds=time.perf_counter() - started)
