"""All that was stored about one domain, round by round, so that its operator can be told what to fix."""

from collections.abc import Iterator
from typing import Any

import dns.exception
import dns.name
import polars as pl

from ...base.errors import DnsurveyError, quoted
from ...db.rounds import all_rounds
from ...db.store import Database
from ..views.sections import Section, Table, counted, moment
from .rows import distinct, domain_rows, server_rows
from .verdicts import PROBED, probed_verdicts
from .view import LABELS

_ANSWERS_SHOWN = 3


def explain_domain(database: Database, text: str) -> dict[str, Any]:
    """Each round that has the domain, oldest first: its verdicts, and under `servers` those of each address."""
    try:
        domain = dns.name.from_text(text.strip()).to_text(omit_final_dot=True).lower()
    except (dns.exception.DNSException, UnicodeError):
        raise DnsurveyError(f"{quoted(text)} is no domain name") from None
    rounds = []
    with database.read() as connection:
        for round_ in all_rounds(connection):
            servers = distinct(server_rows(connection, round_, domain=domain))
            verdicts = probed_verdicts(domain_rows(connection, round_, domain=domain), servers).drop("name", "has_a")
            answers = pl.col("answer").str.extract_all(r"\S+"), pl.col("alias").replace("", None)
            own = servers.drop("name").with_columns(answers).to_dicts()
            about = {"round": round_.id, "name": round_.name, "vantage": round_.vantage}
            rounds += [{**about, **row, "servers": own} for row in verdicts.to_dicts()]
    if not rounds:
        raise DnsurveyError(f"no round has measured {quoted(domain)}")
    return {"domain": domain, "rounds": rounds}


def _verdict(row: dict[str, Any], channel: str) -> str | None:
    word, reason = {True: "yes", False: "no", None: "unknown"}[row[channel]], row[f"{channel}_reason"]
    if channel == "udq" and row["udq_varies"]:
        reason += " at times"
    return f"{word}: {reason}" if reason else word if row[channel] is not None else None


def _answer(server: dict[str, Any]) -> str | None:
    addresses = server["answer"] or []
    more = [f"and {len(addresses) - _ANSWERS_SHOWN} more"] * (len(addresses) > _ANSWERS_SHOWN)
    alias = [f"alias of {server['alias']}"] * bool(server["alias"])
    return " ".join([*alias, *addresses[:_ANSWERS_SHOWN], *more]) or None


def _faults(latest: dict[str, Any]) -> Iterator[str]:
    if latest["reason"]:
        yield f"It could not be measured: {latest['reason']}."
    for server in latest["servers"]:
        where = f"{server['server']} ({server['address']})"
        if server["status"] in ("lame", "dead"):
            yield f"{where} is {server['status']}."
        elif lacks := [f"{LABELS[c]} ({server[f'{c}_reason']})" for c in PROBED if server[c] is False]:
            yield f"{where} lacks {' and '.join(lacks)}."
    if latest["chain"] == "bogus" or (latest["chain"] == "insecure" and latest["dnssec"]):
        yield f"Its chain of trust is {latest['chain']}: {latest['chain_reason']}."
    if latest["ns_differ"]:
        yield "The zone and its parent list different servers."
    if latest["unresolved"]:
        yield f"No address was found for {counted(latest['unresolved'], 'listed server')}."


def explanation_section(explained: dict[str, Any]) -> Section:
    rounds, channels = explained["rounds"], [LABELS[channel] for channel in PROBED]
    faults = list(_faults(rounds[-1])) or ["No fault was found."]
    by_round = [
        (
            f"{r['round']} ({r['name']})" if r["name"] else str(r["round"]),
            moment(r["time"]),
            r["rank"],
            *(r[channel] for channel in PROBED),
            ": ".join(filter(None, (r["chain"], r["chain_reason"]))) or None,
            r["reason"],
        )
        for r in rounds
    ]
    by_address = [
        (str(r["round"]), s["address"], s["server"], s["status"], *(_verdict(s, c) for c in PROBED), _answer(s))
        for r in rounds
        for s in r["servers"]
    ]
    tables = [
        Table("By round", ("Round", "Measured, UTC", "Rank", *channels, "Chain of trust", "Unmeasured"), by_round),
        Table("By address", ("Round", "Address", "Server", "Status", *channels, "Answer"), by_address),
    ]
    return Section(explained["domain"], [f"{explained['domain']}, in round {by_round[-1][0]}:", *faults], tables)
