"""The store of uploads, datasets and bulky results: a folder or an S3 prefix.

A store holds only its address, so it can be sent to whichever process computes.
"""

import shutil
import tempfile
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from service.errors import UnavailableError
from service.files import NO_SPACE, files_under, flush
from service.settings import Settings

if TYPE_CHECKING:
    from zarr.abc.store import Store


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
    def fetch(self, path: str, scratch: Path) -> Path:
        """A local folder with the files of `path`, copied into `scratch` only if they are remote."""

    @abstractmethod
    def flush(self, path: str) -> None: ...

    @abstractmethod
    def remove(self, path: str) -> None: ...


@dataclass(frozen=True)
class FolderStore(BlobStore):
    root: Path

    def prepare(self) -> None:
        self.root.mkdir(parents=True, exist_ok=True)

    def is_usable(self) -> bool:
        try:
            tempfile.TemporaryFile(dir=self.root).close()
        except OSError as error:
            return error.errno in NO_SPACE  # a full store still serves reads and deletions
        return True

    def zarr(self, path: str, *, read_only: bool = False) -> "Store":
        from zarr.storage import LocalStore

        return LocalStore(self.root / path, read_only=read_only)

    def adopt(self, folder: Path, path: str) -> None:
        (self.root / path).parent.mkdir(exist_ok=True)
        shutil.move(folder, self.root / path)
        self.flush(path)

    def fetch(self, path: str, scratch: Path) -> Path:
        return self.root / path

    def flush(self, path: str) -> None:
        flush(self.root / path)

    def remove(self, path: str) -> None:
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
        try:
            import s3fs
        except ImportError as error:
            raise UnavailableError(
                "The S3 driver is not installed.", remedy="Install dnetreg with its `s3` extra."
            ) from error
        return s3fs.S3FileSystem(**self._options, **options)

    def prepare(self) -> None:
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
        from botocore.exceptions import BotoCoreError

        try:
            for file in files_under(folder):
                self._files().put_file(str(file), f"{self.url}/{path}/{file.relative_to(folder)}")
        except (OSError, BotoCoreError) as error:
            raise UnavailableError("The store did not take the upload.", remedy="Send it again.") from error

    def fetch(self, path: str, scratch: Path) -> Path:
        self._files().get(f"{self.url}/{path}/", f"{scratch / path}/", recursive=True)
        return scratch / path

    def flush(self, path: str) -> None:
        """S3 answers a write only once it is durable."""

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._files().rm(f"{self.url}/{path}/", recursive=True)


def blob_store(settings: Settings) -> BlobStore:
    url = settings.store_url
    if not url:
        return FolderStore(settings.store_dir)
    if url.startswith("s3://"):
        return S3Store(url.rstrip("/"), settings.s3_endpoint_url)
    folder = unquote(urlsplit(url).path) if url.startswith("file://") else url
    return FolderStore(Path(folder).expanduser().resolve())
