"""Checks, through one resolver, the names that a profile depends on."""

import os
from collections.abc import Iterator

import dns.flags
import dns.message
import dns.name
import dns.rcode
from dns.rdatatype import DS, RRSIG, A, RdataType

from ..protocol.addresses import Endpoint
from ..protocol.names import check_bogus_zone, normal_name
from ..protocol.probe import ProbeKey
from ..protocol.questions import Question, question_name
from ..transport.lookup import NoReplyError, look_up
from .diagnosis import Diagnosis


def examine_profile(zone: str, bogus_zone: str | None, resolver: Endpoint) -> Iterator[Diagnosis]:
    """Where the fault may be this resolver's, it only warns."""
    zone = normal_name(zone)
    has_answer = _holds(_ask(resolver, Question.CONTROL, zone), A)
    fix = "" if has_answer else "run this release's `dnsurvey serve`"
    yield Diagnosis("control question", has_answer, "answered" if has_answer else "no answer", fix)
    if not has_answer:
        return
    has_answer = _holds(_ask(resolver, Question.TCP, zone), A)
    fix = "open TCP port 53 at the server, or every resolver will seem to lack TCP; or this resolver lacks it"
    yield Diagnosis("TCP", True, "answered" if has_answer else "no answer", "" if has_answer else fix)
    response = _ask(resolver, Question.IPV6, zone)
    if response and response.rcode() == dns.rcode.NXDOMAIN:
        yield Diagnosis("IPv6", None, "`serve` has no IPv6 address, so reaches_ipv6 will be null")
    else:
        fix = "check the server's IPv6 address, or every resolver will seem to lack IPv6; or this resolver lacks it"
        yield Diagnosis("IPv6", True, *(("answered", "") if _holds(response, A) else ("no answer", fix)))
    if bogus_zone:
        check_bogus_zone(normal_name(bogus_zone), zone)
        yield _bogus_zone(resolver, normal_name(bogus_zone))


def _bogus_zone(resolver: Endpoint, zone: str) -> Diagnosis:
    name = "bogus zone"
    if not _holds(_ask(resolver, Question.BOGUS, zone, unchecked=True), A):
        fix = f"delegate {zone} to the probe server, and give `serve` --bogus-zone {zone}"
        return Diagnosis(name, False, "no answer, even with checking disabled", fix)
    parent = _look_up(resolver, zone, "DS", unchecked=True)
    if not _holds(parent, DS):
        fix = f"add `{zone}. DS 1 13 2 {'0' * 64}` to the parent zone, or no resolver will seem to validate"
        return Diagnosis(name, False, "it has no DS record", fix)
    if not _holds(parent, RRSIG):
        return Diagnosis(name, False, "its DS record came without a signature", "delegate it from a signed zone")
    if not _holds(_ask(resolver, Question.BOGUS, zone), A):
        return Diagnosis(name, True, f"{resolver} validates, and refuses its names")
    validated = _look_up(resolver, ".", "SOA", flags=dns.flags.AD)
    if (
        validated
        and validated.flags & dns.flags.AD
        and not _holds(_ask(resolver, Question.BOGUS, zone, dns.flags.AD), A)
    ):
        return Diagnosis(name, True, f"{resolver} validates when asked to, and then refuses its names")
    if validated and validated.flags & dns.flags.AD:
        fix = "the parent needs a chain of trust from the root, and the DS record a common algorithm and digest type"
        return Diagnosis(name, False, f"{resolver} validates, but accepts its names", fix)
    return Diagnosis(
        name, True, "it is served, under a signed DS record", "for a whole check, use a resolver that validates"
    )


def _ask(
    resolver: Endpoint, question: Question, zone: str, flags: int = 0, unchecked: bool = False
) -> dns.message.Message | None:
    name = dns.name.from_wire(question_name(ProbeKey(os.urandom(16)).label(0), question, zone), 0)[0]
    return _look_up(resolver, str(name), "A", flags, unchecked)


def _look_up(
    resolver: Endpoint, name: str, kind: str, flags: int = 0, unchecked: bool = False
) -> dns.message.Message | None:
    try:
        return look_up(resolver, name, kind, flags=flags | dns.flags.CD * unchecked, want_dnssec=unchecked)
    except NoReplyError:
        return None


def _holds(response: dns.message.Message | None, kind: RdataType) -> bool:
    return response is not None and any(rrset.rdtype == kind for rrset in response.answer)
