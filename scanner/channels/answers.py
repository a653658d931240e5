"""What a server says to a name's A query, in the form that UDQ and LTS compare."""

import math
from typing import NamedTuple

from dns.name import Name
from dns.rdatatype import A

from ...base.expiring import Expiring
from ...protocol.wire import AA, RD
from ...recursion.finder import MAX_ALIASES
from ...recursion.steps import LameError, StepKind, addresses_in, alias_in, read_step
from ...transport.client import Query, Response


class AddressAnswer(NamedTuple):
    """Aliases are followed inside the zone. One that leads out of it is the answer: its server speaks for no more."""

    addresses: str  # sorted, with spaces between
    alias: str  # the last target; empty if the name is no alias

    def __bool__(self) -> bool:
        return bool(self.addresses or self.alias)


_recent: Expiring[object, AddressAnswer] = Expiring(
    256
)  # a domain's servers mostly send the same bytes, three times each


def answer_in(reply: Response, query: Query, zone: Name) -> AddressAnswer:
    """Raises LameError unless the server speaks for the zone."""
    key = (reply.content, query.name, query.flags, zone)
    if (answer := _recent.get(key, 0)) is None:
        _recent.put(key, answer := _answer_in(reply, query, zone), math.inf)
    return answer


def _answer_in(reply: Response, query: Query, zone: Name) -> AddressAnswer:
    step = read_step(reply.message, query.name, A, zone, recursive=bool(query.flags & RD))
    if step.outcome is StepKind.REFERRAL:
        raise LameError("a referral")
    if not step.records and not int(reply.message.flags) & AA:
        raise LameError("not authoritative")
    if not step.target:
        return AddressAnswer(" ".join(sorted(addresses_in(step.records))), "")
    own, name = [rrset for rrset in reply.message.answer if rrset and rrset.name.is_subdomain(zone)], step.target
    for _ in range(MAX_ALIASES):
        if not ((alias := alias_in(own, name)) and alias.target):
            break
        name = alias.target
    addresses = addresses_in(rrset for rrset in own if rrset.name == name and rrset.rdtype == A)
    return AddressAnswer(" ".join(sorted(addresses)), name.to_text(omit_final_dot=True).lower())
