"""An exported model, used where it lies."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from dnetreg._packing import existing
from dnetreg._values import Json

if TYPE_CHECKING:
    from numpy.typing import NDArray


def names_a_file(name: str) -> bool:
    """Otherwise it is an id or an alias on a server."""
    return name.lower().endswith(".npz") or Path(name).name != name or ("." in name and Path(name).is_file())


class ModelFile:
    """It predicts as the client's `ServedModel` does, by the code that a server runs."""

    def __init__(self, name: str) -> None:
        from service.analysis.results.model import import_model

        with existing(name, "model").open("rb") as file:
            self.model = import_model(file, max_bytes=None)
        design = self.model.design
        self.directed = self.model.summary.directed
        self.variables = {name: name in design.required for name in design.by_name}

    def answer(self, request: Json) -> Json:
        from service.analysis.requests.bodies import PredictRequest
        from service.api.validation import validate

        return self.model.predict(validate(PredictRequest, request))._asdict()

    def arrays(self, request: Json) -> NDArray[Any]:
        import numpy as np

        answer = self.answer(request)
        return np.stack([answer[name] for name in ("mu", "lower", "upper") if answer[name] is not None])
