"""One small reader a format. Each takes a file and returns its `Contents`."""

import re

from service.dataset.notices import bad_data, damaged
from service.ingest.archives import gunzip, head, is_archive, unpack
from service.ingest.readers.contents import Contents
from service.ingest.readers.delimited import read_delimited
from service.ingest.readers.edge_tables import is_edge_table, read_edge_table
from service.ingest.readers.numpy_files import NPY_MAGIC, read_npy, read_npz
from service.ingest.readers.unread import unread_format
from service.ingest.tables.formats import refuse_binary
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

TEXT_SUFFIXES = (".tsv", ".csv", ".txt", ".1d", ".dat", ".netts")
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".nc", ".nc4")
BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".rds", ".rdata", ".rda", ".ptseries.nii", *HDF5_SUFFIXES)
NATIVE_FORMATS = {
    "matlab": rb"MATLAB \d",
    "r": rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]|A\n[23]\n|BZh\d1AY|\xfd7zXZ",
    "cifti": rb"(?s).{4}n\+2\x00.{496}(.[\x0b\x0c]\x00\x00|\x00\x00[\x0b\x0c].)",  # Intent codes from 3000.
    "hdf5": rb"(?s)(.{512}|.{1024}|.{2048})?\x89HDF\r\n",
    "netcdf": rb"CDF[\x01\x02]",
}
MATLAB_4 = rb"(?s)[\x00-\x34]\x00{3}.{8}[\x00\x01]\x00{3}.\x00{3}[A-Za-z]"


def native_format(part: Part) -> str | None:
    start = head(part, 2056)
    if re.match(MATLAB_4, start):
        return "matlab"
    return next((form for form, magic in NATIVE_FORMATS.items() if re.match(magic, start)), None)


def read_file(part: Part, work: Workspace) -> Contents:
    """A file's first bytes choose its reader."""
    part = gunzip(part, work)
    start, name, native = head(part), part.name.lower(), native_format(part)
    if not start:
        raise bad_data(f"{part.name} is empty.", "Check that the file was written and copied completely.")
    if start.startswith(NPY_MAGIC):
        return read_npy(part, work)
    if native and (native != "hdf5" or not unread_format(name)):  # Several formats are HDF5 within.
        return read_native(native, part, work)
    if refusal := unread_format(part.name, start):
        raise refusal
    if is_archive(part):
        return read_npz(unpack(part, work), work)
    is_ascii_mat = name.endswith(".mat") and re.fullmatch(rb"[\s\d.eE+-]+", start)  # From save -ascii.
    if name.endswith((*BINARY_SUFFIXES, ".zip")) and not is_ascii_mat:
        refuse_binary(part.name, start)
        raise damaged(part.name, f"a .{part.name.rpartition('.')[2]} file", "it does not begin like one")
    return read_edge_table(part, work) if is_edge_table(part, work) else read_delimited(part, work)


def read_native(form: str, part: Part, work: Workspace) -> Contents:
    spool = work.new_path()
    spool.touch()
    contents = work.sandbox.read(form, part, spool, work.limits)
    work.reserve(part.name, spool.stat().st_size)
    return contents
