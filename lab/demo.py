"""Runs the real commands against the lab, and sets what they find beside the truth."""

import json
import logging
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Select, select

from ..analysis.channels.verdicts import DAY
from ..analysis.report.page import write_report
from ..analysis.report.views import Section, Table, percent
from ..analysis.survey.scope import Scope
from ..base.errors import DnsurveyError
from ..db.probed import ScanOrder
from ..db.schema import pauses, scans, stretches
from ..db.store import Database
from ..inputs.as_tables.reader import read_as_table
from ..protocol.addresses import to_number
from ..scanner.channels.measure import MeasureOptions, measure
from .channels.domains import ROUND_DAYS
from .channels.name_servers import NameServers
from .dpar.captures import make_clients, true_landscape, write_tree
from .internet import Internet, internet
from .layout import REAL_RESOLVERS, SIMULATED_RESOLVERS, Layout
from .machine.programs import DNSURVEY, wait_until
from .survey.population import OPEN, true_pools, true_summary

log = logging.getLogger(__name__)

BANNER = "Lab results: every figure but the papers' comes from a simulated network on one machine."

OUTAGE_AT = 2000  # targets; early, so that there is little to repeat
LONGEST_OUTAGE = 6

Row = tuple[str, object, object, bool]


def run_demo(out: Path, layout: Layout) -> tuple[Section, bool]:
    """Returns the comparison, and whether everything agreed."""
    db, report = out / "dnsurvey.db", out / "report.html"
    _clear_earlier_demo(db)
    with internet(layout, out / "lab", db) as lab:
        began = time.monotonic()
        parts = {"Survey of the simulated hosts": list(_survey(lab))}
        seconds = time.monotonic() - began
        parts["Survey of real programs"] = list(_real_survey(lab))
        parts["Channel support"] = list(_channels(lab))
        parts["DPAR landscape"] = list(_landscape(lab))
    with Database(db) as database:
        write_report(database, report, Scope(table=read_as_table(lab.as_table)), banner=BANNER)
    wrong = sum(not row[-1] for rows in parts.values() for row in rows)
    findings = [BANNER, f"The survey took {seconds:.0f} s."]
    findings.append(
        f"{wrong} results differ from the ground truth." if wrong else "Everything equals the ground truth."
    )
    if layout.loss:
        findings.append(f"The lab dropped {lab.network.dropped:,} packets on purpose, so some hosts were missed.")
    findings.append(f"Report: {report}")
    tables = [Table(title, ("", "Found", "True", "Same"), rows) for title, rows in parts.items()]
    return Section("Demo", findings, tables), not wrong


def _clear_earlier_demo(db: Path) -> None:
    marker = db.with_name("lab") / "made-by-demo"
    if db.exists() and not marker.exists():
        raise DnsurveyError(f"{db} exists and is not an earlier demo's; choose another --out")
    for suffix in ("", "-wal", "-shm"):
        Path(f"{db}{suffix}").unlink(missing_ok=True)
    marker.parent.mkdir(parents=True, exist_ok=True)
    marker.touch()


def _command(*arguments: object) -> str:
    words = [str(word) for word in arguments]
    done = subprocess.run([*DNSURVEY, *words], stdout=subprocess.PIPE, text=True, timeout=600)
    if done.returncode:
        raise DnsurveyError(f"`dnsurvey {' '.join(words)}` failed")
    return done.stdout


def _exported(lab: Internet, table: str) -> list[dict[str, Any]]:
    return [json.loads(line) for line in _command("export", table, "--db", lab.db, "--format", "jsonl").splitlines()]


def _compare(found: Any, true: Any, path: str = "") -> Iterator[Row]:
    """One row for each value in `true`, which may be nested."""

    def shown(value: Any) -> object:
        if isinstance(value, list):
            return " ".join(percent(item).rstrip("%") for item in value)
        return percent(value) if isinstance(value, float) else value

    if isinstance(true, Mapping):
        for key, value in true.items():
            yield from _compare(found.get(key, 0), value, f"{path} {key}".strip())
    else:
        yield path.replace("_", " "), shown(found), shown(true), found == true


def _scan_through_an_outage(lab: Internet) -> None:
    arguments = [*lab.scan_arguments(SIMULATED_RESOLVERS), "--rate", 4000, "--seed", lab.layout.seed, "--cooldown", 120]
    with (
        subprocess.Popen([*DNSURVEY, *map(str, arguments)], stdout=subprocess.DEVNULL) as scan,
        Database(lab.db) as database,
    ):

        def has(rows: Select[Any]) -> bool:
            with database.read() as connection:
                return scan.poll() is not None or connection.execute(rows).first() is not None

        wait_until(lambda: has(select(stretches).where(stretches.c.stop > OUTAGE_AT)), 60)
        log.info("stopping the probe server in mid-scan, and starting it again once the scan has noticed")
        lab.probe_server.close()
        wait_until(lambda: has(select(pauses)), LONGEST_OUTAGE)
        lab.probe_server.start()
        # How long the simulated hosts need depends on the machine, so the lab ends the wait for replies.
        wait_until(lambda: has(select(scans).where(scans.c.position >= scans.c.size)) and lab.network.idle, 120)
        time.sleep(0.5)
        scan.send_signal(signal.SIGTERM)
    if scan.returncode:
        raise DnsurveyError(f"`dnsurvey scan` ended with status {scan.returncode}")


