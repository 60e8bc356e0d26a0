"""The client's calls that fit, compare, predict and evaluate."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from dnetreg._client import prediction
from dnetreg._client.items import id_of
from dnetreg._client.jobs import Job
from dnetreg._client.models import Comparison, Model
from dnetreg._client.results import Dataset, Evaluation
from dnetreg._values import Json, as_names

if TYPE_CHECKING:
    from dnetreg._client.session import Session


class AnalysisCalls:
    _session: Session

    def fit(self, dataset: Dataset | str, covariates: str | Iterable[str] = (), **options: Any) -> Model:
        """Fit a model, and test its covariates.

        Parameters
        ----------
        dataset : Dataset or str
            The dataset, or its id.
        covariates : str or iterable of str, default=()
            Columns of the participants table, or terms: ``a:b``, ``a*b``, ``a^2``, ``spline(a)``.
        **options
            The fields of ``POST /v1/fits`` in docs/api.md, such as ``method="adaptive"``,
            ``adjust=["site", "motion"]`` and ``validate=True``.

        Returns
        -------
        Model

        Examples
        --------
        >>> client.fit(dataset, "age*diagnosis", adjust=["site", "motion"], rank=2).adjust[0]["name"]
        'site'
        """
        return self.submit_fit(dataset, covariates, **options)._result_or_cancel()

    def permute(
        self, dataset: Dataset | str, covariates: str | Iterable[str] = (), *, group: str, **options: Any
    ) -> Comparison:
        """Fit two groups, and test their difference by permutation.

        Parameters
        ----------
        dataset : Dataset or str
            The dataset, or its id.
        covariates : str or iterable of str, default=()
            The columns or terms whose effects are compared, besides the baseline.
        group : str
            The column that splits the subjects in two.
        **options
            The fields of ``POST /v1/permutations`` in docs/groups.md, such as ``n_permutations``.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> client.permute(dataset, "age", group="sex", n_permutations=19, rank=1).n_permutations
        19
        """
        return self.submit_permute(dataset, covariates, group=group, **options)._result_or_cancel()

    def evaluate(self, model: Model | str, dataset: Dataset | str, **options: Any) -> Evaluation:
        """Measure how far each subject of a dataset lies from what a model predicts for them.

        Parameters
        ----------
        model : Model or str
            The model, its id or an alias.
        dataset : Dataset or str
            New subjects, with the model's nodes and windows.
        **options
            The fields of ``POST /v1/evaluations`` in docs/prediction.md. At a site that the model has not
            seen, ``controls`` names the subjects who set the site's offset.

        Returns
        -------
        Evaluation

        Examples
        --------
        >>> new = client.upload("new/timeseries/", "new/participants.tsv", tr=2)
        >>> len(client.evaluate(model, new).subjects())
        20
        """
        return self.submit_evaluate(model, dataset, **options)._result_or_cancel()

    def predict(
        self,
        model: Model | str,
        subjects: prediction.Subjects,
        *,
        times: Iterable[float] | None = None,
        seconds: Iterable[float] | None = None,
        edges: Iterable[tuple[str, str]] | None = None,
        interval: float | None = None,
    ) -> Any:
        """Predict the mean networks of new subjects. A key of scope ``predict`` can make only this call.

        Parameters
        ----------
        model : Model or str
            The model, its id or an alias.
        subjects, times, seconds, edges, interval
            As for `Model.predict`.

        Returns
        -------
        ndarray, or tuple of three
            As from `Model.predict`.

        Examples
        --------
        >>> client.predict(model.id, {"age": 12, "diagnosis": "control"}, times=[0, 1]).shape
        (1, 2, 8, 8)
        """
        axes = {"times": times, "seconds": seconds, "edges": edges}
        return prediction.predict(self._session, id_of(model), subjects, interval, **axes)

    def submit_fit(
        self, dataset: Dataset | str, covariates: str | Iterable[str] = (), **options: Any
    ) -> Job[Model]:
        """Start what `fit` does, and return at once.

        Parameters
        ----------
        dataset, covariates, **options
            As for `fit`.

        Returns
        -------
        Job

        Examples
        --------
        >>> client.submit_fit(dataset, "age", rank=1).result().rank
        1
        """
        return Job._submit(self._session, "/v1/fits", _analysis(dataset, covariates, options))

    def submit_permute(
        self, dataset: Dataset | str, covariates: str | Iterable[str] = (), *, group: str, **options: Any
    ) -> Job[Comparison]:
        """Start what `permute` does, and return at once.

        Parameters
        ----------
        dataset, covariates, group, **options
            As for `permute`.

        Returns
        -------
        Job

        Examples
        --------
        >>> client.submit_permute(dataset, group="sex", n_permutations=19, rank=1).kind
        'permutation'
        """
        body = _analysis(dataset, covariates, {"group": group, **options})
        return Job._submit(self._session, Comparison._collection, body)

    def submit_evaluate(self, model: Model | str, dataset: Dataset | str, **options: Any) -> Job[Evaluation]:
        """Start what `evaluate` does, and return at once.

        Parameters
        ----------
        model, dataset, **options
            As for `evaluate`.

        Returns
        -------
        Job

        Examples
        --------
        >>> client.submit_evaluate(model, dataset).kind
        'evaluation'
        """
        body = {"model_id": id_of(model), "dataset_id": id_of(dataset), **options}
        return Job._submit(self._session, Evaluation._collection, body)


def _analysis(dataset: Dataset | str, covariates: str | Iterable[str], options: Json) -> Json:
    if "adjust" in options:
        options = options | {"adjust": as_names(options["adjust"] or ())}
    return {"dataset_id": id_of(dataset), "covariates": as_names(covariates), **options}
