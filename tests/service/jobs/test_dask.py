"""A real Dask scheduler and two workers, with the store on moto's S3 server."""

import time
from collections import deque
from contextlib import closing

from service.jobs.executors.base import Done, Task
from service.jobs.executors.cluster import CONNECT_SECONDS, DaskExecutor
from tests.support.cluster import DaskCluster
from tests.support.jobs import look_up, result_of, upload_cohort
from tests.support.s3 import s3_server
from tests.support.waiting import wait_until
from tests.support.workloads import (
    digest,
    endless_job,
    frozen_midway,
    submit_long,
)


def test_dask_on_s3_gives_the_local_result_through_a_kill_and_an_outage(
    tmp_path, start_server, undisturbed, monkeypatch
):
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    with s3_server() as s3, DaskCluster(tmp_path) as cluster:
        server = start_server(dask_address=cluster.address, sweep_seconds=0.3, max_attempts=1, **s3.settings)
        with server.client() as http:
            dataset_id = upload_cohort(http)
            job = endless_job(http, dataset_id)
            http.post(f"/v1/jobs/{job['id']}/cancel").raise_for_status()
            fitted = result_of(http, submit_long(http, "fit", dataset_id))
            assert digest(http, "fit", fitted) == undisturbed["fit"]

            job = frozen_midway(http, cluster.workers, "permutation", dataset_id)
            cluster.kill_worker(cluster.workers[0])
            with s3.failing("busy"):
                cluster.workers[0].resume()
                wait_until(lambda: look_up(http, job)["stage"] == "waiting for the store", "the job to wait")
            result_id = result_of(http, job)
            assert digest(http, "permutation", result_id) == undisturbed["permutation"]
            assert server.children() == []
            assert not server.settings.store_dir.exists()

            assert s3.folders()[0].startswith("datasets/")
            for item in (f"datasets/{dataset_id}", f"permutations/{result_id}"):
                http.delete(f"/v1/{item}").raise_for_status()
            wait_until(lambda: not s3.keys(), "an empty bucket")
        assert server.stop() == 0


class SlowToSend:
    def __reduce__(self):
        time.sleep(CONNECT_SECONDS + 0.5)
        return str, ("a large model",)


def make_large_model(context):
    return SlowToSend()


def test_a_slow_result_arrives_and_a_worker_of_another_release_is_refused(tmp_path):
    def outcome():
        with closing(executor.run(deque([Task(make_large_model, ())]))) as events:
            return wait_until(lambda: next(events), "the task to end")

    other = tmp_path / "other" / "dnetreg-0.0.1.dist-info"
    other.mkdir(parents=True)
    (other / "METADATA").write_text("Name: dnetreg\nVersion: 0.0.1\n")
    with DaskCluster(tmp_path, n_workers=1) as cluster, closing(DaskExecutor(cluster.address)) as executor:
        wait_until(executor.stand_by, "the scheduler")
        assert outcome() == Done("a large model")

        cluster.kill_worker(cluster.workers[0])
        cluster.add_worker(PYTHONPATH=str(other.parent))
        assert "another release of dnetreg (0.0.1)" in outcome().failure.detail
