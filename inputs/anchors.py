"""Where iteration and validation start: root hints and trust anchors, in zone-file syntax or IANA's XML."""

import io
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from xml.etree import ElementTree

import dns.exception
import dns.name
import dns.rdata
import dns.rrset
import dns.tokenizer
import dns.zonefile
from dns.rdataclass import IN
from dns.rdatatype import AAAA, DNSKEY, DS, NS, A, RdataType

from ..base.errors import InputError, quoted
from ..protocol.addresses import unmapped
from .account import Account
from .columns import refuse_a_choice
from .text import lines

Anchors = dict[dns.name.Name, list[dns.rdata.Rdata]]

# The root servers, a to m, as IANA listed them in 2024.
_ROOT_SERVERS: str = """
    198.41.0.4 170.247.170.2 192.33.4.12 199.7.91.13 192.203.230.10 192.5.5.241 192.112.36.4 198.97.190.53
    192.36.148.17 192.58.128.30 193.0.14.129 199.7.83.42 202.12.27.33
    2001:503:ba3e::2:30 2801:1b8:10::b 2001:500:2::c 2001:500:2d::d 2001:500:a8::e 2001:500:2f::f 2001:500:12::d0d
    2001:500:1::53 2001:7fe::53 2001:503:c27::2:30 2001:7fd::1 2001:500:9f::42 2001:dc3::35
"""
_REVOKED = 0x80  # RFC 5011


def _records(account: Account, wanted: tuple[RdataType, ...]) -> list[dns.rrset.RRset]:
    """The records of those types."""
    refuse_a_choice(account.path)
    numbered = dict(lines(account.path))
    text = "".join(numbered.get(number, "") + "\n" for number in range(1, max(numbered, default=0) + 1))
    is_xml = text.lstrip().startswith("<")
    account.form = "IANA's XML" if is_xml else "zone file"
    found = []
    for rrset in _ianas_digests(account, text) if is_xml else _zone_file(account.path, text):
        if rrset.rdtype in wanted:
            found.append(rrset)
        else:
            account.leave(None, f"{rrset.name} {rrset.rdtype.name}", "records of this type are not used")
    return found


def _zone_file(path: Path, text: str) -> list[dns.rrset.RRset]:
    if re.search(r"^\s*(trust-anchors|managed-keys|trusted-keys)\s*\{", text, re.M):
        line = text[: text.index("{")].count("\n") + 1
        raise InputError(path, "expected a record, but this is BIND's configuration; give root.key or IANA's XML", line)
    # A pasted record may be indented. Only a line that starts with a TTL, a class or a type leaves out its owner.
    text = re.sub(r"^[ \t]+(?=[^\s;]*\.|[@$])", "", text, flags=re.M)
    if found := re.search(
        r"^(IN|\d+[ \t]+(IN[ \t]+)?(DS|DNSKEY))[ \t]", text, re.M | re.I
    ):  # which would pass for a zone's name
        cause = "the record has no owner; start it with its zone, such as a dot for the root"
        raise InputError(path, cause, text.count("\n", 0, found.start()) + 1)
    manager, tokens = dns.zonefile.RRSetsReaderManager(), dns.tokenizer.Tokenizer(file := io.StringIO(text))
    try:
        with manager.writer(True) as transaction:
            dns.zonefile.Reader(tokens, IN, transaction, allow_directives=("$TTL", "$ORIGIN"), default_ttl=0).read()
    except (dns.exception.DNSException, ValueError) as error:
        line = text[: file.tell()].rstrip().count("\n") + 1
        cause = str(error).rpartition(": ")[2]
        raise InputError(path, f"expected a record in zone-file syntax ({cause})", line) from None
    return manager.rrsets


def _ianas_digests(account: Account, text: str) -> Iterator[dns.rrset.RRset]:
    """The DS records of a root-anchors.xml (RFC 9718) that are valid now."""
    path, now = account.path, datetime.now(UTC)
    if "<!DOCTYPE" in text.upper():  # which could also define entities that expand without end
        raise InputError(path, "this is a web page or other XML; give IANA's root-anchors.xml itself")
    try:
        root = ElementTree.fromstring(re.sub(r"<\?xml.*?\?>", "", text, count=1))
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(path, f"this XML is damaged ({error})") from None
    if root.tag != "TrustAnchor":
        raise InputError(path, "this XML has no TrustAnchor at its top; give IANA's root-anchors.xml")
    for key in root.iter("KeyDigest"):
        fields = [key.findtext(name, "").strip() for name in ("KeyTag", "Algorithm", "DigestType", "Digest")]
        try:
            start, end = _moment(key.get("validFrom")), _moment(key.get("validUntil"))
            rrset = dns.rrset.from_text(
                root.findtext("Zone", "").strip(), 0, IN, DS, " ".join(" ".join(fields).split())
            )
            if not rrset.name.is_absolute():
                raise ValueError("its Zone must end in a dot")
        except (dns.exception.DNSException, ValueError) as error:
            raise InputError(path, f"the KeyDigest {quoted(key.get('id', ''))} is damaged ({error})") from None
        if start and now < start:
            account.leave(None, f"key {fields[0]}", f"it is valid only from {start:%Y-%m-%d}")
        elif end and end <= now:
            account.leave(None, f"key {fields[0]}", f"it expired on {end:%Y-%m-%d}")
        else:
            yield rrset


def _moment(text: str | None) -> datetime | None:
    moment = datetime.fromisoformat(text.strip()) if text else None
    return moment and (moment if moment.tzinfo else moment.replace(tzinfo=UTC))


def read_root_hints(path: Path | None, account: Account | None = None) -> list[str]:
    """The root servers' addresses; without a file, IANA's. What is left out goes into `account`, or the log."""
    if path is None:
        return [*_ROOT_SERVERS.split()]
    own = account or Account(path)
    rrsets = _records(own, (NS, A, AAAA))
    servers = {
        record.target for rrset in rrsets if (rrset.name, rrset.rdtype) == (dns.name.root, NS) for record in rrset
    }
    hosts = [rrset for rrset in rrsets if rrset.rdtype != NS]
    are_named = any(rrset.name in servers for rrset in hosts)
    addresses = []
    for rrset in hosts:
        if rrset.name in servers or not are_named:
            addresses += [unmapped(record.address) for record in rrset]
        else:
            own.leave(None, f"{rrset.name} {rrset[0]}", "no NS record of the root names it", warn=True)
    for name in sorted(servers - {rrset.name for rrset in hosts}):
        own.leave(None, str(name), "the file gives no address for it")
    if not addresses:
        raise InputError(path, "these root hints hold no A or AAAA record; give a file such as named.root")
    if account is None:
        own.log()
    return list(dict.fromkeys(addresses))


def read_trust_anchors(path: Path | None, account: Account | None = None) -> Anchors:
    """The DS and DNSKEY records by zone; without a file, none. What is left out goes into `account`, or the log."""
    if path is None:
        return {}
    own, anchors = account or Account(path), Anchors()
    for rrset in _records(own, (DS, DNSKEY)):
        for record in rrset:
            if rrset.rdtype == DNSKEY and record.flags & _REVOKED:
                own.leave(None, f"{rrset.name} DNSKEY {record.flags}", "it is revoked")
            else:
                anchors.setdefault(rrset.name, []).append(record)
    if not anchors:
        only = f", only {own.unused[0]}" if own.unused else ""
        raise InputError(path, f"this trust anchor holds no DS or DNSKEY record{only}; give a current root.key")
    if account is None:
        own.log()
    return anchors
