"""The store of uploads, datasets and bulky results: a folder or an S3 prefix.

A store holds only its address, so it can be sent to whichever process computes.
"""

import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from service.errors import UnavailableError
from service.files import NO_SPACE, PRIVATE, files_under, flush, make_private
from service.settings import Settings
from service.storage.arrays.faults import refused, reporting_store_faults, store_away

if TYPE_CHECKING:
    from zarr.abc.store import Store

_PIECE_BYTES = 8 * 2**20
_MOST_IN_ONE_DELETE = 1000
_KINDS_OF_FIRST_RELEASE = ("uploads", "datasets", "workspaces", "permutations")  # which it left open to all


class BlobStore(ABC):
    """Each `path` names a folder of files."""

    @abstractmethod
    def prepare(self) -> None: ...

    @abstractmethod
    def is_usable(self) -> bool: ...

    @abstractmethod
    def zarr(self, path: str, *, read_only: bool = False) -> "Store": ...

    @abstractmethod
    def adopt(self, folder: Path, path: str) -> None:
        """Take over the files of a local folder."""

    @abstractmethod
    def sizes(self, path: str) -> dict[str, int]:
        """The bytes of each file, by its name within the folder."""

    @abstractmethod
    def read(self, file: str) -> Iterator[bytes]: ...

    @abstractmethod
    def flush(self, path: str) -> None: ...

    @abstractmethod
    def remove(self, path: str) -> None:
        """Raises unless all of it has gone."""


@dataclass(frozen=True)
class FolderStore(BlobStore):
    root: Path

    def prepare(self) -> None:
        # A root that the operator made keeps its mode; the folders in it close the data to others.
        self.root.mkdir(mode=PRIVATE, parents=True, exist_ok=True)
        for name in _KINDS_OF_FIRST_RELEASE:
            make_private(self.root / name)

    def is_usable(self) -> bool:
        try:
            tempfile.TemporaryFile(dir=self.root).close()
        except OSError as error:
            return error.errno in NO_SPACE  # a full store still serves reads and deletions
        return True

    def zarr(self, path: str, *, read_only: bool = False) -> "Store":
        from zarr.storage import LocalStore

        if not read_only:
            self._make_parent(path)
        return LocalStore(self.root / path, read_only=read_only)

    def adopt(self, folder: Path, path: str) -> None:
        self._make_parent(path)
        shutil.move(folder, self.root / path)
        # A moved file keeps its maker's group, and the workers may only share the store's.
        for entry in self._entries(path):
            with suppress(OSError):
                os.chown(entry, -1, (self.root / path).parent.stat().st_gid)
        self.flush(path)

    def _entries(self, path: str) -> list[Path]:
        return [self.root / path, *(self.root / path).rglob("*")]

    def _make_parent(self, path: str) -> None:
        (self.root / path).parent.mkdir(mode=PRIVATE, exist_ok=True)

    def sizes(self, path: str) -> dict[str, int]:
        folder = self.root / path
        return {file.relative_to(folder).as_posix(): file.stat().st_size for file in files_under(folder)}

    def read(self, file: str) -> Iterator[bytes]:
        with (self.root / file).open("rb") as stream:
            yield from iter(partial(stream.read, _PIECE_BYTES), b"")

    def flush(self, path: str) -> None:
        for entry in self._entries(path):
            make_private(entry)
        flush(self.root / path)

    def remove(self, path: str) -> None:
        if not self.root.is_dir():  # the files may be on a volume that is not mounted
            raise store_away()
        # Another process may be removing the same folder.
        shutil.rmtree(self.root / path, ignore_errors=True)
        if (self.root / path).exists():
            shutil.rmtree(self.root / path)


@dataclass(frozen=True)
class S3Store(BlobStore):
    """Credentials are each process's own, from the usual AWS variables and files."""

    url: str
    endpoint_url: str | None

    @property
    def _options(self) -> dict[str, Any]:
        # Other processes write here too, so listings must not be remembered.
        return {"endpoint_url": self.endpoint_url, "use_listings_cache": False}

    def _files(self, **options: Any) -> Any:
        import s3fs

        return s3fs.S3FileSystem(**self._options, **options)

    def prepare(self) -> None:
        if not find_spec("s3fs"):
            raise UnavailableError(
                "The S3 driver is not installed.", remedy="Install dnetreg with its `s3` extra."
            )
        if not self.is_usable():
            raise UnavailableError(
                f"The store {self.url} cannot be listed.",
                remedy="Check that the bucket exists, the AWS credentials and DNETREG_S3_ENDPOINT_URL.",
            )

    def is_usable(self) -> bool:
        hasty = {"connect_timeout": 2, "read_timeout": 2, "retries": {"total_max_attempts": 1}}
        files = self._files(config_kwargs=hasty)
        files.retries = 1
        bucket, prefix, _ = files.split_path(self.url)
        try:
            files.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
        except Exception:  # botocore's errors share no base with the system's
            return False
        return True

    def zarr(self, path: str, *, read_only: bool = False) -> "Store":
        from zarr.storage import FsspecStore

        return FsspecStore.from_url(f"{self.url}/{path}", storage_options=self._options, read_only=read_only)

    def adopt(self, folder: Path, path: str) -> None:
        with reporting_store_faults():
            for file in files_under(folder):
                self._files().put_file(str(file), f"{self.url}/{path}/{file.relative_to(folder)}")

    def sizes(self, path: str) -> dict[str, int]:
        # Not by s3fs's own listings, which take some failures for an empty folder.
        files = self._files()
        bucket, prefix, _ = files.split_path(f"{self.url}/{path}")
        sizes: dict[str, int] = {}
        more: dict[str, str] = {}
        with reporting_store_faults():
            while True:
                page = files.call_s3("list_objects_v2", Bucket=bucket, Prefix=f"{prefix}/", **more)
                sizes |= {each["Key"][len(prefix) + 1 :]: each["Size"] for each in page.get("Contents", [])}
                if not page.get("IsTruncated"):
                    return sizes
                more = {"ContinuationToken": page["NextContinuationToken"]}

    def read(self, file: str) -> Iterator[bytes]:
        with self._files().open(f"{self.url}/{file}", cache_type="none") as stream:
            yield from iter(partial(stream.read, _PIECE_BYTES), b"")

    def flush(self, path: str) -> None:
        """S3 answers a write only once it is durable."""

    def remove(self, path: str) -> None:
        files = self._files()
        bucket, prefix, _ = files.split_path(f"{self.url}/{path}")
        keys = [{"Key": f"{prefix}/{name}"} for name in self.sizes(path)]
        for start in range(0, len(keys), _MOST_IN_ONE_DELETE):
            some = {"Objects": keys[start : start + _MOST_IN_ONE_DELETE], "Quiet": True}
            with reporting_store_faults():
                answer = files.call_s3("delete_objects", Bucket=bucket, Delete=some)
            # S3 answers 200 and lists what it would not delete. s3fs's own `rm` drops that list.
            if refusals := answer.get("Errors"):
                raise refused(refusals[0].get("Code", "no reason given"))


def blob_store(settings: Settings) -> BlobStore:
    url = settings.store_url
    if not url:
        return FolderStore(settings.store_dir)
    if url.startswith("s3://"):
        return S3Store(url.rstrip("/"), settings.s3_endpoint_url)
    folder = unquote(urlsplit(url).path) if url.startswith("file://") else url
    return FolderStore(Path(folder).expanduser().resolve())
