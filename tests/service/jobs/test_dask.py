"""A real Dask scheduler and two workers, with the store on moto's S3 server."""

from tests.support.cluster import DaskCluster
from tests.support.jobs import result_of, upload_cohort
from tests.support.s3 import s3_server
from tests.support.waiting import wait_until
from tests.support.workloads import (
    digest,
    endless_job,
    frozen_midway,
    submit_long,
)


def test_dask_on_s3_gives_the_local_result_though_a_worker_is_killed(tmp_path, start_server, undisturbed):
    with s3_server() as s3, DaskCluster(tmp_path) as cluster:
        server = start_server(dask_address=cluster.address, sweep_seconds=0.3, **s3.settings)
        with server.client() as http:
            dataset_id = upload_cohort(http)
            job = endless_job(http, dataset_id)
            http.post(f"/v1/jobs/{job['id']}/cancel").raise_for_status()
            fitted = result_of(http, submit_long(http, "fit", dataset_id))
            assert digest(http, "fit", fitted) == undisturbed["fit"]

            job = frozen_midway(http, cluster.workers, "permutation", dataset_id)
            cluster.kill_worker(cluster.workers[0])
            cluster.workers[0].resume()
            result_id = result_of(http, job)
            assert digest(http, "permutation", result_id) == undisturbed["permutation"]
            assert server.children() == []
            assert not server.settings.store_dir.exists()

            assert s3.folders()[0].startswith("datasets/")
            for item in (f"datasets/{dataset_id}", f"permutations/{result_id}"):
                http.delete(f"/v1/{item}").raise_for_status()
            wait_until(lambda: not s3.keys(), "an empty bucket")
        assert server.stop() == 0
