"""The demo's rounds of channel measurements."""

import time
from collections.abc import Iterator
from pathlib import Path

from ...analysis.channels.stability import DAY
from ...scanner.channels.measure import MeasureOptions, measure
from ..checks import Check, Part, compared, exported, result
from ..internet import Internet
from .domains import LAPSE_DAY, ROUND_DAYS
from .name_servers import NameServers


def channels(lab: Internet) -> Part:
    options = MeasureOptions(
        lab.top_list,
        root_hints=lab.name_servers.root_hints,
        trust_anchor=lab.name_servers.trust_anchor,
        rate=0,
        # One thread plays all the simulated servers. On a busy machine, a long queue for it would look like silence.
        concurrency=20,
        timeout=0.5,
        tries=5 if lab.layout.loss else 3,
        port=lab.layout.port,
        allow_reserved=True,
        vantage="lab",
    )
    measure_rounds(options, lab.db, lab.name_servers)
    found = {row["domain"]: row for row in exported(lab, "domains")}
    true, checks = {entry.name: entry.truth() for entry in lab.listed}, {}
    for key in next(iter(true.values())):
        counts = [sum(row[key] in (True, "secure") for row in rows.values()) for rows in (found, true)]
        is_same = all(found[name][key] == true[name][key] for name in true)
        checks[key] = Check(f"domains with {key.replace('_', ' ')}", counts[0], counts[1], is_same)
    finding = f"of {len(found)} domains, {checks['tcp'].found} answer over TCP and {checks['dnssec'].found} are signed"
    return Part("Top domains", finding, [*checks.values(), *_comparison(lab)])


def _comparison(lab: Internet) -> Iterator[Check]:
    """Of the round in which some servers had a lapse with the last."""
    found = result(lab, "channels", "compare", ROUND_DAYS.index(LAPSE_DAY) + 1, len(ROUND_DAYS))
    true = {}
    for key in ("tcp", "dnssec", "udq", "chain"):
        verdicts = [(entry.truth(LAPSE_DAY)[key], entry.truth()[key]) for entry in lab.listed]
        known = [(old in (True, "secure"), new in (True, "secure")) for old, new in verdicts if None not in (old, new)]
        changes = {"gained": known.count((False, True)), "lost": known.count((True, False))}
        true[key] = changes | {"unknown": len(verdicts) - len(known)}
    return compared(found["channels"], true, "between two rounds,")


def measure_rounds(options: MeasureOptions, db: Path, name_servers: NameServers) -> None:
    """As if over the last four weeks."""
    for name_servers.day in ROUND_DAYS:
        measure(options, db, lambda: time.time() - (ROUND_DAYS[-1] - name_servers.day) * DAY)
