"""What a cell of a table means. Fitting and prediction share these rules."""

import math
import re
import unicodedata

MISSING = frozenset({"", ".", "n/a", "na", "n.a.", "nan", "#n/a", "#na", "<na>", "null", "#null!", "#div/0!"})
NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad\x00\x1a"))
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def tidy(text: str) -> str:
    """Without stray spaces, invisible marks or full-width forms, and with accents composed."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(INVISIBLE).translate(FULL_WIDTH))
        text = text.encode(errors="replace").decode()
    return " ".join(text.split())


def as_text(value: object) -> str:
    """A cell of a workbook, a JSON file or an array, as it would stand in a CSV file."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def is_missing(value: object) -> bool:
    return as_text(value).casefold() in MISSING


def parse_number(value: object) -> float | None:
    """The finite number that a value states, if it does."""
    text = as_text(value).replace("\u2212", "-")
    if not NUMBER.fullmatch(text):
        return None
    number = float(text)
    return number if math.isfinite(number) else None


def level_key(value: object) -> str:
    """Equal for spellings of one level: `M`, `m` and ` M`; or `2`, `2.0` and the number 2."""
    text = as_text(value)
    return re.sub(r"^([+-]?\d+)\.0*$", r"\1", text).casefold()


def name_key(name: str) -> str:
    """Equal for spellings of one column's name: `Age at scan`, `age_at_scan` and `AGE-AT-SCAN`."""
    return re.sub(r"[\s_.-]+", "_", tidy(name).casefold())


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sorts `sub-2` before `sub-10`."""
    pieces = re.split(r"([0-9]{1,18})", text.casefold())
    return [(int(piece), "") if index % 2 else (-1, piece) for index, piece in enumerate(pieces)]
