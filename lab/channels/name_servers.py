"""Serves the lab's domains: on NSD, Knot and BIND where they are installed, and on network that misbehave."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rrset
import dns.zone
from dns.rdatatype import A

from ...protocol.addresses import Endpoint
from ..layout import Layout, root_hints
from ..machine.programs import installed
from ..real.servers import RealServer
from ..simulated.authority import Authority, zone_from_text
from ..simulated.network import Answer, SimulatedNetwork, TcpManner
from ..simulated.root_and_tlds import delegation, serve_hierarchy, soa
from ..simulated.signing import sign
from .domains import CONTENTS, LOOPING, REAL, ROTATING, SERVERS, TCP_MANNERS, Domain

FALSE_ADDRESS = "192.0.2.66"


@dataclass
class NameServers:
    """The lab's running servers: what a resolver needs to reach them, and the day that they act out."""

    domains: Sequence[Domain]
    root_hints: Path
    trust_anchor: Path
    real: list[str] = field(default_factory=list)
    day: int = 0


def _server_names(domain: Domain, manners: Sequence[str]) -> list[str]:
    return [f"ns1.{domain.name}."] if domain.own_server else [f"ns.{manner}-host.example." for manner in manners]


def _address_record(name: str, address: str) -> str:
    return f"{name} {'AAAA' if ':' in address else 'A'} {address}\n"


def _zone_and_delegation(domain: Domain) -> tuple[dns.zone.Zone, str]:
    servers = _server_names(domain, domain.servers)
    glue = _address_record(servers[0], SERVERS[domain.servers[0]]) if domain.own_server else ""
    zone = zone_from_text(
        domain.name, soa(servers[0]) + "".join(f"@ NS {name}\n" for name in servers) + glue + domain.apex + CONTENTS
    )
    listed = "".join(f"{domain.name}. NS {n}\n" for n in _server_names(domain, domain.parent_lists or domain.servers))
    return zone, listed + glue + (sign(zone, domain.signing) if domain.signing else "")


def _misbehaving(manner: str, authority: Authority, name_servers: NameServers) -> Answer:
    turns = itertools.count()
    rotations: defaultdict[dns.name.Name, Iterator[int]] = defaultdict(itertools.count)
    moves = {dns.name.from_text(d.name): d.moves_on for d in name_servers.domains if d.moves_on}

    def answer(query: dns.message.Message) -> dns.message.Message | None:
        if manner == "silent":
            return None
        if manner in ("lame", "upward") or (manner == "no-edns" and query.edns >= 0):
            response = dns.message.make_response(query)
            if manner == "upward":
                response.authority.append(dns.rrset.from_text(".", 60, "IN", "NS", "a.root."))
            else:
                response.use_edns(False)
                response.set_rcode(dns.rcode.REFUSED if manner == "lame" else dns.rcode.FORMERR)
            return response
        response, name = authority.answer(query), query.question[0].name
        for index, rrset in enumerate(response.answer):
            if rrset.rdtype != A:
                continue
            addresses = [record.address for record in rrset]
            if manner in ROTATING:
                turn = next(rotations[name])
                addresses = [f"198.18.{turn // 256 % 256}.{turn % 256}"]
            elif manner == "reordering" and next(turns) % 2:
                addresses.reverse()
            elif name in moves and name_servers.day >= moves[name]:
                addresses = ["192.0.2.3"]
            response.answer[index] = dns.rrset.from_text_list(rrset.name, rrset.ttl, "IN", A, addresses)
        if manner == "lower-case":
            response.question = [
                dns.rrset.RRset(name.canonicalize(), query.question[0].rdclass, query.question[0].rdtype)
            ]
        if manner == "meddling":
            response.authority.append(dns.rrset.from_text("example.", 300, "IN", "NS", "ns.meddling-host.example."))
            for victim in ("www.on-knotd.example.", "ns.nsd-host.example."):
                response.additional.append(dns.rrset.from_text(victim, 300, "IN", "A", FALSE_ADDRESS))
            if response.answer and name[0] == b"away":
                response.answer.append(dns.rrset.from_text("www.on-knotd.example.", 300, "IN", "A", FALSE_ADDRESS))
        return response

    return answer


@contextlib.contextmanager
def hosted(
    network: SimulatedNetwork,
    domains: Sequence[Domain],
    folder: Path,
    layout: Layout = Layout(),  # noqa: B008 (it is frozen)
    delegations: Mapping[str, str] | None = None,
    records: str = "",
) -> Iterator[NameServers]:
    """Serves the domains, the root and both TLDs. These get `delegations` and `records` (see `serve_hierarchy`)."""
    folder = folder.absolute()
    (folder / "zones").mkdir(parents=True, exist_ok=True)
    name_servers = NameServers(domains, folder / "root.hints", folder / "root.key")
    zones: defaultdict[str, list[dns.zone.Zone]] = defaultdict(list)
    records += "".join(f"{zone}. NS {server}.\n" for zone, server in LOOPING.items())
    for domain in domains:
        zone, lines = _zone_and_delegation(domain)
        records += lines
        for manner in {*domain.servers, *(domain.parent_lists or ())}:
            zones[manner].append(zone)
    for manner in list(zones):
        name = f"{manner}-host.example"
        text = f"{soa('ns1')}@ NS ns1\nns1 A {SERVERS['plain']}\n{_address_record('ns', SERVERS[manner])}"
        zones["plain"].append(zone_from_text(name, text))
        records += delegation(name, SERVERS["plain"])
    name_servers.root_hints.write_text(root_hints())
    name_servers.trust_anchor.write_text(serve_hierarchy(network, delegations or {}, layout.port, records))
    with contextlib.ExitStack() as stack:
        for manner, own in zones.items():
            if manner in REAL and layout.isolated and installed(manner):
                files = {str(zone.origin): folder / "zones" / f"{zone.origin}zone" for zone in own}
                for zone in own:
                    files[str(zone.origin)].write_text(zone.to_text(relativize=False))
                stack.enter_context(RealServer(manner, [SERVERS[manner]], files).start(folder))
                name_servers.real.append(manner)
            elif manner != "closed":
                tcp: TcpManner = TCP_MANNERS.get(manner, "answer")  # pyright: ignore[reportAssignmentType]
                network.serve(
                    Endpoint(SERVERS[manner], layout.port), _misbehaving(manner, Authority(own), name_servers), tcp
                )
        yield name_servers
