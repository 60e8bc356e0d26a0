"""The built-in Desikan-Killiany table, and the many spellings of its regions."""

import csv
import re
from functools import cache
from importlib.resources import files

from model_core.design.cells import level_key

DESIKAN_KILLIANY = "desikan-killiany"
SIDES = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}


@cache
def desikan_killiany() -> dict[str, dict[str, float | str]]:
    """The attributes of each region, by names such as `L_bankssts`: the left hemisphere, then the right."""
    lines = files(__name__).joinpath(f"{DESIKAN_KILLIANY}.tsv").read_text("utf-8").splitlines()
    return {
        f"{row['hemisphere']}_{row['label']}": {
            "region": row["label"],
            "hemisphere": row["hemisphere"],
            "lobe": row["lobe"],
            **{axis: float(row[axis]) for axis in "xyz"},
        }
        for row in csv.DictReader(lines, delimiter="\t")
    }


def hemisphere_of(label: str) -> str | None:
    sides = {SIDES[word] for word in _words(label) if word in SIDES}
    return sides.pop() if len(sides) == 1 else None


def region_key(label: str) -> str:
    """The built-in name of a Desikan-Killiany region; any other label, without its letter case."""
    region = "".join(word for word in _words(label) if word not in SIDES and word != "ctx")
    name = f"{hemisphere_of(label)}_{region}"
    return name if name in desikan_killiany() else level_key(label)


def _words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", label.casefold())
