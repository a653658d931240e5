"""Checks, through one resolver, everything that a scan depends on."""

import os
import time
from collections.abc import Iterator
from ipaddress import IPv4Network
from pathlib import Path

import dns.flags
import dns.message
import dns.rcode
import dns.rdatatype
from sqlalchemy import func, select, text

from ..db.log_index import of_scan_number
from ..db.runs import served_prefix
from ..db.schema.arrivals import arrivals
from ..db.schema.runs import runs
from ..db.store import Database
from ..protocol.addresses import Endpoint, ipv4_text
from ..protocol.names import normal_name
from ..protocol.outcomes import Arrival
from ..protocol.probe import ANSWER_PREFIX, LONGEST_ZONE, ProbeKey
from ..protocol.questions import MOST_LABELS
from ..transport.lookup import NoReplyError, look_up
from .diagnosis import Diagnosis, answers, verdict
from .doctor_servers import examine_servers


def examine(
    zone: str, resolver: Endpoint, db: Path, answer_prefix: IPv4Network | None = None, port: int = 53
) -> Iterator[Diagnosis]:
    """Stops at a failure that would make the later checks meaningless."""
    zone = normal_name(zone)
    key = ProbeKey(os.urandom(16))
    if len(zone) > LONGEST_ZONE:
        found = f"with {len(zone)} characters, a long chain overflows 512 bytes, which some forwarders cut"
        yield Diagnosis("zone length", True, found, f"use a zone of at most {LONGEST_ZONE} characters")
    if (labels := zone.count(".") + 1) > MOST_LABELS:
        found = f"under a zone of {labels} labels BIND does not minimise names, so a profile cannot see that it would"
        yield Diagnosis("zone depth", True, found, f"use a zone of at most {MOST_LABELS} labels")
    try:
        yield (delegation := _delegation(zone, resolver))
        if not delegation.passed:
            return
        servers = list(examine_servers(zone, resolver, port, key))
        yield from servers
        yield _contact(zone, resolver)
        if any(check.passed is False for check in servers):
            yield Diagnosis("chain", None, "mend the servers first, or the resolver would get the blame")
            return
        yield (chain := _chain(zone, resolver, key, answer_prefix or served_prefix(db, zone) or ANSWER_PREFIX))
    except NoReplyError as error:
        fix = "check that the resolver runs and serves this host, and that the probe server answers on port 53"
        yield Diagnosis("resolver", False, str(error), fix)
        return
    if chain.passed:
        yield _stored(db, key)


def _delegation(zone: str, resolver: Endpoint) -> Diagnosis:
    response = look_up(resolver, zone, "SOA")
    rcode = response.rcode()
    if answers(response, dns.rdatatype.SOA):
        return Diagnosis("delegation", True, f"{resolver} finds the SOA of {zone}")
    if rcode == dns.rcode.SERVFAIL:
        fix = (
            f"start `dnsurvey serve {zone}`, open port 53 for UDP and TCP, check the parent's NS and glue "
            "records, and remove any DS record"
        )
    elif rcode == dns.rcode.REFUSED or not response.flags & dns.flags.RA:
        fix = "this resolver does not recurse for this host, or the server has another zone; check both"
    else:
        fix = f"the zone is not delegated: add `{zone}. NS ns1.{zone}.` and its address to the parent zone"
    return Diagnosis("delegation", False, f"{dns.rcode.to_text(rcode)} and no SOA for {zone}", fix)


def _contact(zone: str, resolver: Endpoint) -> Diagnosis:
    text = " ".join(answers(look_up(resolver, zone, "TXT"), dns.rdatatype.TXT))
    fix = "serve the zone with `dnsurvey serve --contact`, and open TCP port 53: a long text needs it"
    return verdict("opt-out notice", bool(text), text or "no TXT record", fix)


def _chain(zone: str, resolver: Endpoint, key: ProbeKey, prefix: IPv4Network) -> Diagnosis:
    response = look_up(resolver, f"{key.label(0)}.{zone}", "A")
    challenges = len(answers(response, dns.rdatatype.CNAME))
    addresses = answers(response, dns.rdatatype.A)
    if addresses == [ipv4_text(key.answer(0, prefix=prefix))]:
        return Diagnosis("chain", True, f"the final answer came after {challenges} challenge(s)")
    if addresses:
        fix = (
            "give the server's --answer-prefix, if it has one; else something rewrites answers, so try another resolver"
        )
    elif _is_answer_filtered(response):
        fix = f"this resolver strips {prefix} from answers; give `serve` an --answer-prefix from your own address space"
    elif challenges:
        fix = "this resolver does not follow the chain to its end; name a recursive one with --resolver"
    else:
        fix = f"check that the zone's only name server is `dnsurvey serve {zone}`, and that nothing filters {prefix}"
    found = f"{dns.rcode.to_text(response.rcode())}, {challenges} challenge(s), answer {addresses or 'missing'}"
    return Diagnosis("chain", False, found, fix)


def _is_answer_filtered(response: dns.message.Message) -> bool:
    """Whether a resolver went to the chain's end and dropped the address. The probe server itself never sets RA."""
    return bool(response.flags & dns.flags.RA and response.answer) and response.rcode() == dns.rcode.NOERROR


def _stored(db: Path, key: ProbeKey) -> Diagnosis:
    elsewhere = Diagnosis("storage", None, f"{db} is not the probe server's database; run doctor there with --db")
    if not db.exists():
        return elsewhere
    newest = select(func.max(arrivals.c.id)).scalar_subquery()
    # The resolver's chain may have ended at another server, but each has also been asked directly.
    ours = (arrivals.c.id > newest - 1_000_000, arrivals.c.target == 0, text(of_scan_number(key.number)))
    steps = select(arrivals.c.source, arrivals.c.qname, arrivals.c.outcome).where(*ours)
    rows = []
    with Database(db) as database:
        for _ in range(20):
            with database.read() as connection:
                if not connection.execute(select(runs.c.id).where(runs.c.command == "serve")).first():
                    return elsewhere
                rows = connection.execute(steps).all()
            for row in rows:
                if row.outcome in (Arrival.ACCEPTED, Arrival.EXHAUSTED) and row.qname.lower().startswith(key.label(0)):
                    return Diagnosis("storage", True, f"{db} holds the chain, which ended at {row.source}")
            time.sleep(0.1)
    if rows:
        return Diagnosis("storage", True, f"{db} holds this server's queries; the chain ended at another")
    return Diagnosis("storage", False, f"the chain is not in {db}", "compare --db with the server's, and read its log")
