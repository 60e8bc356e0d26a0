"""The connection to a server."""

from __future__ import annotations

from typing import Self

from dnetreg._client.address import find_key, find_url
from dnetreg._client.analyses import AnalysisCalls
from dnetreg._client.catalog import CatalogCalls
from dnetreg._client.datasets import DatasetCalls
from dnetreg._files import StrPath


class Client(DatasetCalls, AnalysisCalls, CatalogCalls):
    """A connection to a dnetreg server.

    Calls that start a job wait for its result, and cancel the job when they are interrupted. Each has a
    twin, ``submit_...``, that returns the `Job` at once.

    Parameters
    ----------
    url : str, optional
        The server's address. By default ``DNETREG_URL``, else the local server.
    api_key : str, optional
        By default ``DNETREG_API_KEY``, else the key that a local server wrote into `data_dir`.
    data_dir : str or path, optional
        A local server's folder. By default ``DNETREG_DATA_DIR``, else ``./dnetreg-data``.
    progress : bool, default=True
        Show progress on standard error while waiting.
    timeout : float, default=300
        Seconds for which one request may be silent. A job may take any time.
    retry_seconds : float, default=30
        For how long a request is repeated when the server is busy or restarting.

    Attributes
    ----------
    url : str
        The address in use.

    Examples
    --------
    The examples of the methods continue from this one, in the folder that
    ``dnetreg simulate --series --subjects 40 --nodes 8 --times 100`` writes, beside ``dnetreg serve``.

    >>> from dnetreg import Client
    >>> client = Client(progress=False)
    >>> dataset = client.upload("timeseries/", "participants.tsv", tr=2)
    >>> model = client.fit(dataset, ["age", "diagnosis"], adjust=["site"], method="adaptive")
    >>> model.predict({"age": 12, "diagnosis": "patient"}).shape
    (1, 15, 8, 8)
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

    def close(self) -> None:
        """Close the connections. Leaving a ``with`` block does the same.

        Examples
        --------
        >>> Client().close()
        """
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client {self.url}>"
