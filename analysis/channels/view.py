"""Channel support as findings and tables."""

from collections.abc import Iterable, Iterator

from ..views.reading import CHANNELS
from ..views.sections import Picture, Section, Table, counted, finding, moment, percent, share
from .figures import PAPER, latency_figure, support_figure, trend_figure
from .records import RoundRecord
from .shares import Bounds, Group, Support
from .support import Channels
from .verdicts import OF_THE_NAME, PROBED, TRAITS

LAB_NOTE = "Lab or private-network result: special-purpose addresses were allowed with --allow-reserved."
LABELS = {
    "tcp": "TCP",
    "dnssec": "DNSSEC",
    "chain": "DNSSEC with a chain of trust",
    "udq": "UDQ",
    "lts": "LTS",
    "neither": "Neither TCP nor DNSSEC",
    "none": "No channel at all",
    "cookies": "DNS cookies",
    "keeps_case": "Letter case kept",
    "tls": "DNS over TLS",
    "authoritative": "Marks its answers as authoritative (AA)",
    "edns": "Understands the DNS extensions (EDNS)",
    "answers_dnskey": "DNSKEY queries answered",
    "answers_ns": "NS queries answered",
    "aliased": "The name is an alias",
}
_GROUPS_SHOWN = 15
_TRAIT_COLUMNS = {
    "authoritative": "AA",
    "edns": "EDNS",
    "answers_ns": "NS",
    "answers_dnskey": "DNSKEY",
    "keeps_case": "Case",
    "cookies": "Cookies",
    "aliased": "Alias",
}
_PAPER_BY_ADDRESS = {"tcp": 0.904}
_HEADER = ("", "Share", "95% interval", "Count", "Of", "Paper, 2015")
_LOSSES = {
    "silent": "queries timed out",
    "garbled": "answers were malformed",
    "blocked": "queries to blocked addresses were not sent",
    "local": "queries failed on this machine",
    "pushed_back": "queries met a server's limit or were lost, and were asked again",
    "outages": "outage(s) of our own network were waited out",
}

_METHOD = (
    "Each listed name is measured at every address of every server of its zone. TCP: the server answers the name's A "
    "query over TCP. DNSSEC: it returns DNSKEY with a signature that validates. UDQ: two A queries in a row give the "
    "same addresses or alias. LTS: a later round gives the same again.",
    "A domain supports a channel when all its live addresses do, and an address when it does for all its domains. "
    "Whatever could not be measured is outside the denominator. Intervals are Wilson's; they treat domains as "
    "independent, which those of one provider are not.",
)


def round_label(record: RoundRecord) -> str:
    return f"{record.id} ({record.name})" if record.name else str(record.id)


def _label(key: str) -> str:
    return LABELS.get(key) or f"LTS, {counted(int(key.removeprefix('lts_')), 'day')}"


def _lts_keys(result: Channels) -> list[str]:
    return [f"lts_{days}" for days, pair in result.pairs.items() if pair]


def _share_cells(key: str, found: Support) -> tuple[object, ...]:
    interval = found.interval and "-".join(map(percent, found.interval))
    return _label(key), percent(found.share), interval, found.supported, found.of


def _domain_table(result: Channels, title: str, keys: Iterable[str]) -> Table:
    def row(key: str) -> tuple[object, ...]:
        found, bounds = result.by_domain[key], result.bounds[key]
        could_be = _range(bounds) if found.of else None
        return *_share_cells(key, found), bounds.without_verdict, could_be, percent(PAPER.get(key))

    return Table(
        title,
        (*_HEADER[:-1], "Not measured", "Could be", _HEADER[-1]),
        list(map(row, keys)),
        '"Could be" is the share of all listed domains if those not measured all lacked it, or all had it.',
    )


def _range(bounds: Bounds) -> str:
    return f"{percent(bounds.low)}-{percent(bounds.high)}"


