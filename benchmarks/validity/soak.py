"""Jobs and predictions through random SIGKILLs and S3 outages, on loopback; then an audit of what was lost.

python -m benchmarks.validity.soak [--kills 200] [--outages 6] [--database sqlite] [--store folder]

Two servers share a database and a store with two workers. One computes in a child process, and the other
on a Dask cluster. Each fault is aimed at a job that is being submitted or has just started.
"""

import argparse
import csv
import random
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import httpx

from service.storage.facade import Storage
from service.storage.verify import verify
from tests.support.cluster import DaskCluster
from tests.support.jobs import accepted, cohort_files, upload_cohort
from tests.support.postgres import Postgres
from tests.support.s3 import S3, s3_server
from tests.support.servers import Server, Worker
from tests.support.waiting import wait_until
from tests.support.workloads import assert_only_results_remain, digest, listed, run_quick_fit

KIND_SHARES = {"fit": 6, "dataset": 2, "permutation": 2}
VICTIM_SHARES = {"server": 5, "worker": 7, "computing process": 8}
SCHEDULER_SHARE = 0.2  # of the kills on Dask
OUTAGE = "outage"
OUTAGE_SECONDS = (2, 40)
JOBS_AHEAD = 4  # unfinished jobs allowed
CLIENT_PAUSE_SECONDS = 0.5
FIT = {"covariates": ["age"], "rank": 1, "n_basis": 4, "penalty": 10}
# There are as many kills as jobs, so with the usual three attempts some would rightly be given up.
SETTINGS = {"lease_seconds": 6, "max_attempts": 20, "sweep_seconds": 5, "threads": 1, "spare_workers": 0}


@dataclass(frozen=True)
class Deployment:
    servers: list[Server]
    workers: list[Worker]
    cluster: DaskCluster
    s3: S3 | None


@contextmanager
def deploy(root: Path, database: str, store: str) -> Iterator[Deployment]:
    with ExitStack() as running:
        s3 = running.enter_context(s3_server()) if store == "s3" else None
        settings: dict[str, Any] = SETTINGS | (s3.settings if s3 else {})
        if database == "postgresql":
            settings["database_url"] = running.enter_context(Postgres()).new_database()
        cluster = running.enter_context(DaskCluster(root))
        servers = [running.enter_context(Server(root, workers=0, **settings)) for _ in range(2)]
        workers = [Worker(root, dask_address=address, **settings) for address in (None, cluster.address)]
        yield Deployment(servers, [running.enter_context(worker) for worker in workers], cluster, s3)


class Soak:
    def __init__(self, parts: Deployment, seed: int, minutes: float) -> None:
        self.parts = parts
        self.random = random.Random(seed)
        self.clients: list[httpx.Client] = [server.client() for server in parts.servers]
        self.deadline = time.monotonic() + 60 * minutes
        self.over = threading.Event()
        self.accepted: list[str] = []
        self.faults: Counter[str] = Counter()
        self.dataset_id = upload_cohort(self.clients[0])
        self.model_id = run_quick_fit(self.clients[0], self.dataset_id)
        self.prediction = self._predict(self.clients[0]).raise_for_status().content

    def run(self, n_kills: int, n_outages: int, n_clients: int) -> Counter[str]:
        """Returns how the predictions were answered. Faults stop early once the time is up."""
        faults = self.random.choices(list(VICTIM_SHARES), list(VICTIM_SHARES.values()), k=n_kills)
        faults += [OUTAGE] * n_outages
        self.random.shuffle(faults)
        with ThreadPoolExecutor(n_clients + 1) as pool:
            predicting = [pool.submit(self._predict_until_over, number) for number in range(n_clients)]
            try:
                for number, fault in enumerate(faults):
                    if time.monotonic() > self.deadline:
                        break
                    self._await(self.accepted[-JOBS_AHEAD : 1 - JOBS_AHEAD])
                    (kind,) = self.random.choices(list(KIND_SHARES), list(KIND_SHARES.values()))
                    harm = pool.submit(self._cause, fault, number, random.Random(self.random.random()))
                    self._submit(kind, number)
                    harm.result()
                    print(f"{number + 1} of {len(faults)}: {fault}", file=sys.stderr)
                self._await(self.accepted)
            finally:
                self.over.set()
        return sum((client.result() for client in predicting), Counter())

    def _cause(self, fault: str, number: int, chance: random.Random) -> None:
        """A server dies about when job `number` is sent. The rest happens once that job has started."""
        parts = self.parts
        worker = None if fault == "server" else wait_until(lambda: self._worker_of(number), "a job to start")
        time.sleep(chance.uniform(0, 0.25))
        if fault == OUTAGE and parts.s3:
            with parts.s3.failing(chance.choice(["away", "busy"])):
                time.sleep(chance.uniform(*OUTAGE_SECONDS))
        elif worker is None or fault == "worker":
            service = worker or chance.choice(parts.servers)
            service.kill()
            service.start()
        elif not worker.settings.dask_address:
            fault = "child"
            chance.choice(wait_until(worker.children)).kill()
        elif chance.random() < SCHEDULER_SHARE:
            fault = "Dask scheduler"
            parts.cluster.kill()  # with its workers, which would close by themselves
            parts.cluster.start()
        else:
            fault = "Dask worker"
            parts.cluster.kill_worker(chance.choice(parts.cluster.workers))
            parts.cluster.add_worker()
        self.faults[fault] += 1

    def _worker_of(self, number: int) -> Worker | None:
        if len(self.accepted) <= number:
            return None
        job_id = self.accepted[number]
        return next((each for each in self.parts.workers if job_id in each.log_text()), None)

    def _submit(self, kind: str, number: int) -> None:
        request = FIT | {"dataset_id": self.dataset_id}
        if kind == "permutation":
            request |= {"group": "sex", "n_permutations": 32}
        body = {"files": cohort_files()} if kind == "dataset" else {"json": request}
        response = self._send("POST", f"/v1/{kind}s", headers={"Idempotency-Key": f"soak-{number}"}, **body)
        self.accepted.append(accepted(response)["id"])

    def _send(self, method: str, path: str, **details: Any) -> httpx.Response:
        """Try each server in turn, as a load balancer would, and again after a 503, as the client does."""
        clients = islice(cycle(self.clients), len(self.accepted), None)

        def answered() -> httpx.Response | None:
            with suppress(httpx.TransportError):
                response = next(clients).request(method, path, **details)
                return None if response.status_code == 503 else response
            return None

        return wait_until(answered, f"an answer to {method} {path}")

    def _await(self, job_ids: list[str]) -> None:
        def ended(job_id: str) -> object:
            return self._send("GET", f"/v1/jobs/{job_id}?wait=5").raise_for_status().json()["finished_at"]

        for job_id in job_ids:
            wait_until(lambda job_id=job_id: ended(job_id), f"{job_id} to end")

    def _predict_until_over(self, client_number: int) -> Counter[str]:
        answers: Counter[str] = Counter()
        with self.parts.servers[client_number % len(self.parts.servers)].client() as http:
            while not self.over.wait(CLIENT_PAUSE_SECONDS):
                try:
                    answers["right" if self._predict(http).content == self.prediction else "wrong"] += 1
                except httpx.TransportError:
                    answers["unanswered"] += 1
        return answers

    def _predict(self, http: httpx.Client) -> httpx.Response:
        return http.post(f"/v1/models/{self.model_id}/predict", json={"subjects": [{"age": 12}]})


