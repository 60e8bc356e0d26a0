"""Formats that data come in and that are not read: each is named, with the way to a file that is."""

import re

from service.dataset.notices import bad_data
from service.errors import InvalidInputError

EXTRACT = "Extract a series for each region, as nilearn's maskers or wb_command -cifti-parcellate do."
EXPORT = "Save its numbers as text, npy, mat, rds or HDF5."

# For each: its first bytes, the end of its name, what it is, and what to do.
FORMATS = (
    (rb"version https://git-lfs", None, "a Git LFS pointer", "Fetch its content with `git lfs pull`."),
    (rb"[./]*(\.git)?/annex/objects/", None, "a git-annex pointer", "Fetch its content with `datalad get`."),
    (rb"(?i)\s*<(!doctype html|html)", None, "a web page", "Download the file itself again."),
    (rb"(?s).{344}n[+i]1\x00|.{4}n[+i]2\x00", r"nii|hdr|img", "a NIfTI or Analyze image", EXTRACT),
    (rb"(?s).*<(!DOCTYPE )?GIFTI", r"gii", "a GIFTI surface file", EXTRACT),
    (rb"(?s).{128}DICM", r"dcm|ima", "a DICOM image", EXTRACT),
    (None, r"mg[hz]|annot", "a FreeSurfer file", EXTRACT),
    (None, r"brik|head|niml\.dset", "an AFNI dataset", EXTRACT),
    (None, r"mnc", "a MINC image", EXTRACT),
    (None, r"netcc", "AFNI's correlation matrices", "Send the .netts series of 3dNetCorr -ts_out."),
    (rb"\xffBIOSEMI", r"[ebg]df", "an EDF or BDF recording", EXPORT),
    (rb"Brain ?Vision Data", r"vhdr|vmrk|eeg", "a BrainVision recording", EXPORT),
    (None, r"fif", "an MNE FIF file", EXPORT),
    (None, r"fdt", "the samples of an EEGLAB recording", EXPORT),
    (None, r"nwb", "a Neurodata Without Borders file", EXPORT),
    (None, r"snirf", "a SNIRF recording", EXPORT),
    (None, r"pth?|safetensors", "a PyTorch file", EXPORT),
    (rb"\x80[\x02-\x05]", r"pkl|pickle|joblib|gpickle", "a Python pickle", EXPORT),
    (rb"# Created by Octave|Octave-1-", None, "in Octave's own format", "Save it with save -v7."),
    (rb"\x0e\x03\x13\x01", None, "an HDF4 file", EXPORT),
    (rb"CDF\x05", None, "a netCDF file of the CDF-5 kind", "Convert it with nccopy -k nc4."),
    (rb"%%MatrixMarket", r"mtx", "a Matrix Market file", EXPORT),
    (
        rb"(?i)\*vertices",
        r"graphml|gexf|gml",
        "a graph file",
        "Save a table of subject, time, source, target and value.",
    ),
    (None, r"qs2?|fst", "an R qs or fst file", "Save it with saveRDS."),
    (None, r"xls[xmb]?|ods", "a workbook", "Save a CSV file for each subject, and pack them."),
    (None, r"json", "a JSON file", EXPORT),
    (
        rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
        None,
        "a 7z, RAR or Zstandard archive",
        "Pack it as zip or tar.",
    ),
)


def unread_format(name: str, start: bytes = b"") -> InvalidInputError | None:
    for magic, suffix, title, remedy in FORMATS:
        if (magic and re.match(magic, start)) or (suffix and re.search(rf"\.({suffix})(\.gz)?$", name, re.I)):
            return bad_data(f"{name} is {title}, which is not read.", remedy)
    return None
