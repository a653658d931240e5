"""The reasons to doubt a census, and what else is worth knowing about it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import PurePath

from ...inputs.captures.sites import letter_and_site
from ...inputs.captures.unread import notably_unread
from ...protocol.dpar import FAMILIES
from ..views.cautions import Caution
from ..views.sections import counted, moment, percent
from .accounts import capture_cautions, loss_notes
from .census import Census, FamilyCensus
from .floods import SURGE, Flood
from .policies import Totals, totals_of
from .selection import Chosen

LABELS = {"ipv4": "IPv4", "ipv6": "IPv6"}
NOTABLE = 0.02  # by which special-purpose or random sources may raise a figure
NOTABLE_ONE_OFFS = 2  # a factor, for public clients that are not established, many of which are real
LEAST_ONE_OFF_SUBNETS = 100
LEAST_MULTICAST = 20
MOSTLY_MULTICAST = 2 / 3  # of random special-purpose addresses, 87% are in 224.0.0.0/3; of leaked ones, next to none
_NAMED = 3  # floods, and files of each
_OPTIONS = {
    "special_purpose": "--public-only",
    "unrouted": "--routed-only",
    "few_queries": "--min-queries",
    "few_days": "--min-days",
}


def is_lab(census: Census) -> bool:
    """Whether the captures are made up, or hold no public client."""
    families = census.families.values()
    is_private = any(len(family.subnets) for family in families) and not any(f.public.clients for f in families)
    return census.chosen.is_lab or is_private


def census_cautions(census: Census) -> Iterator[Caution]:
    chosen = census.chosen
    if len(periods := chosen.periods) > 1:
        named = ", ".join(map(str, periods[-2 * _NAMED :]))
        advice = "Choose one with --since and --until, or see `dpar compare`"
        text = f"These figures pool {len(periods)} periods, which makes more subnets active than any had: {named}."
        yield Caution("pooled_periods", f"{text} {advice}.")
    masked = sorted({row.source for row in chosen.captures if row.masked})
    for source in masked:
        text = f"Addresses in source {source} look masked, which merges clients; see --exclude-source."
        yield Caution("masked_source", text)
    for name, family in census.families.items():
        yield from _flood_cautions(LABELS[name], family.floods)
        yield from _scrambling_cautions(LABELS[name], family, masked)
        if any(each.public.clients for each in census.families.values()):
            yield from _established_cautions(LABELS[name], family, census)
        if census.table and census.table.missing_family == FAMILIES[name].version and len(family.subnets):
            text = f"The AS table has no {LABELS[name]} rows, so those clients are not broken down or selected by AS."
            yield Caution("as_table_lacks_family", text)
    if census.erased:
        yield Caution("erased", str(census.erased))
    unread = [notably_unread(PurePath(row.path).name, row.fates, row.losses) for row in chosen.captures]
    cut_short = sum(row.cut_short for row in chosen.captures)
    yield from capture_cautions(list(filter(None, unread)), *packets_and_losses(chosen), cut_short)


def census_notes(census: Census) -> Iterator[str]:
    if census.chosen.is_lab:
        yield "Lab results: these captures are made up."
    elif is_lab(census):
        yield "Lab or private-network results: no client has a public address, so none is established."
    for name, family in census.families.items():
        for reason, clients in family.left_out.items():
            if clients:
                yield f"{_OPTIONS[reason]} left out {counted(clients, f'{LABELS[name]} client')}."
    if untimed := _untimed(census.chosen):
        yield (
            f"A release before 1.2.0 counted {counted(untimed, 'capture')}, and kept no minutes. So a flood's "
            "minutes cannot be named, and its sources stay established if they sent more than one query."
        )
    yield from loss_notes(*packets_and_losses(census.chosen))


def packets_and_losses(chosen: Chosen) -> tuple[Counter[str], Counter[str]]:
    packets, losses = Counter[str](), Counter[str]()
    for row in chosen.captures:
        packets.update(row.fates)
        losses.update(row.losses)
    return packets, losses


def _untimed(chosen: Chosen) -> int:
    return sum(row.new_clients is None for row in chosen.captures)


def _established_cautions(label: str, family: FamilyCensus, census: Census) -> Iterator[Caution]:
    every, established = (totals_of(subnets, census.strategy) for subnets in (family.subnets, family.established))
    public = family.public
    if _exceeds(every, public, 1 + NOTABLE):
        yield Caution(
            "special_purpose_sources",
            f"{label}: {every.clients - public.clients:,} sources are private, loopback, multicast or otherwise "
            f"special-purpose. They raise the active subnets from {public.active_subnets:,} to "
            f"{every.active_subnets:,}; see the established figures, or --public-only.",
        )
    random = 7 * family.repeated_multicast
    if (
        family.repeated_multicast >= max(LEAST_MULTICAST, MOSTLY_MULTICAST * family.repeated_special)
        and random > NOTABLE * established.active_subnets
        and not any(overlap.scrambled for overlap in family.overlaps)
    ):
        yield Caution(
            "random_sources",
            f"{label}: {family.repeated_multicast:,} sources in multicast or reserved space sent several queries, "
            "in no flood that was found. One in eight scrambled or forged addresses falls there, so roughly "
            f"{min(random, established.clients):,} of the {established.clients:,} established clients may not be real.",
        )
    added = public.active_subnets - established.active_subnets
    if added >= LEAST_ONE_OFF_SUBNETS and public.active_subnets > NOTABLE_ONE_OFFS * established.active_subnets:
        yield Caution(
            "one_off_sources",
            f"{label}: {public.clients - established.clients:,} public sources were seen too little to be believed, "
            f"as in a flood or a short capture. They raise the active subnets from {established.active_subnets:,} to "
            f"{public.active_subnets:,}; see the established figures.{_busiest_untimed(census.chosen)}",
        )


def _busiest_untimed(chosen: Chosen) -> str:
    """Where an earlier release kept no minutes, a file's rate of packets is the only sign of a flood."""
    rates = sorted(
        (sum(row.fates.values()) / max(60, row.last_time - row.first_time), row.first_time, row.path)
        for row in chosen.captures
        if row.new_clients is None and row.first_time
    )
    if not rates or rates[-1][0] <= SURGE * rates[(len(rates) - 1) // 2][0]:
        return ""
    _, began, path = rates[-1]
    return f" By far the busiest file is {_short_path(path)}, from {moment(began)} UTC."


def _exceeds(larger: Totals, smaller: Totals, factor: float) -> bool:
    return any(figure > factor * vars(smaller)[name] for name, figure in vars(larger).items())


def _flood_cautions(label: str, floods: Sequence[Flood]) -> Iterator[Caution]:
    largest = sorted(floods, key=lambda flood: -flood.sources)
    for flood in largest[:_NAMED]:
        minutes = counted(flood.last_minute - flood.first_minute + 1, "minute")
        more = f" and {len(flood.files) - _NAMED:,} more" * (len(flood.files) > _NAMED)
        yield Caution(
            "flood",
            f"{label}: what looks like a flood began at {moment(60 * flood.first_minute)} UTC. In {minutes}, "
            f"{flood.sources:,} sources came and left, in "
            f"{', '.join(map(_short_path, flood.files[:_NAMED]))}{more}. "
            "Only the established figures leave them out.",
        )
    if rest := largest[_NAMED:]:
        yield Caution("flood", f"{label}: the JSON names {counted(len(rest), 'smaller flood')} too.")


def _short_path(path: str) -> str:
    """From the root letter on. Reports are shared, so they do not show where the captures are kept."""
    file = PurePath(path)
    letter, _ = letter_and_site(file)
    return "/".join(file.parts[file.parts.index(letter) :]) if letter else file.name


def _scrambling_cautions(label: str, family: FamilyCensus, masked: Sequence[str]) -> Iterator[Caution]:
    for overlap in family.overlaps:
        if overlap.scrambled and overlap.source not in masked:
            yield Caution(
                "scrambled_source",
                f"{label}: addresses in source {overlap.source} look scrambled. Of its {overlap.clients:,} clients, "
                f"{percent(overlap.shared / overlap.clients)} are seen elsewhere, and "
                f"{percent(overlap.unroutable / overlap.clients)} are in unrouted space. It adds "
                f"{overlap.own_subnets:,} active subnets; leave it out with --exclude-source {overlap.source}.",
            )
