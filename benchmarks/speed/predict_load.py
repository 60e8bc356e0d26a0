"""Clients that ask again as soon as they are answered.

They use bare sockets and one buffer each: they share the cores with the server, and a slow client would
make any two servers look alike.
"""

import re
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

CLIENTS = 16
_TIMEOUT = 120


@dataclass(frozen=True)
class Load:
    per_second: float
    p99_ms: float


def post(path: str, body: str, **headers: str) -> bytes:
    headers |= {"Host": "127.0.0.1", "Content-Type": "application/json", "Content-Length": str(len(body))}
    lines = [f"POST {path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    return "\r\n".join([*lines, "", body]).encode()


def run_load(port: int, request: bytes, seconds: float) -> Load:
    started = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        latencies = np.concatenate(
            list(pool.map(lambda _: _client(port, request, started + seconds), range(CLIENTS)))
        )
    return Load(len(latencies) / (time.perf_counter() - started), 1000 * float(np.quantile(latencies, 0.99)))


def _client(port: int, request: bytes, deadline: float) -> list[float]:
    latencies, buffer = [], bytearray(2**18)
    with socket.create_connection(("127.0.0.1", port), _TIMEOUT) as connection:
        while (sent := time.perf_counter()) < deadline:
            connection.sendall(request)
            _receive(connection, buffer)
            latencies.append(time.perf_counter() - sent)
    return latencies


def _receive(connection: socket.socket, buffer: bytearray) -> None:
    head, blank_line, body = connection.recv(4096).partition(b"\r\n\r\n")
    length = re.search(rb"content-length: (\d+)", head)
    if not (head.startswith(b"HTTP/1.1 200") and blank_line and length):
        raise RuntimeError(f"The server answered {head + blank_line + body!r}")
    left = int(length[1]) - len(body)
    while left:
        if not (count := connection.recv_into(buffer)):
            raise RuntimeError("The server closed the connection within an answer.")
        left -= count
