"""Starting, stopping, restarting and backing up a real server."""

import json
import os
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from service.errors import UnavailableError
from service.server import embedded_server
from service.settings import Settings
from service.storage.backup import backup, restore
from tests.support.jobs import look_up, upload_cohort
from tests.support.servers import client_of, is_gone
from tests.support.waiting import free_port, wait_until
from tests.support.workloads import endless_job, run_quick_fit

AGE = 12.3456789


def predicted(http, model_id):
    response = http.post(f"/v1/models/{model_id}/predict", json={"subjects": [{"age": AGE}]})
    return response.raise_for_status().json()["mu"]


def test_a_stopped_server_hands_back_its_job_and_a_restart_or_a_backup_has_everything(start_server, tmp_path):
    server = start_server(shutdown_seconds=0.2, max_attempts=1, log_level="debug", threads=2)
    with server.client() as http, server.client() as polling, ThreadPoolExecutor(1) as pool:
        dataset_id = upload_cohort(http)
        model_id = run_quick_fit(http, dataset_id)
        before = predicted(http, model_id)
        job = endless_job(http, dataset_id)
        long_poll = pool.submit(look_up, polling, job, wait=60)
        wait_until(lambda: look_up(http, job)["done"] > job["done"])
        backup(server.settings, tmp_path / "backup.zip")

        children = server.children()
        assert server.stop() == 0
        assert long_poll.result()["status"] == "running"
        assert len(children) == 2  # one for each core
        assert all(map(is_gone, children))
        assert server.logged("job handed back", job_id=job["id"])

        server.options["workers"] = 0
        server.start()
        requeued = look_up(http, job)
        assert requeued["status"] == "queued"
        assert requeued["done"] >= job["done"]
        assert predicted(http, model_id) == before

    entries = [json.loads(line) for line in server.log_text().splitlines() if line.startswith("{")]
    assert {entry["level"] for entry in entries} <= {"debug", "info"}
    assert server.api_key not in server.log_text()
    assert str(AGE) not in server.log_text()

    restored = Settings(data_dir=tmp_path / "restored", port=0, workers=0)
    restore(restored, tmp_path / "backup.zip")
    with embedded_server(restored) as copy, client_of(copy.url, server.api_key) as http:
        assert predicted(http, model_id) == before
        assert look_up(http, job)["status"] == "queued"


def test_a_port_in_use_is_refused_before_anything_is_made(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        settings = Settings(data_dir=tmp_path / "data", port=taken.getsockname()[1])
        with pytest.raises(UnavailableError, match=r"in use.*--port"), embedded_server(settings):
            pass
    assert not settings.data_dir.exists()


def test_the_serving_process_starts_without_the_heavy_libraries():
    heavy = {"numba", "pandas", "scipy", "sklearn", "zarr", "matplotlib", "distributed"}
    program = "import sys, service.server, service.api.app; print(*sys.modules)"
    assert heavy.isdisjoint(subprocess.check_output([sys.executable, "-c", program], text=True).split())


def test_the_probes_answer_head_and_the_image_s_check_ignores_proxies(server, http):
    assert [http.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
    dockerfile = (Path(__file__).parents[2] / "Dockerfile").read_text()
    _, *arguments = json.loads(re.search(r"HEALTHCHECK.*\n\s*CMD (.*)", dockerfile)[1])
    nobody = free_port()

    def check(port):
        variables = {"DNETREG_PORT": str(port), "http_proxy": f"http://127.0.0.1:{nobody}", "no_proxy": ""}
        return subprocess.run([sys.executable, *arguments], env=os.environ | variables).returncode

    assert (check(server.options["port"]), check(nobody)) == (0, 1)
