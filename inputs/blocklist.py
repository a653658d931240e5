"""Addresses that must get no packet: opt-out lists, and special-purpose space."""

import hashlib
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..base.errors import InputError
from ..protocol.address_set import AddressSet
from ..protocol.addresses import Network, pack
from .opt_outs import read_ranges
from .ranges import Range, parse_range

log = logging.getLogger(__name__)

# IANA's special-purpose registries (RFC 6890), and multicast. All IPv6 outside 2000::/3 is included.
_RESERVED = """
    0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24
    192.0.2.0/24 192.31.196.0/24 192.52.193.0/24 192.88.99.0/24 192.168.0.0/16 192.175.48.0/24
    198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/4 240.0.0.0/4
    ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16 2620:4f:8000::/48 3fff::/20
"""
_IPV4_MAPPED = bytes(10) + b"\xff\xff"


@dataclass(frozen=True)
class Blocklist:
    ipv4: AddressSet
    ipv6: tuple[Range, ...]
    digests: dict[str, str]  # of each file's entries, by path

    def __contains__(self, address: str) -> bool:
        packed = pack(address)
        if len(packed) == 4 or packed.startswith(_IPV4_MAPPED):
            return int.from_bytes(packed[-4:]) in self.ipv4
        number = int.from_bytes(packed)
        return any(found.first <= number <= found.last for found in self.ipv6)

    def with_prefixes(self, prefixes: Sequence[Network]) -> "Blocklist":
        spans = [Range(prefix.max_prefixlen, int(prefix[0]), int(prefix[-1])) for prefix in prefixes]
        ipv4 = self.ipv4 | AddressSet.of(span[1:] for span in spans if span.bits == 32)
        return Blocklist(ipv4, tuple({*self.ipv6, *(span for span in spans if span.bits != 32)}), self.digests)


def read_blocklist(
    paths: Sequence[Path],
    allow_reserved: bool,
    ipv4_only: bool = False,
    on_error: Callable[[InputError], None] | None = None,
) -> Blocklist:
    ranges = [] if allow_reserved else [parse_range(prefix) for prefix in _RESERVED.split()]
    digests = {}
    for path in paths:
        entries = list(read_ranges(path, on_error))
        if not entries:
            log.warning("%s blocks nothing", path)
        elif size := len(AddressSet.of(found[1:] for _, found in entries if found.bits == 32)):
            log.info("%s: %s entries, %s IPv4 addresses blocked", path, f"{len(entries):,}", f"{size:,}")
        else:
            log.info("%s: %s entries, all IPv6", path, f"{len(entries):,}")
        if ipv4_only:
            _note_ipv6(path, [number for number, found in entries if found.bits != 32])
        ranges += [found for _, found in entries]
        listing = "".join(f"{found.bits} {found.first} {found.last}\n" for _, found in entries)
        digests[str(path.absolute())] = hashlib.sha256(listing.encode()).hexdigest()
    return Blocklist(
        AddressSet.of(found[1:] for found in ranges if found.bits == 32),
        tuple(found for found in ranges if found.bits != 32),
        digests,
    )


def _note_ipv6(path: Path, numbers: Sequence[int]) -> None:
    """Logs that the entries on these lines were skipped."""
    if numbers:
        more = f" and {len(numbers) - 1:,} more" if len(numbers) > 1 else ""
        log.info("%s:%d: skipping this IPv6 entry%s; the scan is IPv4 only", path, numbers[0], more)
