"""Top lists as downloaded: Tranco, Umbrella, Alexa, Majestic, Cloudflare Radar, CrUX, or plain names."""

import hashlib
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import DnsurveyError, InputError, quoted
from ..protocol.names import normal_name
from .text import Rows, is_legacy

log = logging.getLogger(__name__)

# A spreadsheet may have grouped the thousands, or added a fraction.
_RANK = re.compile(r"(\d{1,10}|\d{1,3}(?:[,.' \xa0\u202f]\d{3}){1,2})(?:[.,]00?)?", re.A)
_URL = re.compile(r"(?:[a-z][a-z0-9+.-]*://)?([^/?#:]*)(?::\d+)?(?:[/?#].*)?", re.I | re.S)
_NAME_COLUMNS = ("domain", "origin", "hostname", "host", "site", "url", "name")
_RANK_COLUMNS = ("rank", "globalrank", "global_rank", "ranking", "position")


@dataclass(frozen=True)
class TopList:
    """Ranked domain names, and how many rows were left out."""

    ranks: dict[str, int]  # by name, best first
    duplicates: int
    invalid: int

    def digest(self) -> str:
        """A hash of the names in order, by which rounds of the same list are known."""
        return hashlib.sha256("\n".join(self.ranks).encode()).hexdigest()


def _name(field: str) -> str:
    if is_legacy(field):
        raise DnsurveyError("this name is in a legacy code page; save the file as UTF-8")
    found = _URL.fullmatch(field)
    name = normal_name(found[1] if found else field)
    if name.rpartition(".")[2].isdigit():
        raise DnsurveyError(f"{quoted(field)} is a number or an address, not a domain name")
    return name


def _rank(field: str) -> int:
    if not (found := _RANK.fullmatch(field)):
        raise DnsurveyError(f"{quoted(field)} is not a rank")
    return int(re.sub(r"\D", "", found[1]))


def _name_column(fields: list[str]) -> int:
    return next((index for index, field in enumerate(fields) if not _RANK.fullmatch(field)), 0)


def _is_data(fields: list[str]) -> bool:
    column = _name_column(fields)
    # Only a rank tells a name of one label from a heading.
    return bool(fields) and (column > 0 or re.search(r"\w[.\u3002]\w", fields[0]) is not None) and " " not in fields[0]


def _columns(header: list[str], fields: list[str]) -> tuple[int, int | None]:
    """Of the name and of the rank."""
    name = next((header.index(word) for word in _NAME_COLUMNS if word in header), None)
    rank = next((header.index(word) for word in _RANK_COLUMNS if word in header), None)
    # A title line may hold those words too.
    if name is not None and name < len(fields) and not _RANK.fullmatch(fields[name]):
        return name, rank
    name = _name_column(fields)
    # Under a heading that does not say "rank", a number after the name may be a count of visits.
    ranked = len(fields) == 2 and _RANK.fullmatch(fields[1]) and (rank == 1 or len(header) != 2)
    return name, 0 if name else 1 if ranked else None


def read_top_list(path: Path, top: int | None = None, skip_invalid: bool = False) -> TopList:
    """The `top` best names. A list without ranks is ranked by its order. A name listed twice keeps its better rank."""
    rows = Rows(path, _is_data)
    ranks: dict[str, int] = {}
    columns, listed, invalid = None, 0, 0
    for position, (number, fields) in enumerate(rows, 1):
        name_at, rank_at = columns = columns or _columns(rows.header, fields)
        try:
            if len(fields) <= max(name_at, rank_at or 0):
                raise DnsurveyError("the row has too few fields")
            if rank_at is None and len(fields) > max(1, len(rows.header)) and not fields[1].startswith("#"):
                raise DnsurveyError(f"expected one name, but {quoted(fields[1])} follows it")
            name, rank = _name(fields[name_at]), position if rank_at is None else _rank(fields[rank_at])
        except DnsurveyError as error:
            if not skip_invalid:
                raise InputError(path, f"{error}; --skip-invalid leaves such rows out", number) from None
            invalid += 1
            if invalid <= 5:
                log.warning("%s:%d: skipping: %s", path, number, error)
            continue
        listed += 1
        ranks[name] = min(rank, ranks.get(name, rank))
    if not ranks:
        raise InputError(path, "the list holds no domain names")
    best = sorted(ranks, key=ranks.__getitem__)[:top]
    return TopList({name: ranks[name] for name in best}, listed - len(ranks), invalid)
