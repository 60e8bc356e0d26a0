"""The models and comparisons that a server keeps."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dnetreg._client import prediction
from dnetreg._client.items import id_of
from dnetreg._client.results import Reported
from dnetreg._files import StrPath
from dnetreg._values import Json

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray


def _frame(rows: Iterable[Json] | Json) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows)


class _Analysis(Reported):
    def edges(self) -> pd.DataFrame:
        """Fetch the edge table.

        Returns
        -------
        DataFrame
            A row for each covariate column and edge, the strongest evidence first.

        Examples
        --------
        >>> model.edges()[["column", "source", "target", "estimate", "lower", "upper", "p_fwer"]].shape
        (56, 7)
        """
        return self._table("edges")

    def save_edges(self, path: StrPath) -> Path:
        """Save the edge table as CSV in which no label can run as a spreadsheet formula.

        Parameters
        ----------
        path : str or path
            The file to write.

        Returns
        -------
        Path

        Examples
        --------
        >>> model.save_edges("edges.csv").name
        'edges.csv'
        """
        return self._session.download(f"{self._path}/edges", path, format="csv")


class Model(_Analysis):
    """A fitted model on a server. `Client.fit` makes one.

    Attributes
    ----------
    id : str
        Its name on the server.
    info : dict
        The server's description. Its fields are also attributes: ``columns``, ``times``, ``nodes``, ``rank``,
        ``edge_test``, ``network_tests``, ``validation``, ``warnings`` and more.

    Examples
    --------
    >>> model.method, model.n_subjects
    ('adaptive', 40)
    """

    _collection = "/v1/models"
    _headline = ("method", "rank", "n_selected")

    def predict(
        self,
        subjects: prediction.Subjects,
        *,
        times: Iterable[float] | None = None,
        seconds: Iterable[float] | None = None,
        edges: Iterable[tuple[str, str]] | None = None,
        interval: float | None = None,
    ) -> Any:
        """Predict the mean networks of new subjects.

        Parameters
        ----------
        subjects : dict, list of dicts, or DataFrame
            Raw covariates by name. A DataFrame may have other columns too. A covariate that was only
            adjusted for may be left out, and is then averaged over.
        times : iterable of float, optional
            Times in [0, 1]. By default the fitted ones.
        seconds : iterable of float, optional
            Instead of `times`, where the TR is known.
        edges : iterable of (str, str), optional
            Pairs of node labels. By default the whole network.
        interval : float, optional
            A level such as 0.95, for a method that has intervals.

        Returns
        -------
        ndarray, or tuple of three
            ``mu``, of shape (subject, time, node, node), or (subject, time, edge) with `edges`.
            With `interval`, the tuple ``(mu, lower, upper)``.

        Examples
        --------
        >>> child = {"age": 12, "diagnosis": "control"}
        >>> mu, lower, upper = model.predict(child, edges=[("node_1", "node_5")], interval=0.95)
        >>> mu.shape
        (1, 15, 1)
        """
        axes = {"times": times, "seconds": seconds, "edges": edges}
        return prediction.predict(self._session, self.id, subjects, interval, **axes)

    def predict_interval(
        self,
        subjects: prediction.Subjects,
        times: Iterable[float] | None = None,
        level: float = 0.95,
        **axes: Any,
    ) -> tuple[NDArray[Any], NDArray[Any]]:
        """Give a pointwise band for the mean networks, as the library's estimators do.

        Parameters
        ----------
        subjects, times
            As for `predict`.
        level : float, default=0.95
            The band's confidence level.
        **axes
            ``seconds`` and ``edges``, as for `predict`.

        Returns
        -------
        lower, upper : ndarray
            Shaped like the prediction.

        Examples
        --------
        >>> lower, upper = model.predict_interval({"age": 12, "diagnosis": "control"})
        >>> bool((lower <= upper).all())
        True
        """
        _, lower, upper = self.predict(subjects, times=times, interval=level, **axes)
        return lower, upper

    def tests(self) -> pd.DataFrame:
        """Fetch the tests of more than one edge, which find effects that are spread thinly.

        Returns
        -------
        DataFrame
            A row for each ``covariate`` and test. Its ``level`` is "network", "communities", "node" or
            "cluster", and ``p`` is family-wise within that level.

        Examples
        --------
        >>> model.tests().query("level == 'network'")["covariate"].tolist()
        ['age', 'diagnosis']
        """
        return self._table("tests")

    def save_tests(self, path: StrPath) -> Path:
        """Save the table of `tests` as CSV in which no label can run as a spreadsheet formula.

        Parameters
        ----------
        path : str or path
            The file to write.

        Returns
        -------
        Path

        Examples
        --------
        >>> model.save_tests("tests.csv").name
        'tests.csv'
        """
        return self._session.download(f"{self._path}/tests", path, format="csv")

    def tuning(self) -> pd.DataFrame:
        """Fetch the eBIC path.

        Returns
        -------
        DataFrame
            A row for each rank and penalty that was tried. It is empty for a method that tunes neither.

        Examples
        --------
        >>> sorted(set(client.fit(dataset, "age", rank=[1, 2]).tuning()["rank"]))
        [1, 2]
        """
        return _frame(self._session.get(self._path)["tuning_path"])

    def communities(
        self, k: int | None = None, *, seed: int = 0, labels_from: Model | str | None = None
    ) -> pd.DataFrame:
        """Find communities of nodes in the baseline network.

        Parameters
        ----------
        k : int, optional
            How many. By default it is chosen from the network.
        seed : int, default=0
            The seed of k-means.
        labels_from : Model or str, optional
            Apply this other model's communities instead.

        Returns
        -------
        DataFrame
            Each ``node`` and its ``community``, in the order for heat maps.

        Examples
        --------
        >>> model.communities(2)["community"].nunique()
        2
        """
        source = labels_from and id_of(labels_from)
        found = self._session.get(f"{self._path}/communities", k=k, seed=seed, labels_from=source)
        return _frame({"node": found["nodes"], "community": found["labels"]}).take(found["order"])

    def export(self, path: StrPath) -> Path:
        """Save the model for `Client.import_model`, ``model_core.load_model`` or ``dnetreg predict``.

        The file holds group means, and no subject's networks unless the model warns of a tiny group.

        Parameters
        ----------
        path : str or path
            The file to write, which should end in ``.npz``.

        Returns
        -------
        Path

        Examples
        --------
        >>> model.export("model.npz").name
        'model.npz'
        """
        return self._session.download(f"{self._path}/export", path)


class Comparison(_Analysis):
    """Two groups' fits, and the permutation test of their difference. `Client.permute` makes one.

    Attributes
    ----------
    id : str
        Its name on the server.
    info : dict
        The server's description. Its fields are also attributes: ``groups``, ``terms``, ``subgraphs``,
        ``warnings`` and more.

    Examples
    --------
    >>> [group["level"] for group in comparison.groups]
    ['F', 'M']
    """

    _collection = "/v1/permutations"
    _headline = ("group", "n_permutations")

    def models(self) -> dict[str, Model]:
        """Fetch each group's own fit.

        Returns
        -------
        dict of Model
            By the group's level.

        Examples
        --------
        >>> comparison.models()["F"].n_subjects
        20
        """
        pairs = zip(self.groups, self.model_ids, strict=True)
        return {group["level"]: Model._fetch(self._session, model_id) for group, model_id in pairs}

    def subgraph_tests(self) -> pd.DataFrame:
        """Fetch the tests of the subgraphs.

        Returns
        -------
        DataFrame
            A row for each subgraph and term, with the mean distance (``observed``) and ``p``. ``permuted``
            holds the distance in every permutation.

        Examples
        --------
        >>> comparison.subgraph_tests()["name"][0]
        'all'
        """
        return _frame(self._session.get(f"{self._path}/subgraphs")["items"])
