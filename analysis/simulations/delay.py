"""What challenges would add to look-ups, and to the TCP connections that wait for them.

The method is the paper's section 4.1. It is applied to our guard, and to the paper's own scheme beside it.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...base.errors import DnsurveyError
from ...inputs.zeek import Kind, read_logs
from ...protocol.rule import GUARD_CHAIN
from ..views.cautions import Caution
from ..views.drawing import chart
from ..views.sections import Picture, Section, Table, percent
from .rounds import Accounting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENDS: dict[str, Kind] = {"ts": "time", "id.orig_h": "text", "id.resp_h": "text"}
_DNS: dict[str, Kind] = {"rtt": "number", "query": "text", "qtype": "number", "answers": "texts", "ttls": "numbers"}
_ESTABLISHED = ("s1", "s2", "s3", "sf", "rsto", "rstr")
_DNSSEC_TYPES = (43.0, 46.0, 47.0, 48.0, 50.0)
_FIXED_BYTES = 12 + 2 + 4 + 11  # header, a name's first and last byte, type and class, OPT
_TCP_TRIPS = 2  # the handshake, and the query again
SMALL = 40  # bytes beyond its query, up to which the guard answers at once

CASES = ("baseline", "best", "worst")
MODELLED = (
    "The logs show no iteration. A resolver's quickest answer stands for the trip to it; what a look-up takes"
    " beyond that is time spent at authoritative servers."
    " A look-up within {hit_ms:g} ms of the quickest is a cache hit.",
    "Each challenge repeats that time: once in the best case, and until nullification in the worst.",
    "The guard challenges only large answers, but its challenges have TTL 0, so a cache hit for one goes to the"
    " servers too. It takes as long there as that name's misses, or else as the resolver's median miss.",
    "Clients keep an answer as long as they did in the logs, and resolvers send no cookies.",
    "The logs show no sizes. They are worked out from the name and the answers, without authority records,"
    " so the worst case is understated for servers that add those.",
)


@dataclass(frozen=True)
class SchemeDelay:
    """What one scheme would add, in the best case and the worst."""

    lookup_ms: dict[str, list[float]]  # percentiles 0 to 100 of the cache misses that a connection used
    median_added_ms: dict[str, float | None]
    delay_ms: dict[str, list[float]]  # the same, of the connections that used a look-up
    not_delayed: dict[str, float]
    over_65_ms: dict[str, float]


@dataclass(frozen=True)
class Delay(SchemeDelay):
    """What the guard would add to the logged look-ups and connections."""

    lookups: dict[str, int]
    connections: dict[str, int]
    modelled: list[str]
    paper_scheme: SchemeDelay  # which challenges every cache miss, and no hit
    cautions: list[Caution]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _upstream(log: pl.DataFrame, hit_ms: float) -> pl.DataFrame:
    """Adds the time that each look-up spent at servers, and the `trip` that it would take to ask them."""
    beyond = pl.col("rtt") - pl.col("floor")
    missed = pl.when(beyond > hit_ms / 1000).then(beyond)
    usual = missed.median()
    trip = pl.coalesce(missed, usual.over("id.resp_h", "query"), usual.over("id.resp_h"), usual, 0)
    return log.with_columns(upstream=missed.fill_null(0), trip=trip, baseline="rtt")


def _sized(log: pl.DataFrame, accounting: Accounting, with_aliases: bool) -> pl.DataFrame:
    """Adds the sizes, and the challenges that would pay for the answer."""
    answer = pl.element()
    alias_bytes = 12 + answer.str.len_bytes() + 2 if with_aliases else 0
    record_bytes = (
        pl.when(answer.str.contains(r"^[\d.]+$")).then(12 + 4).when(answer.str.contains(":")).then(12 + 16)
    ).otherwise(alias_bytes)
    query_size = _FIXED_BYTES + pl.col("query").str.len_bytes().fill_null(0)
    answer_size = (query_size + pl.col("answers").list.eval(record_bytes).list.sum()).clip(upper_bound=65535)
    log = log.with_columns(query_size=query_size, answer_size=answer_size)
    sizes = log.select("query_size", "answer_size").unique()
    needed = pl.Series([accounting.nullification(*pair) for pair in sizes.iter_rows()], dtype=pl.Int64)
    return log.join(sizes.with_columns(challenges=needed), sizes.columns)


def _under_papers_scheme(lookups: pl.DataFrame, accounting: Accounting) -> pl.DataFrame:
    rtt, upstream, challenges = pl.col("rtt"), pl.col("upstream"), pl.col("challenges").clip(1)
    return _sized(lookups, accounting, with_aliases=True).with_columns(
        best=rtt + upstream, worst=rtt + upstream * challenges
    )


def _under_guard(lookups: pl.DataFrame, accounting: Accounting) -> pl.DataFrame:
    """An alias is taken to lead to another zone, whose guard judges the addresses by themselves."""
    challenges = pl.col("challenges")
    is_challenged = (pl.col("answer_size") - pl.col("query_size") > SMALL) & (challenges > 0)
    lost_hit = (pl.col("upstream") == 0).cast(pl.Int64)
    most = pl.when(challenges > GUARD_CHAIN).then(GUARD_CHAIN + _TCP_TRIPS).otherwise(challenges)

    def with_trips(trips: pl.Expr) -> pl.Expr:
        return pl.col("rtt") + is_challenged * (lost_hit + trips) * pl.col("trip")

    sized = _sized(lookups, accounting, with_aliases=False)
    return sized.with_columns(challenged=is_challenged, best=with_trips(pl.lit(1)), worst=with_trips(most))


def _coupled(connections: pl.DataFrame, lookups: pl.DataFrame) -> pl.DataFrame:
    """Each connection with its host's latest unexpired answer that holds its destination."""
    hosts = ["id.orig_h", "address"]
    offers = (
        lookups.with_columns(pl.col("ttls").list.eval(pl.element().cum_min()))  # an alias may expire first
        .explode("answers", "ttls")
        .select("id.orig_h", "lookup", "baseline", "ttls", asked="ts", address="answers")
        .with_columns(answered=pl.col("asked") + pl.col("baseline"))
        .with_columns(expires=pl.col("answered") + pl.col("ttls"))
        .sort("answered", "expires")
        .with_columns(last_expiry=pl.col("expires").cum_max().over(hosts))
    )
    waiting = connections.select("id.orig_h", "ts", address="id.resp_h", before="ts")
    found, first = [], True
    while first or waiting.height:
        joined = waiting.sort("before").join_asof(
            offers, left_on="before", right_on="answered", by=hosts, allow_exact_matches=first, check_sortedness=False
        )
        found.append(joined.filter(pl.col("expires") >= pl.col("ts")))
        # The latest answer has expired, but an earlier one with a longer TTL has not.
        hidden = joined.filter(pl.col("expires") < pl.col("ts"), pl.col("last_expiry") >= pl.col("ts"))
        waiting, first = hidden.select(*hosts, "ts", before="answered").select(waiting.columns), False
    return pl.concat(found).select("lookup", "asked", started="ts")


