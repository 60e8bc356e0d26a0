import errno
import gzip
import io
import json
import stat
import struct
import subprocess
import sys
import tarfile
import zipfile
import zlib

import numpy as np
import pytest

from service.dataset.limits import GIB, MIB, Limits
from service.dataset.notices import reading
from service.ingest import pipeline
from service.ingest.readers import sandbox
from tests.service.ingest.lab import (
    WINDOWS,
    mat5,
    mat73,
    per_subject,
    random_networks,
    random_series,
    saved,
    tarred,
    zarr_files,
    zipped,
)

SERIES = random_series()
HUGE = (100_000, 1_000, 1_000, 1_000)
UNDER_A_MEMORY_CAP = """
import resource, sys
from pathlib import Path
from service.errors import ServiceError
from service.dataset.limits import Limits
from service.dataset.options import DatasetOptions
from service.ingest.pipeline import ingest
from service.ingest.upload import Part, Upload
resource.setrlimit(resource.RLIMIT_DATA, (600 * 2**20,) * 2)
resource.setrlimit(resource.RLIMIT_FSIZE, (50 * 2**20,) * 2)
folder = Path(sys.argv[1])
for path in sorted(folder.glob("huge*")):
    try:
        ingest(Upload(Part(path, path.name)), DatasetOptions(), Limits(), folder / "scratch", folder / "out")
    except ServiceError as error:
        print(path.name, error.status, error.detail)
"""


def test_the_largest_real_cohorts_pass_the_default_limits():
    limits, text_bytes = Limits(), 5_000 * 400 * 1_200 * 25
    limits.check("max_upload_bytes", text_bytes, "{}")
    limits.check("max_members", 5_000 * 20, "{}")
    limits.check_unpacked("cohort", text_bytes + 5_000 * 400 * 1_200 * 8, text_bytes // 3)
    limits.check_cohort(5_000, 1_200, 400)
    assert limits.check_networks(5_000, 1_171, 400) is None


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("max_upload_bytes", 100),
        ("max_unpacked_bytes", 1000),
        ("max_members", 2),
        ("max_subjects", 2),
        ("max_nodes", 4),
        ("max_times", 29),
        ("max_covariates", 1),
        ("max_table_bytes", 10),
        ("max_subject_cells", 100),
        ("max_cells", 300),
    ],
)
@pytest.mark.parametrize("pack", [zipped, tarred])
def test_each_limit_is_named_when_passed(lab, limit, value, pack):
    data, table = ("archive", pack(per_subject(SERIES))), "id,a,b\n1,1,1\n2,2,2\n3,3,3"
    lab.refusal(
        data, limit, f"{value:,}", status=413, covariates=table, limits=Limits(**{limit: value}), **WINDOWS
    )


def zip_of_zeros(size):
    """A true archive of `size` zero bytes, made by repeating one compressed block."""
    packer = zlib.compressobj(wbits=-15)
    block = packer.compress(bytes(MIB)) + packer.flush(zlib.Z_FULL_FLUSH)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("sub-01.npy", block * (size // MIB) + packer.flush())
        archive.filelist[0].compress_type, archive.filelist[0].file_size = zipfile.ZIP_DEFLATED, size
    return buffer.getvalue()


def huge_files():
    header = saved(
        np.lib.format.write_array_header_1_0, {"descr": "<f8", "fortran_order": False, "shape": HUGE}
    )
    store = zarr_files(networks=random_networks())
    store["networks/zarr.json"] = json.dumps(json.loads(store["networks/zarr.json"]) | {"shape": HUGE})
    entry = tarfile.TarInfo("sub-01.npy")
    entry.size = 500 * GIB
    return {
        "huge.zip": zip_of_zeros(3 * GIB),
        "huge.tar.gz": gzip.compress(entry.tobuf() + bytes(MIB)),
        "huge.npy": header,
        "huge.npz": zipped({"networks.npy": header}),
        "huge.zarr.zip": zipped(store),
        "huge-v5.mat": mat5(A=np.ones((3, 4, 5, 5))).replace(
            struct.pack("<4i", 3, 4, 5, 5), struct.pack("<4i", *HUGE)
        ),
        "huge-v73.mat": mat73(lambda file: file.create_dataset("A", HUGE, "f8", chunks=(1, 1, 10, 10))),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_huge_archives_and_headers_are_refused_under_a_memory_cap(tmp_path):
    files = huge_files()
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    lines = subprocess.check_output(
        [sys.executable, "-c", UNDER_A_MEMORY_CAP, tmp_path], text=True
    ).splitlines()
    assert {line.split()[0]: line.split()[1] for line in lines} == dict.fromkeys(files, "413")
    assert all("the limit is" in line for line in lines)


@pytest.mark.parametrize("pack", [zipped, tarred])
@pytest.mark.parametrize("name", ["../../left.npy", "a/../../../left.npy", "..\\..\\left.npy", "{}/left.npy"])
def test_paths_never_leave_the_staging_folder(lab, pack, name):
    files = zarr_files(networks=random_networks()) | {name.format(lab.folder): SERIES[0]}
    lab.refusal(("archive", pack(files)), "leads out of the archive")
    assert not list(lab.folder.rglob("left.npy"))


def test_links_are_never_followed(lab):
    outside = lab.part(SERIES[0]).path
    for kind in tarfile.SYMTYPE, tarfile.LNKTYPE:
        link = tarfile.TarInfo("sub-01.npy")
        link.type, link.linkname = kind, str(outside)
        lab.refusal(("a.tar", tarred({"": link}, "w")), "sub-01.npy", "link")
    link = zipfile.ZipInfo("sub-01.npy")
    link.external_attr = stat.S_IFLNK << 16
    lab.refusal({link: str(outside)}, "sub-01.npy", "link")


def test_a_cut_archive_never_loses_subjects_silently(lab):
    files = per_subject(SERIES)
    lab.refusal(("a.zip", zipped(files)[:-40]), "a.zip", "truncated")
    whole = tarred(files, "w")
    lab.refusal(("a.tar", whole[: whole.index(b"sub-03")]), "a.tar", "truncated")


@pytest.mark.parametrize("fault", ["os.abort()", "threading.Event().wait()"])
def test_a_reader_that_crashes_or_hangs_gives_our_error(lab, monkeypatch, fault):
    script = (
        "import os, resource, threading; from service.ingest.readers import matlab, native;"
        f"resource.setrlimit(resource.RLIMIT_CORE, (0, 0)); matlab.read = lambda *_: {fault}; native.main()"
    )
    monkeypatch.setattr(pipeline, "Sandbox", sandbox.Sandbox)
    monkeypatch.setattr(sandbox, "COMMAND", [sys.executable, "-c", script])
    lab.refusal(("a.mat", mat5(x=SERIES)), "a.mat", "crash or stall", limits=Limits(max_reader_seconds=1))


def test_a_full_disk_is_not_blamed_on_the_file():
    with pytest.raises(OSError, match="full"), reading("a.zip", "a zip archive"):
        raise OSError(errno.ENOSPC, "full")
