"""How all kinds of result answer for their tables and tensors."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Protocol

from fastapi import Depends, Query, Request
from pydantic import BaseModel, ConfigDict, Field, RootModel
from starlette.responses import Response, StreamingResponse

from model_core.arrays import Array
from model_core.results.tables import Table
from service.api import encodings
from service.api.context import Call, Resources
from service.errors import InvalidInputError

_BY_ACCEPT = "Default: by `Accept`, else JSON."
CSV = {"text/csv": encodings.TEXT}
NPZ = {encodings.MEDIA_TYPES["npz"]: encodings.BINARY}


class HasTensors(Protocol):
    def tensor_cells(self) -> int: ...
    def tensors(self) -> Mapping[str, Array]: ...


class Tensors(RootModel[dict[str, list[Any]]]):
    """Arrays by name, as nested lists."""


class TableQuery(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    format: Literal["json", "csv"] | None = Field(default=None, description=_BY_ACCEPT)
    cursor: str | None = Field(default=None, description="JSON only: the `next_cursor` of the page before.")
    limit: int = Field(default=10_000, ge=1, le=100_000, description="JSON only: CSV has every row.")


class EdgeQuery(TableQuery):
    covariate: str | None = Field(default=None, description="Keep the rows of this covariate or column.")
    selected: bool | None = Field(
        default=None, description="Keep the selected edges (or those that S marks)."
    )
    max_p_fwer: float | None = Field(
        default=None, ge=0, le=1, description="Keep rows up to this family-wise p."
    )


@dataclass(frozen=True)
class Presenter:
    resources: Resources
    accept: str

    def wants_csv(self, format: str | None) -> bool:
        return (format or encodings.preferred(self.accept, "json", "csv")) == "csv"

    async def edges(self, item_id: str, edge_table: Callable[[], Table], query: EdgeQuery) -> Response:
        wanted = query.covariate, query.selected, query.max_p_fwer
        return await self.table(item_id, "edges", lambda: edge_table().where(*wanted), query)

    async def table(self, item_id: str, name: str, make: Callable[[], Table], query: TableQuery) -> Response:
        return await self.resources.compute(lambda: self._table(item_id, name, make(), query))

    def _table(self, item_id: str, name: str, table: Table, query: TableQuery) -> Response:
        if self.wants_csv(query.format):
            headers = encodings.attachment(f"{item_id}-{name}.csv")
            return StreamingResponse(table.csv(), headers=headers, media_type="text/csv")
        start = _offset(query.cursor, item_id)
        stop = start + query.limit
        cursor = f"{item_id}.{stop}" if stop < len(table) else None
        response = encodings.json_response({"items": table.rows(start, stop), "next_cursor": cursor})
        self.resources.check_response_size(
            int(response.headers["content-length"]), "Lower `limit` or ask for format=csv"
        )
        return response

    async def tensors(self, item_id: str, result: HasTensors, format: str | None) -> Response:
        cells = result.tensor_cells()
        if (format or encodings.preferred(self.accept, "json", "npz")) == "npz":
            self.resources.check_response_size(8 * cells, "Read the table as CSV instead")
            return await self.resources.compute(lambda: encodings.npz_response(result.tensors(), item_id))
        self.resources.check_response_size(encodings.JSON_BYTES_A_NUMBER * cells, "Ask for format=npz")
        return await self.resources.compute(lambda: encodings.json_response(result.tensors()))


def _offset(cursor: str | None, item_id: str) -> int:
    """The cursor names its table, so that an alias that moves between two pages cannot mix two models."""
    if not cursor:
        return 0
    match = re.fullmatch(rf"{item_id}\.([0-9]{{1,12}})", cursor)
    if match is None:
        raise InvalidInputError(
            f"The cursor is not from this table of {item_id}.",
            field="cursor",
            remedy="Start again without one; if an alias has moved, page through a model by its id.",
        )
    return int(match[1])


async def _presenter(call: Call, request: Request) -> Presenter:
    return Presenter(call.resources, request.headers.get("accept", ""))


Present = Annotated[Presenter, Depends(_presenter)]
EdgeFilters = Annotated[EdgeQuery, Query()]
TableFormat = Annotated[Literal["json", "csv"] | None, Query(description=_BY_ACCEPT)]
TensorFormat = Annotated[Literal["json", "npz"] | None, Query(description=_BY_ACCEPT)]
