"""Finding the server, and getting through to it when the way is bad."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import numpy as np
import pytest

import dnetreg
from dnetreg import Client
from dnetreg._client.address import find_key
from tests.support.waiting import free_port

SERIES = np.random.default_rng(0).normal(size=(3, 40, 4))


class FaultyProxy(BaseHTTPRequestHandler):
    """Meets each request with the next of the server's `faults`, and passes the rest on."""

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "busy":
            self.send_error(503)
            return
        url = self.server.target + self.path
        answer = httpx.request(self.command, url, headers=dict(self.headers), content=body, trust_env=False)
        if fault == "lose the answer":
            return
        self.send_response(answer.status_code)
        self.send_header("Content-Length", str(len(answer.content)))
        self.end_headers()
        self.wfile.write(answer.content[:100] if fault == "cut the answer" else answer.content)

    do_GET = do_POST = do_DELETE = relay

    def log_message(self, *_):
        pass


@contextmanager
def through_proxy(server, key, *faults, **options):
    with HTTPServer(("127.0.0.1", 0), FaultyProxy) as proxy:
        proxy.target, proxy.faults = server.url, list(faults)
        threading.Thread(target=proxy.serve_forever, args=[0.01]).start()
        try:
            with Client(f"http://127.0.0.1:{proxy.server_port}", key, progress=False, **options) as client:
                yield client
        finally:
            proxy.shutdown()


def test_an_upload_whose_answer_is_lost_makes_one_job(idle_server):
    with through_proxy(idle_server, idle_server.new_key(), "lose the answer", "busy") as client:
        job = client.submit_upload(SERIES)

        assert [each.id for each in client.jobs()] == [job.id]


def test_an_import_and_a_deletion_whose_answers_are_lost_happen_once(idle_server, model, tmp_path):
    faults = "lose the answer", None, None, "lose the answer"
    with through_proxy(idle_server, idle_server.new_key(), *faults) as client:
        client.import_model(model.export(tmp_path / "model.npz"))
        (copy,) = client.models()
        copy.delete()

        assert not client.models()


def test_a_cut_download_is_fetched_again(server, lab_key, model, tmp_path):
    whole = model.save_edges(tmp_path / "direct.csv").read_bytes()
    with through_proxy(server, lab_key, None, "cut the answer") as client:
        assert client.model(model.id).save_edges(tmp_path / "edges.csv").read_bytes() == whole


def test_a_download_that_fails_keeps_the_earlier_file(server, lab_key, model, tmp_path):
    file = tmp_path / "edges.csv"
    file.write_text("earlier")
    with (
        through_proxy(server, lab_key, None, "cut the answer", retry_seconds=0) as client,
        pytest.raises(dnetreg.UnavailableError),
    ):
        client.model(model.id).save_edges(file)

    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_retries_end(idle_server):
    with (
        through_proxy(idle_server, "key", *["busy"] * 50, retry_seconds=0.2) as client,
        pytest.raises(dnetreg.UnavailableError, match="503"),
    ):
        client.jobs()


def test_an_absent_server_is_not_waited_for(monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: pytest.fail("it waited"))
    with (
        Client(f"http://127.0.0.1:{free_port()}", "key") as client,
        pytest.raises(dnetreg.UnavailableError, match="dnetreg serve"),
    ):
        client.jobs()


def test_a_wrong_key_is_told_even_during_a_large_upload(server):
    with Client(server.url, "wrong", progress=False) as client, pytest.raises(dnetreg.AccessError):
        client.upload(np.zeros((50, 500, 100)))


def test_the_local_server_is_found_past_a_proxy_variable(server, monkeypatch):
    monkeypatch.setenv("DNETREG_PORT", str(httpx.URL(server.url).port))
    monkeypatch.setenv("DNETREG_DATA_DIR", str(server.data_dir))
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setenv("no_proxy", "")

    with Client() as client:
        assert "no-such-alias" not in client.aliases()
        assert client.url == server.url


def test_the_local_key_is_not_offered_to_another_host(server, monkeypatch):
    monkeypatch.setenv("DNETREG_DATA_DIR", str(server.data_dir))

    assert find_key(None, server.url, None) == server.api_key
    with pytest.raises(dnetreg.AccessError, match="DNETREG_API_KEY"):
        find_key(None, "https://elsewhere.invalid", None)


@pytest.mark.parametrize("url", ["localhost:8000", "ftp://127.0.0.1", "http://127.0.0.1:port"])
def test_a_malformed_address(url):
    with pytest.raises(dnetreg.InvalidInputError, match="not a server's address"):
        Client(url, "key")
