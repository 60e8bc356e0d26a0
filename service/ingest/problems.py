"""Gathers all that is wrong with an upload, so that one refusal can list it."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from model_core.wording import counted
from service.dataset.notices import blaming, listing
from service.errors import InvalidInputError

MOST_LISTED = 1000
MOST_SPELLED_OUT = 10
SKIP = '{"skip_unreadable": true}'


class Problems:
    def __init__(self) -> None:
        self._general: list[InvalidInputError] = []
        self._unreadable: list[tuple[str, InvalidInputError]] = []
        self._can_skip = False

    def __bool__(self) -> bool:
        return bool(self._general or self._unreadable)

    @contextmanager
    def noting(self, field: str = "data") -> Iterator[None]:
        """A refusal ends the block, and the checks after it go on."""
        try:
            with blaming(field):
                yield
        except InvalidInputError as error:
            if all(error.detail != known.detail for known in self._general):
                self._general.append(error)

    def add_unreadable(self, faults: list[tuple[str, InvalidInputError]], can_skip: bool) -> None:
        """Each fault with the name of its scan."""
        self._unreadable += faults
        self._can_skip = can_skip

    def refusal(self) -> InvalidInputError:
        errors = [*(error for _, error in self._unreadable), *self._general]
        skip = ""
        if self._unreadable and self._can_skip:
            skip = f" Or leave out {listing((name for name, _ in self._unreadable), 3)} with {SKIP}."
        if len(errors) == 1:
            errors[0].remedy = f"{errors[0].remedy or ''}{skip}"
            return errors[0]
        lines = [*self._unreadable_lines(), *(f"- {error}" for error in self._general)]
        return InvalidInputError(
            "\n".join([f"The upload has {counted(len(errors), 'problem')}.", *lines]),
            field=errors[0].field,
            remedy=f"Correct these, and try again.{skip}",
            problems=[
                error.as_problem() for error in errors[: len(self._unreadable)][:MOST_LISTED] + self._general
            ],
        )

    def _unreadable_lines(self) -> Iterator[str]:
        """Faults that share a remedy state it once, and past the first few only name their scans."""
        alike = defaultdict(list)
        for name, error in self._unreadable:
            alike[error.remedy].append((name, error))
        for remedy, faults in list(alike.items())[:MOST_SPELLED_OUT]:
            details = [f"- {error.detail}" for _, error in faults[:MOST_SPELLED_OUT]]
            if rest := [name for name, _ in faults[MOST_SPELLED_OUT:]]:
                details.append(f"- Likewise {listing(rest, 50)}.")
            yield "\n".join(details) + ("\n  " if len(details) > 1 else " ") + str(remedy)
        if rest := [name for faults in list(alike.values())[MOST_SPELLED_OUT:] for name, _ in faults]:
            yield f"- Nor can these be read: {listing(rest, 50)}."
