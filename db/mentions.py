"""Whether a stored value gives one of some addresses away, in any of the forms that the database holds."""

import functools
import re
from collections.abc import Iterable, Sequence

import dns.exception
import dns.message
import numpy as np

from ..protocol.address_set import AddressSet
from ..protocol.addresses import Network, pack
from ..protocol.probe import target_in

_IPV4 = re.compile(r"(?<![\d])(?=(\d{1,3})[.-](\d{1,3})[.-](\d{1,3})[.-](\d{1,3})(?!\d))")
_IPV6 = re.compile(r"[0-9a-f]*:[0-9a-f:]*:[0-9a-f:.]*", re.I)
_NIBBLES = re.compile(r"(?:[0-9a-f]\.){32}(?=ip6\.arpa)", re.I)
_LABEL = re.compile(r"(?<![a-z0-9])[a-z2-7]{16,}", re.I)
_WIRE_LABEL = re.compile(rb"[\x10-\x3f](?=([a-zA-Z2-7]{16}))")


class Mentions:
    def __init__(self, prefixes: Sequence[Network]) -> None:
        spans = [(p.version, int(p.network_address), int(p.broadcast_address)) for p in prefixes]
        self.ipv4 = AddressSet.of((first, last) for version, first, last in spans if version == 4)
        self.ipv6 = [(first, last) for version, first, last in spans if version == 6]
        self.is_address = functools.lru_cache(2**20)(self._is_address)

    def _is_address(self, text: str | None) -> bool:
        """For an address, or a prefix, which stands for its first."""
        try:
            return self._is_packed(pack((text or "").partition("/")[0]))
        except (OSError, ValueError):
            return False

    def _is_packed(self, packed: bytes) -> bool:
        number = int.from_bytes(packed)
        if len(packed) == 4 or number >> 32 == 0xFFFF:
            return number & 0xFFFFFFFF in self.ipv4
        return any(first <= number <= last for first, last in self.ipv6)

    def in_text(self, text: str | None) -> bool:
        """Written out, or backwards as in a reverse name."""
        text = text or ""
        quads = [quad for found in _IPV4.findall(text) for quad in (found, found[::-1])[: 1 + ("arpa" in text.lower())]]
        nibbles = [bytes.fromhex(found.replace(".", "")[::-1]) for found in _NIBBLES.findall(text)]
        written = [*map(".".join, quads), *_IPV6.findall(text)]
        return any(map(self.is_address, written)) or any(map(self._is_packed, nibbles))

    def in_name(self, name: str | None) -> bool:
        """As in a text, or encoded in a probe's label."""
        return self.in_text(name) or self._in_labels(_LABEL.findall(name or ""))

    def _in_labels(self, labels: Iterable[str]) -> bool:
        return any(target in self.ipv4 for target in map(target_in, labels) if target is not None)

    def in_payload(self, wire: bytes | None) -> bool:
        """In a DNS message's names or records. In a damaged one, any bytes that could be such an address count."""
        wire = wire or b""
        if self._in_labels(label.decode() for label in _WIRE_LABEL.findall(wire)):
            return True
        as_text = re.sub(rb"[^!-~]", b".", wire).decode()
        if not (self._in_bytes(wire) or self.in_text(as_text)):
            return False
        try:
            return self.in_text(dns.message.from_wire(wire, ignore_trailing=False).to_text())
        except (dns.exception.DNSException, ValueError):
            return True

    def _in_bytes(self, wire: bytes) -> bool:
        windows = np.ndarray(max(0, len(wire) - 3), ">u4", wire, strides=1).astype(np.uint32)
        long_windows = (wire[at : at + 16] for at in range(len(wire) - 15 if self.ipv6 else 0))
        return bool(self.ipv4.holds(windows).any()) or any(map(self._is_packed, long_windows))
