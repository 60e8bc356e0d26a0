"""Routes that check the key and its scope before they read any of the body.

FastAPI reads a declared body before it runs dependencies, so the check cannot be one. A route's scope is
its OpenAPI `security` entry: what is documented is what is enforced, and a route without one cannot be made.
"""

from collections.abc import Callable, Coroutine
from typing import Any, Literal

from fastapi import APIRouter
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.requests import Request
from starlette.responses import Response

from service.api.bodies import JsonRequest, read_body
from service.api.context import Caller, Resources
from service.api.problems import documented
from service.api.validation import invalid_input
from service.errors import ForbiddenError, UnauthorizedError
from service.storage.records import Key

KeyScope = Literal["predict", "read", "write", "admin"]
Handler = Callable[[Request], Coroutine[Any, Any, Response]]
SCHEME = "key"

_NO_KEY_REMEDY = (
    "Send the header 'Authorization: Bearer KEY'. The first key is DNETREG_API_KEY or the file api-key "
    "in the server's data directory; `dnetreg keys create` makes others."
)


def needs(
    scope: KeyScope,
    *refusals: int,
    answers: dict[str, Any] | None = None,
    takes: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """A route's keyword arguments.

    `refusals` are its error statuses beyond those of every route. `answers` and `takes` are the OpenAPI
    content of a response and of a request body that FastAPI cannot infer.
    """
    responses = documented(401, 422, 503, *([] if scope == "predict" else [403]), *refusals)
    if answers:
        responses[200] = {"content": answers}
    extra: dict[str, Any] = {"security": [{SCHEME: [scope]}]}
    if takes:
        extra["requestBody"] = {"required": True, "content": takes}
    return {"responses": responses, "openapi_extra": extra}


def guarded_router(prefix: str, tag: str) -> APIRouter:
    return APIRouter(prefix=prefix, tags=[tag], route_class=GuardedRoute)


class GuardedRoute(APIRoute):
    def get_route_handler(self) -> Handler:
        handle = self._unguarded()
        scope: KeyScope = (self.openapi_extra or {})["security"][0][SCHEME][0]
        body_model = self.body_field.field_info.annotation if self.body_field else None

        async def guard(request: Request) -> Response:
            await admit(request, scope)
            if body_model:
                request = JsonRequest(request, await read_body(request))
            try:
                return await handle(request)
            except RequestValidationError as error:
                raise invalid_input(error.errors(), error.body, body_model) from None

        return guard

    def _unguarded(self) -> Handler:
        return super().get_route_handler()


class BareRoute(GuardedRoute):
    """For an endpoint from a request to a response. Without dependencies, FastAPI has nothing to solve."""

    def _unguarded(self) -> Handler:
        return super()._unguarded() if self.dependant.dependencies else self.endpoint


async def admit(request: Request, scope: KeyScope) -> Caller:
    resources: Resources = request.app.state.resources
    recent_will_do = scope == "predict"
    key = await _authenticate(request, resources, recent_will_do)
    request.state.caller = caller = Caller(key, resources, recent_will_do)
    _authorize(key, scope)
    return caller


async def _authenticate(request: Request, resources: Resources, recent_will_do: bool) -> Key:
    scheme, _, secret = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not secret.strip():
        raise UnauthorizedError("The request has no API key.", field="Authorization", remedy=_NO_KEY_REMEDY)
    key = await resources.key(secret.strip(), recent_will_do=recent_will_do)
    if key is None:
        raise UnauthorizedError(
            "The API key is unknown, expired or revoked.",
            field="Authorization",
            remedy="Check it, or have another made with `dnetreg keys create`.",
        )
    return key


def _authorize(key: Key, scope: KeyScope) -> None:
    if not key.allows(scope):
        raise ForbiddenError(
            f"This route needs the scope {scope!r}, and the key has only {', '.join(key.scopes)}.",
            field="Authorization",
            remedy=f"Use a key with the scope {scope!r}; `dnetreg keys create` makes one.",
        )
