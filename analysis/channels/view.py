"""Channel support as findings, tables and figures."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from ..views.drawing import COLOURS, chart
from ..views.reading import CHANNELS
from ..views.sections import Picture, Section, Table, finding, moment, percent, share
from .support import Bounds, Channels, Group, Share
from .verdicts import GAPS, PROBED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# By key: the label, and the paper's share of the top 15,000 domains of 2015.
_ROWS = {
    "tcp": ("TCP", 0.85),
    "dnssec": ("DNSSEC", 0.011),
    "chain": ("DNSSEC with a chain of trust", None),
    "udq": ("UDQ", 0.8957),
    "lts_7": ("LTS, 7 days", 0.943),
    "lts_14": ("LTS, 14 days", 0.927),
    "lts_28": ("LTS, 28 days", 0.888),
    "neither": ("Neither TCP nor DNSSEC", 0.1479),
    "none": ("No channel at all", 0.0541),
    "cookies": ("DNS cookies", None),
    "keeps_case": ("Letter case kept", None),
    "tls": ("DNS over TLS", None),
    "authoritative": ("Marks its answers as authoritative (AA)", None),
    "edns": ("Understands the DNS extensions (EDNS)", None),
    "answers_dnskey": ("DNSKEY queries answered", None),
    "answers_ns": ("NS queries answered", None),
    "aliased": ("The name is an alias", None),
}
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
    "errors": "domain(s) met an unexpected error, and are unmeasured",
    "outages": "outage(s) of our own network; the domains that they touched were measured again",
}

_METHOD = (
    "Each listed name is measured at every address of every server of its zone. TCP: the server answers the name's A "
    "query over TCP. DNSSEC: it returns DNSKEY with a signature that validates. UDQ: two A queries in a row give the "
    "same addresses or alias. LTS: a later round gives the same again.",
    "A domain supports a channel when all its live addresses do, and an address when it does for all its domains. "
    "Whatever could not be measured is outside the denominator. Intervals are Wilson's; they treat domains as "
    "independent, which those of one provider are not.",
)


def _share_row(key: str, found: Share, paper: float | None) -> tuple[object, ...]:
    interval = found.interval and "-".join(map(percent, found.interval))
    return _ROWS[key][0], percent(found.share), interval, found.supported, found.of, percent(paper)


def _domain_row(result: Channels, key: str) -> tuple[object, ...]:
    label, value, interval, supported, of, paper = _share_row(key, result.by_domain[key], _ROWS[key][1])
    bounds = result.bounds[key]
    return label, value, interval, supported, of, bounds.without_verdict, _range(bounds) if of else None, paper


def _range(bounds: Bounds) -> str:
    return f"{percent(bounds.low)}-{percent(bounds.high)}"


def _group_tables(title: str, label: str, groups: list[Group]) -> list[Table]:
    support = [(g.name, g.measured, g.unmeasured, *(percent(s.share) for s in g.support.values())) for g in groups]
    traits = [(g.name, *(percent(g.traits[key].share) for key in _TRAIT_COLUMNS)) for g in groups]
    return [
        Table(f"By {title}", (label, "Measured", "Unmeasured", "TCP", "DNSSEC", "UDQ", "LTS, 7 days"), support),
        Table(f"Servers' traits, by {title}", (label, *_TRAIT_COLUMNS.values()), traits),
    ]


def _findings(result: Channels) -> Iterator[str]:
    shares = {key: percent(found.share) for key, found in result.by_domain.items()}
    yield finding(
        f"Round {result.round}: {result.measured:,} of {result.domains:,} listed domains have a live server.",
        "The others could not be measured, and are in none of the shares.",
    )
    yield finding(
        f"Of those, {shares['tcp']} support TCP, {shares['dnssec']} DNSSEC and {shares['udq']} double queries (UDQ).",
        "A domain counts only if every one of its live servers supports the channel, since a resolver may ask any.",
    )
    if any(result.bounds[key].without_verdict for key in PROBED):
        ranges = [
            f"{_ROWS[key][0]} {_range(result.bounds[key])} ({result.bounds[key].without_verdict:,} not measured)"
            for key in PROBED
        ]
        yield finding(
            f"Over the whole list, the shares could be: {', '.join(ranges)}.",
            "These are the extremes, if all domains without a verdict lacked the channel, or all had it.",
        )
    if known := [f"{shares[f'lts_{days}']} after {days} days" for days in GAPS if result.pairs[days]]:
        yield finding(
            f"Answers are stable (LTS) for {', '.join(known)}.",
            "For these a resolver can check a new answer against the expired one in its cache, at no extra cost.",
        )
    if missing := [str(days) for days in GAPS if not result.pairs[days]]:
        yield f"LTS: no two rounds are {' or '.join(missing)} days apart yet, within {result.tolerance_days:g} day(s)."
    without = "" if known else ", not counting LTS"
    yield finding(
        f"{shares['neither']} have neither TCP nor DNSSEC, and {shares['none']} no channel at all{without}.",
        f"The latter are {result.by_domain['none'].supported:,} of {result.by_domain['none'].of:,} domains. Under "
        "attack, a resolver must fail their look-ups or trust another resolver.",
    )


def _cautions(result: Channels) -> Iterator[str]:
    if result.erased:
        yield str(result.erased)
    for record in result.rounds:
        if record.done < record.domains:
            yield f"Round {record.id} is unfinished: {record.done:,} of {record.domains:,} domains, top ranks first."
        if record.id == result.round:
            if record.parameters["allow_reserved"]:
                yield "Lab or private-network result: special-purpose addresses were allowed with --allow-reserved."
            if not record.parameters["rate"]:
                yield "With no rate limit, latencies include time spent queued on the measuring machine."
            if record.parameters["invalid"]:
                yield f"{record.parameters['invalid']:,} rows of the list could not be read and were left out."
            if losses := [
                f"{record.counters[key]:,} {text}" for key, text in _LOSSES.items() if key in record.counters
            ]:
                yield f"Over all tries: {'; '.join(losses)}."
    if unreachable := result.addresses.get("unreachable"):
        yield f"{unreachable:,} addresses are out of reach from here, as without IPv6, and count for nothing."
    if result.unresolved_servers:
        yield f"{result.unresolved_servers:,} listed name servers have no address that could be found."
    for days, pair in result.pairs.items():
        if pair and not pair.same_vantage:
            yield f"LTS after {days} days compares two vantage points, whose answers may differ by place alone."
    if len({record.list_digest for record in result.rounds}) > 1:
        yield "The rounds used different lists. LTS covers the domains that both rounds of a pair have."


def channels_section(result: Channels) -> Section:
    if result.round is None:
        return Section("Channel support", ["The database holds no round of `channels measure` yet."])
    reasons = [("Whole domain", "unmeasured", reason, count) for reason, count in result.unmeasured.items()]
    reasons += [
        (_ROWS[channel][0], verdict, reason, count)
        for channel, verdicts in result.reasons.items()
        for verdict, counts in verdicts.items()
        for reason, count in counts.items()
    ]
    picked = sum(result.picks.values())
    tables = [
        Table(
            "By domain",
            (*_HEADER[:-1], "Not measured", "Could be", _HEADER[-1]),
            [_domain_row(result, key) for key in _ROWS],
            '"Could be" is the share of all listed domains if those not measured all lacked it, or all had it.',
        ),
        Table(
            "By server address",
            _HEADER,
            [_share_row(key, found, _PAPER_BY_ADDRESS.get(key)) for key, found in result.by_address.items()],
            "An address counts only if it does so for all its domains. Addresses: "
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
        *_group_tables("rank", "Ranks", result.by_rank),
        _group_tables("TLD", "TLD", result.by_tld)[0],
        *_group_tables("provider", "Servers' domain", result.by_provider),
        Table(
            "Rounds",
            ("Round", "Started, UTC", "Domains", "TCP", "DNSSEC", "UDQ"),
            [(str(r.id), moment(r.started), r.done, *map(percent, r.support.values())) for r in result.rounds],
            " ".join(
                f"LTS {days}: rounds {pair.rounds[0]} and {pair.rounds[1]}, {pair.days:.1f} days apart."
                for days, pair in result.pairs.items()
                if pair
            ),
        ),
    ]
    pictures = [Picture("Support by domain, with 95% intervals, beside the paper's.", lambda: support_figure(result))]
    if result.latency_ms["udp"]:
        caption = "One query to a server, with the TCP handshake. The paper's Figure 1 times whole resolutions."
        pictures.append(Picture(caption, lambda: latency_figure(result)))
    if len(result.rounds) > 1:
        pictures.append(Picture("Support across rounds.", lambda: trend_figure(result)))
    provenance = Table(
        "Runs",
        ("Round", "List", "Digest", "Found by", "Rate", "Each server", "Tries", "Queries"),
        [
            (
                str(r.id),
                r.list_name,
                r.list_digest[:12],
                "a resolver" if r.parameters["resolver"] else "iteration",
                *(f"{r.parameters[key]:g}/s" if r.parameters[key] else "no limit" for key in ("rate", "server_rate")),
                r.parameters["tries"],
                sum(count for key, count in r.counters.items() if key.endswith("_queries")),
            )
            for r in result.rounds
        ],
    )
    return Section(
        "Channel support",
        list(_findings(result)),
        tables,
        list(_cautions(result)),
        pictures,
        _METHOD,
        [provenance],
        CHANNELS,
    )


def support_figure(result: Channels) -> "Figure":
    figure, axes = chart("", "Domains", shares=True)
    shown = {key: result.by_domain[key] for key, (_, paper) in _ROWS.items() if paper and key != "neither"}
    for at, found in enumerate(shown.values()):
        if found.share is not None and found.interval:
            errors = [[found.share - found.interval[0]], [found.interval[1] - found.share]]
            axes.bar(at - 0.2, found.share, 0.4, color=COLOURS[0], yerr=errors, label=None if at else "Measured")
    paper = [_ROWS[key][1] or 0 for key in shown]
    axes.bar([at + 0.2 for at in range(len(shown))], paper, 0.4, color="#bbbbbb", label="Paper, 2015")
    axes.set_xticks(range(len(shown)), [key.upper().replace("_", " ").replace("NONE", "None") for key in shown])
    axes.set_ylim(0, 1.15)
    axes.set_yticks([n / 5 for n in range(6)])
    axes.legend(frameon=False, ncols=2, loc="upper center")
    return figure


def latency_figure(result: Channels) -> "Figure":
    figure, axes = chart("Latency, ms", "Server addresses, cumulative", shares=True)
    for transport, percentiles in result.latency_ms.items():
        axes.plot(percentiles, [n / 100 for n in range(len(percentiles))], label=transport.upper())
    axes.set(xlim=(0, None), ylim=(0, 1.03))
    axes.legend(frameon=False)
    return figure


def trend_figure(result: Channels) -> "Figure":
    """Support for each channel, round by round."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    figure, axes = chart("", "Domains", shares=True)
    for channel in PROBED:
        points = [(datetime.fromtimestamp(r.started, UTC), r.support[channel]) for r in result.rounds]
        axes.plot(*zip(*points, strict=True), marker="o", label=_ROWS[channel][0])
    axes.set_ylim(0, 1.03)
    axes.legend(frameon=False)
    axes.xaxis.set_major_locator(dates := AutoDateLocator(minticks=3, maxticks=6))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(dates))
    return figure
