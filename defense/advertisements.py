"""Reads DPAR records out of DNS responses, and finds the one that applies to an address."""

from typing import NamedTuple

import dns.exception
import dns.message
import dns.rcode
from dns.rdatatype import TXT

from ..protocol.addresses import Address, Endpoint
from ..protocol.dpar import ABSENT, DparRecord, Policy, RecordError, is_base, prefixes_of, record_among, reverse_name
from ..transport.lookup import NoReplyError, look_up


class Advertisement(NamedTuple):
    """What one look-up of a DPAR record gave."""

    record: DparRecord  # ABSENT unless the status is "found"
    status: str  # found, absent, malformed or failed
    ttl: int = 0
    detail: str = ""


def read_advertisement(response: dns.message.Message, at_base: bool) -> Advertisement:
    if response.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        return Advertisement(ABSENT, "failed", detail=dns.rcode.to_text(response.rcode()))
    try:
        assert isinstance(response, dns.message.QueryMessage)
        chain = response.resolve_chaining()
    except dns.exception.DNSException as error:
        return Advertisement(ABSENT, "failed", detail=str(error))
    ttl = chain.minimum_ttl if chain.answer or response.authority else 0
    texts = (b"".join(txt.strings).decode("latin-1") for txt in chain.answer or () if txt.rdtype == TXT)
    try:
        record = record_among(texts, at_base)
    except RecordError as error:
        return Advertisement(ABSENT, "malformed", ttl, str(error))
    return Advertisement(record or ABSENT, "found" if record else "absent", ttl)


def find_policy(address: Address, resolver: Endpoint) -> tuple[Policy, dict[str, Advertisement]]:
    """The policy, and by name what was looked up on the way to it."""
    base, subnet = prefixes_of(address.packed)
    steps: dict[str, Advertisement] = {}

    def fetch(prefix: bytes) -> DparRecord:
        name = reverse_name(prefix)
        try:
            steps[name] = read_advertisement(look_up(resolver, name, "TXT"), is_base(prefix))
        except NoReplyError as error:
            steps[name] = Advertisement(ABSENT, "failed", detail=str(error))
        return steps[name].record

    record = fetch(base)
    return (fetch(subnet) if record.delegates(subnet[-1]) else record).policy, steps
