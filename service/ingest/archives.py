"""Unpacks zip, tar and gzip files into the staging folder, within the limits."""

import gzip
import io
import re
import shutil
import stat
import tarfile
import zipfile
from pathlib import PurePosixPath
from typing import IO

from service.dataset.limits import MIB, Limits
from service.dataset.notices import bad_data, reading
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
GZIP_MAGIC = b"\x1f\x8b"
TAR_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".txz", ".tbz2")
CLUTTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$|\.git/|\.datalad/|~\$)")


def head(part: Part, size: int = 512) -> bytes:
    with part.path.open("rb") as file:
        return file.read(size)


def is_archive(part: Part) -> bool:
    start = head(part)
    return (
        start.startswith(ZIP_MAGIC) or start[257:262] == b"ustar" or part.name.lower().endswith(TAR_SUFFIXES)
    )


def unpack(part: Part, work: Workspace) -> list[Part]:
    """The archive's regular files, named by their paths within it."""
    if head(part).startswith(ZIP_MAGIC):
        members = _unzip(part, work)
    else:
        with reading(part.name, "a tar archive"):
            members = _untar(part, work)
    if not members:
        raise bad_data(f"{part.name} holds no files.", "Pack the folder with its files, and upload it again.")
    return members


def gunzip(part: Part, work: Workspace) -> Part:
    """The content of a gzip file; any other file as it is."""
    if not head(part).startswith(GZIP_MAGIC) or is_archive(part):
        return part
    target = work.new_path()
    with reading(part.name, "a gzip file"), gzip.open(part.path) as source, target.open("wb") as sink:
        while block := source.read(MIB):
            work.reserve(part.name, len(block))
            sink.write(block)
    return Part(target, part.name.removesuffix(".gz"))


class _CountedDirectory(io.FileIO):
    """`zipfile` builds an object for every entry as it opens, so entries are counted as they are read."""

    def __init__(self, part: Part, limits: Limits) -> None:
        super().__init__(part.path)
        self.part, self.limits, self.counting = part, limits, True

    def read(self, size: int | None = -1, /) -> bytes:
        if self.counting and size is not None:
            self._check(size // 1024)  # No real entry is that long.
        data = super().read(size)
        if self.counting:
            self._check(data.count(b"PK\x01\x02"))
        return data

    def _check(self, count: int) -> None:
        self.limits.check("max_members", count, f"{self.part.name} has at least {{}} members")


def _unzip(part: Part, work: Workspace) -> list[Part]:
    members = []
    with _CountedDirectory(part, work.limits) as file:
        with reading(part.name, "a zip archive"):
            archive = zipfile.ZipFile(file)
        file.counting = False
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith(("/", "\\"))]
        work.reserve(part.name, sum(entry.file_size for entry in entries))  # zipfile never reads past these.
        for number, entry in enumerate(entries):
            work.progress(0.1 * number / len(entries), "unpacking")
            name = _member_name(part, entry.filename, stat.S_ISLNK(entry.external_attr >> 16))
            if entry.flag_bits & 1:
                raise bad_data(f"{part.name} is encrypted.", "Pack it without a password.")
            if name:
                with reading(f"{name} in {part.name}", "a zip member"), archive.open(entry) as source:
                    members.append(_stage(source, name, work))
    return members


class _BoundedHeader(tarfile.TarInfo):
    """`tarfile` reads an extended header into memory, whatever size it declares."""

    def _proc_member(self, archive: tarfile.TarFile) -> tarfile.TarInfo:
        if self.size > MIB and not self.isreg():
            raise tarfile.ReadError("a header is too long")
        return super()._proc_member(archive)  # type: ignore[misc,no-any-return]


def _untar(part: Part, work: Workspace) -> list[Part]:
    members = []
    with tarfile.open(part.path, tarinfo=_BoundedHeader) as archive:
        for number, entry in enumerate(archive, 1):
            work.limits.check("max_members", number, f"{part.name} has at least {{}} members")
            work.reserve(part.name, entry.size)
            name = None if entry.isdir() else _member_name(part, entry.name, not entry.isreg())
            if name and (source := archive.extractfile(entry)):
                members.append(_stage(source, name, work))
        _check_ending(archive)
    return members


def _check_ending(archive: tarfile.TarFile) -> None:
    """`tarfile` takes a cut or damaged header for the end, which would silently lose subjects."""
    archive.fileobj.seek(archive.offset)
    ending = archive.fileobj.read(16 * MIB)  # Reading to the end also verifies a gzip checksum.
    if len(ending) < tarfile.BLOCKSIZE or any(ending):
        raise tarfile.ReadError("its end marker is missing")


def _member_name(archive: Part, raw: str, is_link: bool) -> str | None:
    path = PurePosixPath(raw.replace("\\", "/").encode(errors="replace").decode())
    if CLUTTER.search(str(path)):
        return None
    if path.is_absolute() or ".." in path.parts or re.match(r"[A-Za-z]:", raw):
        raise bad_data(
            f"{archive.name} has the member {str(path)!r}, whose path leads out of the archive.",
            "Pack the files from within their folder.",
        )
    if is_link:
        raise bad_data(
            f"{archive.name} has the member {str(path)!r}, which is a link or a device, not a file.",
            "Pack the files themselves: zip -r without -y, or tar --dereference --hard-dereference.",
        )
    return str(path)


def _stage(source: IO[bytes], name: str, work: Workspace) -> Part:
    path = work.new_path()
    with path.open("wb") as sink:
        shutil.copyfileobj(source, sink, MIB)
    return Part(path, name)
