"""Liveness, readiness and metrics."""

from anyio import to_thread
from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from service.api import metrics
from service.api.access import admit, needs
from service.api.encodings import TEXT
from service.api.problems import documented
from service.errors import UnavailableError

probes = APIRouter(tags=["health"])
router = APIRouter(tags=["health"])  # its one route checks the key for itself


class Liveness(BaseModel):
    live: bool


class Readiness(BaseModel):
    ready: bool


@probes.head("/healthz", include_in_schema=False)
@probes.get("/healthz")
@probes.get("/v2/health/live", name="inference_server_live")
async def live() -> Liveness:
    """The process answers. Needs no key."""
    return Liveness(live=True)


@probes.head("/readyz", include_in_schema=False)
@probes.get("/readyz", responses=documented(503))
@probes.get("/v2/health/ready", responses=documented(503), name="inference_server_ready")
def ready(request: Request) -> Readiness:
    """The database and the store both answer. Needs no key."""
    failing = [part for part, answers in request.app.state.resources.storage.check().items() if not answers]
    if failing:
        raise UnavailableError(
            f"The {' and the '.join(failing)} cannot be reached.",
            remedy="Bring it back; this server recovers without a restart.",
        )
    return Readiness(ready=True)


@router.get("/metrics", response_class=Response, **needs("admin", answers={"text/plain": TEXT}))
async def get_metrics(request: Request) -> Response:
    """This process's requests, and the queue and workers of the whole service, for Prometheus.

    While the database is away it answers to admin keys that this process has seen before.
    """
    resources = request.app.state.resources
    try:
        await admit(request, "admin")
        database_up = True
    except UnavailableError:
        secret = request.headers["authorization"].partition(" ")[2].strip()
        if not resources.storage.keys.was_admin(secret):
            raise
        database_up = False
    content = await to_thread.run_sync(resources.metrics.render, database_up)
    return Response(content, media_type=metrics.MEDIA_TYPE)
