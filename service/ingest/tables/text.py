"""From bytes to lines to cells, whatever the encoding, line end and separator."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from service.dataset.notices import Notices, bad_data, needs_option, setting
from service.ingest.tables.formats import refuse_binary

SAMPLE_BYTES = 2**20
SEPARATORS = ("\t", ";", ",", "|", " ")
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LONGEST_LINE = 2**24


def read_lines(path: Path, name: str, notices: Notices, encoding: str | None = None) -> Iterator[str]:
    """The file's lines, each ending in a line feed."""
    with path.open("rb") as start:
        refuse_binary(name, start.read(512))
    encoding = encoding or _detect_encoding(path, name, notices)
    try:
        with path.open(encoding=encoding) as file:
            while line := file.readline(LONGEST_LINE):
                if len(line) == LONGEST_LINE:
                    raise bad_data(f"{name} has a line of over 16 million characters.", "Send a table.")
                yield line.lstrip("\ufeff").rstrip("\n\x1a\x00") + "\n"
    except UnicodeError:
        raise needs_option(
            "encoding",
            f"{name} is not valid {encoding} text.",
            "Save it as UTF-8, or name its encoding in the option encoding.",
        ) from None


def _detect_encoding(path: Path, name: str, notices: Notices) -> str:
    with path.open("rb") as file:
        sample = file.read(SAMPLE_BYTES)
        for mark, encoding in MARKS:
            if sample.startswith(mark):
                return encoding
        start = sample[:4096]
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
            return "utf-16-be" if even > odd else "utf-16-le"
        if 0 in sample.rstrip(b"\x00") or re.search(rb"[\x01-\x08]", start):
            raise bad_data(
                f"{name} holds bytes that text never has, such as NUL, and is no known binary format.",
                "It may be damaged. Send tables as CSV, xlsx, JSON, Stata, SPSS or Parquet, and arrays "
                "as npy, npz, mat, rds, HDF5, Zarr or CIFTI.",
            )
        while sample.isascii() and (more := file.read(SAMPLE_BYTES)):
            sample = more
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample, final=len(sample) < SAMPLE_BYTES)
    except UnicodeDecodeError:
        _refuse_mixed(sample, name)
        encoding = _guess_code_page(sample)
        word = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", sample.decode(encoding, errors="replace"))
        notices.warn_once(
            encoding,
            f"{name} is not UTF-8. It was read as {encoding}, a guess that gives {word and word[0]!r}. "
            f"If that is wrong, name the encoding, as in {setting('encoding', 'cp1250')}.",
        )
        return encoding
    return "utf-8"


def _refuse_mixed(sample: bytes, name: str) -> None:
    """Read in a code page, a file that is mostly UTF-8 would have all its accents garbled."""
    text = sample.decode(errors="replace")
    broken = text.count("\ufffd")
    if sum(not letter.isascii() for letter in text) >= 3 * broken:
        line = len(text[: text.index("\ufffd") + 1].splitlines())
        raise bad_data(f"{name} is UTF-8, but line {line} is in another encoding.", "Type that line again.")


def _guess_code_page(sample: bytes) -> str:
    """Detectors misjudge a few accents in Latin text, so they are asked only about other scripts."""
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if match := from_bytes(sample).best():
            # Korean tables are written in Hangul alone, and Chinese read as Korean is not.
            mixed = match.encoding in ("cp949", "euc_kr") and re.search("[\u4e00-\u9fff]", str(match))
            return (
                "gb18030" if mixed and "\ufffd" not in sample.decode("gb2312", "replace") else match.encoding
            )
    undefined_on_windows = re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample)
    symbol_inside_word = re.search(rb"[A-Za-z][\x80\x82-\x89\x8e\x9f][a-z]", sample)
    return "mac_roman" if undefined_on_windows or symbol_inside_word else "cp1252"


def detect_separator(lines: list[str]) -> str:
    """The separator that splits the most lines into one width. Spaces win only where nothing else works."""
    sample = [line for line in lines[:200] if line.strip()]
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n', sample[0])):
        return declared[1]

    def agreement(separator: str) -> float:
        if not any(separator in line for line in sample):
            return 0
        try:
            widths = Counter(len(row) for row in split_lines(sample, separator))
        except csv.Error:
            return 0
        agreeing = max((count for width, count in widths.items() if width > 1), default=0)
        # Commas and spaces also occur within cells, so they must do clearly better.
        return agreeing * {" ": 0.5, ",": 0.75}.get(separator, 1)

    return max(SEPARATORS, key=agreement)


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)