def _group_tables(result: Channels, title: str, label: str, groups: list[Group], overlap: bool = False) -> list[Table]:
    """Where groups `overlap`, a domain counts in each one that has a server of it."""
    shown, keys = groups[:_GROUPS_SHOWN], [*PROBED, *_lts_keys(result)[:1]]
    support = [
        (g.name, g.measured, g.unmeasured, *[g.only_here] * overlap, *(percent(g.support[key].share) for key in keys))
        for g in shown
    ]
    traits = [(g.name, *(percent(g.traits[key].share) for key in _TRAIT_COLUMNS)) for g in shown]
    notes = ['Each is judged by its own servers. "Only here" have no live server elsewhere.'] * overlap
    notes += [f"The largest of {len(groups):,}; the JSON has all."] * (len(groups) > len(shown))
    header = (label, "Measured", "Unmeasured", *["Only here"] * overlap, *map(_label, keys))
    return [
        Table(f"By {title}", header, support, " ".join(notes)),
        Table(f"Servers' traits, by {title}", (label, *_TRAIT_COLUMNS.values()), traits),
    ]


def _findings(result: Channels, chosen: RoundRecord) -> Iterator[str]:
    shares = {key: percent(found.share) for key, found in result.by_domain.items()}
    yield finding(
        f"Round {round_label(chosen)}: {result.measured:,} of {result.domains:,} listed domains have a live server.",
        "The others could not be measured, and are in none of the shares.",
    )
    yield finding(
        f"Of those, {shares['tcp']} support TCP, {shares['dnssec']} DNSSEC and {shares['udq']} double queries (UDQ).",
        "A domain counts only if every one of its live servers supports the channel, since a resolver may ask any.",
    )
    if any(result.bounds[key].without_verdict for key in PROBED):
        ranges = [
            f"{LABELS[key]} {_range(result.bounds[key])} ({result.bounds[key].without_verdict:,} not measured)"
            for key in PROBED
        ]
        yield finding(
            f"Over the whole list, the shares could be: {', '.join(ranges)}.",
            "These are the extremes, if all domains without a verdict lacked the channel, or all had it.",
        )
    if known := [
        f"{shares[f'lts_{days}']} after {counted(days, 'day')}" for days, pair in result.pairs.items() if pair
    ]:
        yield finding(
            f"Answers are stable (LTS) for {', '.join(known[:4])}.",
            "For these a resolver can check a new answer against the expired one in its cache, at no extra cost.",
        )
    else:
        yield "LTS needs a round from at least a day before this one."
    without = "" if known else ", not counting LTS"
    yield finding(
        f"{shares['neither']} have neither TCP nor DNSSEC, and {shares['none']} no channel at all{without}.",
        f"The latter are {result.by_domain['none'].supported:,} of {result.by_domain['none'].of:,} domains. Under "
        "attack, a resolver must fail their look-ups or trust another resolver.",
    )
    if single := result.single_as:
        yield finding(
            f"{percent(single.share)} have all live servers in a single AS: {single.supported:,} of {single.of:,}.",
            "A fault in that one network takes them off the Internet.",
        )


def _notes(result: Channels, chosen: RoundRecord) -> Iterator[str]:
    if chosen.parameters["allow_reserved"]:
        yield LAB_NOTE
    for record in result.rounds:
        if record.done < record.domains and record is not chosen:
            yield f"Round {round_label(record)} is unfinished: {record.done:,} of {record.domains:,} domains."
    if not chosen.parameters["rate"]:
        yield "With no rate limit, latencies include time spent queued on the measuring machine."
    if losses := [f"{chosen.counters[key]:,} {text}" for key, text in _LOSSES.items() if chosen.counters.get(key)]:
        yield f"Over all tries: {'; '.join(losses)}."
    if result.udq_varies:
        yield f"{result.udq_varies:,} of the domains without UDQ pass it at times, as with several anycast sites."
    if result.unresolved_servers:
        yield f"{result.unresolved_servers:,} listed name servers have no address that could be found."
    if len({record.list_digest for record in result.rounds}) > 1:
        yield "The rounds used different lists. LTS and `channels compare` cover the domains that both rounds have."


