"""Jobs, predictions and random SIGKILLs at once, on loopback; then an audit that nothing was lost.

python -m benchmarks.validity.soak [--database sqlite] [--jobs 200] [--clients 32] [--kills 20]
"""

import argparse
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import httpx

from tests.support.jobs import accepted, cohort_files, upload_cohort
from tests.support.postgres import Postgres
from tests.support.servers import Server, Worker
from tests.support.waiting import wait_until
from tests.support.workloads import assert_only_results_remain, digest, listed, run_quick_fit

KIND_SHARES = {"fit": 6, "dataset": 2, "permutation": 2}
JOBS_AHEAD = 6  # unfinished jobs allowed, so that kills meet submissions as well as computing
CLIENT_PAUSE_SECONDS = 0.25
TIME_LIMIT_SECONDS = 900
COMPARISON = {"group": "sex", "n_permutations": 32, "rank": 1, "n_basis": 4, "penalty": 10}


class Soak:
    def __init__(self, servers: list[Server], workers: list[Worker], seed: int) -> None:
        self.servers, self.workers = servers, workers
        self.random = random.Random(seed)
        self.clients: list[httpx.Client] = [server.client() for server in servers]
        self.deadline = time.monotonic() + TIME_LIMIT_SECONDS
        self.over = threading.Event()
        self.accepted: list[str] = []
        self.kills: Counter[str] = Counter()
        self.dataset_id = upload_cohort(self.clients[0])
        self.model_id = run_quick_fit(self.clients[0], self.dataset_id)
        self.prediction = self._predict(self.clients[0]).raise_for_status().content

    def send(self, method: str, path: str, **details: Any) -> httpx.Response:
        """Try each server in turn, as a load balancer would."""
        clients = islice(cycle(self.clients), len(self.accepted), None)
        while True:
            try:
                return next(clients).request(method, path, **details)
            except httpx.TransportError:
                self._pause(0.05)

    def submit_all(self, n_jobs: int) -> None:
        kinds = self.random.choices(list(KIND_SHARES), list(KIND_SHARES.values()), k=n_jobs)
        for number, kind in enumerate(kinds):
            if number >= JOBS_AHEAD:
                self._await(self.accepted[number - JOBS_AHEAD])
            headers = {"Idempotency-Key": f"soak-{number}"}
            response = self.send("POST", f"/v1/{kind}s", headers=headers, **self._body(kind))
            self.accepted.append(accepted(response)["id"])
        for job_id in self.accepted[-JOBS_AHEAD:]:
            self._await(job_id)

    def predict_until_over(self, client_number: int) -> Counter[str]:
        answers: Counter[str] = Counter()
        with self.servers[client_number % len(self.servers)].client() as http:
            while not self.over.wait(CLIENT_PAUSE_SECONDS):
                try:
                    answers["right" if self._predict(http).content == self.prediction else "wrong"] += 1
                except httpx.TransportError:
                    answers["unanswered"] += 1
        return answers

    def kill_at_random(self, n_kills: int, n_jobs: int) -> None:
        """The kills are spread evenly over the submissions."""
        for number in range(n_kills):
            while len(self.accepted) < (number + 0.5) * n_jobs / n_kills:
                self._pause(0.02)
            self._pause(self.random.uniform(0, 0.3))
            self._kill(self.random.choice(["server", "worker", "child"]))

    def _kill(self, victim: str) -> None:
        if victim == "child":
            children = wait_until(lambda: [child for worker in self.workers for child in worker.children()])
            self.random.choice(children).kill()
        else:
            service = self.random.choice(self.servers if victim == "server" else self.workers)
            service.kill()
            service.start()
        self.kills[victim] += 1

    def _body(self, kind: str) -> dict[str, Any]:
        if kind == "dataset":
            return {"files": cohort_files()}
        request = {"dataset_id": self.dataset_id, "covariates": ["age"], "rank": [1, 2]}
        return {"json": request | COMPARISON if kind == "permutation" else request}

    def _predict(self, http: httpx.Client) -> httpx.Response:
        return http.post(f"/v1/models/{self.model_id}/predict", json={"subjects": [{"age": 12}]})

    def _await(self, job_id: str) -> None:
        while not self.send("GET", f"/v1/jobs/{job_id}?wait=5").raise_for_status().json()["finished_at"]:
            self._pause(0)

    def _pause(self, seconds: float) -> None:
        if self.over.wait(seconds) or time.monotonic() > self.deadline:
            raise TimeoutError("The soak was cut short.")


@contextmanager
def deployment(root: Path, database: str) -> Iterator[tuple[list[Server], list[Worker]]]:
    with ExitStack() as running:
        settings: dict[str, Any] = {"lease_seconds": 6, "sweep_seconds": 1, "threads": 1}
        if database == "postgresql":
            settings["database_url"] = running.enter_context(Postgres()).new_database()
        servers = [running.enter_context(Server(root, workers=0, **settings)) for _ in range(2)]
        yield servers, [running.enter_context(Worker(root, **settings)) for _ in range(2)]


def run(soak: Soak, n_jobs: int, n_clients: int, n_kills: int) -> Counter[str]:
    with ThreadPoolExecutor(n_clients + 1) as pool:
        predicting = [pool.submit(soak.predict_until_over, number) for number in range(n_clients)]
        killing = pool.submit(soak.kill_at_random, n_kills, n_jobs)
        try:
            soak.submit_all(n_jobs)
            killing.result()
        finally:
            soak.over.set()
    return sum((client.result() for client in predicting), Counter())


def audit(soak: Soak, answers: Counter[str]) -> tuple[dict[str, object], bool]:
    http = soak.clients[0]
    assert_only_results_remain(http, soak.servers[0].data_dir)
    jobs = listed(http, "jobs")[:-2]  # the oldest two made the dataset and the model
    succeeded = [job for job in jobs if job["status"] == "succeeded"]
    results = {(job["kind"], digest(http, job["kind"], job["result_id"])) for job in succeeded}
    faults = {
        "Jobs lost, or made twice": len(set(soak.accepted) ^ {job["id"] for job in jobs}),
        "Jobs that did not succeed": len(jobs) - len(succeeded),
        "Results unlike the others of their kind": len(results) - len({kind for kind, _ in results}),
        "Predictions that were wrong, or an error": answers["wrong"],
    }
    figures = {
        "Jobs accepted": _tally(Counter(job["kind"] for job in jobs)),
        "Processes killed": _tally(soak.kills),
        "Jobs that took more than one attempt": sum(job["attempt"] > 1 for job in jobs),
        "Predictions that were right": answers["right"],
        "Predictions sent to a server that was down": answers["unanswered"],
    }
    return {**figures, **faults}, not any(faults.values())


def _tally(counts: Counter[str]) -> str:
    return f"{counts.total()} ({', '.join(f'{name} {number}' for name, number in counts.most_common())})"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", choices=["postgresql", "sqlite"], default="postgresql")
    for name, default in {"jobs": 200, "clients": 32, "kills": 20, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as root, deployment(Path(root), options.database) as services:
        soak = Soak(*services, options.seed)
        started = time.monotonic()
        answers = run(soak, options.jobs, options.clients, options.kills)
        seconds = time.monotonic() - started
        figures, sound = audit(soak, answers)
    print(
        f"| Soak on {options.database}, {options.clients} prediction clients | {seconds:.0f} s |\n|---|---|"
    )
    print("\n".join(f"| {name} | {figure} |" for name, figure in figures.items()))
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
