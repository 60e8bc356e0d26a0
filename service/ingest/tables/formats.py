"""Binary formats that tables come in, told by their first bytes. Those that are not read are named."""

import re
import zipfile
from importlib.util import find_spec
from pathlib import Path

from service.dataset.notices import bad_data
from service.errors import InvalidInputError

# For each: its first bytes, its name, and the library that reads it.
TYPED = {
    "stata": (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", "a Stata file", "pandas"),
    "spss": (rb"\$FL[23]@", "an SPSS file", "pyreadstat"),
    "parquet": (rb"PAR1[\x00-\x1f]", "a Parquet file", "pyarrow"),
}
UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an .xls or encrypted workbook",
    rb"\x00{12}\xc2\xea\x81\x60": "a SAS file",
    rb"HEADER RECORD\*{7}LIB": "a SAS transport file",
    rb"(?s).{0,500}SPSS PORT FILE": "an SPSS portable file",
    rb"ARROW1|FEA1": "a Feather file",
    rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]": "an R file",
    rb"MATLAB \d.* MAT-file": "a MATLAB file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a netCDF file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"SQLite format 3": "an SQLite database",
    rb"(?s).{4}Standard (Jet|ACE) DB": "an Access database",
    rb"%PDF-": "a PDF document",
    rb"\{\\rtf": "an RTF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html|table)": "an HTML or XML page",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a compressed file",
}
ZIPPED = {
    r"xl/workbook\.bin": "an .xlsb workbook",
    r"content\.xml": "an OpenDocument file",
    r"word/.*": "a Word document",
    r"Index/.*\.iwa": "an Apple Numbers file",
    r"xdata\.json|internal\.sqlite": "a jamovi or JASP file",
    r".*\.npy": "a NumPy archive",
    r".*": "a zip archive",
}


def typed_format(start: bytes) -> str | None:
    return next((form for form, (magic, _, _) in TYPED.items() if re.match(magic, start)), None)


def require_reader(form: str, name: str) -> None:
    _, title, library = TYPED[form]
    if find_spec(library) is None:
        raise bad_data(
            f"{name} is {title}, and its reader, {library}, is not installed.",
            "Save it as CSV, or install dnetreg with its `tables` extra.",
        )


def refuse_binary(name: str, start: bytes) -> None:
    """For a file that was expected to be text."""
    titles = UNREAD | {magic: title for magic, title, _ in TYPED.values()}
    if title := next((title for magic, title in titles.items() if re.match(magic, start)), None):
        raise _not_read(name, title)


def refuse_other_zip(name: str, path: Path) -> None:
    """For a zip file that was expected to be a workbook."""
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if not any(re.fullmatch(r"xl/workbook\d*\.xml", member) for member in members):
        titles = (title for key, title in ZIPPED.items() if any(re.fullmatch(key, own) for own in members))
        raise _not_read(name, next(titles, "an empty zip archive"))


def _not_read(name: str, title: str) -> InvalidInputError:
    return bad_data(f"{name} is {title}, which is not read here.", "Save the table in it as CSV.")
