"""What the numbers beside a top list's names mean. The best has the lowest rank, but the highest count or score."""

import bisect
import itertools
import logging
import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from pathlib import Path

from ..base.errors import DnsurveyError, InputError, quoted

log = logging.getLogger(__name__)

# A spreadsheet may have grouped the thousands, or added a fraction.
_WHOLE = re.compile(r"(\d{1,15}|[1-9]\d{0,2}(?:[,.' \xa0\u202f]\d{3}){1,4})(?:[.,]0{0,2})?", re.A)
_SCORE = re.compile(r"([-+]?\d*[.,]?\d+(?:e[-+]?\d{1,2})?) ?%?", re.A | re.I)
_RANK_WORDS = re.compile(r"(global|tranco|alexa|harmonicc?)?(rank|ranking|position|pos|rang|platz)")
_SOME_RANK = re.compile(r"(?!.*(page|prev|last|old|change|diff|delta)).*[\W_](rank|ranking|position)")
_COUNT_WORDS = re.compile(
    r"(?<!ac)(?<!dis)count(?!r?y)|(?<!re)views|queries|hits|visit|requests|score|popularity|share|freq"
)


class Meaning(Enum):
    RANK = auto()
    COUNT = auto()  # or a score


def meaning_of(heading: str) -> Meaning | None:
    if is_the_rank(heading) or _SOME_RANK.fullmatch(heading):
        return Meaning.RANK
    return Meaning.COUNT if _COUNT_WORDS.search(heading) else None


def is_the_rank(heading: str) -> bool:
    """And not one of several, such as a country's."""
    return _RANK_WORDS.fullmatch(re.sub(r"[\W_]", "", heading)) is not None


def has_fractions(fields: Iterable[str]) -> bool:
    """Then 1.125 in the same column is no thousand."""
    return any(re.fullmatch(r"\d*[.,](\d\d?|\d{4,})(?<![.,]0)(?<![.,]00)|0[.,]\d+", field) for field in fields)


def is_number(field: str) -> bool:
    return bool(_WHOLE.fullmatch(field) or _SCORE.fullmatch(field))


def number_in(field: str, meaning: Meaning | None, is_a_fraction: bool) -> float:
    if field.isascii() and field.isdigit() and len(field) < 16:
        return int(field)
    if not (is_a_fraction and _SCORE.fullmatch(field)) and (found := _WHOLE.fullmatch(field)):
        return int(re.sub(r"\D", "", found[1]))
    found = _SCORE.fullmatch(field)
    number = float(found[1].replace(",", ".")) if found else None
    if number is None or (meaning is Meaning.RANK and not (number.is_integer() and 0 <= number < 1e15)):
        raise DnsurveyError(f"{quoted(field)} is not a {'count' if meaning is Meaning.COUNT else 'rank'}")
    return number


def ranks_of(path: Path, numbers: Sequence[float], meaning: Meaning | None, is_aligned: bool) -> list[int]:
    """`is_aligned`: the numbers stand as `uniq -c` prints them. Equal counts get equal ranks."""
    if (meaning or _evident_meaning(path, numbers, is_aligned)) is Meaning.RANK:
        return list(map(int, numbers))
    log.info("%s: its numbers are taken as counts or scores, so the highest comes first", path)
    ascending = sorted(numbers)
    return [1 + len(numbers) - bisect.bisect_right(ascending, number) for number in numbers]


def _evident_meaning(path: Path, numbers: Sequence[float], is_aligned: bool) -> Meaning:
    are_whole = all(0 <= number < 1e15 and number == int(number) for number in numbers)
    rises, falls = (any(sign * (b - a) > 0 for a, b in itertools.pairwise(numbers)) for sign in (1, -1))
    are_distinct = len(set(numbers)) == len(numbers)
    is_numbering = are_whole and are_distinct and min(numbers) <= 1 and max(numbers) <= 1.1 * len(numbers)
    if is_numbering and not (is_aligned and falls):
        return Meaning.RANK
    if is_aligned or (falls and not rises):
        return Meaning.COUNT
    if are_whole and not falls:
        if numbers[0] > 1 and rises:
            log.warning("%s: its numbers rise, so they are taken as ranks; if they are counts, head them `count`", path)
        return Meaning.RANK
    if are_whole and numbers[0] <= 1 and sum(b < a for a, b in itertools.pairwise(numbers)) <= 1:
        return Meaning.RANK  # two lists end to end, or a few lines added
    raise InputError(path, "its numbers may be ranks or counts; add a heading such as `rank,domain` or `count,domain`")
