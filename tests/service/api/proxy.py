"""A reverse proxy on loopback that serves one server under a path prefix, and nothing outside it."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from tests.support.waiting import PATIENCE


class _Forwarder(BaseHTTPRequestHandler):
    def forward(self):
        prefix = self.server.prefix
        if not self.path.startswith(f"{prefix}/"):
            self.send_error(404)
            return
        path = self.path.removeprefix(prefix) if self.server.strips else self.path
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = [(name, value) for name, value in self.headers.items() if name.lower() != "host"]
        answer = self.server.upstream.request(self.command, path, content=body, headers=headers)
        self.send_response_only(answer.status_code)
        for name, value in answer.headers.multi_items():
            if name != "transfer-encoding":
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(answer.content)

    do_GET = do_POST = forward

    def log_message(self, *_):
        """Stay quiet."""


@contextmanager
def reverse_proxy(upstream_url, prefix, strips=True):
    """Yields the public URL, which ends in the prefix."""
    with (
        httpx.Client(base_url=upstream_url, timeout=PATIENCE, trust_env=False) as upstream,
        ThreadingHTTPServer(("127.0.0.1", 0), _Forwarder) as proxy,
    ):
        proxy.upstream, proxy.prefix, proxy.strips = upstream, prefix, strips
        thread = threading.Thread(target=proxy.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield f"http://127.0.0.1:{proxy.server_port}{prefix}"
        finally:
            proxy.shutdown()
            thread.join()
