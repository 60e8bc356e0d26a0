"""The client's calls that make datasets."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dnetreg._client.items import id_of
from dnetreg._client.jobs import Job
from dnetreg._client.results import Dataset
from dnetreg._client.upload import send_dataset
from dnetreg._packing import pack_upload
from dnetreg._values import Json, as_names, item_path

if TYPE_CHECKING:
    from dnetreg._client.session import Session


class DatasetCalls:
    _session: Session

    def upload(self, data: Any, covariates: Any = None, **options: Any) -> Dataset:
        """Make a dataset from time series or networks.

        Parameters
        ----------
        data : path, list of paths, array, dict or DataFrame
            A file, a folder or a list of files; an array of shape (subject, time, node) or
            (subject, time, node, node); a dict from subject id to array or DataFrame; or a DataFrame of edges
            with the columns subject, time, source, target and value.
        covariates : path or DataFrame, optional
            The participants table.
        **options
            ``window``, ``step``, ``threshold``, ``tr`` and the other options of docs/inputs.md; the tables
            ``nodes``, ``events`` and ``censor``; and, for an array, ``subject_ids`` and ``node_labels``.

        Returns
        -------
        Dataset

        Raises
        ------
        InvalidInputError
            If the data cannot be read. Its ``problems`` lists all that were found.

        Examples
        --------
        >>> new = client.upload("new/timeseries/", "new/participants.tsv", window=30, step=5)
        >>> new.n_subjects, new.n_times, new.n_nodes
        (20, 15, 8)
        """
        return self.submit_upload(data, covariates, **options)._result_or_cancel()

    def rebuild(self, dataset: Dataset | str, **options: Any) -> Dataset:
        """Make a new dataset from the same series, with other windows or another threshold.

        Parameters
        ----------
        dataset : Dataset or str
            A dataset that was uploaded as time series, or its id.
        **options
            ``window``, ``step``, ``threshold`` and so on. What is left out stays as it was.

        Returns
        -------
        Dataset

        Examples
        --------
        >>> client.rebuild(dataset, window="whole").n_times
        1
        """
        return self.submit_rebuild(dataset, **options)._result_or_cancel()

    def withdraw(self, dataset: Dataset | str, subjects: str | Iterable[str]) -> tuple[Dataset, list[Json]]:
        """Make the dataset without some subjects, and list all that still draws on them.

        Nothing is deleted: refit on the new dataset, and then delete what the list names.

        Parameters
        ----------
        dataset : Dataset or str
            The dataset, or its id.
        subjects : str or iterable of str
            The ids of the subjects who withdrew.

        Returns
        -------
        dataset : Dataset
            The other subjects.
        holders : list of dict
            As `Dataset.holders` gives them.

        Examples
        --------
        >>> smaller, holders = client.withdraw(dataset, ["sub-007"])
        >>> smaller.n_subjects
        39
        >>> model.id in [holder["id"] for holder in holders]
        True
        """
        subjects = as_names(subjects)
        smaller = self.submit_withdraw(dataset, subjects)._result_or_cancel()
        return smaller, smaller.holders(subjects)

    def submit_upload(self, data: Any, covariates: Any = None, **options: Any) -> Job[Dataset]:
        """Send the files as `upload` does, and return without waiting for them to be read.

        Parameters
        ----------
        data, covariates, **options
            As for `upload`.

        Returns
        -------
        Job

        Examples
        --------
        >>> client.submit_upload("new/timeseries/").result().n_subjects
        20
        """
        with tempfile.TemporaryDirectory(prefix="dnetreg-upload-") as folder:
            files, options = pack_upload(data, options | {"covariates": covariates}, Path(folder))
            return Job(self._session, send_dataset(self._session, files.pop("data"), files, options))

    def submit_rebuild(self, dataset: Dataset | str, **options: Any) -> Job[Dataset]:
        """Start what `rebuild` does, and return at once.

        Parameters
        ----------
        dataset, **options
            As for `rebuild`.

        Returns
        -------
        Job

        Examples
        --------
        >>> client.submit_rebuild(dataset, window=40).kind
        'rebuild'
        """
        return Job._submit(self._session, _action(dataset, "rebuild"), options)

    def submit_withdraw(self, dataset: Dataset | str, subjects: str | Iterable[str]) -> Job[Dataset]:
        """Start what `withdraw` does, and return at once.

        Parameters
        ----------
        dataset, subjects
            As for `withdraw`.

        Returns
        -------
        Job
            Its result is the new dataset.

        Examples
        --------
        >>> client.submit_withdraw(dataset, "sub-007").kind
        'withdrawal'
        """
        return Job._submit(self._session, _action(dataset, "withdraw"), {"subjects": as_names(subjects)})


def _action(dataset: Dataset | str, verb: str) -> str:
    return f"{item_path(Dataset._collection, id_of(dataset))}/{verb}"
