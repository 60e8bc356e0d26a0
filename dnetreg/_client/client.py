"""The connection to a server, and the calls that start from it."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from dnetreg._client import prediction
from dnetreg._client.address import find_key, find_url
from dnetreg._client.items import Item, id_of
from dnetreg._client.jobs import Job
from dnetreg._client.results import Comparison, Dataset, Model
from dnetreg._client.upload import send_dataset
from dnetreg._files import StrPath
from dnetreg._packing import category_columns, existing, pack_data, pack_table
from dnetreg._values import Json, as_names, item_path

if TYPE_CHECKING:
    from numpy.typing import NDArray

Listed = TypeVar("Listed", bound=Item)

_TABLE_PARTS = ("nodes", "events", "censor")


class Client:
    """A connection to a dnetreg server.

    Parameters
    ----------
    url : by default `DNETREG_URL`, else the local server.
    api_key : by default `DNETREG_API_KEY`, else the key that a local server wrote into `data_dir`.
    data_dir : by default `DNETREG_DATA_DIR`, else `./dnetreg-data`.
    progress : show progress on standard error while waiting.
    timeout : seconds for which one request may be silent.
    retry_seconds : for how long a request is repeated when the server is busy or restarting.

    `upload`, `rebuild`, `fit` and `permute` wait for their result, and cancel their job when interrupted.
    Each has a twin, `submit_...`, that returns the `Job` at once.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        data_dir: StrPath | None = None,
        progress: bool = True,
        timeout: float = 300,
        retry_seconds: float = 30,
    ) -> None:
        from dnetreg._client.session import Session

        self.url = find_url(url)
        key = find_key(api_key, self.url, data_dir)
        self._session = Session(
            self.url, key, timeout=timeout, retry_seconds=retry_seconds, progress=progress
        )

    def upload(self, data: Any, covariates: Any = None, **options: Any) -> Dataset:
        """Make a dataset.

        Parameters
        ----------
        data : a file, a folder or a list of files; an array, (subject, time, node) or (subject, time, node,
            node); a dict from subject id to array or DataFrame; or a DataFrame of edges, with the columns
            subject, time, source, target and value.
        covariates : a table, as a file or a DataFrame.
        options : `window`, `step`, `threshold`, `tr` and the other dataset options; the tables `nodes`,
            `events` and `censor`; and, for an array, `subject_ids` and `node_labels`.
        """
        return self.submit_upload(data, covariates, **options)._result_or_cancel()

    def rebuild(self, dataset: Dataset | str, **options: Any) -> Dataset:
        """A new dataset from the same series, with another `window`, `threshold` and so on."""
        return self.submit_rebuild(dataset, **options)._result_or_cancel()

    def fit(self, dataset: Dataset | str, covariates: str | Iterable[str] = (), **options: Any) -> Model:
        """Fit a model on the named covariates. `options` are the fields of `POST /v1/fits`."""
        return self.submit_fit(dataset, covariates, **options)._result_or_cancel()

    def permute(
        self, dataset: Dataset | str, covariates: str | Iterable[str] = (), *, group: str, **options: Any
    ) -> Comparison:
        """Compare the two levels of `group`. `options` are the fields of `POST /v1/permutations`."""
        return self.submit_permute(dataset, covariates, group=group, **options)._result_or_cancel()

    def submit_upload(self, data: Any, covariates: Any = None, **options: Any) -> Job[Dataset]:
        """As `upload`, but returns the job once the files are sent."""
        tables = {"covariates": covariates} | {part: options.pop(part, None) for part in _TABLE_PARTS}
        labels = {name: options.pop(name, None) for name in ("subject_ids", "node_labels")}
        if categories := category_columns(covariates):
            options["categorical"] = [*as_names(options.get("categorical", ())), *categories]
        with tempfile.TemporaryDirectory(prefix="dnetreg-upload-") as folder:
            scratch = Path(folder)
            files = {
                part: pack_table(table, part, scratch) for part, table in tables.items() if table is not None
            }
            packed = pack_data(data, scratch, files.values(), **labels)
            return Job(self._session, send_dataset(self._session, packed, files, options))

    def submit_rebuild(self, dataset: Dataset | str, **options: Any) -> Job[Dataset]:
        """As `rebuild`, but returns the job."""
        return self._submit(f"{item_path(Dataset._collection, id_of(dataset))}/rebuild", options)

    def submit_fit(
        self, dataset: Dataset | str, covariates: str | Iterable[str] = (), **options: Any
    ) -> Job[Model]:
        """As `fit`, but returns the job."""
        return self._submit("/v1/fits", _analysis(dataset, covariates, options))

    def submit_permute(
        self, dataset: Dataset | str, covariates: str | Iterable[str] = (), *, group: str, **options: Any
    ) -> Job[Comparison]:
        """As `permute`, but returns the job."""
        return self._submit(
            Comparison._collection, _analysis(dataset, covariates, {"group": group, **options})
        )

    def predict(
        self,
        model: Model | str,
        subjects: prediction.Subjects,
        *,
        times: Iterable[float] | None = None,
        seconds: Iterable[float] | None = None,
        edges: Iterable[tuple[str, str]] | None = None,
    ) -> NDArray[Any]:
        """The mean networks of new subjects: (subject, time, node, node), or (subject, time, edge).

        Parameters
        ----------
        model : a model, its id or an alias.
        subjects : raw covariates by name: a dict, a list of dicts, or a DataFrame (which may have others).
        times, seconds : in [0, 1], or on the scan's clock. By default the fitted times.
        edges : pairs of node labels. By default all.
        """
        name = id_of(model)
        return prediction.predict(self._session, name, subjects, times=times, seconds=seconds, edges=edges)

    def import_model(self, path: StrPath) -> Model:
        """Add a model that `Model.export` saved, on this server or another."""
        content = existing(path, "path").read_bytes()
        return Model(self._session, self._session.create(f"{Model._collection}/import", content=content))

    def dataset(self, id: str) -> Dataset:
        return Dataset._fetch(self._session, id)

    def model(self, id: str) -> Model:
        """By id or alias."""
        return Model._fetch(self._session, id)

    def comparison(self, id: str) -> Comparison:
        return Comparison._fetch(self._session, id)

    def job(self, id: str) -> Job[Any]:
        return Job._fetch(self._session, id)

    def datasets(self, *, limit: int | None = None) -> Sequence[Dataset]:
        """Newest first, as are the other lists."""
        return self._list(Dataset, limit)

    def models(self, dataset: Dataset | str | None = None, *, limit: int | None = None) -> Sequence[Model]:
        return self._list(Model, limit, dataset_id=dataset and id_of(dataset))

    def comparisons(self, *, limit: int | None = None) -> Sequence[Comparison]:
        return self._list(Comparison, limit)

    def jobs(self, status: str | None = None, *, limit: int | None = None) -> Sequence[Job[Any]]:
        return self._list(Job, limit, status=status)

    def aliases(self) -> dict[str, str]:
        """Each alias, with the id of its model."""
        return {alias["name"]: alias["model_id"] for alias in self._session.items("/v1/aliases")}

    def set_alias(self, name: str, model: Model | str) -> None:
        """Make or move an alias, in one step. It works wherever a model's id does."""
        self._session.request("PUT", item_path("/v1/aliases", name), body={"model_id": id_of(model)})

    def delete_alias(self, name: str) -> None:
        self._session.delete(item_path("/v1/aliases", name))

    def close(self) -> None:
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client {self.url}>"

    def _submit(self, path: str, body: Json) -> Job[Any]:
        return Job(self._session, self._session.create(path, body=body))

    def _list(self, kind: type[Listed], limit: int | None, **filters: object) -> list[Listed]:
        found = islice(self._session.items(kind._collection, **filters), limit)
        return [kind(self._session, info) for info in found]


def _analysis(dataset: Dataset | str, covariates: str | Iterable[str], options: Json) -> Json:
    return {"dataset_id": id_of(dataset), "covariates": as_names(covariates), **options}
