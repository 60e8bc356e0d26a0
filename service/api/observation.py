"""The outermost layer: request ids, the access log, metrics, and errors as problems."""

import asyncio
import logging
import re
import secrets
import time

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from model_core.errors import InputError
from service.api.metrics import Metrics
from service.api.problems import problem_response
from service.errors import InvalidInputError, ServiceError

_REQUEST_ID = re.compile(rb"[\w.:=/+-]{1,128}")
_CLIENT_LEFT = 499  # as nginx logs it
_PROBES = {"/healthz", "/readyz", "/metrics", "/v2/health/live", "/v2/health/ready"}

log = logging.getLogger("dnetreg.api")


class Observation:
    """Plain ASGI, since Starlette's `BaseHTTPMiddleware` would pass every response through a queue."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self._app = app
        self._metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started = time.perf_counter()
        request_id = scope.setdefault("state", {})["request_id"] = _request_id(scope)
        _restore_prefix(scope)
        status = _CLIENT_LEFT

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = [(b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *marks]
            await send(message)

        try:
            await self._app(scope, receive, send_marked)
        except ClientDisconnect:
            pass
        except Exception as error:
            refusal = _refusal(error, request_id)
            # Once a response has begun, leaving it unfinished makes the server drop the connection.
            if status == _CLIENT_LEFT:
                await problem_response(refusal, scope)(scope, receive, send_marked)
        finally:
            # Deferred, so that the requests of one turn of the loop are recorded together, from a warm cache.
            asyncio.get_running_loop().call_soon(self._record, scope, status, time.perf_counter() - started)

    def _record(self, scope: Scope, status: int, seconds: float) -> None:
        """The route's template is logged, and no path, query, header or body: any could hold a secret."""
        route = getattr(scope.get("route"), "path", "other")
        self._metrics.count_request(scope["method"], route, status, seconds)
        state = scope["state"]
        fields = {"request_id": state["request_id"], "method": scope["method"], "route": route}
        fields |= {"status": status, "ms": round(1000 * seconds, 1)}
        if caller := state.get("caller"):
            fields |= {"project": caller.project, "key_id": caller.key.id}
            if status < 400 and scope["path_params"]:  # so the path named something that exists
                fields["item"] = next(iter(scope["path_params"].values()))
        quiet = route in _PROBES and status == 200
        log.log(logging.DEBUG if quiet else logging.INFO, "request", extra=fields)


def _request_id(scope: Scope) -> str:
    for name, value in scope["headers"]:
        if name == b"x-request-id" and _REQUEST_ID.fullmatch(value):
            return str(value.decode())
    return secrets.token_hex(8)


def _restore_prefix(scope: Scope) -> None:
    """ASGI paths include the root path, which some proxies strip and others pass on."""
    root = scope.setdefault("root_path", "")
    if root and not f"{scope['path']}/".startswith(f"{root}/"):
        scope["path"] = root + scope["path"]


def _refusal(error: Exception, request_id: str) -> ServiceError:
    if isinstance(error, ServiceError):
        return error
    if isinstance(error, InputError):
        return InvalidInputError(
            error.detail, field=error.field, remedy=error.remedy or "Change the request as the detail says."
        )
    log.error("request failed", exc_info=error, extra={"request_id": request_id})
    return ServiceError(
        "The server failed to handle the request.",
        remedy=f"Try again; if it persists, the server's log has the cause under request {request_id}.",
    )
