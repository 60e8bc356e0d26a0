"""What the tests find: planted effects beside release 0.1.0, and real ones beside bctpy's NBS.

python -m benchmarks.validity.power [planted] [cohorts] [subsamples] [nbs]
"""

import contextlib
import io
import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.heldout_data import abide, qtab
from benchmarks.results import Row, save, with_interval
from benchmarks.validity.nulls import LEVELS
from model_core import DNetReg, FitWarning, network_test
from model_core.inference.networks.public import all_tests

RELEASE_0_1_0 = "fb11a94b94d7876618827411d086e6628fe2a11a"
SUBSAMPLES = 30
COVARIATES = ["age", "diagnosis", "sex", "motion", "site"]


def planted() -> Iterator[Row]:
    """The same draws go to this checkout's edge test and to that of the release, taken from git."""
    root = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE_0_1_0, "model_core"], cwd=root)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        script = "import sys; sys.path[:0] = sys.argv[1:]; import benchmarks.validity.planted as p; p.main()"
        now, before = (
            json.loads(subprocess.check_output([sys.executable, "-c", script, str(code), str(root)]))
            for code in (root, old)
        )
    for name, (found, draws) in now.items():
        yield {"effect": name, "draws": draws, "found": found, "found_by_0.1.0": before[name][0]}


def cohorts() -> Iterator[Row]:
    """All subjects, with every covariate adjusted for the others."""
    for name, (X, Y), covariates in ("qtab-movie", qtab(), ["sex"]), ("abide-rest", abide(), COVARIATES):
        model = DNetReg(covariates=covariates).fit(X, Y, edge_test=True)
        edges = model.edges().drop_duplicates(["covariate", "source", "target"])
        marked = (edges[["p_fwer", "q", "p_varying"]] <= 0.05).groupby(edges["covariate"]).sum()
        for row in model.tests().query("level == 'network'").itertuples():
            yield {"data": name, "covariate": row.covariate, "p_whole": row.p, **marked.loc[row.covariate]}


def subsamples() -> Iterator[Row]:
    """In how many random subsamples of `abide-rest` each test finds anything, also for an invented group."""
    (X, Y), random = abide(), np.random.default_rng(0)
    for covariate, size, draws in [
        ("diagnosis", 150, SUBSAMPLES),
        ("diagnosis", 300, SUBSAMPLES),
        ("age", 200, SUBSAMPLES),
        ("a random sixth", 120, 200),
    ]:
        found = np.zeros(len(LEVELS), dtype=int)
        for seed in range(draws):
            rows = np.sort(random.choice(len(X), size, replace=False))
            table = X.iloc[rows].assign(**{"a random sixth": random.permutation(size) < size / 6})
            design = {"covariates": [covariate], "adjust": [name for name in COVARIATES if name != covariate]}
            arrays = all_tests(table, Y[rows], design, {}, {"seed": seed})[0].arrays
            found += [arrays[name].min(initial=1) <= 0.05 for name in LEVELS.values()]
        counts = (with_interval(count, draws) for count in found.tolist())
        yield {"covariate": covariate, "subjects": size, "draws": draws} | dict(
            zip(LEVELS, counts, strict=True)
        )


def nbs() -> Iterator[Row]:
    """bctpy takes no covariates and no time, so both get the edges' means of 300 subjects and the diagnosis.

    It is slow, so both get the 45 left regions and 99 permutations. Its threshold is a t of 3, as ours is.
    """
    from bct import BCTParamError, nbs_bct

    (X, Y), random = abide(), np.random.default_rng(0)
    means, patient = Y[:, :, ::2, ::2].mean(axis=1), (X["diagnosis"] == X["diagnosis"].iloc[0]).to_numpy()

    def theirs(rows: np.ndarray) -> dict[str, float]:
        groups = (np.moveaxis(means[rows][members], 0, 2) for members in (patient[rows], ~patient[rows]))
        with contextlib.suppress(BCTParamError), contextlib.redirect_stdout(io.StringIO()):
            return {"bctpy, clusters": (1 + 99 * nbs_bct(*groups, 3.0, k=99, seed=0)[0].min()) / 100}
        return {"bctpy, clusters": 1.0}

    def ours(rows: np.ndarray) -> dict[str, float]:
        test = network_test(patient[rows], means[rows, None], 2, 99)
        clusters = min((cluster.p for cluster in test.clusters), default=1)
        return {"dnetreg, clusters": clusters, "dnetreg, whole network": test.p_whole[0]}

    draws = [np.sort(random.choice(len(X), 300, replace=False)) for _ in range(SUBSAMPLES)]
    ours(draws[0])  # Loads the compiled kernels.
    for test in theirs, ours:
        started = time.process_time()
        results = list(map(test, draws))
        seconds = (time.process_time() - started) / len(draws)
        for name in results[0]:
            found = sum(result[name] <= 0.05 for result in results)
            yield {"test": name, "draws": len(draws), "found": found, "processor_seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore", FitWarning)
    for part in planted, cohorts, subsamples, nbs:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            save(part(), __file__, part.__name__)
