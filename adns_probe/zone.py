"""The fixed records of the probe zone."""

import itertools
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Network
from typing import NamedTuple

import dns.rdatatype as types

from ..base.errors import DnsurveyError
from ..protocol.addresses import pack
from ..protocol.names import check_bogus_zone, name_to_wire
from ..protocol.probe import ANSWER_PREFIX

TTL = 3600
NEGATIVE_TTL = 60
_HEADER = 12
IPV6_SERVER = b"\x09ipv6-only"  # under the zone


class ResponseRecords(NamedTuple):
    """The records of one response."""

    wire: bytes
    answers: int
    additionals: int = 0


@dataclass(frozen=True)
class ProbeZone:
    name: str
    ns_name: str
    ns_addresses: Sequence[str]
    contact: str
    answer_prefix: IPv4Network = ANSWER_PREFIX
    ipv6_address: str | None = None  # for the subzones that have no other
    bogus_zone: str | None = None
    peers: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the zone's other servers, with their addresses

    def __post_init__(self) -> None:
        if len(self.contact.encode()) > 4000:
            raise DnsurveyError("--contact is longer than 4,000 bytes")
        for name in (name for name, addresses in self.peers.items() if self._inside(name) and not addresses):
            raise DnsurveyError(f"--peer {name} is inside the zone, so give its address too: {name}=ADDRESS")
        if self.bogus_zone:
            check_bogus_zone(self.bogus_zone, self.name)

    @cached_property
    def wire(self) -> bytes:
        return name_to_wire(self.name)

    def bogus(self) -> "ProbeZone | None":
        """The second zone, as if its server were named inside it."""
        if not (name := self.bogus_zone):
            return None
        return replace(self, name=name, ns_name=f"ns1.{name}", ipv6_address=None, bogus_zone=None, peers={})

    def soa(self, apex: int, ttl: int = NEGATIVE_TTL, subzone: int | None = None) -> bytes:
        """For a response whose question has the zone's name at offset `apex`, and perhaps a subzone's before it."""
        timers = struct.pack("!5I", 1, 7200, 3600, 1209600, NEGATIVE_TTL)
        # A long server name is left out, so that a negative answer stays small.
        primary = self._compressed(self.ns_name if len(self.ns_name) < 40 else self.name, apex)
        names = primary + self._compressed(f"hostmaster.{self.name}", apex)
        return record(pointer(apex if subzone is None else subzone), types.SOA, names + timers, ttl)

    def contents(self) -> dict[bytes, dict[int, list[ResponseRecords]]]:
        """By wire name and type, the possible responses, the fullest first."""
        servers = {name: list(addresses) for name, addresses in self.peers.items()}
        servers[self.ns_name] = [*self.ns_addresses, *servers.get(self.ns_name, ())]
        soa = [ResponseRecords(self.soa(0, TTL), answers=1)]
        ns = b"".join(record(pointer(0), types.NS, self._compressed(name, 0)) for name in sorted(servers))
        text = self.contact.encode()
        strings = b"".join(
            bytes([len(text[at : at + 255])]) + text[at : at + 255] for at in range(0, len(text) or 1, 255)
        )
        names = {
            self.wire: {
                types.SOA: soa,
                types.ANY: soa,  # RFC 8482
                types.NS: [ResponseRecords(ns, len(servers))],
                types.TXT: [ResponseRecords(record(pointer(0), types.TXT, strings), answers=1)],
            }
        }
        glue: list[bytes] = []
        for name in filter(self._inside, sorted(servers)):
            glue += itertools.chain(*self._addresses(self._compressed(name, 0), servers[name]).values())
            # Every name between the apex and the server exists, though empty (RFC 8020).
            between = name
            while between != self.name:
                names.setdefault(name_to_wire(between), {})
                between = between.partition(".")[2]
            at_server = names[name_to_wire(name)]
            for kind, records in self._addresses(pointer(0), servers[name]).items():
                at_server[kind] = [ResponseRecords(b"".join(records), len(records))]
                at_server.setdefault(types.ANY, at_server[kind])
        if glue:
            names[self.wire][types.NS].insert(0, ResponseRecords(ns + b"".join(glue), len(servers), len(glue)))
        if self.ipv6_address:
            address = ResponseRecords(record(pointer(0), types.AAAA, pack(self.ipv6_address)), answers=1)
            names[IPV6_SERVER + self.wire] = {types.AAAA: [address]}
        return {name: {int(kind): found for kind, found in kinds.items()} for name, kinds in names.items()}

    @staticmethod
    def _addresses(owner: bytes, addresses: Sequence[str]) -> dict[types.RdataType, list[bytes]]:
        records: dict[types.RdataType, list[bytes]] = {}
        for address in map(pack, dict.fromkeys(addresses)):
            kind = types.A if len(address) == 4 else types.AAAA
            records.setdefault(kind, []).append(record(owner, kind, address))
        return records

    def _inside(self, name: str) -> bool:
        return f".{name}".endswith(f".{self.name}")

    def _compressed(self, name: str, apex: int) -> bytes:
        wire = name_to_wire(name)
        return wire[: -len(self.wire)] + pointer(apex) if self._inside(name) else wire


def pointer(offset: int) -> bytes:
    return (0xC000 | _HEADER + offset).to_bytes(2)


def record(owner: bytes, kind: int, data: bytes, ttl: int = TTL) -> bytes:
    return owner + struct.pack("!HHIH", kind, 1, ttl, len(data)) + data
