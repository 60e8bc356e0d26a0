"""The edge test beside nilearn's `permuted_ols`, how it grows, and predictions beside MLServer's.

MLServer needs an environment of its own: name its `mlserver` command in DNETREG_MLSERVER.
"""

import json
import os
import statistics
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
from nilearn.mass_univariate import permuted_ols

from benchmarks.heldout_data import abide
from benchmarks.reference import DATA
from benchmarks.speed.predict import NICENESS, listening, upload_hcp
from benchmarks.speed.predict_load import CLIENTS, post, run_load
from benchmarks.speed.timing import Row, best_of, print_rows
from dnetreg import Client
from model_core import DNetReg, FitWarning, edge_test
from tests.support.servers import Server
from tests.support.waiting import free_port, wait_until

ROUNDS, SECONDS = 5, 3.0


def measure() -> Iterator[Row]:
    if DATA.is_dir():
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            table, networks = abide()
            yield from _beside_nilearn(table, networks)
            yield from _growth(table, networks)
    if command := os.environ.get("DNETREG_MLSERVER"):
        yield _beside_mlserver(command)


def _beside_nilearn(table: pd.DataFrame, networks: np.ndarray) -> Iterator[Row]:
    """nilearn tests only the edges' means over time, by least squares, and is given those means."""
    X = pd.get_dummies(table[["diagnosis", "age", "sex", "motion"]], drop_first=True, dtype=float)
    tested = X.filter(like="diagnosis")
    means = networks.mean(axis=1)
    vectors = means[:, *np.triu_indices(means.shape[1], 1)]
    others = X.drop(columns=tested.columns).to_numpy()
    nilearn = partial(
        permuted_ols, tested.to_numpy(), vectors, others, n_perm=1000, random_state=0, verbose=0
    )
    theirs = min(best_of(2, partial(nilearn, n_jobs=jobs)) for jobs in (1, 2))
    ours = partial(edge_test, table, covariates=["diagnosis"], adjust=["age", "sex", "motion"])
    for given, Y, family in (
        ("the same means", means[:, None], "gaussian"),
        ("all 24 windows", networks, "bernoulli"),
    ):
        seconds = best_of(3, partial(ours, Y, family=family))
        yield Row(
            f"Edge test of diagnosis in `abide-rest`, 1,000 permutations, on {given}",
            f"{seconds:.2f} s; nilearn's `permuted_ols` on the means {theirs:.2f} s: {theirs / seconds:.1f}×",
        )


def _growth(table: pd.DataFrame, networks: np.ndarray) -> Iterator[Row]:
    """DNetReg with its tests on half of the regions, adjusted for invented sites."""
    networks = np.ascontiguousarray(networks[:, :, ::2, ::2])

    def seconds(subjects: int = 680, sites: int = 3, permutations: int = 1000) -> float:
        rows = np.arange(subjects) % len(table)
        X = table.iloc[rows].assign(site=(np.arange(subjects) % sites).astype(str))
        model = DNetReg(covariates=["age", "diagnosis"], adjust=["site"], n_permutations=permutations)
        return best_of(2, partial(model.fit, X, networks[rows], edge_test=True))

    usual = seconds()
    for name, value in {"subjects": 6800, "sites": 30, "permutations": 10_000}.items():
        yield Row(
            f"A fit with its tests, ten times the {name}", f"{seconds(**{name: value}) / usual:.1f}× the time"
        )


def _beside_mlserver(command: str) -> Row:
    body = json.dumps({"inputs": [{"name": "x", "datatype": "FP64", "shape": [1], "data": [0.5]}]})
    with tempfile.TemporaryDirectory() as name, Server(Path(name), niceness=NICENESS) as server:
        with server.client() as http, Client(server.url, server.api_key, progress=False) as client:
            model = client.fit(upload_hcp(http), ["x"])
            path = f"/v2/models/{model.id}/infer"
            expected = http.post(path, content=body, headers={"Content-Type": "application/json"}).json()
            folder, port = _repository(Path(name) / "mlserver", model.tensors())
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
        with listening(
            [command, "start", folder],
            port,
            env=environment,
            stderr=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
        ):
            url = f"http://127.0.0.1:{port}/v2/models/tensors"
            wait_until(lambda: httpx.get(f"{url}/ready", trust_env=False).is_success, "MLServer", seconds=60)
            answer = httpx.post(f"{url}/infer", json=json.loads(body), trust_env=False).json()
            np.testing.assert_allclose(
                answer["outputs"][0]["data"], expected["outputs"][0]["data"], atol=1e-6
            )
            ask = post(path, body, Authorization=f"Bearer {server.api_key}")
            sides = (server.options["port"], ask), (port, post("/v2/models/tensors/infer", body))
            # In turns, so that a drift in the machine's speed falls on both.
            rounds = [[run_load(*side, SECONDS).per_second for side in sides] for _ in range(ROUNDS)]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    return Row(
        f"Predict over `/v2` in JSON, 68 nodes × 47 times, {CLIENTS} clients",
        f"{ours:.0f} a second; MLServer {theirs:.0f}: {ours / theirs:.1f}×",
    )


def _repository(folder: Path, tensors: dict[str, np.ndarray]) -> tuple[Path, int]:
    """Without workers, which would only copy each answer once more between processes."""
    folder.mkdir()
    np.savez(folder / "tensors.npz", **tensors)
    ports = {f"{name}_port": free_port() for name in ("http", "grpc", "metrics")}
    settings = ports | {"host": "127.0.0.1", "parallel_workers": 0, "debug": False, "gzip_enabled": False}
    runtime = {"name": "tensors", "implementation": "benchmarks.speed.peers_mlserver.Tensors"}
    (folder / "settings.json").write_text(json.dumps(settings | {"metrics_dir": str(folder / "metrics")}))
    (folder / "model-settings.json").write_text(
        json.dumps(runtime | {"parameters": {"uri": str(folder / "tensors.npz")}})
    )
    return folder, ports["http_port"]


if __name__ == "__main__":
    print_rows(measure())
