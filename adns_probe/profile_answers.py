"""The probe server's answers to the names of `profile`, and in the bogus zone. They depend on the query alone."""

from dataclasses import replace
from typing import NamedTuple

import dns.rdatatype as types

from ..protocol.addresses import pack
from ..protocol.outcomes import Arrival
from ..protocol.probe import answer_for, probe_in
from ..protocol.questions import DEPTH, Question, QuestionName, labels_of, large_record_size, read_question_name
from ..protocol.wire import AA, NOERROR, NXDOMAIN, TC, Message
from .zone import IPV6_SERVER, NEGATIVE_TTL, ProbeZone, pointer, record

_LABEL_SIZE = 19  # of the probe's label on the wire, with its hyphen and letter


class Answered(NamedTuple):
    """A reply and its row. -1 is stored as NULL."""

    reply: bytes
    outcome: int
    target: int = -1
    tag: int = -1
    depth: int = -1
    question: int = -1


class ProfileAnswers:
    def __init__(self, zone: ProbeZone) -> None:
        self._zone, self._bogus = zone, zone.bogus()
        # Its NS record names the probe zone's server, since a validator would refuse an address from the bogus zone.
        self._bogus_contents = self._bogus.contents() if self._bogus else {}
        if self._bogus:
            self._bogus_contents[self._bogus.wire] = replace(self._bogus, ns_name=zone.ns_name).contents()[
                self._bogus.wire
            ]

    def in_probe_zone(self, query: Message, apex: int, is_ipv6: bool, tcp: bool) -> Answered | None:
        """None unless the name is a question's."""
        name = read_question_name(query.name)
        if not name or name.size != apex or name.question is Question.BOGUS:
            return None
        if name.question is not Question.IPV6:
            return _row(name, self._plain(self._zone, query, name, tcp))
        if not self._zone.ipv6_address:
            return Answered(_denial(query, NXDOMAIN, self._zone.soa(apex)), Arrival.PROFILE)
        return _row(name, self._in_subzone(query, name, is_ipv6, pack(self._zone.ipv6_address)))

    def in_bogus_zone(self, query: Message) -> Answered | None:
        """None for a name outside it. The zone is unsigned, which under a DS record is bogus."""
        if not self._bogus or (apex := query.offset_of(self._bogus.wire)) < 0:
            return None
        name, soa = read_question_name(query.name), self._bogus.soa(apex)
        if name and name.size == apex and name.question is Question.BOGUS:
            return _row(name, self._plain(self._bogus, query, name))
        if query.name not in self._bogus_contents:
            return Answered(_denial(query, NXDOMAIN, soa), Arrival.NO_SUCH_NAME)
        if choices := self._bogus_contents[query.name].get(query.qtype):
            return Answered(query.reply(NOERROR, AA, choices[-1].wire, choices[-1].answers), Arrival.ZONE_DATA)
        is_for_key = query.qtype == types.DNSKEY and apex == 0
        return Answered(_denial(query, NOERROR, soa), Arrival.BOGUS_KEY if is_for_key else Arrival.ZONE_DATA)

    def _plain(
        self, zone: ProbeZone, query: Message, name: QuestionName, tcp: bool = False, subzone: int | None = None
    ) -> bytes:
        is_whole = name.exists and name.depth == DEPTH
        if is_whole and name.question is Question.CONTROL:
            return _answer(query, types.CNAME, labels_of(name.label, Question.ALIAS) + pointer(name.size))
        if is_whole and not name.question.is_for_traits:
            return _for_amplification(query, name.question, tcp) or _denial(query, NOERROR, zone.soa(name.size))
        if not is_whole or query.qtype != types.A:
            return _denial(query, NOERROR if name.exists else NXDOMAIN, zone.soa(name.size, subzone=subzone))
        if name.question is Question.TCP and not tcp:
            return query.reply(NOERROR, AA | TC)
        return _answer(query, types.A, answer_for(_probe(name)[1], zone.answer_prefix).to_bytes(4))

    def _in_subzone(self, query: Message, name: QuestionName, is_ipv6: bool, address: bytes) -> bytes:
        """Over IPv4 this server is only the parent, and refers. Over IPv6 it is the subzone's server too."""
        cut, server = name.size - _LABEL_SIZE, IPV6_SERVER + pointer(name.size)
        if cut == 0 and query.qtype == types.DS:
            return _denial(query, NOERROR, self._zone.soa(name.size))
        if not is_ipv6:
            referral = record(pointer(cut), types.NS, server, NEGATIVE_TTL) + record(server, types.AAAA, address)
            return query.reply(NOERROR, 0, referral, answers=0, authorities=1, additionals=1)
        if cut == 0 and query.qtype == types.NS:
            return _answer(query, types.NS, server)
        if cut == 0 and query.qtype == types.SOA:
            return query.reply(NOERROR, AA, self._zone.soa(name.size, subzone=cut), answers=1)
        return self._plain(self._zone, query, name, subzone=cut)


def _for_amplification(query: Message, question: Question, tcp: bool) -> bytes | None:
    """None for a type that the name lacks. Only TCP proves a requester's address, so UDP gets nothing large."""
    if question is Question.ANY:
        kinds = {types.TXT: b"\x08dnsurvey", types.MX: bytes(3)}
    elif query.qtype in (types.TXT, types.ANY) and not tcp:
        return query.reply(NOERROR, AA | TC)
    else:
        strings, rest = divmod(large_record_size(question, query.name) - 1, 256)
        kinds = {types.TXT: b"".join(bytes([size]) + b"x" * size for size in [255] * strings + [rest])}
    records = [record(pointer(0), kind, data, 0) for kind, data in kinds.items() if query.qtype in (kind, types.ANY)]
    return query.reply(NOERROR, AA, b"".join(records), answers=len(records)) if records else None


def _probe(name: QuestionName) -> tuple[int, int]:
    found = probe_in(name.label)
    assert found
    return found


def _row(name: QuestionName, reply: bytes) -> Answered:
    return Answered(reply, Arrival.PROFILE, *_probe(name), name.depth, name.question)


def _answer(query: Message, kind: int, data: bytes) -> bytes:
    return query.reply(NOERROR, AA, record(pointer(0), kind, data, NEGATIVE_TTL), answers=1)


def _denial(query: Message, rcode: int, soa: bytes) -> bytes:
    return query.reply(rcode, AA, soa, answers=0, authorities=1)
