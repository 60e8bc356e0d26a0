"""The routes of a result's report and figures. Another process draws them, and they are kept."""

from collections.abc import Awaitable, Callable
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import HTMLResponse
from pydantic import BaseModel, Field, TypeAdapter

from service.api.access import needs
from service.api.context import Call
from service.api.encodings import BINARY, TEXT
from service.api.v1.paging import Page
from service.jobs.drawings import MEDIA_TYPES

_IMAGES = {MEDIA_TYPES["svg"]: TEXT, MEDIA_TYPES["png"]: BINARY}


class Figure(BaseModel):
    name: str
    title: str
    caption: str


_FIGURES = TypeAdapter(list[Figure])


async def moments(
    times: Annotated[
        list[Annotated[float, Field(ge=0, le=1)]] | None,
        Query(max_length=3, description="Up to three times in [0, 1] at which effect networks are drawn."),
    ] = None,
) -> dict[str, Any]:
    return {"times": times}


async def _no_options() -> dict[str, Any]:
    return {}


def add_drawing_routes(
    router: APIRouter, item: str, kind: str, query: Callable[..., Awaitable[dict[str, Any]]] = _no_options
) -> None:
    """`item` is the path of one result. `query` is a dependency that gives the drawing's options."""

    @router.get(
        f"{item}/report", name=f"get_{kind}_report", response_class=HTMLResponse, **needs("read", 404)
    )
    async def report(call: Call, id: str, options: Annotated[dict[str, Any], Depends(query)]) -> Response:
        """One HTML file that opens offline."""
        return HTMLResponse(await call.resources.drawings.get(call.project, kind, id, "report", **options))

    @router.get(f"{item}/figures", name=f"list_{kind}_figures", **needs("read", 404))
    async def figures(call: Call, id: str) -> Page[Figure]:
        """The report's figures."""
        listed = await call.resources.drawings.get(call.project, kind, id, "figures")
        return Page(items=_FIGURES.validate_json(listed), next_cursor=None)

    @router.get(
        f"{item}/figures/{{name}}",
        name=f"get_{kind}_figure",
        response_class=Response,
        **needs("read", 404, answers=_IMAGES),
    )
    async def figure(
        call: Call,
        id: str,
        name: str,
        options: Annotated[dict[str, Any], Depends(query)],
        format: Literal["svg", "png"] = "svg",
    ) -> Response:
        """One of the report's figures."""
        options |= {"name": name, "format": format}
        image = await call.resources.drawings.get(call.project, kind, id, "figure", **options)
        return Response(image, media_type=MEDIA_TYPES[format])
