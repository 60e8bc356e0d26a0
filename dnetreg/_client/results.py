"""The datasets and evaluations that a server keeps, and what all results with a report can do."""

from __future__ import annotations

import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from dnetreg._client.items import Item
from dnetreg._files import StrPath
from dnetreg._values import Json, as_names, item_path

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

_WARNING = "Warning: "
_IDS_A_QUERY = 10
_LABEL_COLUMNS = ("covariate", "column", "source", "target", "subject")


class Dataset(Item):
    """A cohort's networks and covariates on a server. `Client.upload` makes one.

    Attributes
    ----------
    id : str
        Its name on the server.
    info : dict
        The server's description. Its fields are also attributes: ``n_subjects``, ``n_times``, ``n_nodes``,
        ``density``, and ``notices``, which lists what was inferred in reading the files.

    Examples
    --------
    >>> dataset.n_subjects, dataset.family
    (40, 'bernoulli')
    """

    _collection = "/v1/datasets"
    _headline = ("n_subjects", "n_times", "n_nodes", "family")

    def download(self, path: StrPath, *, zarr_format: Literal[2, 3] = 3) -> Path:
        """Save the dataset as a zipped Zarr store, which xarray opens.

        Parameters
        ----------
        path : str or path
            The file to write.
        zarr_format : {3, 2}, default=3
            Version 2 is the one that R and MATLAB read.

        Returns
        -------
        Path

        Examples
        --------
        >>> dataset.download("cohort.zarr.zip", zarr_format=2).name
        'cohort.zarr.zip'
        """
        return self._session.download(f"{self._path}/download", path, zarr_format=zarr_format)

    def holders(self, subjects: str | Iterable[str]) -> list[Json]:
        """List all that still draws on some subjects, as after `Client.withdraw`.

        Parameters
        ----------
        subjects : str or iterable of str
            Their ids. They need not be in this dataset any more.

        Returns
        -------
        list of dict
            The ``kind`` and ``id`` of each dataset, result and job. ``match`` is "same upload", "same id"
            (another upload has that id) or "unknown" (there is no record of its subjects).

        Examples
        --------
        >>> {"kind": "dataset", "id": dataset.id, "match": "same upload"} in dataset.holders("sub-007")
        True
        """
        names, found = as_names(subjects), dict[str, Json]()
        for start in range(0, len(names) or 1, _IDS_A_QUERY):
            some = names[start : start + _IDS_A_QUERY]
            for holder in self._session.get(f"{self._path}/holders", subject=some)["items"]:
                if found.get(holder["id"], {}).get("match") != "same upload":
                    found[holder["id"]] = holder
        return list(found.values())

    def _warnings(self) -> list[str]:
        return [notice.removeprefix(_WARNING) for notice in self.notices if notice.startswith(_WARNING)]


class Reported(Item):
    def tensors(self) -> dict[str, NDArray[Any]]:
        """Fetch the result's arrays.

        Returns
        -------
        dict of ndarray
            By name, with nodes in the order of ``nodes["labels"]``. A model has ``baseline``
            (node, node, basis), ``slopes`` (column, node, node, basis) and the p-values; a comparison has
            the distances; an evaluation has ``z`` (subject, node, node).

        Examples
        --------
        >>> model.tensors()["p_fwer"].shape
        (2, 8, 8)
        """
        import numpy as np

        response = self._session.request("GET", f"{self._path}/tensors", params={"format": "npz"})
        with np.load(io.BytesIO(response.content)) as arrays:
            return dict(arrays)

    def report(self, path: StrPath = "report.html", *, times: Iterable[float] = ()) -> Path:
        """Save the report, one HTML file that opens offline.

        Parameters
        ----------
        path : str or path, default="report.html"
            The file to write.
        times : iterable of float, optional
            For a model, up to three times in [0, 1] at which the effect networks are drawn.

        Returns
        -------
        Path

        Examples
        --------
        >>> evaluation.report("new.html").name
        'new.html'
        """
        return self._session.download(f"{self._path}/report", path, times=list(map(float, times)))

    def figures(
        self,
        folder: StrPath = "figures",
        format: Literal["png", "svg"] = "png",
        *,
        times: Iterable[float] = (),
    ) -> list[Path]:
        """Save each of the report's figures as a file.

        Parameters
        ----------
        folder : str or path, default="figures"
            It is made if need be.
        format : {"png", "svg"}, default="png"
            The files' format.
        times : iterable of float, optional
            As for `report`.

        Returns
        -------
        list of Path

        Examples
        --------
        >>> evaluation.figures("figures", "svg")[0].suffix
        '.svg'
        """
        collection, query = f"{self._path}/figures", {"format": format, "times": list(map(float, times))}
        names = [figure["name"] for figure in self._session.get(collection)["items"]]
        files = {name: Path(folder, Path(f"{name}.{format}").name) for name in names}
        return [self._session.download(item_path(collection, name), files[name], **query) for name in names]

    def _table(self, name: str) -> pd.DataFrame:
        import pandas as pd

        response = self._session.request("GET", f"{self._path}/{name}", params={"format": "csv"})
        return pd.read_csv(
            io.BytesIO(response.content),
            converters=dict.fromkeys(_LABEL_COLUMNS, _unquote_formula),
            keep_default_na=False,
            na_values="",
        )


def _unquote_formula(label: str) -> str:
    return label[1:] if label.startswith(("'=", "'+", "'-", "'@")) else label


class Evaluation(Reported):
    """How far new subjects lie from a model's predictions. `Client.evaluate` makes one.

    Attributes
    ----------
    id : str
        Its name on the server.
    info : dict
        The server's description. Its fields are also attributes, such as ``n_subjects`` and ``warnings``.

    Examples
    --------
    >>> evaluation.model_id == model.id
    True
    """

    _collection = "/v1/evaluations"
    _headline = ("model_id", "n_subjects")

    def subjects(self) -> pd.DataFrame:
        """Fetch the table of subjects.

        Returns
        -------
        DataFrame
            A row for each ``subject``, with the ``loss``, the ``deviation`` score and its ``centile`` among
            the subjects that the model was fitted to.

        Examples
        --------
        >>> evaluation.subjects()[["subject", "loss", "deviation", "centile"]].shape
        (20, 4)
        """
        return self._table("subjects")

    def save_subjects(self, path: StrPath) -> Path:
        """Save the table of subjects as CSV in which no id can run as a spreadsheet formula.

        Parameters
        ----------
        path : str or path
            The file to write.

        Returns
        -------
        Path

        Examples
        --------
        >>> evaluation.save_subjects("subjects.csv").name
        'subjects.csv'
        """
        return self._session.download(f"{self._path}/subjects", path, format="csv")
