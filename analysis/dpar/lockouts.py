"""The clients in some captures that a set of records would lock out."""

import ipaddress
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...base.durations import duration
from ...db.store import Database
from ...protocol.addresses import pack
from ...protocol.dpar import ABSENT, DparRecord, Policy, is_base, prefix_text, prefixes_of
from ..views.cautions import Caution
from ..views.sections import Section, Table
from .clients import clients_in
from .evidence import HOUR, CaptureEvidence, evidence_of
from .selection import Selection, choose_some


@dataclass(frozen=True)
class LockedOut:
    address: str
    policy: str
    dropped: int  # of its queries
    udp: int
    cookie: int
    tcp: int


@dataclass(frozen=True)
class Lockouts:
    clients: int  # under the records
    locked_out: list[LockedOut]
    unreached: list[str]  # subnets whose record no base delegates to, so that it has no effect
    evidence: CaptureEvidence


def lockouts(database: Database, records: Mapping[bytes, DparRecord], exclude_sources: Sequence[str]) -> Lockouts:
    found, covered = [], 0
    with database.read() as connection:
        chosen = choose_some(connection, Selection(excluded=exclude_sources))
        for base in sorted(filter(is_base, records), key=lambda base: (len(base), base)):
            for client in clients_in(connection, chosen.tallies, ipaddress.ip_network(prefix_text(base))):
                subnet = prefixes_of(pack(client.address))[1]
                policy = (records.get(subnet, ABSENT) if records[base].delegates(subnet[-1]) else records[base]).policy
                sent = {Policy.UDP: client.udp, Policy.COOKIE: client.cookie, Policy.TCP: client.tcp}
                if dropped := sum(count for transport, count in sent.items() if transport < policy):
                    found.append(LockedOut(client.address, str(policy), dropped, *sent.values()))
                covered += 1
    unreached = [p for p in records if not (is_base(p) or records.get(p[:-1], ABSENT).delegates(p[-1]))]
    return Lockouts(covered, found, list(map(prefix_text, unreached)), evidence_of(chosen))


def lockouts_section(result: Lockouts) -> Section:
    evidence = result.evidence
    finding = (
        f"These records would lock out {len(result.locked_out):,} of the {result.clients:,} clients that they cover, "
        f"in a capture of {duration(evidence.hours * HOUR)}."
    )
    cautions = [
        Caution("unreached_record", f"No base here delegates to {prefix}, so its record was not checked.")
        for prefix in result.unreached
    ]
    if unread := evidence.unread_packets:
        cautions.append(Caution("unread_packets", f"{unread:,} packets could not be read, and may hide more clients."))
    header = ("Client", "Policy", "Queries dropped", "Sent: UDP", "Cookie", "TCP")
    return Section(
        "Check",
        [finding],
        [Table("Locked out", header, [tuple(vars(c).values()) for c in result.locked_out])],
        cautions=cautions,
    )
