"""Liveness, readiness and metrics."""

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel

from service.api import metrics
from service.api.access import guarded_router, needs
from service.api.context import Call
from service.api.encodings import TEXT
from service.api.problems import documented
from service.errors import UnavailableError

probes = APIRouter(tags=["health"])
router = guarded_router("", "health")


class Liveness(BaseModel):
    live: bool


class Readiness(BaseModel):
    ready: bool


@probes.get("/healthz")
@probes.get("/v2/health/live", name="inference_server_live")
async def live() -> Liveness:
    """The process answers. Needs no key."""
    return Liveness(live=True)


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
def get_metrics(call: Call) -> Response:
    """This process's requests, and the job counts of the whole service, for Prometheus."""
    return Response(call.resources.metrics.render(), media_type=metrics.MEDIA_TYPE)
