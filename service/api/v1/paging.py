"""Cursor pages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

from fastapi import Depends, Query
from pydantic import BaseModel, Field

from service.storage.sql.collection import Collection

Item = TypeVar("Item")
Record = TypeVar("Record")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    next_cursor: str | None = Field(description="Send it as `cursor` for the next page; null on the last.")


@dataclass(frozen=True)
class PageRequest:
    cursor: str | None
    limit: int

    def of(
        self,
        collection: Collection[Record],
        project: str,
        view: Callable[[Record], Item],
        **equal: str | None,
    ) -> Page[Item]:
        page = collection.page(project, self.cursor, self.limit, **equal)
        return Page(items=[view(record) for record in page.items], next_cursor=page.next_cursor)


async def _page_request(
    cursor: Annotated[str | None, Query(description="The `next_cursor` of the page before.")] = None,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
) -> PageRequest:
    return PageRequest(cursor, limit)


Paging = Annotated[PageRequest, Depends(_page_request)]
