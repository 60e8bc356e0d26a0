"""Waiting for the server's jobs."""

from __future__ import annotations

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Generic, Self, TypeVar

from dnetreg._client.items import Item
from dnetreg._client.models import Comparison, Model
from dnetreg._client.results import Dataset, Evaluation
from dnetreg._errors import DNetRegError, JobCancelledError, JobFailedError, error_from, warn
from dnetreg._progress import progress_display
from dnetreg._values import Json

if TYPE_CHECKING:
    from dnetreg._client.session import Session

Result = TypeVar("Result", bound=Item)

# Each kind of job: the title of its progress bar, and what it makes.
_KINDS: dict[str, tuple[str, type[Item]]] = {
    "dataset": ("Read", Dataset),
    "rebuild": ("Rebuild", Dataset),
    "withdrawal": ("Withdraw", Dataset),
    "evaluation": ("Evaluate", Evaluation),
    "fit": ("Fit", Model),
    "permutation": ("Permute", Comparison),
}
_WATCHED_POLL_SECONDS = 0.4
_QUIET_POLL_SECONDS = 20.0


class Job(Item, Generic[Result]):
    """Work that the server has accepted. The client's ``submit_...`` calls return one.

    Attributes
    ----------
    id : str
        Its name on the server. `Client.job` finds it again.
    info : dict
        The server's description, as last seen. Its fields are also attributes: ``status``, ``progress``
        from 0 to 1, and ``queue_position`` (1 is next) while it is queued.

    Examples
    --------
    >>> job = client.submit_fit(dataset, "age", rank=1)
    >>> job.status in ("queued", "running")
    True
    """

    _collection = "/v1/jobs"
    _headline = ("kind", "status")

    @classmethod
    def _submit(cls, session: Session, path: str, body: Json) -> Self:
        return cls(session, session.create(path, body=body))

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the job, and fetch what it made.

        Parameters
        ----------
        timeout : float, optional
            The most seconds to wait. By default there is no limit.

        Returns
        -------
        Dataset, Model, Comparison or Evaluation

        Raises
        ------
        TimeoutError
            If the time is up. The job keeps running.
        DNetRegError
            If the job failed or was cancelled.

        Examples
        --------
        >>> client.submit_fit(dataset, "age", rank=1).result(timeout=600).columns
        ['age']
        """
        title, kind = _KINDS[self.kind]
        self._wait(title, timeout)
        if self.status == "cancelled":
            raise JobCancelledError(f"Job {self.id} was cancelled.")
        if self.status == "failed":
            raise error_from(self.error, JobFailedError)
        result = kind._fetch(self._session, self.result_id)
        warn(result._warnings())
        return result  # type: ignore[return-value]

    def cancel(self) -> Self:
        """Stop the job. One that has ended stays as it is.

        Returns
        -------
        self

        Examples
        --------
        >>> client.submit_permute(dataset, "age", group="sex", n_permutations=10_000).cancel().status
        'cancelled'
        """
        self.info = self._session.request("POST", f"{self._path}/cancel").json()
        return self

    def _result_or_cancel(self) -> Result:
        """For calls that block: whoever interrupts one never sees the job, so cannot cancel it."""
        try:
            return self.result()
        except KeyboardInterrupt:
            with suppress(DNetRegError):
                self.cancel()
            raise

    def _wait(self, title: str, timeout: float | None) -> None:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        visible = self._session.progress
        poll = min(_WATCHED_POLL_SECONDS if visible else _QUIET_POLL_SECONDS, self._session.timeout / 2)
        with progress_display(title, visible) as show:
            while self._active:
                show(self.progress, self._stage())
                left = max(0.0, deadline - time.monotonic())
                self.info = self._session.get(self._path, wait=round(min(poll, left), 3))
                if self._active and not left:
                    raise TimeoutError(f"Job {self.id} is still {self.status} after {timeout:g} s.")
            if self.status == "succeeded":
                show(1.0, "done")

    @property
    def _active(self) -> bool:
        return self.status in ("queued", "running")

    def _stage(self) -> str:
        if place := self.info.get("queue_position"):
            return f"queued: number {place:,} in line"
        stage: str = self.stage or self.status
        if self.total:
            stage += f": {self.done:,} of {self.total:,}"
        return f"{stage}, {self.seconds_left:.0f} s left" if self.seconds_left else stage
