"""Surveys. A survey is one look at a range: a scan with its shards, resumes and retries."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sqlalchemy import Connection, Row, select

from ..base.errors import DnsurveyError, quoted
from .schema.scans import scans

LATEST = "latest"
SCAN, PROFILE = "scan", "profile"  # the kinds in `scans`. A profile belongs to a survey, but finds no resolvers.
RETRIES = ("silent", "failed")  # the `again` of a scan that mends a survey

_IN_ORDER = select(scans).order_by(scans.c.turn.nulls_last(), scans.c.started, scans.c.uuid)


@dataclass(frozen=True)
class Survey:
    name: str
    scans: list[Row[Any]]  # oldest first
    whole_name: str  # without the `@VANTAGE` that chooses a part of it

    @property
    def vantages(self) -> list[str]:
        return sorted({scan.vantage for scan in self.scans} - {None})

    @property
    def is_follow_up(self) -> bool:
        """It asked only addresses that an earlier survey had picked out."""
        return all(scan.again for scan in self.first_tries)

    def seen_from(self, vantage: str) -> "Survey":
        own = [scan for scan in self.scans if scan.vantage == vantage]
        return self if own == self.scans else Survey(f"{self.name}@{vantage}", own, self.name)

    @property
    def first_tries(self) -> list[Row[Any]]:
        """The scans that decide which addresses it looked at. A retry of failed targets adds none."""
        return [scan for scan in self.scans if scan.again not in RETRIES] or self.scans


def all_surveys(connection: Connection) -> list[Survey]:
    """Oldest first. An unnamed survey gets a name that is the same in every database that holds it."""
    members: dict[str, list[Row[Any]]] = {}
    passes: Counter[str] = Counter()
    for scan in connection.execute(_IN_ORDER.where(scans.c.kind.is_distinct_from(PROFILE))):
        name = scan.survey or _unnamed(scan.uuid)
        if not scan.survey and scan.shards > 1:
            shared = f"{scan.targets_digest} {scan.seed}"
            earlier = members.get(_unnamed(f"{shared} {passes[shared]}"), [])
            # Once every shard is there, one more begins another look.
            passes[shared] += len({other.shard for other in earlier if other.shards == scan.shards}) == scan.shards
            name = _unnamed(f"{shared} {passes[shared]}")
        members.setdefault(name, []).append(scan)
    return [Survey(name, own, name) for name, own in members.items()]


def all_scans(connection: Connection) -> list[Row[Any]]:
    """Oldest first, and the profiles too."""
    return list(connection.execute(_IN_ORDER))


def all_profiles(connection: Connection, of: Sequence[Survey] | None = None) -> list[Row[Any]]:
    """Oldest first."""
    found = connection.execute(_IN_ORDER.where(scans.c.kind == PROFILE))
    return [scan for scan in found if of is None or any(survey.whole_name == scan.survey for survey in of)]


def _unnamed(identity: str) -> str:
    return f"unnamed-{hashlib.sha256(identity.encode()).hexdigest()[:8]}"


def survey_names(connection: Connection) -> dict[int, str]:
    """By scan."""
    names = {scan.id: survey.name for survey in all_surveys(connection) for scan in survey.scans}
    return names | {scan.id: scan.survey for scan in all_profiles(connection)}


def oldest_first(connection: Connection, surveys: Iterable[Survey]) -> list[Survey]:
    turns = {scan.id: turn for turn, scan in enumerate(all_scans(connection))}
    return sorted(surveys, key=lambda survey: turns[survey.scans[0].id])


def named_survey(connection: Connection, name: str) -> Survey:
    """The survey of this name, the newest for `latest`, or else the one that holds the scan of this number.

    NAME@VANTAGE is the part of it that was scanned from there.
    """
    surveys = all_surveys(connection)
    by_name = {str(scan.id): survey for survey in surveys for scan in survey.scans}
    by_name |= {survey.name: survey for survey in surveys} | ({LATEST: surveys[-1]} if surveys else {})
    whole, _, vantage = name.rpartition("@")
    if name not in by_name and whole in by_name and vantage in by_name[whole].vantages:
        return by_name[whole].seen_from(vantage)
    if name not in by_name:
        known = ", ".join(survey.name for survey in surveys[-20:]) or "none"
        raise DnsurveyError(f"there is no survey {quoted(name)}; the database has: {known}")
    return by_name[name]


def chosen_surveys(connection: Connection, name: str | None = None, ids: Sequence[int] = ()) -> list[Survey]:
    """All of them, or the one named; with `ids`, cut down to those scans."""
    surveys = all_surveys(connection) if name is None else [named_survey(connection, name)]
    present = sorted(scan.id for survey in surveys for scan in survey.scans)
    if missing := set(ids) - set(present):
        holder = "the database" if name is None else f"survey {surveys[0].name}"
        raise DnsurveyError(f"there is no scan {min(missing)}; {holder} has: {', '.join(map(str, present)) or 'none'}")
    cut = (replace(survey, scans=[scan for scan in survey.scans if not ids or scan.id in ids]) for survey in surveys)
    return [survey for survey in cut if survey.scans]


def checked_name(name: str, option: str = "--survey") -> str:
    if name == LATEST or not (name.isprintable() and 0 < len(name) <= 64 and name == name.strip()):
        raise DnsurveyError(f"{option} {quoted(name)}: give 1 to 64 printable characters, other than {LATEST}")
    return name
