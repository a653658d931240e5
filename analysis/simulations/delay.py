"""What challenges would add to look-ups, and to the TCP connections that wait for them: the paper's section 4.1."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...base.errors import DnsurveyError
from ...inputs.zeek import Kind, read_logs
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

CASES = ("baseline", "best", "worst")
MODELLED = (
    "The logs show no iteration. A resolver's quickest answer stands for the trip to it; what a look-up takes"
    " beyond that is time spent at authoritative servers."
    " A look-up within {hit_ms:g} ms of the quickest is a cache hit.",
    "Each challenge repeats that time: once in the best case, and until nullification in the worst.",
    "The logs show no sizes. They are worked out from the name and the answers, without authority records,"
    " so the worst case is understated for servers that add those.",
)


@dataclass(frozen=True)
class Delay:
    """What challenges would add to the logged look-ups and connections, in the best case and the worst."""

    lookups: dict[str, int]
    connections: dict[str, int]
    lookup_ms: dict[str, list[float]]  # percentiles 0 to 100 of the cache misses that a connection used
    median_added_ms: dict[str, float | None]
    delay_ms: dict[str, list[float]]  # the same, of the connections that used a look-up
    not_delayed: dict[str, float]
    over_65_ms: dict[str, float]
    modelled: list[str]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _simulated(log: pl.DataFrame, accounting: Accounting, hit_ms: float) -> pl.DataFrame:
    answer = pl.element()
    data_bytes = (pl.when(answer.str.contains(r"^[\d.]+$")).then(4).when(answer.str.contains(":")).then(16)).otherwise(
        answer.str.len_bytes() + 2
    )
    query_size = _FIXED_BYTES + pl.col("query").str.len_bytes().fill_null(0)
    upstream = pl.col("rtt") - pl.col("floor")
    log = log.with_columns(
        query_size=query_size,
        answer_size=(query_size + pl.col("answers").list.eval(12 + data_bytes).list.sum()).clip(upper_bound=65535),
        upstream=pl.when(upstream > hit_ms / 1000).then(upstream).otherwise(0),
    )
    sizes = log.select("query_size", "answer_size").unique()
    needed = pl.Series([max(1, accounting.nullification(*pair)) for pair in sizes.iter_rows()], dtype=pl.Int64)
    return log.join(sizes.with_columns(challenges=needed), sizes.columns).with_columns(
        baseline="rtt",
        best=pl.col("rtt") + pl.col("upstream"),
        worst=pl.col("rtt") + pl.col("upstream") * pl.col("challenges"),
    )


def _coupled(connections: pl.DataFrame, lookups: pl.DataFrame) -> pl.DataFrame:
    """Each connection with its host's latest unexpired answer that holds its destination."""
    hosts = ["id.orig_h", "address"]
    offers = (
        lookups.with_columns(pl.col("ttls").list.eval(pl.element().cum_min()))  # an alias may expire first
        .explode("answers", "ttls")
        .select("id.orig_h", "lookup", *CASES, "upstream", "ttls", asked="ts", address="answers")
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
    return pl.concat(found)


def _percentiles(seconds: pl.Series) -> list[float]:
    return (1000 * np.percentile(seconds.to_numpy(), range(101))).tolist() if len(seconds) else []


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
    coupled = _coupled(established, _simulated(usable, accounting, hit_ms).with_row_index("lookup"))
    if coupled.is_empty():
        raise DnsurveyError(f"no established connection in {conn_log} goes to an address that {dns_log} gave its host")
    used = coupled.unique("lookup")
    misses = used.filter(pl.col("upstream") > 0)
    lookup_ms = {case: _percentiles(misses[case]) for case in CASES}
    # To the logs' microsecond, so that rounding delays nothing.
    delays = {case: (coupled["asked"] - coupled["ts"] + coupled[case]).round(6).clip(0) for case in CASES[1:]}
    return Delay(
        lookups={
            "logged": logged.height,
            "without_answers": logged.height - answered.height,
            "dnssec": answered.height - plain.height,
            "unsplittable": plain.height - usable.height,
            "used": used.height,
            "used_cache_misses": misses.height,
        },
        connections={"tcp": tcp.height, "established": established.height, "after_a_lookup": coupled.height},
        lookup_ms=lookup_ms,
        median_added_ms={
            case: lookup_ms[case][50] - lookup_ms["baseline"][50] if misses.height else None for case in delays
        },
        delay_ms={case: _percentiles(seconds) for case, seconds in delays.items()},
        not_delayed={case: int((seconds == 0).sum()) / len(seconds) for case, seconds in delays.items()},
        over_65_ms={case: int((seconds > 0.065).sum()) / len(seconds) for case, seconds in delays.items()},
        modelled=[text.format(hit_ms=hit_ms) for text in MODELLED],
    )


def delay_section(result: Delay) -> Section:
    def both(values: dict[str, float]) -> list[str]:
        return [percent(value) for value in values.values()]

    rows = [
        ("Added to the median cache miss, ms", *result.median_added_ms.values(), 31, 57),
        ("Connections not delayed", *both(result.not_delayed), None, "79%"),
        ("Delayed by over 65 ms", *both(result.over_65_ms), "4%", "10%"),
    ]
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
            f" {percent(result.not_delayed['worst'])} would not be delayed, even in the worst case."
        ],
        [Table("With challenges everywhere", ("", "Best", "Worst", "Paper, best", "Paper, worst"), rows), *counts],
        result.modelled,
        [Picture("Look-up times of cache misses", lookups), Picture("Delay imposed on TCP connections", delays)],
    )
