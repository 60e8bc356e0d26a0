"""What every command does alike: shared groups of options, output, and exit codes."""

import dataclasses
import inspect
import json
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Annotated, Any

from typer import Exit, Option

from dnetreg import _errors as errors
from dnetreg._syntax import in_shell, phrasing
from model_core.errors import InputError
from service.errors import ServiceError

INTERRUPTED = 130
_EXIT_CODES = {
    errors.InvalidInputError: 3,
    errors.NotFoundError: 4,
    errors.AccessError: 5,
    errors.UnavailableError: 6,
    errors.ConflictError: 7,
}
# Labels come from users' files, and a terminal would obey these.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


@dataclasses.dataclass(frozen=True)
class Output:
    """Results go to standard output; progress and errors to standard error."""

    json: Annotated[bool, Option("--json", help="Print the result, or the error, as one JSON object.")] = (
        False
    )
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False

    def result(self, document: object, text: str) -> None:
        print(json.dumps(document, default=str) if self.json else _printable(text), flush=True)

    def note(self, text: str) -> None:
        if not self.quiet:
            print(_printable(text), file=sys.stderr, flush=True)

    def error(self, error: errors.DNetRegError) -> None:
        lines = [f"Error: {error.detail}", error.remedy]
        print(_printable("\n".join(filter(None, lines))), file=sys.stderr)
        if self.json:
            print(json.dumps({"error": vars(error)}))


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass among the parameters into options, and turn failures into exit codes."""
    parameters = inspect.signature(function).parameters.values()
    groups: dict[str, Any] = {
        each.name: each.annotation for each in parameters if dataclasses.is_dataclass(each.annotation)
    }
    own = [each for each in parameters if each.name not in groups]
    shared = [each for group in groups.values() for each in inspect.signature(group).parameters.values()]
    flat = [each.replace(kind=each.KEYWORD_ONLY) for each in own + shared]

    @wraps(function)
    def run(**flags: Any) -> None:
        for name, group in groups.items():
            flags[name] = group(**{field.name: flags.pop(field.name) for field in dataclasses.fields(group)})
        with _reporting(flags["output"], [each.name for each in flat]):
            function(**flags)

    run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in flat}
    return run


@contextmanager
def _reporting(output: Output, flags: Collection[str]) -> Iterator[None]:
    warnings.simplefilter("ignore", errors.DNetRegWarning)  # They are printed with their result.
    before = phrasing.set(partial(_in_flags, flags))
    try:
        yield
    except KeyboardInterrupt:
        output.error(errors.DNetRegError("Interrupted."))
        raise Exit(INTERRUPTED) from None
    except BrokenPipeError:
        raise
    except (errors.DNetRegError, ServiceError, InputError, OSError, MemoryError) as cause:
        error = _as_client_error(cause)
        output.error(error)
        raise Exit(next((code for kind, code in _EXIT_CODES.items() if isinstance(error, kind)), 1)) from None
    finally:
        phrasing.reset(before)


def _as_client_error(cause: Exception) -> errors.DNetRegError:
    if isinstance(cause, errors.DNetRegError):
        return cause
    if isinstance(cause, ServiceError):
        return errors.error_from({**vars(cause), "status": cause.status})
    if isinstance(cause, InputError):
        return errors.error_from(vars(cause), errors.InvalidInputError)
    if isinstance(cause, MemoryError):
        return errors.DNetRegError(
            "Memory ran out.", remedy="Use fewer nodes or windows, or a larger machine."
        )
    if isinstance(cause, OSError) and cause.filename:
        return errors.DNetRegError(f"{cause.filename2 or cause.filename}: {cause.strerror}.")
    return errors.DNetRegError(str(cause))


def _in_flags(flags: Collection[str], text: str) -> str:
    return in_shell(text, flags).replace("/docs describes every field", "--help describes the options")


def _printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub(" ", text)
