"""The probe server's answers to a profile's names, as dnspython reads them."""

import itertools
from dataclasses import replace

import dns.flags
import dns.message
import dns.name
import pytest

from dnsurvey.adns_probe.responder import COLUMNS, Responder
from dnsurvey.base.errors import DnsurveyError
from dnsurvey.protocol.addresses import pack
from dnsurvey.protocol.outcomes import STEPS
from dnsurvey.protocol.probe import ProbeKey
from dnsurvey.protocol.questions import Question, question_name
from support.survey import ZONE

LABEL = ProbeKey(bytes(16)).label(1)


@pytest.mark.parametrize("ns_name", ["ns1.probe.example", f"{'n' * 60}.{'s' * 60}.example"])
@pytest.mark.slow
def test_no_reply_amplifies_depends_on_the_past_or_makes_a_step(ns_name):
    zone = replace(ZONE, ns_name=ns_name, ipv6_address="fd00::53", bogus_zone="bogus.example")
    server, names = Responder(zone, bytes(16), 7), {dns.name.from_text("ipv6-only.probe.example")}
    for question, parent in itertools.product(set(Question) - {Question.VERSION}, ("probe.example", "bogus.example")):
        name = dns.name.from_wire(question_name(LABEL, question, parent), 0)[0]
        names |= {dns.name.Name([*top, *name[start:]]) for start in range(4) for top in ([], [b"_"])}
    kinds, sources = ("A", "AAAA", "NS", "SOA", "DS", "DNSKEY", "TXT", "ANY"), ("127.0.0.1", "::1")
    for name, kind, source in itertools.product(names, kinds, sources):
        wire = dns.message.make_query(str(name).upper(), kind).to_wire()
        reply = server.answer(wire, pack(source), 53, False, 0)
        assert len(reply) <= len(wire) + 100 and dns.message.from_wire(wire).is_response(dns.message.from_wire(reply))
        assert reply == server.answer(wire, pack(source), 53, False, 9999)
    assert not set(server.take()[COLUMNS.index("outcome") :: len(COLUMNS)]) & set(STEPS)


@pytest.mark.parametrize("bogus", ["probe.example", "bad.probe.example", "example"])
def test_the_bogus_zone_lies_beside_the_probe_zone(bogus):
    with pytest.raises(DnsurveyError, match="must lie beside"):
        replace(ZONE, bogus_zone=bogus)
