"""The words and number formats that figures, captions and sentences share."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from model_core.design.cells import as_text
from model_core.options import METHODS
from service.analysis.requests.bodies import Interval, Value
from service.dataset.notices import listing
from service.report.layout import NodeLayout

METHOD_NAMES: dict[str, str] = {method: entry.estimator for method, entry in METHODS.items()}


class Units(NamedTuple):
    """What a family's mean is called, its link, and the scale that effects are on."""

    mean: str
    link: str
    effect: str


UNITS = {
    "bernoulli": Units("edge probability", "logit", "log-odds"),
    "gaussian": Units("mean edge weight", "identity", "edge weight"),
    "poisson": Units("mean count", "log", "log mean count"),
}


def number(value: float, digits: int = 3) -> str:
    """Significant digits, a true minus sign, and an exponent only for the very small or large."""
    if value == 0:
        return "0"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits - 1}e}".replace("-", "−")
    decimals = max(0, digits - 1 - math.floor(math.log10(abs(value))))
    return f"{value:,.{decimals}f}".replace("-", "−")


def p_value(value: float) -> str:
    """Three decimals; more for a tiny value, or one that rounding would carry down to a usual level."""
    if value < 0.00095:
        return number(value, 2)
    crosses = any(value > level >= round(value, 3) for level in (0.001, 0.01, 0.05))
    return f"{value:.{5 if crosses else 3}f}"


def signed(value: float, digits: int = 2) -> str:
    return "+" * bool(value > 0) + number(value, digits)


def two_places(value: float) -> str:
    return f"{value:+.2f}".replace("-", "−")


def centile(value: float) -> str:
    """No centile is known to be 0 or 100."""
    return "> 99.9" if value > 99.9 else "< 0.1" if value < 0.1 else f"{value:.1f}"


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.3g}'):g}%"


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def joined(items: Iterable[str]) -> str:
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def condition(wanted: Value | list[Value] | Interval) -> str:
    """What a subset asks of a column, to follow its name."""
    if isinstance(wanted, Interval):
        ends = [(wanted.min, "≥"), (wanted.max, "≤")]
        return joined(f"{sign} {end:g}" for end, sign in ends if end is not None) or "has any value"
    return (
        f"is one of {listing(map(as_text, wanted))}" if isinstance(wanted, list) else f"= {as_text(wanted)}"
    )


def slugs(names: Iterable[str]) -> list[str]:
    """A distinct piece of a URL or file name for each name."""
    made: list[str] = []
    for position, name in enumerate(names, start=1):
        slug = re.sub(r"[^a-z0-9_]+", "-", name.lower())[:60].strip("-") or str(position)
        while slug in made:
            slug = f"{slug}-{position}"
        made.append(slug)
    return made


def ordering_note(layout: NodeLayout) -> str:
    if not layout.sides:
        return "Nodes are ordered by community (dashed lines)."
    source = ", taken from the sign of x" if layout.sides_inferred else ""
    return f"Nodes are ordered by hemisphere (solid lines{source}) and community (dashed lines)."