def audit(soak: Soak, answers: Counter[str]) -> tuple[dict[str, int], dict[str, int]]:
    """What happened, and the counts that must be 0."""
    http, server, s3 = soak.clients[0], soak.parts.servers[0], soak.parts.s3
    assert_only_results_remain(http, server.data_dir, s3)
    jobs = listed(http, "jobs")[:-2]  # the oldest two made the dataset and the model
    succeeded = [job for job in jobs if job["status"] == "succeeded"]
    results = {(job["kind"], digest(http, job["kind"], job["result_id"])) for job in succeeded}
    with Storage(server.settings) as storage:
        damaged = verify(storage).damaged
    kills = {name: count for name, count in soak.faults.items() if name != OUTAGE}
    figures = {
        "Processes killed": sum(kills.values()),
        **{f"Killed: {name}": count for name, count in sorted(kills.items())},
        "S3 outages": soak.faults[OUTAGE],
        "Jobs accepted": len(jobs),
        "Jobs that took more than one attempt": sum(job["attempt"] > 1 for job in jobs),
        "Most attempts of one job": max(job["attempt"] for job in jobs),
        "Waits for the store": sum(
            len(each.logged("job waited for the store")) for each in soak.parts.workers
        ),
        "Predictions that were right": answers["right"],
        "Predictions sent to a server that was down": answers["unanswered"],
    }
    losses = {
        "Jobs lost, or made twice": len(set(soak.accepted) ^ {job["id"] for job in jobs}),
        "Jobs that did not succeed": len(jobs) - len(succeeded),
        "Results unlike the others of their kind": len(results) - len({kind for kind, _ in results}),
        "Damaged items": len(damaged),
        "Predictions that were wrong, or an error": answers["wrong"],
    }
    for job in jobs:
        if job["error"]:
            print(f"{job['id']} ({job['kind']}): {job['error']['detail']}", file=sys.stderr)
    return figures, losses


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--database", choices=["postgresql", "sqlite"], default="postgresql")
    parser.add_argument("--store", choices=["s3", "folder"], default="s3")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_suffix(".csv"))
    for name, default in {"kills": 200, "outages": 6, "clients": 2, "minutes": 45, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as root, deploy(Path(root), options.database, options.store) as parts:
        soak = Soak(parts, options.seed, options.minutes)
        answers = soak.run(options.kills, options.outages if parts.s3 else 0, options.clients)
        figures, losses = audit(soak, answers)
    rows = [("Database", options.database), ("Store", options.store), *(figures | losses).items()]
    with options.out.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([("measure", "value"), *rows])
    print("\n".join(f"{name}: {value}" for name, value in rows))
    return int(any(losses.values()) or figures["Processes killed"] < options.kills)


if __name__ == "__main__":
    sys.exit(main())
