"""The application: routers, error handlers, and API docs that need no network."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI, Request, Response
from fastapi.responses import RedirectResponse
from fastapi.routing import APIRoute
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from threadpoolctl import threadpool_limits

from service.api import health
from service.api.context import Resources
from service.api.description import describe
from service.api.observation import Observation
from service.api.problems import RoutingError, problem_response
from service.api.v1 import aliases, datasets, evaluations, jobs, models, permutations, predictions
from service.api.v2 import routes as inference
from service.settings import Settings
from service.storage.facade import Storage

# Routes are tried in turn, so those that predict come first.
_INCLUDED = [
    *(module.router for module in (inference, datasets, jobs, models, permutations, evaluations, aliases)),
    health.probes,
    health.router,
]


def create_app(settings: Settings, storage: Storage) -> FastAPI:
    app = FastAPIOffline(
        title="dnetreg",
        version=version("dnetreg"),
        root_path=settings.root_path,
        lifespan=_lifespan,
        redoc_url=None,
        static_url="/docs/assets",
        swagger_ui_parameters={"defaultModelsExpandDepth": 0, "validatorUrl": None},
        # The redirect would be built from a Host header that a proxy may have changed.
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        # FastAPI's own records would hold exception messages, which can quote a subject's values.
        telemetry={"tracing": False, "metrics": False, "logs": False},
    )
    app.state.resources = resources = Resources(settings, storage)
    predictions.add_route(app.router)
    for router in _INCLUDED:
        app.include_router(router)
    app.add_api_route("/", lambda: RedirectResponse(f"{settings.root_path}/docs"), include_in_schema=False)
    app.exception_handler(HTTPException)(_refuse_unrouted)
    app.add_middleware(Observation, metrics=resources.metrics)
    app.openapi = cache(lambda: describe(app))  # type: ignore[method-assign]
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    # A prediction's products are small, and waking threads for them waits on cores that a fit is using.
    with threadpool_limits(1, user_api="blas"), closing(app.state.resources.drawings):
        yield


async def _refuse_unrouted(request: Request, error: HTTPException) -> Response:
    headers = {"Allow": _allowed_methods(request)} if error.status_code == 405 else None
    return problem_response(RoutingError(error.status_code, request.method), request.scope, headers)


def _allowed_methods(request: Request) -> str:
    """Starlette would name those of one route only, and a path can have several."""
    path = request.scope["path"].removeprefix(request.scope["root_path"])
    routers = request.app.router, *_INCLUDED
    routes = [route for router in routers for route in router.routes if isinstance(route, APIRoute)]
    methods = {method for route in routes if route.path_regex.match(path) for method in route.methods or ()}
    return ", ".join(sorted(methods)) or "GET"
