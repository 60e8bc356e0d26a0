"""How models and permutation results both answer for their edges, tensors, reports and figures."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any, Literal

from fastapi import Depends, Query, Request
from pydantic import BaseModel, ConfigDict, Field, RootModel
from starlette.responses import Response, StreamingResponse

from service.analysis.results.comparison import StoredComparison
from service.analysis.results.model import StoredModel
from service.api import encodings
from service.api.context import Call, Resources
from service.api.v1.paging import Page
from service.errors import InvalidInputError

if TYPE_CHECKING:
    from service.report import Chart

Result = StoredModel | StoredComparison
Charts = Callable[[], Mapping[str, "Chart"]]
ImageFormat = Literal["svg", "png"]

CSV = {"text/csv": encodings.TEXT}
NPZ = {encodings.MEDIA_TYPES["npz"]: encodings.BINARY}
IMAGES = {"image/svg+xml": encodings.TEXT, "image/png": encodings.BINARY}


class Tensors(RootModel[dict[str, list[Any]]]):
    """Arrays by name, as nested lists."""


class Figure(BaseModel):
    name: str
    title: str
    caption: str


class EdgeQuery(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    format: Literal["json", "csv"] | None = Field(
        default=None, description="Default: by `Accept`, else JSON."
    )
    covariate: str | None = Field(default=None, description="Keep the rows of this covariate or column.")
    selected: bool | None = Field(
        default=None, description="Keep the selected edges (or those that S marks)."
    )
    max_p_fwer: float | None = Field(
        default=None, ge=0, le=1, description="Keep rows up to this family-wise p."
    )
    cursor: str | None = Field(default=None, description="JSON only: the `next_cursor` of the page before.")
    limit: int = Field(10_000, ge=1, le=100_000, description="JSON only: CSV has every row.")


@dataclass(frozen=True)
class Presenter:
    resources: Resources
    accept: str

    async def edges(self, item_id: str, result: Result, query: EdgeQuery) -> Response:
        return await self.resources.compute(lambda: self._edges(item_id, result, query))

    def _edges(self, item_id: str, result: Result, query: EdgeQuery) -> Response:
        table = result.edge_table().where(query.covariate, query.selected, query.max_p_fwer)
        if (query.format or encodings.preferred(self.accept, "json", "csv")) == "csv":
            headers = encodings.attachment(f"{item_id}-edges.csv")
            return StreamingResponse(table.csv(), headers=headers, media_type="text/csv")
        start = _offset(query.cursor, item_id)
        stop = start + query.limit
        cursor = f"{item_id}.{stop}" if stop < len(table) else None
        response = encodings.json_response({"items": table.rows(start, stop), "next_cursor": cursor})
        self.resources.check_response_size(
            int(response.headers["content-length"]), "Lower `limit` or ask for format=csv"
        )
        return response

    async def tensors(self, item_id: str, result: Result, format: str | None) -> Response:
        cells = result.tensor_cells()
        if (format or encodings.preferred(self.accept, "json", "npz")) == "npz":
            self.resources.check_response_size(8 * cells, "Read /edges?format=csv instead")
            return await self.resources.compute(lambda: encodings.npz_response(result.tensors(), item_id))
        self.resources.check_response_size(encodings.JSON_BYTES_A_NUMBER * cells, "Ask for format=npz")
        return await self.resources.compute(lambda: encodings.json_response(result.tensors()))

    async def figures(self, charts: Charts) -> Page[Figure]:
        found = await self.resources.compute(charts)
        items = [Figure(name=name, title=chart.title, caption=chart.caption) for name, chart in found.items()]
        return Page(items=items, next_cursor=None)

    async def figure(self, charts: Charts, name: str, format: ImageFormat) -> Response:
        image = await self.resources.compute(lambda: reports().render_figure(charts(), name, format))
        return Response(image, media_type=reports().MEDIA_TYPES[format])


def reports() -> ModuleType:
    """Matplotlib is slow to import: call this on first use, and off the event loop."""
    import service.report

    return service.report


def _offset(cursor: str | None, item_id: str) -> int:
    """The cursor names its table, so that an alias that moves between two pages cannot mix two models."""
    if not cursor:
        return 0
    match = re.fullmatch(rf"{item_id}\.([0-9]{{1,12}})", cursor)
    if match is None:
        raise InvalidInputError(
            f"The cursor is not from the edges of {item_id}.",
            field="cursor",
            remedy="Start again without one; if an alias has moved, page through a model by its id.",
        )
    return int(match[1])


async def _presenter(call: Call, request: Request) -> Presenter:
    return Presenter(call.resources, request.headers.get("accept", ""))


Present = Annotated[Presenter, Depends(_presenter)]
EdgeFilters = Annotated[EdgeQuery, Query()]
TensorFormat = Annotated[Literal["json", "npz"] | None, Query(description="Default: by `Accept`, else JSON.")]
