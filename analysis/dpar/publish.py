"""Records that an operator can publish without locking out any client in the data."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from ...base.errors import DnsurveyError, InputError
from ...db.store import Database
from ...protocol.addresses import Network, pack, unpack
from ...protocol.dpar import IPV4, IPV6, SUBNETS, Family, Policy, Record, prefixes_of, reverse_name
from ...protocol.names import normal_name
from .clients import TRANSPORTS, address_text, chosen_tallies, client_days, per_client, shift_to

log = logging.getLogger(__name__)

MAX_BASES = 65536
_NAMED_CLIENTS = 20


@dataclass(frozen=True)
class Published:
    """One record to publish, and the clients that keep it from being stricter."""

    name: str
    prefix: str
    text: str
    held_back: dict[str, list[str]]  # by subnet that this record covers, the clients with its weakest transport


def records_for(
    database: Database, networks: Sequence[Network], exclude_sources: Sequence[str] = ()
) -> list[Published]:
    """The records for these networks. Each subnet gets the weakest transport that any of its clients used."""
    owned = _owned_subnets(networks)
    with database.read() as connection:
        weakest = _weakest_by_client(connection, networks, exclude_sources, database)
    if not weakest:
        log.warning("the data shows no client in these prefixes, so the records forbid all queries from them")
    return [record for base in sorted(owned, key=lambda b: (len(b), b)) for record in _base(base, owned[base], weakest)]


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


def _weakest_by_client(
    connection: Connection, networks: Sequence[Network], exclude_sources: Sequence[str], database: Database
) -> dict[bytes, dict[str, Policy]]:
    """By subnet, the weakest transport that each of its clients used."""
    chosen = chosen_tallies(connection, exclude_sources)
    if not chosen:
        raise InputError(database.path, "no queries are counted here; run `dnsurvey dpar ingest` first")
    found: dict[bytes, dict[str, Policy]] = {}
    for network in networks:
        family = _family(network)
        first = int.from_bytes(network.network_address.packed[:8], signed=family is IPV6)
        for rows in client_days(
            connection, chosen, family, (first, first + 2 ** shift_to(family, network.prefixlen) - 1)
        ):
            for high, low, udp, cookie, _ in (
                per_client(rows).sort("high", "low").select("high", "low", *TRANSPORTS).iter_rows()
            ):
                address = address_text(family, high, low)
                policy = Policy.UDP if udp else Policy.COOKIE if cookie else Policy.TCP
                found.setdefault(prefixes_of(pack(address))[1], {})[address] = policy
    return found


def _prefix_text(prefix: bytes) -> str:
    size = 4 if 8 * len(prefix) <= IPV4.subnet else 16
    return f"{unpack(prefix.ljust(size, bytes(1)))}/{8 * len(prefix)}"


def _base(base: bytes, owned: set[int], weakest: dict[bytes, dict[str, Policy]]) -> Iterator[Published]:
    subnets = [base + bytes([index]) for index in sorted(owned)]
    policies = {subnet: min(weakest.get(subnet, {}).values(), default=Policy.NONE) for subnet in subnets}
    counts = Counter(policies.values())
    # A base record also speaks for its other owners, whose clients we have not seen.
    common = max(Policy, key=lambda policy: (counts[policy], -policy)) if len(owned) == SUBNETS else Policy.UDP
    delegated = [subnet for subnet in subnets if policies[subnet] != common]

    def published(prefix: bytes, record: Record, covered: list[bytes]) -> Published:
        held_back = {
            _prefix_text(subnet): [client for client, policy in weakest[subnet].items() if policy == policies[subnet]]
            for subnet in covered
            if policies[subnet] < Policy.TCP
        }
        return Published(reverse_name(prefix), _prefix_text(prefix), record.to_text(), held_back)

    bits = sum(1 << subnet[-1] for subnet in delegated)
    yield published(base, Record(common, bits or None), [subnet for subnet in subnets if policies[subnet] == common])
    yield from (published(subnet, Record(policies[subnet]), [subnet]) for subnet in delegated)


def zone_lines(records: Sequence[Published], ttl: int, name_server: str | None = None) -> Iterator[str]:
    """The records in zone-file syntax; with a name server, a whole zone at the closest name above them all."""
    if name_server:
        paths = [record.name.split(".")[::-1] for record in records]
        shared = next(
            (n for n, labels in enumerate(zip(*paths, strict=False)) if len(set(labels)) > 1), min(map(len, paths))
        )
        apex, server = ".".join(paths[0][:shared][::-1]), normal_name(name_server)
        yield f"{apex} {ttl} IN SOA {server}. hostmaster.{server}. 1 7200 3600 1209600 3600"
        yield f"{apex} {ttl} IN NS {server}."
    for record in records:
        for prefix, clients in record.held_back.items():
            more = f" and {len(clients) - _NAMED_CLIENTS:,} more" if len(clients) > _NAMED_CLIENTS else ""
            yield f"; {prefix} is held back from a stricter policy by {' '.join(clients[:_NAMED_CLIENTS])}{more}"
        yield f'{record.name} {ttl} IN TXT "{record.text}"'
