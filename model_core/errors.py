"""What the library raises and warns."""

import difflib
from collections.abc import Collection

from model_core.wording import quoted


class InputError(ValueError):
    """The data or an option cannot be used; the message names the cause.

    Parameters
    ----------
    detail : str
        What is wrong.
    field : str, optional
        The option or the cell that is at fault.
    remedy : str, optional
        What to do about it. It ends the message.

    Examples
    --------
    >>> from model_core import InputError
    >>> print(InputError("'age' is missing.", remedy="Fill it in."))
    'age' is missing. Fill it in.
    """

    def __init__(self, detail: str = "", field: str | None = None, remedy: str | None = None) -> None:
        super().__init__(detail)
        self.detail, self.field, self.remedy = detail, field, remedy

    def __str__(self) -> str:
        return f"{self.detail} {self.remedy}" if self.remedy else self.detail


class FitWarning(UserWarning):
    """The fit is finite but needs a second look; the same text is in the model's `warnings_`.

    Examples
    --------
    >>> import warnings
    >>> from model_core import FitWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", FitWarning)  # stop at the first doubt
    """


def unknown_name(kind: str, name: str, known: Collection[str], field: str) -> InputError:
    """The refusal of a name, with the nearest known one."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name[:200].casefold(), folded, n=1)
    remedy = f"Choose from {quoted(known)}." if known else "There are none to choose from."
    if nearest:
        remedy = f"Did you mean {folded[nearest[0]]!r}? {remedy}"
    return InputError(f"There is no {kind} {name[:200]!r}.", field, remedy)
