"""HTTP with retries. Each request is safe to repeat, since those that create carry an idempotency key."""

import random
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import httpx

from dnetreg._client.address import is_loopback
from dnetreg._errors import DNetRegError, NotFoundError, UnavailableError, error_from
from dnetreg._files import StrPath, replacing
from dnetreg._values import Json, to_json

Result = TypeVar("Result")

PASSING_STATUSES = (429, 502, 503, 504)
FIRST_PAUSE = 0.1
LONGEST_PAUSE = 3.0
PAGE_SIZE = 100


class _PassingError(Exception):
    """A failure that another attempt may not meet."""

    def __init__(self, error: DNetRegError, retry_after: float = 0.0) -> None:
        self.error = error
        self.retry_after = retry_after


class Session:
    def __init__(
        self, url: str, api_key: str, *, timeout: float, retry_seconds: float, progress: bool
    ) -> None:
        self.url = url
        self.progress = progress
        self.timeout = timeout
        self._retry_seconds = retry_seconds
        self._has_connected = False
        self._http = httpx.Client(
            base_url=url,
            headers={"Authorization": f"Bearer {api_key}"},
            timeout=httpx.Timeout(timeout, connect=min(timeout, 10)),
            # Clusters often set a proxy for everything, and it cannot reach this machine's loopback.
            trust_env=not (is_loopback(url) and url.startswith("http:")),
        )

    def close(self) -> None:
        self._http.close()

    def request(self, method: str, path: str, *, body: Json | None = None, **options: Any) -> httpx.Response:
        if body is not None:
            options["content"] = to_json(body)
            options["headers"] = {"Content-Type": "application/json", **options.get("headers", {})}
        return self._retry(lambda: _checked(self._http.request(method, path, **options)))

    def get(self, path: str, **query: Any) -> Json:
        return _document(self.request("GET", path, params=_given(query)))

    def create(self, path: str, **options: Any) -> Json:
        return _document(
            self.request("POST", path, headers={"Idempotency-Key": str(uuid.uuid4())}, **options)
        )

    def items(self, path: str, **query: Any) -> Iterator[Json]:
        cursor = None
        while True:
            page = self.get(path, cursor=cursor, limit=PAGE_SIZE, **query)
            yield from page["items"]
            if not (cursor := page["next_cursor"]):
                return

    def delete(self, path: str) -> None:
        attempts = 0

        def attempt() -> None:
            nonlocal attempts
            attempts += 1
            try:
                _checked(self._http.delete(path))
            except NotFoundError:
                if attempts == 1:  # Otherwise an attempt whose answer was lost has deleted it.
                    raise

        self._retry(attempt)

    def download(self, path: str, target: StrPath, **query: Any) -> Path:
        file = Path(target).expanduser()

        def attempt() -> None:
            with self._http.stream("GET", path, params=_given(query)) as response:
                _checked(response)
                with replacing(file) as draft, draft.open("wb") as stream:
                    stream.writelines(response.iter_bytes())

        self._retry(attempt)
        return file

    def _retry(self, attempt: Callable[[], Result]) -> Result:
        pause, deadline = FIRST_PAUSE, None
        while True:
            try:
                return self._try_once(attempt)
            except _PassingError as failure:
                deadline = deadline or time.monotonic() + self._retry_seconds
                delay = max(failure.retry_after, pause * random.uniform(0.5, 1))
                if time.monotonic() + delay > deadline:
                    raise failure.error from None
            time.sleep(delay)
            pause = min(2 * pause, LONGEST_PAUSE)

    def _try_once(self, attempt: Callable[[], Result]) -> Result:
        try:
            result = attempt()
        except httpx.TransportError as cause:
            error = UnavailableError(
                f"The server at {self.url} does not answer ({str(cause) or type(cause).__name__}).",
                remedy="Start it with `dnetreg serve`, or set DNETREG_URL to its address.",
            )
            # A server that has answered before may be restarting; one that never has is not there.
            if isinstance(cause, httpx.ConnectError | httpx.ConnectTimeout) and not self._has_connected:
                raise error from None
            raise _PassingError(error) from None
        self._has_connected = True
        return result


def _given(query: Json) -> Json:
    return {name: value for name, value in query.items() if value is not None}


def _checked(response: httpx.Response) -> httpx.Response:
    if response.is_success:
        return response
    response.read()
    error = error_from({**_problem(response), "status": response.status_code})
    if response.status_code in PASSING_STATUSES:
        retry_after = response.headers.get("Retry-After", "")
        raise _PassingError(error, float(retry_after) if retry_after.isdecimal() else 0.0)
    raise error


def _problem(response: httpx.Response) -> Json:
    """A proxy answers in its own way, and the inference protocol with `{"error": ...}`."""
    try:
        problem = dict(response.json())
    except (ValueError, TypeError):
        problem = {}
    status_line = f"{response.url} answered {response.status_code} {response.reason_phrase}."
    return {**problem, "detail": problem.get("detail") or problem.get("error") or status_line}


def _document(response: httpx.Response) -> Json:
    try:
        return dict(response.json())
    except (ValueError, TypeError):
        raise DNetRegError(
            f"{response.url} did not answer with JSON.",
            remedy="Check that the address is a dnetreg server's.",
        ) from None
