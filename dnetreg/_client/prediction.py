"""Asking for predictions, with no call that a key of scope `predict` may not make."""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

from dnetreg._errors import InvalidInputError, TooLargeError, warn
from dnetreg._values import Json, item_path

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

    from dnetreg._client.session import Session

Subjects: TypeAlias = "pd.DataFrame | Mapping[str, Any] | Iterable[Mapping[str, Any]]"


class ServedModel:
    """A model on a server. A `request` is the body of a prediction."""

    def __init__(self, session: Session, name: str) -> None:
        self._session = session
        self._name = name

    @cached_property
    def _metadata(self) -> Json:
        metadata = self._session.get(item_path("/v2/models", self._name))
        # An alias may move between the requests of one answer; its model's id does not.
        self._name = metadata["versions"][0]
        return metadata

    @property
    def directed(self) -> bool:
        return bool(self._metadata["parameters"]["directed"])

    @property
    def variables(self) -> dict[str, bool]:
        """The columns that the model takes, and whether it needs them."""
        return {
            entry["name"]: not entry.get("optional")
            for entry in self._metadata["inputs"]
            if not entry.get("optional") or entry.get("parameters", {}).get("covariate")
        }

    def answer(self, request: Json) -> Json:
        return dict(self._post(request).json())

    def arrays(self, request: Json) -> NDArray[Any]:
        """`mu`, and with an interval `lower` and `upper`, along the first axis."""
        import numpy as np

        try:
            response = self._post(request, Accept="application/x-npy")
        except TooLargeError:
            subjects, half = request["subjects"], len(request["subjects"]) // 2
            if not (half and self._metadata):
                raise
            halves = subjects[:half], subjects[half:]
            return np.concatenate([self.arrays(request | {"subjects": part}) for part in halves], axis=1)
        warn(json.loads(response.headers.get("DNetReg-Warnings", "[]")))
        arrays = np.asarray(np.load(io.BytesIO(response.content)))
        return arrays if "interval" in request else arrays[None]

    def _post(self, body: Json, **headers: str) -> Any:
        path = f"{item_path('/v1/models', self._name)}/predict"
        return self._session.request("POST", path, body=body, headers=headers)


def predict(
    session: Session, name: str, subjects: Subjects, interval: float | None, **axes: Iterable[Any] | None
) -> Any:
    model = ServedModel(session, name)
    table: Any = subjects
    if isinstance(table, Mapping) and any(map(_is_several, table.values())):
        import pandas as pd

        table = pd.DataFrame(table)
    if hasattr(table, "columns"):
        records = table.astype(object).where(table.notna(), None).to_dict("records")
        rows = only_variables(records, model.variables)
    else:
        rows = [table] if hasattr(table, "keys") else list(table)
    request: Json = {axis: _as_list(values) for axis, values in axes.items() if values is not None}
    request["subjects"] = [_as_subject(row) for row in rows]
    if interval is None:
        return model.arrays(request)[0]
    return tuple(model.arrays(request | {"interval": interval}))


def only_variables(rows: Sequence[Mapping[Any, Any]], variables: Mapping[str, bool]) -> list[Json]:
    """A table's rows, without the columns that the model does not use."""
    header = list(rows[0]) if rows else []
    columns = {name: _find_column(name, header, needed) for name, needed in variables.items()} if rows else {}
    return [{name: row[column] for name, column in columns.items() if column is not None} for row in rows]


def _is_several(values: object) -> bool:
    return isinstance(values, Iterable) and not isinstance(values, str)


def _as_list(values: Any) -> list[Any]:
    return list(values) if _is_several(values) else [values]


def _as_subject(row: Any) -> Json:
    if not hasattr(row, "items"):
        raise InvalidInputError(
            "A subject's covariates must be given by name.",
            field="subjects",
            remedy='Give a DataFrame, a dict such as {"age": 12, "sex": "F"}, or a list of dicts.',
        )
    return {
        name: None if isinstance(cell, float) and math.isnan(cell) else cell for name, cell in row.items()
    }


def _find_column(name: str, columns: list[Any], needed: bool) -> Any:
    def plain(text: object) -> str:
        return re.sub(r"[\s_.-]+", "_", str(text).strip().casefold())

    found = [name] if name in columns else [column for column in columns if plain(column) == plain(name)]
    if len(found) > 1 or (needed and not found):
        raise InvalidInputError(
            f"The table needs one column named {name!r}, which the model uses.",
            field="subjects",
            remedy=f"Its columns are {', '.join(map(repr, columns[:40]))}.",
        )
    return found[0] if found else None
