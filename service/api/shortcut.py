"""Takes predictions straight to their endpoint.

FastAPI's routing and parameter solving cost more than the prediction itself. The route still supplies the
path and the OpenAPI entry, and the steps here are those of any guarded route.
"""

import asyncio

from fastapi.routing import APIRoute
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from service.analysis.requests.bodies import PredictRequest
from service.api.access import admit
from service.api.bodies import parse_json, read_body
from service.api.v1.predictions import predict, router
from service.api.validation import validate

_ROUTE = next(route for route in router.routes if isinstance(route, APIRoute) and route.endpoint is predict)


class PredictionShortcut:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        posted = scope.get("method") == "POST"
        match = posted and _ROUTE.path_regex.match(scope["path"].removeprefix(scope["root_path"]))
        if not match:
            await self._app(scope, receive, send)
            return
        scope["route"], scope["path_params"] = _ROUTE, match.groupdict()
        request = Request(scope, receive)
        call = await admit(request, "predict")
        body = validate(PredictRequest, parse_json(await read_body(request)))
        # A prediction flushes the processor's cache, so the other waiting requests are parsed before it.
        await asyncio.sleep(0)
        response = await predict(call, match["id"], body, request)
        await response(scope, receive, send)