def _percentiles(seconds: pl.Series) -> list[float]:
    return (1000 * np.percentile(seconds.to_numpy(), range(101))).tolist() if len(seconds) else []


def _scheme_delay(coupled: pl.DataFrame, used: pl.DataFrame) -> SchemeDelay:
    misses, waited = used.filter(pl.col("upstream") > 0), coupled.join(used, "lookup")
    lookup_ms = {case: _percentiles(misses[case]) for case in CASES}
    # To the logs' microsecond, so that rounding delays nothing.
    delays = {case: (waited["asked"] - waited["started"] + waited[case]).round(6).clip(0) for case in CASES[1:]}
    return SchemeDelay(
        lookup_ms=lookup_ms,
        median_added_ms={
            case: lookup_ms[case][50] - lookup_ms["baseline"][50] if misses.height else None for case in delays
        },
        delay_ms={case: _percentiles(seconds) for case, seconds in delays.items()},
        not_delayed={case: int((seconds == 0).sum()) / len(seconds) for case, seconds in delays.items()},
        over_65_ms={case: int((seconds > 0.065).sum()) / len(seconds) for case, seconds in delays.items()},
    )


def simulate_delay(
    dns_logs: Sequence[Path], conn_logs: Sequence[Path], accounting: Accounting, hit_ms: float = 5
) -> Delay:
    dns_log, conn_log = (", ".join(map(str, paths)) for paths in (dns_logs, conn_logs))
    logged = read_logs(dns_logs, _ENDS | _DNS, list(_ENDS))
    fields: dict[str, Kind] = {**_ENDS, "proto": "text", "conn_state": "text"}
    tcp = read_logs(conn_logs, fields, list(fields)).filter(pl.col("proto") == "tcp")
    established = tcp.filter(pl.col("conn_state").is_in(_ESTABLISHED))
    answered = logged.with_columns(floor=pl.col("rtt").min().over("id.resp_h")).drop_nulls(["rtt", "answers", "ttls"])
    plain = answered.filter(~pl.col("qtype").is_in(_DNSSEC_TYPES).fill_null(False))
    # A comma inside an answer, as in TXT, splits it in two. No connection comes of such an answer.
    usable = plain.filter(pl.col("answers").list.len() == pl.col("ttls").list.len())
    if usable.is_empty():
        raise DnsurveyError(f"{dns_log} holds no look-up with rtt, answers and TTLs; is it Zeek's dns log?")
    lookups = _upstream(usable, hit_ms).with_row_index("lookup")
    coupled = _coupled(established, lookups)
    if coupled.is_empty():
        raise DnsurveyError(f"no established connection in {conn_log} goes to an address that {dns_log} gave its host")
    used = lookups.join(coupled, "lookup", "semi")
    guarded, misses = _under_guard(used, accounting), used.filter(pl.col("upstream") > 0)
    lost_hits = guarded.filter("challenged", upstream=0)
    untimed = "The logs hold no cache miss, so the hits that the guard would send to servers are counted as free."
    return Delay(
        **vars(_scheme_delay(coupled, guarded)),
        lookups={
            "logged": logged.height,
            "without_answers": logged.height - answered.height,
            "dnssec": answered.height - plain.height,
            "unsplittable": plain.height - usable.height,
            "used": used.height,
            "used_cache_misses": misses.height,
            "used_challenged": int(guarded["challenged"].sum()),
            "used_cache_hits_lost": lost_hits.height,
        },
        connections={"tcp": tcp.height, "established": established.height, "after_a_lookup": coupled.height},
        modelled=[text.format(hit_ms=hit_ms) for text in MODELLED],
        paper_scheme=_scheme_delay(coupled, _under_papers_scheme(used, accounting)),
        cautions=[Caution("no_cache_misses", untimed)] if (lost_hits["trip"] == 0).any() else [],
    )


