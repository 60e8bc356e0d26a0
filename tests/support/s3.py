"""moto's S3 server on loopback, reached with dummy credentials and nothing else."""

import os
import subprocess
import sys
from contextlib import contextmanager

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


@contextmanager
def s3_server():
    """Yields the settings of a store in a new bucket. Processes started meanwhile get the credentials."""
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with pytest.MonkeyPatch.context() as patch:
        for name, value in _ENVIRONMENT.items():
            patch.setenv(name, value)
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as moto:
            try:
                wait_until(lambda: _make_bucket(f"{endpoint}/cohorts"), "moto to start")
                yield {"store_url": "s3://cohorts/lab", "s3_endpoint_url": endpoint}
            finally:
                moto.kill()


def _make_bucket(url):
    try:
        return httpx.put(url, trust_env=False, timeout=60).is_success
    except httpx.ConnectError:
        return False
