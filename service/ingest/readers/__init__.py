"""One small reader a format. Each takes a file and returns its `Contents`."""

import re

from service.dataset.notices import bad_data, damaged
from service.ingest.archives import gunzip, head, is_archive, unpack
from service.ingest.readers.contents import Contents
from service.ingest.readers.delimited import read_delimited
from service.ingest.readers.edge_tables import is_edge_table, read_edge_table
from service.ingest.readers.numpy_files import NPY_MAGIC, read_npy, read_npz
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

TEXT_SUFFIXES = (".tsv", ".csv", ".txt", ".1d", ".dat")
BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".rds", ".rdata", ".rda", ".ptseries.nii")
NATIVE_FORMATS = {
    "matlab": rb"MATLAB \d",
    "r": rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]|A\n[23]\n|BZh\d1AY|\xfd7zXZ",
    "cifti": rb"(?s).{4}n\+2\x00",
}


def read_file(part: Part, work: Workspace) -> Contents:
    """A file's first bytes choose its reader."""
    part = gunzip(part, work)
    start = head(part)
    native = next((form for form, magic in NATIVE_FORMATS.items() if re.match(magic, start)), None)
    if not start:
        raise bad_data(f"{part.name} is empty.", "Check that the file was written and copied completely.")
    if start.startswith(NPY_MAGIC):
        return read_npy(part, work)
    if is_archive(part):
        return read_npz(unpack(part, work), work)
    if native:
        return read_native(native, part, work)
    if part.name.lower().endswith(".nii"):
        raise bad_data(f"{part.name} is not a parcellated CIFTI file.", "Extract a series for each region.")
    if part.name.lower().endswith((*BINARY_SUFFIXES, ".zip")):
        raise damaged(part.name, f"a .{part.name.rpartition('.')[2]} file", "it does not begin like one")
    return read_edge_table(part, work) if is_edge_table(part, work) else read_delimited(part, work)


def read_native(form: str, part: Part, work: Workspace) -> Contents:
    spool = work.new_path()
    spool.touch()
    contents = work.sandbox.read(form, part, spool, work.limits)
    work.reserve(part.name, spool.stat().st_size)
    return contents
