"""DNS protocol advertisement records: their grammar, their names, and which one applies."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from ..base.errors import DnsurveyError, quoted
from .addresses import unpack

SUBNETS = 256  # in a base


class Policy(IntEnum):
    """How a network sends its queries, from the least strict to the most."""

    UDP = 0
    COOKIE = 1
    TCP = 2
    NONE = 3

    def __str__(self) -> str:
        return self.name.lower()


MEANING = {
    Policy.UDP: "queries may come over any transport",
    Policy.COOKIE: "queries come with a DNS cookie or over TCP; drop the rest",
    Policy.TCP: "queries come over TCP only; drop all UDP",
    Policy.NONE: "no queries come from here; drop them all",
}


class Family(NamedTuple):
    """An IP version, with the prefix lengths of its bases and subnets."""

    version: int
    bits: int
    base: int  # prefix lengths
    subnet: int


IPV4, IPV6 = Family(4, 32, 16, 24), Family(6, 128, 40, 48)
FAMILIES = {"ipv4": IPV4, "ipv6": IPV6}


class RecordError(DnsurveyError):
    """Text that breaks the grammar."""


@dataclass(frozen=True)
class DparRecord:
    """One advertisement: a policy and, for a base, the subnets that it delegates."""

    policy: Policy
    delegated: int | None = None  # bit i, from the right, delegates the i-th subnet

    @classmethod
    def from_text(cls, text: str) -> "DparRecord":
        version, *fields = text.split(" ")
        if version != "v=dpar1":
            raise RecordError(f"a record starts with 'v=dpar1', not {quoted(version)}")
        if not 1 <= len(fields) <= 2:
            raise RecordError("after 'v=dpar1' come a transport and at most one delegation field, one space apart")
        policies = {str(policy): policy for policy in Policy}
        if fields[0] not in policies:
            raise RecordError(f"the transport is one of {', '.join(policies)}, not {quoted(fields[0])}")
        if fields[1:] and not re.fullmatch("[0-9a-f]{64}", fields[1]):
            raise RecordError(f"the delegation field is 64 digits from 0-9a-f, not these {len(fields[1])} characters")
        return cls(policies[fields[0]], int(fields[1], 16) if fields[1:] else None)

    def to_text(self) -> str:
        return f"v=dpar1 {self.policy}" + ("" if self.delegated is None else f" {self.delegated:064x}")

    def delegates(self, index: int) -> bool:
        """Whether the base's subnet of that index has a record of its own."""
        return bool((self.delegated or 0) >> index & 1)


ABSENT = DparRecord(Policy.UDP)


def record_among(texts: Iterable[str], at_base: bool) -> DparRecord | None:
    """The advertisement among a name's TXT records, if it has one."""
    found = [text for text in texts if text.startswith("v=dpar")]
    if len(found) > 1:
        raise RecordError("the name has more than one advertisement")
    record = DparRecord.from_text(found[0]) if found else None
    if record and record.delegated is not None and not at_base:
        raise RecordError("only a base record may delegate")
    return record


def prefixes_of(address: bytes) -> tuple[bytes, bytes]:
    """The leading bytes that are its base and its subnet. The subnet's last byte is its index."""
    family = IPV4 if len(address) == 4 else IPV6
    return address[: family.base // 8], address[: family.subnet // 8]


def is_base(prefix: bytes) -> bool:
    return 8 * len(prefix) in (IPV4.base, IPV6.base)


def reverse_name(prefix: bytes) -> str:
    """The name that holds the record of a base or a subnet."""
    if 8 * len(prefix) <= IPV4.subnet:
        return ".".join(map(str, reversed(prefix))) + ".in-addr.arpa."
    return ".".join(reversed(prefix.hex())) + ".ip6.arpa."


def prefix_named(name: str) -> bytes | None:
    """The base or subnet whose record stands at this name; None if no record would be looked for there."""
    labels = name.lower().removesuffix(".").split(".")[-3::-1]
    try:
        prefix = bytes(map(int, labels)) if ".in-addr." in name.lower() else bytes.fromhex("".join(labels))
    except ValueError:
        return None
    is_looked_for = 8 * len(prefix) in (IPV4.base, IPV4.subnet, IPV6.base, IPV6.subnet)
    return prefix if is_looked_for and reverse_name(prefix) == name.lower() else None


def prefix_text(prefix: bytes) -> str:
    size = 4 if 8 * len(prefix) <= IPV4.subnet else 16
    return f"{unpack(prefix.ljust(size, bytes(1)))}/{8 * len(prefix)}"
