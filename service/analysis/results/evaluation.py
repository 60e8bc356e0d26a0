"""An evaluation as the service keeps and serves it. Unlike a model, its arrays are about single subjects."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, Field

from model_core.arrays import Array
from model_core.data.edges import Edges
from model_core.design.variables import Stored
from model_core.options import Method
from model_core.results.evaluation import Evaluation
from model_core.results.summary import Count
from model_core.results.tables import Table
from service.analysis.requests.evaluation import EvaluationRequest
from service.analysis.results.model import StoredModel
from service.dataset.nodes import NodeTable
from service.dataset.options import Family

EXTREME_Z = 3
_SCORES = ("loss", "deviation", "centile", "control", "observed")


class EvaluationSummary(Stored):
    """It names no subject."""

    method: Method
    family: Family
    directed: bool
    n_subjects: Count
    n_fitted_subjects: Count = Field(description="Those whom the model was fitted on.")
    n_controls: Count = Field(description="Subjects who set their site's offset.")
    n_nodes: Count
    n_edges: Count
    n_times: Count
    mean_loss: float = Field(description="The negative log-likelihood of a cell, averaged over the subjects.")
    n_above_95: Count = Field(description="Subjects above the 95th centile; one in twenty is expected.")
    terms: list[str] = Field(description="What the model's predictions allow for.")
    warnings: list[str]
    notices: list[str]
    nodes: NodeTable
    dataset_hash: str
    versions: dict[str, str] = Field(description="Of the software that fitted the model.")
    options: EvaluationRequest = Field(description="The request, with subjects' ids only counted.")


class SubjectRow(BaseModel):
    """One subject's scores. They are null if none of its cells was observed."""

    subject: str
    loss: float | None = Field(description="The mean negative log-likelihood of a cell. Lower is better.")
    deviation: float | None = Field(description="The root mean square of its z-scores; about 1 is typical.")
    centile: float | None = Field(description="Of the deviation among subjects like the fitted ones, 0-100.")
    control: bool = Field(description="Whether it helped to set its site's offset.")
    observed: float = Field(description="The share of its cells that are not missing.")
    n_extreme_edges: int = Field(description=f"Edges whose z is beyond {EXTREME_Z} either way.")


@dataclass(frozen=True, eq=False)
class StoredEvaluation:
    """`z` is (subjects, E), and the model's `baseline` (E,) orders the report's figures.

    `subjects` holds the ids as the bytes of a JSON list, since Zarr has no settled type for text.
    """

    summary: EvaluationSummary
    arrays: dict[str, Array]

    @classmethod
    def load(cls, summary: Mapping[str, Any], arrays: Mapping[str, Array]) -> Self:
        return cls(EvaluationSummary.model_validate(summary), dict(arrays))

    @classmethod
    def of(cls, summary: EvaluationSummary, result: Evaluation, ids: list[str], model: StoredModel) -> Self:
        arrays = {name: getattr(result, name) for name in _SCORES}
        arrays |= {"z": result.edge_z, "baseline": result.edges.from_matrix(model.mean_baseline)}
        arrays["n_extreme_edges"] = (np.abs(result.edge_z) > EXTREME_Z).sum(axis=1)
        return cls(summary, arrays | {"subjects": np.frombuffer(json.dumps(ids).encode(), dtype=np.uint8)})

    @property
    def subject_ids(self) -> list[str]:
        return list(json.loads(self.arrays["subjects"].tobytes()))

    @property
    def edges(self) -> Edges:
        return Edges(self.summary.n_nodes, self.summary.directed)

    def subject_table(self) -> Table:
        """A `SubjectRow` for each subject, in the dataset's order."""
        scores = {name: self.arrays[name] for name in (*_SCORES, "n_extreme_edges")}
        return Table({"subject": np.array(self.subject_ids, dtype=object), **scores})

    def tensor_cells(self) -> int:
        """About how many numbers `tensors` returns."""
        return self.summary.n_subjects * (self.summary.n_nodes**2 + len(_SCORES))

    def tensors(self) -> dict[str, Array]:
        """Named as in the library, with the subjects' ids."""
        scores = {name: self.arrays[name] for name in _SCORES}
        return scores | {"z": self.edges.to_matrix(self.arrays["z"]), "subjects": np.array(self.subject_ids)}
