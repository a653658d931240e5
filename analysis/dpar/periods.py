"""Days and periods, all in UTC."""

import itertools
import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

from ...base.errors import DnsurveyError, quoted

_EPOCH = date(1970, 1, 1)
LONGEST_PAUSE = 30  # days; captures that lie further apart are of different periods


def day_text(day: int) -> str:
    return str(_EPOCH + timedelta(day))


def parse_day(text: str) -> int:
    """The days since 1970."""
    try:
        return (date.fromisoformat(text) - _EPOCH).days
    except ValueError:
        raise DnsurveyError(f"{quoted(text)} is not a day, such as 2020-04-10") from None


class Period(NamedTuple):
    """Its first and last day, since 1970."""

    first: int = (date.min - _EPOCH).days
    last: int = (date.max - _EPOCH).days

    @classmethod
    def from_text(cls, text: str) -> "Period":
        """A day, a year, or two of them with `..` between."""
        since, dots, until = text.partition("..")
        if not since or (dots and not until):
            raise DnsurveyError(f"{quoted(text)} is not a period, such as 2020, 2020-04-10 or 2020-04-10..2020-04-12")
        return cls.between(since, until or since)

    @classmethod
    def between(cls, since: str | None, until: str | None) -> "Period":
        """Both ends are included. A year stands for its first day, or its last."""

        def day(text: str, of_a_year: str) -> int:
            return parse_day(f"{text}-{of_a_year}" if re.fullmatch(r"\d{4}", text) else text)

        period = cls(day(since, "01-01") if since else cls().first, day(until, "12-31") if until else cls().last)
        if period.first > period.last:
            raise DnsurveyError(f"the period {period} ends before it begins")
        return period

    def holds(self, day: int) -> bool:
        return self.first <= day <= self.last

    def overlaps(self, other: "Period") -> bool:
        return self.first <= other.last and other.first <= self.last

    def __str__(self) -> str:
        return day_text(self.first) + f"..{day_text(self.last)}" * (self.last > self.first)


ALL_TIME = Period()


def periods_among(days: Iterable[int]) -> list[Period]:
    """The runs of days with no long pause, in order."""
    ordered = sorted(set(days))
    pauses = [(before, after) for before, after in itertools.pairwise(ordered) if after - before > LONGEST_PAUSE]
    ends = [*ordered[:1], *itertools.chain(*pauses), *ordered[-1:]]
    return list(map(Period, ends[::2], ends[1::2]))
