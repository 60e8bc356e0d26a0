"""The real `dnetreg serve` and `dnetreg worker`, as processes on loopback."""

import json
import os
import secrets
import signal
import subprocess
import sys
from contextlib import suppress

import httpx
import psutil

from service.settings import Settings
from service.storage.facade import Storage
from tests.support.waiting import PATIENCE, wait_until


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def client_of(url, key):
    headers = {"Authorization": f"Bearer {key}"}
    return httpx.Client(base_url=url, headers=headers, timeout=PATIENCE, trust_env=False)


def _variables(settings, prefix="DNETREG_"):
    for name, value in settings.items():
        if isinstance(value, dict):
            yield from _variables(value, f"{prefix}{name.upper()}__")
        elif value is not None:
            yield prefix + name.upper(), str(value)


class Service:
    """A `dnetreg` command that keeps running. Its log and, by default, its data are in `folder`."""

    command = None

    def __init__(self, folder, **settings):
        folder.mkdir(parents=True, exist_ok=True)
        self.options = {"data_dir": folder / "data", "niceness": 0, "log_format": "json"} | settings
        self.log_file = folder / f"{self.command}-{secrets.token_hex(4)}.log"
        self.process = None

    @property
    def settings(self):
        return Settings(**self.options)

    @property
    def data_dir(self):
        return self.settings.data_dir

    def launch(self):
        """Start without waiting."""
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("DNETREG_")}
        self._starts_before = len(self.logged("ready"))
        with self.log_file.open("ab") as log:
            self.process = psutil.Popen(
                [sys.executable, "-m", "dnetreg", self.command],
                env=inherited | dict(_variables(self.options)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        return self

    def wait_ready(self):
        def ready():
            assert self.process.poll() is None, self.log_text()
            return self.logged("ready")[self._starts_before :]

        return wait_until(ready, f"dnetreg {self.command} to start")[0]

    def start(self):
        self.launch().wait_ready()
        return self

    def stop(self):
        """Stop gracefully, and return the exit code."""
        with suppress(psutil.NoSuchProcess):
            self.process.terminate()
            self.process.send_signal(signal.SIGCONT)
        try:
            return self.process.wait(PATIENCE)
        finally:
            self.kill()

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.process.wait()

    def children(self):
        return [child for child in self.process.children() if not is_gone(child)]

    def log_text(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    def logged(self, message, **fields):
        """The log's entries with this message and these fields."""
        lines = self.log_text().splitlines()
        entries = [json.loads(line) for line in lines if line.startswith('{"time"') and line.endswith("}")]
        return [entry for entry in entries if (fields | {"message": message}).items() <= entry.items()]

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.stop()


class Worker(Service):
    command = "worker"


class Server(Service):
    """It takes a free port, and the same one again when restarted."""

    command = "serve"

    def __init__(self, folder, **settings):
        super().__init__(folder, **{"port": 0} | settings)

    def wait_ready(self):
        self.url = super().wait_ready()["url"]
        self.options["port"] = httpx.URL(self.url).port

    @property
    def api_key(self):
        return self.options.get("api_key") or self.settings.api_key_file.read_text().strip()

    def new_key(self, project=None, scopes=("admin",), **details):
        """A key's secret; by default for a project that nobody else uses."""
        with Storage(self.settings) as storage:
            return storage.keys.create(project or f"lab-{secrets.token_hex(4)}", scopes, **details)[1]

    def client(self, key=None):
        return client_of(self.url, key or self.api_key)
