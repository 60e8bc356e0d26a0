"""Tells a store that is away, which is waited for, from one that refuses or is damaged."""

from collections.abc import Iterator
from contextlib import contextmanager

from service.errors import DamagedStoreError, ServiceError, StoreRefusedError, UnavailableError
from service.files import reporting_full_disk

# Their errors share no base class, and none of them need be installed.
_S3_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "fsspec")
_TRY_LATER = ("RequestTimeout", "SlowDown", "Throttling", "TooManyRequests", "429")


def store_away() -> UnavailableError:
    return UnavailableError("The store cannot be reached.", remedy="Try again shortly.")


def damaged(fault: str) -> DamagedStoreError:
    return DamagedStoreError(
        f"The store is damaged: {fault}.",
        remedy="Restore the files from a backup, or delete the item and make it again. "
        "`dnetreg verify` lists all damage.",
    )


def refused(reason: str) -> StoreRefusedError:
    return StoreRefusedError(
        f"The store refused a request ({reason}).",
        remedy="Have the operator check the service's S3 credentials and permissions.",
    )


@contextmanager
def reporting_store_faults() -> Iterator[None]:
    try:
        with reporting_full_disk():
            yield
    except (ServiceError, FileNotFoundError):
        raise
    except Exception as error:
        for cause in error, error.__cause__:  # s3fs turns an answer into an OSError, with it as the cause
            if cause is not None and type(cause).__module__.partition(".")[0] in _S3_LIBRARIES:
                raise _s3_fault(cause) from error
        raise


def _s3_fault(error: BaseException) -> ServiceError:
    if "Credential" in type(error).__name__:
        return refused("no credentials were found")
    answer = getattr(error, "response", None)
    if not isinstance(answer, dict):
        return store_away()
    code = answer.get("Error", {}).get("Code", "")
    status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    return store_away() if status >= 500 or code in _TRY_LATER else refused(code)