def _details(result: Channels) -> list[Table]:
    reasons = [("Whole domain", "unmeasured", reason, count) for reason, count in result.unmeasured.items()]
    reasons += [
        (LABELS[channel], verdict, reason, count)
        for channel, verdicts in result.reasons.items()
        for verdict, counts in verdicts.items()
        for reason, count in counts.items()
    ]
    picked = sum(result.picks.values())
    return [
        _domain_table(result, "Servers' traits, by domain", (*TRAITS, *OF_THE_NAME)),
        Table(
            "By server address",
            _HEADER,
            [(*_share_cells(key, s), percent(_PAPER_BY_ADDRESS.get(key))) for key, s in result.by_address.items()],
            "An address counts only if it does so for all its domains. The paper's share is of the servers of its top "
            "20,000 domains. Addresses: "
            + ", ".join(f"{count:,} {status}" for status, count in result.addresses.items())
            + ".",
        ),
        Table(
            "The channel that CGuard would pick",
            ("Channel", "Domains", "Share"),
            [(c.upper() if c != "none" else c, n, percent(share(n, picked))) for c, n in result.picks.items()],
            f"The first of these that the domain supports; unknown for {result.measured - picked:,}.",
        ),
        Table("Chain of trust", ("Verdict", "Domains"), list(result.chain.items())),
        Table("Reasons", ("Channel", "Verdict", "Reason", "Domains"), reasons),
        *_group_tables(result, "rank", "Ranks", result.by_rank),
        _group_tables(result, "TLD", "TLD", result.by_tld)[0],
        *_group_tables(result, "provider", "Provider", result.by_provider, overlap=True),
        Table(
            "Rounds",
            ("Round", "Started, UTC", "Domains", "TCP", "DNSSEC", "UDQ"),
            [(round_label(r), moment(r.started), r.done, *map(percent, r.support.values())) for r in result.rounds],
            " ".join(
                f"LTS {days}: rounds {pair.rounds[0]} and {pair.rounds[1]}, {pair.days:.1f} days apart."
                for days, pair in result.pairs.items()
                if pair
            ),
        ),
    ]


def _pictures(result: Channels) -> Iterator[Picture]:
    yield Picture("Support by domain, with 95% intervals, beside the paper's.", lambda: support_figure(result))
    if result.latency_ms["udp"]:
        caption = "One query to a server, with the TCP handshake. The paper's Figure 1 times whole resolutions."
        yield Picture(caption, lambda: latency_figure(result))
    if len(result.complete_rounds) > 1:
        yield Picture("Support across rounds, each of its own list.", lambda: trend_figure(result))


def _provenance(result: Channels) -> Table:
    rows = [
        (
            round_label(r),
            r.list_name,
            r.list_digest[:12],
            r.shards,
            "a resolver" if r.parameters["resolver"] else "iteration",
            *(f"{r.parameters[key]:g}/s" if r.parameters[key] else "no limit" for key in ("rate", "server_rate")),
            r.parameters["tries"],
            sum(count for key, count in r.counters.items() if key.endswith("_queries")),
        )
        for r in result.rounds
    ]
    return Table(
        "Runs", ("Round", "List", "Digest", "Shards", "Found by", "Rate", "Each server", "Tries", "Queries"), rows
    )


def channels_section(result: Channels) -> Section:
    if result.round is None:
        return Section("Channel support", ["The database holds no round of `channels measure` yet."])
    chosen = next(record for record in result.rounds if record.id == result.round)
    keys = ("tcp", "dnssec", "chain", "udq", *_lts_keys(result), "neither", "none")
    by_as = _group_tables(result, "AS", "AS", result.by_as, overlap=True)[:1] if result.by_as else []
    return Section(
        "Channel support",
        list(_findings(result, chosen)),
        [_domain_table(result, "By domain", keys), *by_as],
        notes=list(_notes(result, chosen)),
        pictures=list(_pictures(result)),
        method=_METHOD,
        provenance=[_provenance(result)],
        guide=CHANNELS,
        cautions=result.cautions,
        details=_details(result),
        is_lab=chosen.parameters["allow_reserved"],
    )
