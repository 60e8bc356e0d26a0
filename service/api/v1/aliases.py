"""Names that stand for a model wherever its id does."""

from pydantic import BaseModel, ConfigDict, Field

from service.api.access import guarded_router, needs
from service.api.context import Call
from service.api.v1.paging import Page, Paging
from service.api.v1.views import Alias

router = guarded_router("/v1/aliases", "aliases")


class AliasTarget(BaseModel):
    model_config = ConfigDict(
        extra="forbid", json_schema_extra={"examples": [{"model_id": "model_0123456789abcdef0123"}]}
    )

    model_id: str = Field(description="A model's id, or another alias, whose present model is taken.")


@router.get("", **needs("read"))
def list_aliases(call: Call, page: Paging) -> Page[Alias]:
    """Newest first."""
    return page.of(call.storage.aliases, call.project, Alias.of)


@router.get("/{name}", **needs("read", 404))
def get_alias(call: Call, name: str) -> Alias:
    """The model that an alias stands for now."""
    return Alias.of(call.storage.aliases.get(call.project, name))


@router.put("/{name}", **needs("write", 404, 413))
async def put_alias(call: Call, name: str, target: AliasTarget) -> Alias:
    """Make an alias, or move it in one step: no request finds it missing in between."""
    put = call.storage.aliases.put
    return Alias.of(await call.resources.rename(lambda: put(call.project, name, target.model_id)))


@router.delete("/{name}", status_code=204, **needs("write", 404))
async def delete_alias(call: Call, name: str) -> None:
    """The model stays."""
    await call.resources.rename(lambda: call.storage.aliases.delete(call.project, name))
