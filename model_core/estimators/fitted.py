"""What a method holds once it is fitted."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from model_core.arrays import Floats
from model_core.data.nodes import Nodes
from model_core.data.subject_means import SubjectMeans
from model_core.design.coding import Design
from model_core.design.study import Study
from model_core.design.terms import column_names
from model_core.errors import InputError
from model_core.estimators.recording import build_record
from model_core.inference.networks.evidence import Evidence
from model_core.inference.networks.results import EdgeTest, NetworkTest
from model_core.results.predictor import Predictor
from model_core.results.record import ModelRecord
from model_core.results.validation import Validation


class FittedMethod:
    predictor_: Predictor
    warnings_: list[str]
    # None after a refit from statistics, which knows only numeric columns.
    design_: Design | None
    edge_test_: EdgeTest | None
    network_test_: NetworkTest | None
    validation_: Validation | None
    _record: ModelRecord | None
    _unrecorded: tuple[Study, SubjectMeans, Evidence | None, Nodes | None] | None

    def _as_record(self, alpha: float | None = None) -> ModelRecord:
        """The model as plain data. It is built when first needed, since many fits are only scored.

        `alpha` is the level at which edges count as marked, for a method that has none of its own.
        """
        self._fitted()
        if self._unrecorded is not None:
            self._record, self._unrecorded = build_record(self, *self._unrecorded, alpha), None
        if self._record is None:
            raise InputError("This model was fitted from statistics alone, so it has no named results.")
        return self._record

    def __getstate__(self) -> Any:
        """A copy or a pickle must not carry the subjects' data."""
        if getattr(self, "_unrecorded", None) is not None:
            self._as_record()
        return super().__getstate__()

    @property
    def baseline_(self) -> Floats:
        return self._fitted().edges.to_matrix(self._fitted().baseline_tubes, axis=0)

    @property
    def slopes_(self) -> Floats:
        return self._fitted().edges.to_matrix(self._fitted().slope_tubes()[: self._n_tested], axis=1)

    def _attach(
        self,
        study: Study,
        subject_means: SubjectMeans,
        evidence: Evidence | None = None,
        nodes: Nodes | None = None,
    ) -> None:
        """Give a fit its subjects' design, from which it gets its names, estimates and saved form."""
        self._name(study.design, len(study.X), study.frame.names, study.frame.named)
        self._unrecorded, tests = (study, subject_means, evidence, nodes), []
        if evidence is not None:
            self.edge_test_ = evidence.edge_test(self.columns_)
            self.network_test_, tests = evidence.network_test(self.columns_), evidence.warnings
        self.warnings_ = list(dict.fromkeys([*study.warnings, *self.warnings_, *tests]))

    def _restore(self, record: ModelRecord) -> None:
        design = record.design
        self._hold(record.predictor, record.summary.warnings, design.n_tested)
        self._name(design, record.summary.n_subjects, list(design.by_name), True)
        self._record = record

    def _name(self, design: Design, n_subjects: int, names: list[str], named: bool) -> None:
        self.design_, self.columns_, self.n_subjects_ = design, column_names(design.covariates), n_subjects
        self._input_names, self.n_features_in_ = names, len(names)
        if named:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _hold(self, predictor: Predictor, messages: Iterable[str], n_tested: int) -> None:
        self.__dict__.pop("feature_names_in_", None)
        self.predictor_, self.design_, self._n_tested = predictor, None, n_tested
        self.n_features_in_, self.times_ = predictor.n_covariates, predictor.times
        self.edge_test_ = self.network_test_ = self.validation_ = None
        self.warnings_, self._record, self._unrecorded = list(messages), None, None

    def _fitted(self) -> Predictor:
        return self.predictor_
