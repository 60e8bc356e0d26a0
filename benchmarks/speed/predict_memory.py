"""How much a server's memory grows while it makes and sends one large prediction, in each format. Linux only.

python -m benchmarks.speed.predict_memory
"""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.speed.timing import Row, print_rows
from model_core import AdaptiveDNetReg, simulate
from tests.support.servers import Server

N_NODES, N_TIMES = 68, 47
NPY = {"Accept": "application/x-npy"}


class Case(NamedTuple):
    name: str
    route: str
    body: dict[str, Any]
    headers: dict[str, str]


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        cohort, file = simulate(100, N_NODES, N_TIMES, rank=3, sparsity=0.12), Path(name) / "model.npz"
        model = AdaptiveDNetReg(validate=False).fit(pd.DataFrame(cohort.X, columns=["x"]), cohort.Y)
        model.save(file)
        for case in _cases(model._as_record().summary.nodes.labels):
            answer, growth = _one_prediction(Path(name), file, case)
            measured = f"{growth / 1e6:,.0f} MB for an answer of {answer / 1e6:,.0f} MB"
            yield Row(f"Memory of one prediction, {case.name}", measured)


def _cases(nodes: list[str]) -> list[Case]:
    def v1(name: str, count: int, headers: dict[str, str], **more: Any) -> Case:
        subjects = [{"x": x} for x in np.linspace(-1, 1, count).tolist()]
        return Case(name, "/v1/models/{}/predict", {"subjects": subjects, **more}, headers)

    def v2(name: str, count: int, binary: bool) -> Case:
        x = {"name": "x", "datatype": "FP64", "shape": [count], "data": np.linspace(-1, 1, count).tolist()}
        return Case(
            name, "/v2/models/{}/infer", {"inputs": [x], "parameters": {"binary_data_output": binary}}, {}
        )

    pairs = [[source, target] for row, source in enumerate(nodes) for target in nodes[:row]]
    return [
        v1("binary", 260, NPY),
        v1("binary, chosen edges at one time", 2800, NPY, edges=pairs, times=[0.5]),
        v1("binary, with an interval", 86, NPY, interval=0.95),
        v1("JSON", 90, {}),
        v2("`/v2` binary", 260, True),
        v2("`/v2` JSON", 90, False),
    ]


def _one_prediction(folder: Path, file: Path, case: Case) -> tuple[int, int]:
    """The answer's bytes, and how far the peak of a new server's memory rose above what it held before."""
    with Server(folder, workers=0) as server, server.client() as http:
        model = http.post("/v1/models/import", content=file.read_bytes()).raise_for_status().json()["id"]
        http.post(f"/v1/models/{model}/predict", json={"subjects": [{"x": 0}]}).raise_for_status()
        before = server.process.memory_info().rss
        with http.stream("POST", case.route.format(model), json=case.body, headers=case.headers) as response:
            answer = sum(map(len, response.raise_for_status().iter_raw()))
        (peak,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.process.pid}/status").read_text())
        return answer, 1024 * int(peak) - before


if __name__ == "__main__":
    print_rows(measure())
