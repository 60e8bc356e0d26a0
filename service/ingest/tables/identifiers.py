"""Matches subject ids as different programs spell them, and never two to one."""

import re
from collections import defaultdict
from collections.abc import Callable
from itertools import takewhile

PREFIX = re.compile(r"^sub(ject|j)?[-_ ]?(?=.)")
BARE_NUMBER = re.compile(r"\d+(\.0*)?")
PUNCTUATION = re.compile(r"[\W_]+")
EXACTLY, BY_PADDING = "exactly", "without sub- and padding"
BY_ENDING, BY_NUMBER = "without the beginning that they share", "by the number within them"


def _without_prefix(text: str) -> str:
    return PREFIX.sub("", text.casefold())


def _without_padding(text: str) -> str:
    whole = re.sub(r"^(\d+)\.0*$", r"\1", _without_prefix(text))
    return re.sub(r"(?<!\d)0+(?=\d)", "", whole)


def _number_within(text: str) -> str:
    """The longest number, since a site's name may hold a short one: `UM_1_0050272`."""
    numbers = sorted(re.findall(r"\d+", re.sub(r"\.0*$", "", text)), key=len, reverse=True)
    if len(numbers) == 1 or (numbers and len(numbers[0]) > len(numbers[1]) + 1):
        return str(numbers[0].lstrip("0") or "0")
    return text


RULES: tuple[tuple[str, Callable[[str], str]], ...] = (
    (EXACTLY, str),
    ("without letter case", str.casefold),
    ("without sub-", _without_prefix),
    (BY_PADDING, _without_padding),
    ("without punctuation", lambda text: PUNCTUATION.sub("", _without_prefix(text))),
    ("without punctuation", lambda text: PUNCTUATION.sub("", _without_padding(text))),
)
STRICTEST_FIRST = [*dict(RULES), BY_ENDING, BY_NUMBER]


def match_ids(ids: list[str], others: list[str], by_number: bool = False) -> tuple[dict[str, str], str]:
    """The other spelling of each id that has one, and the loosest rule that was needed."""
    matches: dict[str, str] = {}
    loosest = EXACTLY

    def match_the_rest(rule: str, key: Callable[[str], str]) -> None:
        nonlocal loosest
        if waiting := [one for one in ids if one not in matches]:
            taken = set(matches.values())
            pairs = _pairs(waiting, [other for other in others if other not in taken], key)
            pairs = {one: other for one, other in pairs.items() if by_number or _cut_alike(one, other, rule)}
            matches.update(pairs)
            loosest = rule if pairs else loosest

    for rule, key in RULES:
        match_the_rest(rule, key)
    # Ids from file names lose the words that all files share, such as NDAR_.
    if not matches and (start := _shared_words(others)):
        match_the_rest(BY_ENDING, lambda text: text.removeprefix(start).casefold())
    # LAB1 is not sub-01, but a bare 1 can be either.
    if by_number or (not matches and any(all(map(BARE_NUMBER.fullmatch, side)) for side in (ids, others))):
        match_the_rest(BY_NUMBER, _number_within)
    return matches, loosest


def _shared_words(texts: list[str]) -> str:
    words = zip(*(text.split("_")[:-1] for text in texts), strict=False)
    return "".join(f"{shared[0]}_" for shared in takewhile(lambda own: len(set(own)) == 1, words))


def _cut_alike(one: str, other: str, rule: str) -> bool:
    """1-12 may be 112, but it is not 11-2."""
    if rule == BY_NUMBER or one == other:
        return True
    left, right = (re.findall(r"\d+", _without_padding(text)) for text in (one, other))
    return left == right or len(left) != len(right)


def _pairs(ids: list[str], others: list[str], key: Callable[[str], str]) -> dict[str, str]:
    sides: dict[str, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
    for side, texts in enumerate((ids, others)):
        for text in texts:
            sides[key(text)][side].add(text)
    return {left.pop(): right.pop() for left, right in sides.values() if len(left) == len(right) == 1}
