"""What changed between two rounds, among the domains that both have."""

import itertools
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import polars as pl

from ...base.errors import DnsurveyError
from ...db.erasures import erased_from
from ...db.rounds import all_rounds, named_round
from ...db.store import Database
from ..views.cautions import Caution
from ..views.sections import counted
from .providers import providers
from .records import RoundRecord, round_cautions, round_record
from .shares import by_own_servers
from .stability import days_between
from .verdicts import PROBED, RoundVerdicts, round_verdicts

COMPARED = (*PROBED, "chain", "lts")
_OF_ANSWERS = ("udq", "lts")  # a round repeats no other probe, so it shows no other's noise
_LIKE_GAPS = 1.25  # the ratio up to which two gaps count as the same, as all months do


@dataclass(frozen=True)
class ChannelChange:
    """The first five add up to the domains in common."""

    gained: int
    lost: int
    unknown: int  # either round has no verdict
    kept: int
    never: int
    noise: int | None  # of those gained or lost: within either round, the answers agreed only at times
    moved: int  # of those gained or lost: the domain's providers changed too


@dataclass(frozen=True)
class ProviderChange:
    """By the provider's own servers, among the domains that it hosted in both rounds."""

    name: str
    domains: int
    arrived: int
    left: int
    channels: dict[str, ChannelChange]


@dataclass(frozen=True)
class RoundComparison:
    old: RoundRecord
    new: RoundRecord
    days: float
    in_common: int
    only_old: int
    only_new: int
    channels: dict[str, ChannelChange]
    by_provider: list[ProviderChange]  # those with the most changes first
    cautions: list[Caution]
    lts_days: tuple[int, int] | None  # the gap at which each round's LTS is taken

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _counts(channel: str) -> pl.Expr:
    """Over rows with the old round's columns, and the new one's with a suffix."""
    old, new = pl.col(channel), pl.col(f"{channel}_new")
    if channel == "chain":
        old, new = old == "secure", new == "secure"
    changed = old != new
    cases = {
        "gained": changed & new,
        "lost": changed & old,
        "unknown": changed.is_null(),
        "kept": old & new,
        "never": old.not_() & new.not_(),
        "noise": changed & (pl.col("udq_varies") | pl.col("udq_varies_new")),
        "moved": changed & pl.col("moved"),
    }
    return pl.struct(case.sum().alias(name) for name, case in cases.items()).alias(channel)


def _changes(row: dict[str, Any]) -> dict[str, ChannelChange]:
    """A provider that is missing from a round has no counts."""
    zeros = {field.name: 0 for field in fields(ChannelChange)}
    found = {channel: ChannelChange(**(row[channel] or zeros)) for channel in COMPARED}
    return {key: change if key in _OF_ANSWERS else replace(change, noise=None) for key, change in found.items()}


def _like_gaps(old: RoundVerdicts, new: RoundVerdicts) -> tuple[int, int] | None:
    """The shortest that both rounds have. Stability over a day and over a year are not one channel."""
    before, after = ([days for days, pair in found.earlier.items() if pair] for found in (old, new))
    like = (both for both in itertools.product(before, after) if max(both) <= _LIKE_GAPS * min(both))
    return min(like, key=sum, default=None)


def _with_lts(found: RoundVerdicts, days: int | None) -> RoundVerdicts:
    lts = pl.col(f"lts_{days}") if days else pl.lit(None, pl.Boolean)
    return found._replace(domains=found.domains.with_columns(lts=lts), servers=found.servers.with_columns(lts=lts))


def _by_provider(both: pl.DataFrame, left: pl.DataFrame, arrived: pl.DataFrame) -> list[ProviderChange]:
    counts = both.with_columns(moved=False).group_by("group").agg(*map(_counts, COMPARED), domains=pl.len())
    for name, rows in (("arrived", arrived), ("left", left)):
        counts = counts.join(rows.group_by("group").len(name), "group", "full", coalesce=True)
    found = [
        ProviderChange(row["group"], row["domains"] or 0, row["arrived"] or 0, row["left"] or 0, _changes(row))
        for row in counts.iter_rows(named=True)
    ]
    return sorted(found, key=lambda p: (-sum(c.gained + c.lost for c in p.channels.values()), -p.domains, p.name))


def _cautions(
    old: RoundRecord, new: RoundRecord, both: pl.DataFrame, channels: dict[str, ChannelChange]
) -> Iterator[Caution]:
    if old.vantage != new.vantage:
        yield Caution("two_vantages", "The rounds come from two vantage points, so answers may differ by place alone.")
    if bool(old.parameters["resolver"]) != bool(new.parameters["resolver"]):
        yield Caution("mixed_options", "Only one round used --resolver, which hides servers that only a parent lists.")
    for key, change in channels.items():
        if change.noise:
            text = f"{change.noise:,} of {counted(change.gained + change.lost, 'change')} of {key.upper()} may be noise"
            yield Caution(f"{key}_noise", f"{text}: those answers agree only at times, as with several anycast sites.")
    is_untested = pl.coalesce("udq_varies", "udq_varies_new").is_null() & (pl.col("udq") != pl.col("udq_new"))
    if untested := both.filter(is_untested).height:
        text = f"For {counted(untested, 'change')} of UDQ, noise cannot be told: the round did not ask again."
        yield Caution("udq_noise_unknown", text)


def compare_rounds(database: Database, old_choice: int | str, new_choice: int | str) -> RoundComparison:
    with database.read() as connection:
        known = all_rounds(connection)
        rounds = [named_round(known, choice) for choice in (old_choice, new_choice)]
        if rounds[0] is rounds[1]:
            raise DnsurveyError(f"both are round {rounds[0].label}; name two different rounds")
        old, new = (round_verdicts(connection, round_) for round_ in rounds)
        records = [round_record(connection, r, found.domains) for r, found in zip(rounds, (old, new), strict=True)]
        erased = erased_from(connection, ["servers"])
    gaps = _like_gaps(old, new)
    old, new = _with_lts(old, gaps and gaps[0]), _with_lts(new, gaps and gaps[1])
    both = old.domains.join(new.domains, "name", suffix="_new")
    # Named over both rounds, so that an address has one provider.
    named = providers(pl.concat(found.servers.select("name", "address", "server") for found in (old, new)))

    def hosted(found: RoundVerdicts) -> pl.DataFrame:
        servers = found.servers.join(named, "address").join(both, "name", "semi")
        return by_own_servers(found._replace(servers=servers), pl.col("provider"), ["lts"])

    before, after, keys = hosted(old), hosted(new), ["name", "group"]
    left, arrived = before.join(after, keys, "anti"), after.join(before, keys, "anti")
    both = both.with_columns(moved=pl.col("name").is_in(pl.concat([left["name"], arrived["name"]]).implode()))
    channels = _changes(both.select(map(_counts, COMPARED)).row(0, named=True))
    cautions = [Caution("erased", str(erased))] if erased else []
    for round_, record, found in zip(rounds, records, (old, new), strict=True):
        cautions += round_cautions(round_, record, found.domains, found.servers)
    return RoundComparison(
        old=records[0],
        new=records[1],
        days=days_between(rounds[0], rounds[1]),
        in_common=both.height,
        only_old=old.domains.height - both.height,
        only_new=new.domains.height - both.height,
        channels=channels,
        by_provider=_by_provider(before.join(after, keys, suffix="_new"), left, arrived),
        cautions=[*cautions, *_cautions(records[0], records[1], both, channels)],
        lts_days=gaps,
    )