def _times_probed(lab: Internet) -> list[int]:
    """For each host. It is more than once where the scan went back."""
    with Database(lab.db) as database, database.read() as connection:
        order = ScanOrder(connection, connection.execute(select(scans)).one()).permutation
        sent = connection.execute(select(stretches)).all()
    positions = order.positions(np.array([to_number(host.address) for host in lab.hosts], np.uint32))
    return [sum(row.start <= position < row.stop for row in sent) for position in positions.tolist()]


def _with_repeats(replies: Any, lab: Internet) -> dict[str, int]:
    sent = sum(host.replies * times for host, times in zip(lab.hosts, _times_probed(lab), strict=True))
    return replies | {"duplicate": sent - len(lab.hosts)}


def _survey(lab: Internet) -> Iterator[Row]:
    log.info("scanning %s, where the lab has %s hosts", SIMULATED_RESOLVERS, f"{len(lab.hosts):,}")
    _scan_through_an_outage(lab)
    summary, truth = json.loads(_command("pools", "--db", lab.db, "--json")), true_summary(lab.hosts)
    yield from _compare(summary, truth | {"replies": _with_repeats(truth["replies"], lab)})
    gap = summary["losses"]["server_gap_seconds"]
    yield "seconds of sending with no probe server", gap, "some", gap > 0
    found = {row["address"]: (row["kind"], row["egress"]) for row in _exported(lab, "resolvers")}
    true = {host.address: (host.role, host.egress) for host in lab.hosts if host.role in OPEN}
    yield (
        "resolvers right in kind and chain",
        sum(found.get(k) == v for k, v in true.items()),
        len(true),
        found == true,
    )
    pools, expected = (
        {row["first"]: set(row["members"]) for row in _exported(lab, "pools")},
        true_pools(lab.hosts),
    )
    yield (
        "pools right in every member",
        sum(pools.get(k) == v for k, v in expected.items()),
        len(expected),
        pools == expected,
    )


def _real_survey(lab: Internet) -> Iterator[Row]:
    if not lab.real:
        return
    log.info("scanning the real programs: %s", ", ".join(lab.real))
    _command(*lab.scan_arguments(REAL_RESOLVERS), "--cooldown", 2)
    found = {row["address"]: row for row in _exported(lab, "resolvers")}
    for name, resolver in lab.real.items():
        row = found.get(resolver.address, {"kind": "missing", "egress": []})
        kind = "resolver" if resolver.address in resolver.sources else "forwarder"
        same = row["kind"] == kind and set() < set(row["egress"]) <= set(resolver.sources)
        among = f"some of {len(resolver.sources)}" if len(resolver.sources) > 1 else resolver.sources[0]
        yield name, f"{row['kind']} via {' '.join(row['egress'])}", f"{kind} via {among}", same


def _channels(lab: Internet) -> Iterator[Row]:
    log.info(
        "measuring %d lab domains in %d rounds, with a clock that skips the weeks", len(lab.listed), len(ROUND_DAYS)
    )
    options = MeasureOptions(
        lab.top_list,
        root_hints=lab.name_servers.root_hints,
        trust_anchor=lab.name_servers.trust_anchor,
        rate=0,
        concurrency=30,
        timeout=0.3,
        tries=5 if lab.layout.loss else 2,
        port=lab.layout.port,
        allow_reserved=True,
        vantage="lab",
    )
    measure_rounds(options, lab.db, lab.name_servers)
    found = {row["domain"]: row for row in _exported(lab, "domains")}
    true = {entry.name: entry.truth() for entry in lab.listed}
    for key in next(iter(true.values())):
        counts = [sum(row[key] in (True, "secure") for row in rows.values()) for rows in (found, true)]
        yield (
            f"domains with {key.replace('_', ' ')}",
            counts[0],
            counts[1],
            all(found[n][key] == true[n][key] for n in true),
        )


def measure_rounds(options: MeasureOptions, db: Path, name_servers: NameServers) -> None:
    """As if over the last four weeks."""
    for name_servers.day in ROUND_DAYS:
        measure(options, db, lambda: time.time() - (ROUND_DAYS[-1] - name_servers.day) * DAY)


def _landscape(lab: Internet) -> Iterator[Row]:
    clients = make_clients(lab.layout.seed)
    log.info("counting the queries of %s clients in captures that the lab writes", f"{len(clients):,}")
    write_tree(lab.folder / "captures", clients, lab.layout.seed)
    _command("dpar", "ingest", lab.folder / "captures", "--db", lab.db)
    found = json.loads(_command("dpar", "landscape", "--db", lab.db, "--json"))
    yield from _compare(found, {"ipv4": true_landscape(clients, 4), "ipv6": true_landscape(clients, 6)})
