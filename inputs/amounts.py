"""How much of something to take: a count such as 5000, or a share such as 0.1%."""

import re
from fractions import Fraction

from ..base.errors import DnsurveyError, quoted

MAX_COUNT = 10**18

# The digits are bounded before any arithmetic, since 1e999999999 has no end as an exact number.
_COUNT = re.compile(r"\+?\d[\d_]{0,24}", re.A)
_PERCENT = re.compile(r"\+?((?:\d{1,20}\.?\d{0,30}|\.\d{1,30})(?:e[-+]?\d{1,2})?) ?%", re.A | re.I)
_A_SHARE = "a share above 0% and up to 100%, such as 0.1%"


def _share(text: str) -> Fraction | None:
    found = _PERCENT.fullmatch(text.strip())
    share = Fraction(found[1]) / 100 if found else Fraction(0)
    return share if 0 < share <= 1 else None


def read_share(text: str, option: str) -> Fraction:
    """Exactly 1/1000 for `0.1%`. The sign is required, since `1` could mean all or a hundredth."""
    if (share := _share(text)) is None:
        raise DnsurveyError(f"{option} {quoted(text)}: write {_A_SHARE}")
    return share


def read_amount(text: str, option: str) -> int | Fraction:
    """A count as an int, or a share as a Fraction."""
    count = int(text.replace("_", "")) if _COUNT.fullmatch(text.strip()) else 0
    if amount := (count if count <= MAX_COUNT else 0) or _share(text):
        return amount
    raise DnsurveyError(f"{option} {quoted(text)}: write a whole number from 1 to 10^18, or {_A_SHARE}")
