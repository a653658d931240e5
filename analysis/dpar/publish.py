"""Records that an operator can publish without locking out any client in the data."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from sqlalchemy import Connection

from ...base.durations import duration
from ...base.errors import DnsurveyError
from ...db.store import Database
from ...protocol.addresses import Network, pack
from ...protocol.dpar import IPV4, IPV6, SUBNETS, DparRecord, Family, Policy, prefix_text, prefixes_of, reverse_name
from ...protocol.names import normal_name
from .clients import clients_in
from .evidence import HOUR, CaptureEvidence, Demands, evidence_of
from .selection import Selection, Tally, choose_some

MAX_BASES = 65536
_NAMED_CLIENTS = 20


@dataclass(frozen=True)
class Published:
    """One record to publish, and what stands behind it."""

    name: str
    prefix: str
    text: str
    held_back: dict[str, list[str]]  # by subnet that this record covers, the clients with its weakest transport
    queries: int  # from those subnets
    clients: int
    withheld: dict[str, str]  # by subnet, why it gets `udp` although its clients used nothing so weak


@dataclass(frozen=True)
class ReverseZone:
    records: list[Published]
    evidence: CaptureEvidence
    shortfall: str | None  # why no policy is strict, if the captures are at fault


@dataclass(frozen=True)
class _Subnet:
    weakest: dict[str, Policy] = field(default_factory=dict)  # by client
    queries: int = 0

    @property
    def observed(self) -> Policy:
        return min(self.weakest.values(), default=Policy.NONE)


_NO_CLIENT = _Subnet()


def zone_for(
    database: Database, networks: Sequence[Network], exclude_sources: Sequence[str], demands: Demands
) -> ReverseZone:
    """Each subnet gets the weakest transport that any of its clients used, or `udp` without enough evidence."""
    owned = _owned_subnets(networks)
    with database.read() as connection:
        chosen = choose_some(connection, Selection(excluded=exclude_sources))
        seen = _by_subnet(connection, chosen.tallies, networks)
    evidence = evidence_of(chosen)
    shortfall = evidence.shortfall(demands)

    def doubt(subnet: _Subnet) -> str | None:
        if not subnet.queries:
            return shortfall if demands.allow_none else "no client was seen (--allow-none)"
        too_few = f"only {subnet.queries:,} of the {demands.queries:,} queries needed (--min-queries)"
        return shortfall or (too_few if subnet.queries < demands.queries else None)

    bases = sorted(owned, key=lambda base: (len(base), base))
    return ReverseZone(
        [record for base in bases for record in _base(base, owned[base], seen, doubt)], evidence, shortfall
    )


def _family(network: Network) -> Family:
    return IPV4 if network.version == 4 else IPV6


def _owned_subnets(networks: Sequence[Network]) -> dict[bytes, set[int]]:
    owned: dict[bytes, set[int]] = {}
    for network in networks:
        family = _family(network)
        if network.prefixlen > family.subnet:
            raise DnsurveyError(f"{network}: a record covers at least a /{family.subnet}")
        if network.prefixlen < family.base and 2 ** (family.base - network.prefixlen) > MAX_BASES:
            raise DnsurveyError(f"{network} holds over {MAX_BASES:,} bases; name smaller prefixes")
        for part in network.subnets(new_prefix=max(network.prefixlen, family.base)):
            base, subnet = prefixes_of(part.network_address.packed)
            owned.setdefault(base, set()).update(range(subnet[-1], subnet[-1] + 2 ** (family.subnet - part.prefixlen)))
    return owned


def _by_subnet(connection: Connection, tallies: Sequence[Tally], networks: Sequence[Network]) -> dict[bytes, _Subnet]:
    queries = Counter[bytes]()
    weakest: dict[bytes, dict[str, Policy]] = {}
    for client in (client for network in networks for client in clients_in(connection, tallies, network)):
        subnet = prefixes_of(pack(client.address))[1]
        if client.address not in weakest.setdefault(subnet, {}):  # the networks may overlap
            weakest[subnet][client.address] = client.weakest
            queries[subnet] += client.udp + client.cookie + client.tcp
    return {subnet: _Subnet(own, queries[subnet]) for subnet, own in weakest.items()}


def _base(
    base: bytes, owned: set[int], seen: dict[bytes, _Subnet], doubt: Callable[[_Subnet], str | None]
) -> Iterator[Published]:
    subnets = {prefix: seen.get(prefix, _NO_CLIENT) for prefix in (base + bytes([index]) for index in sorted(owned))}
    policies = {prefix: Policy.UDP if doubt(subnet) else subnet.observed for prefix, subnet in subnets.items()}
    counts = Counter(policies.values())
    # A base record also speaks for its other owners, whose clients we have not seen.
    common = max(Policy, key=lambda policy: (counts[policy], -policy)) if len(owned) == SUBNETS else Policy.UDP
    delegated = [subnet for subnet in subnets if policies[subnet] != common]

    def published(prefix: bytes, record: DparRecord, covered: list[bytes]) -> Published:
        active = {prefix_text(own): subnets[own] for own in covered if subnets[own].queries}
        withheld = {text: why for text, s in active.items() if s.observed > Policy.UDP and (why := doubt(s))}
        held_back = {
            text: [client for client, policy in subnet.weakest.items() if policy == subnet.observed]
            for text, subnet in active.items()
            if subnet.observed < Policy.TCP
        }
        queries, clients = sum(s.queries for s in active.values()), sum(len(s.weakest) for s in active.values())
        name, text = reverse_name(prefix), record.to_text()
        return Published(name, prefix_text(prefix), text, held_back, queries, clients, withheld)

    bits = sum(1 << subnet[-1] for subnet in delegated)
    yield published(
        base, DparRecord(common, bits or None), [subnet for subnet in subnets if policies[subnet] == common]
    )
    yield from (published(subnet, DparRecord(policies[subnet]), [subnet]) for subnet in delegated)


def zone_lines(zone: ReverseZone, ttl: int, name_server: str | None = None) -> Iterator[str]:
    """The records in zone-file syntax; with a name server, a whole zone at the closest name above them all."""
    records, evidence = zone.records, zone.evidence
    if name_server:
        paths = [record.name.split(".")[::-1] for record in records]
        shared = next(
            (n for n, labels in enumerate(zip(*paths, strict=False)) if len(set(labels)) > 1), min(map(len, paths))
        )
        apex, server = ".".join(paths[0][:shared][::-1]), normal_name(name_server)
        yield f"{apex} {ttl} IN SOA {server}. hostmaster.{server}. 1 7200 3600 1209600 3600"
        yield f"{apex} {ttl} IN NS {server}."
    yield (
        f"; The capture ran for {duration(evidence.hours * HOUR)}. "
        f"Of its {evidence.packets:,} packets, {evidence.unread_packets:,} could not be read."
    )
    if zone.shortfall:
        yield f"; Every policy is udp, because {zone.shortfall}."
    for record in records:
        yield f"; {record.prefix}: {record.queries:,} queries from {record.clients:,} clients"
        yield from (f"; {prefix} stays at udp: {why}" for prefix, why in record.withheld.items())
        for prefix, clients in record.held_back.items():
            if prefix in record.withheld:
                continue
            more = f" and {len(clients) - _NAMED_CLIENTS:,} more" if len(clients) > _NAMED_CLIENTS else ""
            yield f"; {prefix} is held back from a stricter policy by {' '.join(clients[:_NAMED_CLIENTS])}{more}"
        yield f'{record.name} {ttl} IN TXT "{record.text}"'
