"""Matches subject ids as different programs spell them, and never two to one."""

import re
from collections import defaultdict
from collections.abc import Callable

PREFIX = re.compile(r"^sub(ject|j)?[-_ ]?(?=.)")


def _without_prefix(text: str) -> str:
    return PREFIX.sub("", text.casefold())


def _without_padding(text: str) -> str:
    whole = re.sub(r"^(\d+)\.0*$", r"\1", _without_prefix(text))
    return re.sub(r"(?<!\d)0+(?=\d)", "", whole)


def _number_within(text: str) -> str:
    numbers = re.findall(r"\d+", _without_padding(text))
    return numbers[0] if len(numbers) == 1 else text


RULES: dict[str, Callable[[str], str]] = {
    "exactly": str,
    "without letter case": str.casefold,
    "without sub-": _without_prefix,
    "without sub- and padding": _without_padding,
}


def match_ids(ids: list[str], others: list[str]) -> tuple[dict[str, str], str]:
    """The other spelling of each id that has one, and the loosest rule that was needed."""
    matches: dict[str, str] = {}
    loosest = "exactly"
    for rule, key in RULES.items():
        taken = set(matches.values())
        pairs = _pairs([one for one in ids if one not in matches], [o for o in others if o not in taken], key)
        matches |= pairs
        loosest = rule if pairs else loosest
    # P01 is not C01, but a bare 1 can be either.
    if not matches and any(all(_without_padding(one).isdigit() for one in side) for side in (ids, others)):
        return _pairs(ids, others, _number_within), "by the number within them"
    return matches, loosest


def _pairs(ids: list[str], others: list[str], key: Callable[[str], str]) -> dict[str, str]:
    sides: dict[str, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
    for side, texts in enumerate((ids, others)):
        for text in texts:
            sides[key(text)][side].add(text)
    return {left.pop(): right.pop() for left, right in sides.values() if len(left) == len(right) == 1}
