"""The datasets, models and comparisons that a server keeps."""

from __future__ import annotations

import io
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from dnetreg._client import prediction
from dnetreg._client.items import Item, id_of
from dnetreg._files import StrPath
from dnetreg._values import Json, item_path

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

_WARNING = "Warning: "
_LABEL_COLUMNS = ("covariate", "column", "source", "target")


def _frame(rows: Iterable[Json] | Json) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows)


class Dataset(Item):
    """A cohort's networks and covariates. `notices` lists all that was inferred in reading them."""

    _collection = "/v1/datasets"
    _headline = ("n_subjects", "n_times", "n_nodes", "family")

    def download(self, path: StrPath) -> Path:
        """Save the dataset as a zipped Zarr store, which xarray opens."""
        return self._session.download(f"{self._path}/download", path)

    def _warnings(self) -> list[str]:
        return [notice.removeprefix(_WARNING) for notice in self.notices if notice.startswith(_WARNING)]


class _Analysis(Item):
    def tensors(self) -> dict[str, NDArray[Any]]:
        """The fitted arrays by name, with nodes in the order of `nodes["labels"]`."""
        import numpy as np

        response = self._session.request("GET", f"{self._path}/tensors", params={"format": "npz"})
        with np.load(io.BytesIO(response.content)) as arrays:
            return dict(arrays)

    def edges(self) -> pd.DataFrame:
        """A row for each covariate column and edge, the strongest evidence first."""
        import pandas as pd

        response = self._session.request("GET", f"{self._path}/edges", params={"format": "csv"})
        as_text = dict.fromkeys(_LABEL_COLUMNS, _unquote_formula)
        return pd.read_csv(
            io.BytesIO(response.content), converters=as_text, keep_default_na=False, na_values=""
        )

    def save_edges(self, path: StrPath) -> Path:
        """Save the edge table as CSV in which no label can run as a spreadsheet formula."""
        return self._session.download(f"{self._path}/edges", path, format="csv")

    def report(self, path: StrPath = "report.html", *, times: Iterable[float] = ()) -> Path:
        """Save the report: one HTML file that opens offline.

        `times`, up to three in [0, 1], are when a model's effect networks are drawn.
        """
        return self._session.download(f"{self._path}/report", path, times=list(map(float, times)))

    def figures(
        self,
        folder: StrPath = "figures",
        format: Literal["png", "svg"] = "png",
        *,
        times: Iterable[float] = (),
    ) -> list[Path]:
        """Save each of the report's figures as a file."""
        collection, query = f"{self._path}/figures", {"format": format, "times": list(map(float, times))}
        names = [figure["name"] for figure in self._session.get(collection)["items"]]
        files = {name: Path(folder, Path(f"{name}.{format}").name) for name in names}
        return [self._session.download(item_path(collection, name), files[name], **query) for name in names]


def _unquote_formula(label: str) -> str:
    return label[1:] if label.startswith(("'=", "'+", "'-", "'@")) else label


class Model(_Analysis):
    """A fitted model, with `rank`, `penalty`, `ebic`, `n_selected` and `warnings` among its fields."""

    _collection = "/v1/models"
    _headline = ("method", "rank", "n_selected")

    def predict(
        self,
        subjects: prediction.Subjects,
        *,
        times: Iterable[float] | None = None,
        seconds: Iterable[float] | None = None,
        edges: Iterable[tuple[str, str]] | None = None,
    ) -> NDArray[Any]:
        """As `Client.predict`, with this model."""
        return prediction.predict(self._session, self.id, subjects, times=times, seconds=seconds, edges=edges)

    def tuning(self) -> pd.DataFrame:
        """The eBIC path: a row for each rank and penalty that was tried."""
        return _frame(self._session.get(self._path)["tuning_path"])

    def communities(
        self, k: int | None = None, *, seed: int = 0, labels_from: Model | str | None = None
    ) -> pd.DataFrame:
        """Each node's community, in the order for heat maps. `labels_from` applies another model's."""
        source = labels_from and id_of(labels_from)
        found = self._session.get(f"{self._path}/communities", k=k, seed=seed, labels_from=source)
        return _frame({"node": found["nodes"], "community": found["labels"]}).take(found["order"])

    def export(self, path: StrPath) -> Path:
        """Save the model for `Client.import_model`. The file holds no subject's data."""
        return self._session.download(f"{self._path}/export", path)


class Comparison(_Analysis):
    """Two groups' fits, and the permutation test of their difference."""

    _collection = "/v1/permutations"
    _headline = ("group", "n_permutations")

    def models(self) -> dict[str, Model]:
        """Each group's own fit, by its level."""
        pairs = zip(self.groups, self.model_ids, strict=True)
        return {group["level"]: Model._fetch(self._session, model_id) for group, model_id in pairs}

    def subgraph_tests(self) -> pd.DataFrame:
        """Each subgraph's mean distance and p. `permuted` holds the distance in every permutation."""
        return _frame(self._session.get(f"{self._path}/subgraphs")["items"])
