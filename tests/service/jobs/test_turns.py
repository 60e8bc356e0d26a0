"""Long jobs of one project beside the jobs of another, on a server with one worker."""

import pkgutil
from typing import get_args

from service.jobs import kinds
from service.storage.records import JobKind
from tests.support.jobs import accepted, cohort_files, finished, look_up, result_of, upload_cohort
from tests.support.workloads import (
    assert_only_results_remain,
    digest,
    frozen_midway,
    resume,
    run_quick_fit,
    submit_long,
)


def test_a_spare_worker_runs_only_another_projects_job_beside_a_long_fit(start_server, undisturbed):
    server = start_server(turn_seconds=0.01, threads=1)
    with server.client() as http, server.client(server.new_key()) as other:
        dataset_id = upload_cohort(http)
        run_quick_fit(http, dataset_id)
        child = server.children()

        fit = frozen_midway(http, child, "fit", dataset_id)
        own = submit_long(http, "fit", dataset_id, n_permutations=100)
        upload_cohort(other)
        assert (look_up(http, fit)["status"], look_up(http, own)["queue_position"]) == ("running", 1)
        resume(child)
        assert digest(http, "fit", result_of(http, fit)) == undisturbed["fit"]
        result_of(http, own)


def test_a_comparison_lets_waiting_jobs_go_first_and_ends_as_if_undisturbed(start_server, undisturbed):
    # With no spare worker, jobs end in the order in which they were taken.
    server = start_server(turn_seconds=0.01, threads=1, spare_workers=0)
    with server.client() as http, server.client(server.new_key()) as other:
        dataset_id, others_dataset = upload_cohort(http), upload_cohort(other)
        run_quick_fit(http, dataset_id)
        child = server.children()

        comparison = frozen_midway(http, child, "permutation", dataset_id)
        others = submit_long(other, "fit", others_dataset, n_permutations=100)
        own = submit_long(http, "fit", dataset_id, n_permutations=100)
        resume(child)
        ended = [finished(other, others), finished(http, own), finished(http, comparison)]
        assert server.logged("job gave way", job_id=comparison["id"])
        assert [job["status"] for job in ended] == ["succeeded"] * 3
        assert ended == sorted(ended, key=lambda job: job["finished_at"])
        assert digest(http, "permutation", ended[-1]["result_id"]) == undisturbed["permutation"]


def test_a_job_over_the_time_limit_fails_at_once_and_says_so(start_server):
    server = start_server(max_job_seconds=0.001)
    with server.client() as http:
        ended = finished(http, accepted(http.post("/v1/datasets", files=cohort_files())))
        assert (ended["status"], ended["attempt"]) == ("failed", 1)
        assert "DNETREG_MAX_JOB_SECONDS" in ended["error"]["detail"]
        assert_only_results_remain(http, server.data_dir)


def test_the_kinds_of_job_are_the_modules():
    assert {module.name for module in pkgutil.iter_modules(kinds.__path__)} == set(get_args(JobKind))