def delay_section(result: Delay) -> Section:
    def row(label: str, scheme: SchemeDelay, case: str) -> tuple[object, ...]:
        return label, scheme.median_added_ms[case], percent(scheme.not_delayed[case]), percent(scheme.over_65_ms[case])

    schemes = {"The guard": result, "The paper's scheme": result.paper_scheme}
    rows = [row(f"{name}, {case}", scheme, case) for name, scheme in schemes.items() for case in CASES[1:]]
    rows += [("  paper, best", 31, None, "4%"), ("  paper, worst", 57, "79%", "10%")]
    header = ("", "Added to the median miss, ms", "Not delayed", "Delayed by over 65 ms")
    counts = [
        Table(title, ("", "Count"), [(name.replace("_", " "), count) for name, count in values.items()])
        for title, values in (("Look-ups", result.lookups), ("Connections", result.connections))
    ]
    levels = np.linspace(0, 1, 101)

    def lookups() -> "Figure":
        figure, axes = chart("Look-up time, ms", "Cache misses", shares=True)
        for case, values in result.lookup_ms.items():
            axes.plot(values, levels[: len(values)], label=case)
        axes.set_xscale("log")
        axes.legend(frameon=False)
        return figure

    def delays() -> "Figure":
        figure, axes = chart("Delay, ms", "Connections delayed by more", shares=True)
        axes.plot([], [])  # each case keeps its colour
        for case, values in result.delay_ms.items():
            start = max(0, values.count(0) - 1)
            axes.plot(values[start:], 1 - levels[start:], label=case)
        axes.legend(frameon=False)
        return figure

    return Section(
        "Delay",
        [
            f"Of {result.connections['after_a_lookup']:,} connections that follow a look-up,"
            f" {percent(result.not_delayed['worst'])} would not be delayed by the guard, even in the worst case."
        ],
        [Table("With challenges everywhere", header, rows), *counts],
        result.modelled,
        [Picture("Look-up times of cache misses", lookups), Picture("Delay imposed on TCP connections", delays)],
        cautions=result.cautions,
    )
