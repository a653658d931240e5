"""What a server says to a name's A query, in the form that UDQ and LTS compare."""

from typing import NamedTuple

import dns.flags
from dns.name import Name
from dns.rdatatype import A

from ...recursion.finder import MAX_ALIASES
from ...recursion.steps import LameError, Outcome, addresses_in, alias_in, read_step
from ...transport.client import Query, Reply


class Answer(NamedTuple):
    """Aliases are followed inside the zone. One that leads out of it is the answer: its server speaks for no more."""

    addresses: str  # sorted, with spaces between
    alias: str  # the last target; empty if the name is no alias

    def __bool__(self) -> bool:
        return bool(self.addresses or self.alias)


def answer_in(reply: Reply, query: Query, zone: Name) -> Answer:
    """Raises LameError unless the server speaks for the zone."""
    step = read_step(reply.message, query.name, A, zone, recursive=bool(query.flags & dns.flags.RD))
    if step.outcome is Outcome.REFERRAL:
        raise LameError("a referral")
    if not step.records and not reply.message.flags & dns.flags.AA:
        raise LameError("not authoritative")
    if not step.target:
        return Answer(" ".join(sorted(addresses_in(step.records))), "")
    own, name = [rrset for rrset in reply.message.answer if rrset and rrset.name.is_subdomain(zone)], step.target
    for _ in range(MAX_ALIASES):
        if not ((alias := alias_in(own, name)) and alias.target):
            break
        name = alias.target
    addresses = addresses_in(rrset for rrset in own if rrset.name == name and rrset.rdtype == A)
    return Answer(" ".join(sorted(addresses)), name.to_text(omit_final_dot=True).lower())
