"""The client's calls that find, list, name and import what a server keeps."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

from dnetreg._client.items import Item, id_of
from dnetreg._client.jobs import Job
from dnetreg._client.models import Comparison, Model
from dnetreg._client.results import Dataset, Evaluation
from dnetreg._files import StrPath
from dnetreg._packing import existing
from dnetreg._values import item_path

if TYPE_CHECKING:
    from dnetreg._client.session import Session

Listed = TypeVar("Listed", bound=Item)


class CatalogCalls:
    _session: Session

    def dataset(self, id: str) -> Dataset:
        """Fetch one dataset.

        Parameters
        ----------
        id : str
            Its id.

        Returns
        -------
        Dataset

        Examples
        --------
        >>> client.dataset(dataset.id).n_subjects
        40
        """
        return Dataset._fetch(self._session, id)

    def model(self, id: str) -> Model:
        """Fetch one model.

        Parameters
        ----------
        id : str
            Its id, or an alias.

        Returns
        -------
        Model

        Examples
        --------
        >>> client.model(model.id).method
        'adaptive'
        """
        return Model._fetch(self._session, id)

    def comparison(self, id: str) -> Comparison:
        """Fetch one comparison.

        Parameters
        ----------
        id : str
            Its id.

        Returns
        -------
        Comparison

        Examples
        --------
        >>> client.comparison(comparison.id).group
        'sex'
        """
        return Comparison._fetch(self._session, id)

    def evaluation(self, id: str) -> Evaluation:
        """Fetch one evaluation.

        Parameters
        ----------
        id : str
            Its id.

        Returns
        -------
        Evaluation

        Examples
        --------
        >>> client.evaluation(evaluation.id).n_subjects
        20
        """
        return Evaluation._fetch(self._session, id)

    def job(self, id: str) -> Job[Any]:
        """Fetch one job.

        Parameters
        ----------
        id : str
            Its id.

        Returns
        -------
        Job

        Examples
        --------
        >>> client.job(model.job_id).status
        'succeeded'
        """
        return Job._fetch(self._session, id)

    def datasets(self, *, limit: int | None = None) -> Sequence[Dataset]:
        """List the project's datasets, newest first.

        Parameters
        ----------
        limit : int, optional
            Only the newest so many. By default all.

        Returns
        -------
        list of Dataset

        Examples
        --------
        >>> len(client.datasets(limit=1))
        1
        """
        return self._list(Dataset, limit)

    def models(self, dataset: Dataset | str | None = None, *, limit: int | None = None) -> Sequence[Model]:
        """List the project's models, newest first.

        Parameters
        ----------
        dataset : Dataset or str, optional
            Only those that were fitted to this dataset.
        limit : int, optional
            Only the newest so many. By default all.

        Returns
        -------
        list of Model

        Examples
        --------
        >>> model.id in [each.id for each in client.models(dataset)]
        True
        """
        return self._list(Model, limit, dataset_id=dataset and id_of(dataset))

    def comparisons(self, *, limit: int | None = None) -> Sequence[Comparison]:
        """List the project's comparisons, newest first.

        Parameters
        ----------
        limit : int, optional
            Only the newest so many. By default all.

        Returns
        -------
        list of Comparison

        Examples
        --------
        >>> client.comparisons(limit=1)[0].group
        'sex'
        """
        return self._list(Comparison, limit)

    def evaluations(
        self, model: Model | str | None = None, *, limit: int | None = None
    ) -> Sequence[Evaluation]:
        """List the project's evaluations, newest first.

        Parameters
        ----------
        model : Model or str, optional
            Only those of this model, or of the model with this id.
        limit : int, optional
            Only the newest so many. By default all.

        Returns
        -------
        list of Evaluation

        Examples
        --------
        >>> evaluation.id in [each.id for each in client.evaluations(model)]
        True
        """
        return self._list(Evaluation, limit, model_id=model and id_of(model))

    def jobs(self, status: str | None = None, *, limit: int | None = None) -> Sequence[Job[Any]]:
        """List the project's jobs, newest first.

        Parameters
        ----------
        status : {"queued", "running", "succeeded", "failed", "cancelled"}, optional
            Only those in this state.
        limit : int, optional
            Only the newest so many. By default all.

        Returns
        -------
        list of Job

        Examples
        --------
        >>> client.jobs("succeeded", limit=1)[0].progress
        1.0
        """
        return self._list(Job, limit, status=status)

    def import_model(self, path: StrPath) -> Model:
        """Add a saved model to the server.

        Parameters
        ----------
        path : str or path
            A file from `Model.export` on any server, from ``dnetreg run``, or from an estimator's ``save``.

        Returns
        -------
        Model

        Examples
        --------
        >>> client.import_model(model.export("model.npz")).columns == model.columns
        True
        """
        content = existing(path, "path").read_bytes()
        return Model(self._session, self._session.create(f"{Model._collection}/import", content=content))

    def set_alias(self, name: str, model: Model | str) -> None:
        """Make or move an alias, in one step. It works wherever a model's id does.

        Parameters
        ----------
        name : str
            The alias.
        model : Model or str
            The model that it is to stand for, or its id.

        Examples
        --------
        >>> client.set_alias("current", model)
        >>> client.model("current").id == model.id
        True
        """
        self._session.request("PUT", item_path("/v1/aliases", name), body={"model_id": id_of(model)})

    def aliases(self) -> dict[str, str]:
        """List the aliases.

        Returns
        -------
        dict
            Each alias, with the id of its model.

        Examples
        --------
        >>> client.set_alias("current", model)
        >>> client.aliases()["current"] == model.id
        True
        """
        return {alias["name"]: alias["model_id"] for alias in self._session.items("/v1/aliases")}

    def delete_alias(self, name: str) -> None:
        """Delete an alias. Its model stays.

        Parameters
        ----------
        name : str
            The alias.

        Examples
        --------
        >>> client.set_alias("draft", model)
        >>> client.delete_alias("draft")
        """
        self._session.delete(item_path("/v1/aliases", name))

    def _list(self, kind: type[Listed], limit: int | None, **filters: object) -> list[Listed]:
        found = islice(self._session.items(kind._collection, **filters), limit)
        return [kind(self._session, info) for info in found]
