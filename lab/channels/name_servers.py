"""Serves the lab's domains: on NSD, Knot and BIND where they are installed, and on simulated servers that misbehave."""

import contextlib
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

from ...protocol.addresses import Endpoint
from ..layout import Layout, root_hints
from ..machine.programs import installed
from ..real.servers import RealServer
from ..simulated.authority import Authority, zone_from_text
from ..simulated.network import Answer, SimulatedNetwork, TcpManner
from ..simulated.root_and_tlds import delegation, serve_hierarchy, soa
from ..simulated.signing import sign
from .domains import CONTENTS, LAPSE_DAY, LOOPING, REAL, SERVERS, TCP_MANNERS, Domain
from .manners import manner_of, with_addresses


@dataclass
class NameServers:
    """The lab's running servers: what a resolver needs to reach them, and the day that they act out."""

    domains: Sequence[Domain]
    root_hints: Path
    trust_anchor: Path
    real: list[str] = field(default_factory=list)
    day: int = 0


def _servers(domain: Domain, manners: Sequence[str]) -> tuple[list[str], str]:
    """Their names, and the address records of those inside the zone."""
    if not domain.own_server:
        return [f"ns.{manner}-host.example." for manner in manners], ""
    names = [f"{manner}.{domain.name}." for manner in manners]
    return names, "".join(_address_record(name, SERVERS[m]) for name, m in zip(names, manners, strict=True))


def _address_record(name: str, address: str) -> str:
    return f"{name} {'AAAA' if ':' in address else 'A'} {address}\n"


def _zone_and_delegation(domain: Domain) -> tuple[dns.zone.Zone, str]:
    (servers, addresses), (listed, glue) = (
        _servers(domain, m) for m in (domain.servers, domain.parent_lists or domain.servers)
    )
    own = soa(servers[0]) + "".join(f"@ NS {name}\n" for name in servers) + addresses
    zone = zone_from_text(domain.name, own + domain.apex + CONTENTS)
    delegated = "".join(f"{domain.name}. NS {name}\n" for name in listed) + glue
    return zone, delegated + (sign(zone, domain.signing) if domain.signing else "")


def _simulated(manner: str, authority: Authority, name_servers: NameServers) -> Answer:
    moves = {dns.name.from_text(d.name): d.moves_on for d in name_servers.domains if d.moves_on}
    lapses = {dns.name.from_text(d.name): manner_of(d.lapse, authority.answer) for d in name_servers.domains if d.lapse}
    misbehave = manner_of(manner, authority.answer)

    def of_the_day(name: dns.name.Name, addresses: list[str]) -> list[str]:
        return ["192.0.2.3"] if name in moves and name_servers.day >= moves[name] else addresses

    def answer(query: dns.message.Message) -> dns.message.Message | bytes | None:
        lapse = lapses.get(query.question[0].name) if name_servers.day == LAPSE_DAY else None
        return (lapse or misbehave)(query, with_addresses(authority.answer(query), of_the_day))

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
        text += f"ns AAAA ::ffff:{SERVERS[manner]}\n" * (manner == "mapped")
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
                    Endpoint(SERVERS[manner], layout.port), _simulated(manner, Authority(own), name_servers), tcp
                )
        yield name_servers
