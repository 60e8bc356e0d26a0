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


class Predictor:
    """Predictions of one model. `axes` are `times`, `seconds` and `edges`."""

    def __init__(self, session: Session, model: str, **axes: Iterable[Any] | None) -> None:
        self._session = session
        self._model = model
        self._axes = {name: _as_list(values) for name, values in axes.items() if values is not None}

    @cached_property
    def _metadata(self) -> Json:
        return self._session.get(item_path("/v2/models", self._model))

    @property
    def directed(self) -> bool:
        return bool(self._metadata["parameters"]["directed"])

    def covariates_of(self, rows: Sequence[Mapping[Any, Any]]) -> list[Json]:
        """A table's rows, without the columns that the model does not use."""
        self._hold_model()
        names = [entry["name"] for entry in self._metadata["inputs"] if not entry.get("optional")]
        columns = {name: _find_column(name, list(rows[0])) for name in names} if rows else {}
        return [{name: row[column] for name, column in columns.items()} for row in rows]

    def outline(self, subjects: Sequence[Json]) -> Json:
        """The `times`, `nodes` and `warnings` of a prediction. It checks every subject, on one edge only."""
        nodes = self._post({"subjects": subjects[:1], "times": [0]}).json()["nodes"]
        return dict(self._post({**self._axes, "subjects": subjects, "edges": [nodes[:2]]}).json())

    def mu(self, subjects: Sequence[Json]) -> NDArray[Any]:
        import numpy as np

        try:
            response = self._post({**self._axes, "subjects": subjects}, Accept="application/x-npy")
        except TooLargeError:
            if len(subjects) == 1:
                raise
            self._hold_model()
            half = len(subjects) // 2
            return np.concatenate([self.mu(subjects[:half]), self.mu(subjects[half:])])
        warn(json.loads(response.headers.get("DNetReg-Warnings", "[]")))
        return np.asarray(np.load(io.BytesIO(response.content)))

    def _hold_model(self) -> None:
        """An alias may move between the requests of one answer; its model's id does not."""
        self._model = self._metadata["versions"][0]

    def _post(self, body: Json, **headers: str) -> Any:
        path = f"{item_path('/v1/models', self._model)}/predict"
        return self._session.request("POST", path, body=body, headers=headers)


def predict(session: Session, model: str, subjects: Subjects, **axes: Iterable[Any] | None) -> NDArray[Any]:
    predictor = Predictor(session, model, **axes)
    table: Any = subjects
    if isinstance(table, Mapping) and any(map(_is_several, table.values())):
        import pandas as pd

        table = pd.DataFrame(table)
    if hasattr(table, "columns"):
        rows = predictor.covariates_of(table.astype(object).where(table.notna(), None).to_dict("records"))
    else:
        rows = [table] if hasattr(table, "keys") else list(table)
    return predictor.mu([_as_subject(row) for row in rows])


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


def _find_column(name: str, columns: list[Any]) -> Any:
    def plain(text: object) -> str:
        return re.sub(r"[\s_.-]+", "_", str(text).strip().casefold())

    found = [name] if name in columns else [column for column in columns if plain(column) == plain(name)]
    if len(found) != 1:
        raise InvalidInputError(
            f"The table needs one column named {name!r}, which the model uses.",
            field="subjects",
            remedy=f"Its columns are {', '.join(map(repr, columns[:40]))}.",
        )
    return found[0]
