"""moto's S3 server on loopback, reached with dummy credentials and nothing else. It can be made to fail."""

import os
import re
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import httpx
import pytest

from tests.support.waiting import free_port, wait_until

_ENVIRONMENT = {
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "NO_PROXY": "127.0.0.1",
    "no_proxy": "127.0.0.1",
}
_CONTROL = "/_fault/"
_BUSY = b"<Error><Code>ServiceUnavailable</Code><Message>Try later</Message></Error>"
_DENIED = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"


@dataclass(frozen=True)
class S3:
    endpoint: str

    @property
    def settings(self):
        return {"store_url": "s3://cohorts/lab", "s3_endpoint_url": self.endpoint}

    def keys(self):
        """The files of the store."""
        found = []
        while True:
            query = {"list-type": 2} | ({"start-after": f"lab/{found[-1]}"} if found else {})
            page = self.request("GET", "/cohorts", params=query).text
            found += re.findall("<Key>lab/(.*?)</Key>", page)
            if "<IsTruncated>true" not in page:
                return found

    def folders(self):
        return sorted({"/".join(key.split("/")[:2]) for key in self.keys()})

    @contextmanager
    def failing(self, fault):
        """`fault` is "away" (connections are cut), "busy" (503), "no-writes" or "no-deletes"."""
        self.request("PUT", _CONTROL + fault)
        try:
            yield
        finally:
            self.request("PUT", _CONTROL + "none")

    def request(self, method, path, **details):
        return httpx.request(
            method, self.endpoint + path, trust_env=False, timeout=60, **details
        ).raise_for_status()


@contextmanager
def s3_server():
    """Yields an `S3` with a new bucket. Processes started meanwhile get the credentials."""
    port = free_port()
    s3 = S3(f"http://127.0.0.1:{port}")
    command = [sys.executable, "-m", __name__, str(port)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _ENVIRONMENT.items():
            patch.setenv(name, value)
        with subprocess.Popen(command, cwd=Path(__file__).parents[2], **quiet) as moto:
            try:
                wait_until(lambda: _make_bucket(s3), "moto to start")
                yield s3
            finally:
                moto.kill()


def _make_bucket(s3):
    try:
        return s3.request("PUT", "/cohorts")
    except httpx.ConnectError:
        return False


def _serve(port):
    from moto.server import create_backend_app
    from werkzeug import Request, Response, run_simple

    moto, fault = create_backend_app("s3"), "none"

    @Request.application
    def answer(request):
        nonlocal fault
        if request.path.startswith(_CONTROL):
            fault = request.path.removeprefix(_CONTROL)
            return Response()
        if fault == "away":
            request.environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            return Response()
        if fault == "busy":
            return Response(_BUSY, 503)
        if fault == "no-writes" and request.method == "PUT":
            return Response(_DENIED, 403)
        if fault == "no-deletes" and "delete" in request.args:  # as AWS answers for a key that is protected
            return Response(b"<DeleteResult>" + _DENIED + b"</DeleteResult>")
        return moto

    run_simple("127.0.0.1", port, answer, threaded=True)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
