"""What datasets, results and jobs have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, Self

from dnetreg._values import Json, item_path

if TYPE_CHECKING:
    from dnetreg._client.session import Session


class Item:
    """Something that the server keeps. `info` is the server's document, whose fields are also attributes."""

    _collection: ClassVar[str]
    _headline: ClassVar[tuple[str, ...]]

    def __init__(self, session: Session, info: Json) -> None:
        self._session = session
        self.info = info
        self.id: str = info["id"]

    @classmethod
    def _fetch(cls, session: Session, name: str) -> Self:
        return cls(session, session.get(item_path(cls._collection, name)))

    @property
    def _path(self) -> str:
        return item_path(self._collection, self.id)

    def _warnings(self) -> list[str]:
        return list(self.info.get("warnings", []))

    def refresh(self) -> Self:
        """Read `info` from the server again.

        Returns
        -------
        self

        Examples
        --------
        >>> dataset.refresh().n_nodes
        8
        """
        self.info = self._session.get(self._path)
        return self

    def delete(self) -> None:
        """Remove it from the server, for good.

        Raises
        ------
        ConflictError
            If it is in use. The message says by what.

        Examples
        --------
        >>> client.import_model(model.export("copy.npz")).delete()
        """
        self._session.delete(self._path)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["info"][name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no {name!r}; `.info` has its fields") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.info]

    def __repr__(self) -> str:
        fields = "".join(f" {name}={self.info.get(name)!r}" for name in self._headline)
        return f"<{type(self).__name__} {self.id}{fields}>"


def id_of(item: Item | str) -> str:
    return item.id if isinstance(item, Item) else item
