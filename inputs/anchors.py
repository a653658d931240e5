"""Where iteration and validation start: root hints and trust anchors, in zone-file syntax."""

from collections.abc import Iterator
from pathlib import Path

import dns.exception
import dns.name
import dns.rdata
import dns.rrset
import dns.zonefile
from dns.rdatatype import AAAA, DNSKEY, DS, A

from ..base.errors import InputError
from ..protocol.addresses import unmapped
from .text import lines

Anchors = dict[dns.name.Name, list[dns.rdata.Rdata]]

# The root servers, a to m, as IANA listed them in 2024.
_ROOT_SERVERS: str = """
    198.41.0.4 170.247.170.2 192.33.4.12 199.7.91.13 192.203.230.10 192.5.5.241 192.112.36.4 198.97.190.53
    192.36.148.17 192.58.128.30 193.0.14.129 199.7.83.42 202.12.27.33
    2001:503:ba3e::2:30 2801:1b8:10::b 2001:500:2::c 2001:500:2d::d 2001:500:a8::e 2001:500:2f::f 2001:500:12::d0d
    2001:500:1::53 2001:7fe::53 2001:503:c27::2:30 2001:7fd::1 2001:500:9f::42 2001:dc3::35
"""


def _records(path: Path) -> Iterator[dns.rrset.RRset]:
    entry, start = "", 0
    for number, line in lines(path):
        start = start if entry else number
        entry += line.partition(";")[0].strip() + " "
        if entry.count("(") > entry.count(")"):
            continue
        try:
            yield from dns.zonefile.read_rrsets(entry.strip(), rdclass=None, default_ttl=0, relativize=False)
        except (dns.exception.DNSException, ValueError) as error:
            cause = str(error).rpartition(": ")[2]
            raise InputError(path, f"expected a record in zone-file syntax ({cause})", start) from None
        entry = ""
    if entry:
        raise InputError(path, "a bracket is never closed", start)


def read_root_hints(path: Path | None) -> list[str]:
    """The root servers' addresses; without a file, IANA's."""
    if path is None:
        return [*_ROOT_SERVERS.split()]
    addresses = [unmapped(record.address) for rrset in _records(path) if rrset.rdtype in (A, AAAA) for record in rrset]
    if not addresses:
        raise InputError(path, "these root hints hold no A or AAAA record")
    return list(dict.fromkeys(addresses))


def read_trust_anchors(path: Path | None) -> Anchors:
    """The DS and DNSKEY records by zone; without a file, none."""
    anchors: Anchors = {}
    if path is not None:
        for rrset in _records(path):
            if rrset.rdtype in (DS, DNSKEY):
                anchors.setdefault(rrset.name, []).extend(rrset)
        if not anchors:
            raise InputError(path, "this trust anchor holds no DS or DNSKEY record")
    return anchors
