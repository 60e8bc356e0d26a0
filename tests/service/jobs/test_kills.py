"""SIGKILL of each process during each kind of job."""

import pytest

from service.storage.facade import Storage
from tests.support.jobs import finished, upload_cohort
from tests.support.servers import is_gone
from tests.support.waiting import wait_until
from tests.support.workloads import (
    KINDS,
    assert_only_results_remain,
    digest,
    frozen_midway,
    run_quick_fit,
)

SETTINGS = {"lease_seconds": 1, "sweep_seconds": 0.3, "threads": 1}


def saved_batches(data_dir):
    """The files of the permutation workspace, with the moment each was written."""
    files = [path for path in data_dir.glob("store/workspaces/**/*") if path.is_file()]
    return {path: path.stat().st_mtime_ns for path in files if path.suffix != ".partial"}


@pytest.mark.parametrize("victim", ["server", "worker", "child"])
def test_a_killed_job_ends_once_with_the_undisturbed_result(victim, start_server, start_worker, undisturbed):
    server = start_server(workers=int(victim != "worker"), **SETTINGS)
    parent = start_worker(**SETTINGS) if victim == "worker" else server
    with server.client() as http:
        dataset_id = upload_cohort(http)
        for kind in KINDS:
            run_quick_fit(http, dataset_id)
            (child,) = parent.children()
            job = frozen_midway(http, [child], kind, dataset_id)
            # The hold keeps the workspace there to be examined.
            with Storage(server.settings) as storage, storage.ledger.held():
                saved = saved_batches(server.data_dir)
                kill(victim, parent, child)
                ended = finished(http, job)
                assert saved.items() <= saved_batches(server.data_dir).items()
                assert any(path.match("batches/*") for path in saved) == (kind == "permutation")
                assert len(list(server.data_dir.glob("store/workspaces/*"))) == (kind == "permutation")

            assert (ended["status"], ended["attempt"]) == ("succeeded", 2)
            assert digest(http, kind, ended["result_id"]) == undisturbed[kind]
        assert_only_results_remain(http, server.data_dir)


def kill(victim, parent, child):
    if victim == "child":
        child.kill()
        return
    child.resume()
    parent.kill()
    wait_until(lambda: is_gone(child), "the child to die with its parent")
    parent.start()
