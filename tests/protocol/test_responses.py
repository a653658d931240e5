"""The quick reader gives what dnspython's own gives, for whole and for damaged responses."""

import pickle
import random

import dns.edns
import dns.message
import dns.name
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsurvey.protocol import known_names, responses
from dnsurvey.protocol.known_names import KnownName, known_name
from dnsurvey.protocol.responses import read_by_dnspython, read_response

RECORDS = [
    *("A 192.0.2.1", "A 192.0.2.2", "AAAA 2001:db8::1", "NS ns1.example.", "NS NS1.example.", "NS b.Example."),
    *("CNAME a.example.", "CNAME b.example.", 'TXT "a" "b"', "SOA a.example. b.example. 1 2 3 4 5"),
    *("NSEC b.example. A NS", "DS 1 13 2 " + "ab" * 32, "DNSKEY 257 3 13 YWJj", "NSEC3 1 0 0 - 00000000 A"),
    *(f"RRSIG {kind} 13 2 60 20300101000000 20200101000000 1 example. YWJj" for kind in ("A", "NS")),
    "MX 1 a.example.",
]


def a_response(draw):
    query = dns.message.make_query("wWw.example", "A", use_edns=draw.choice([0, False]))
    response = dns.message.make_response(query)
    if query.edns == 0 and draw.random() < 0.3:
        response.use_edns(0, 1 << 24, options=[dns.edns.GenericOption(dns.edns.COOKIE, bytes(16))])
    for _ in range(draw.randrange(7)):
        owner, ttl = draw.choice(["www.example.", "WWW.example.", "example.", "."]), draw.choice([0, 60, 300])
        rrset = dns.rrset.from_text(owner, ttl, "IN", *draw.choice(RECORDS).split(" ", 1))
        response.sections[draw.randint(1, 3)].append(rrset)
    return response.to_wire(want_shuffle=False)


def seen(message):
    if message is None:
        return None
    sets = [[(r.name.labels, r.rdclass, r.rdtype, r.covers, r.ttl, list(r)) for r in s] for s in message.sections]
    return sets, message.id, message.flags, message.rcode(), message.edns, [o.to_wire() for o in message.options]


@pytest.mark.slow
def test_it_agrees_with_dnspython():
    draw, quick = random.Random(1), 0
    for _ in range(400):
        whole = a_response(draw)
        for damages in (0, 1, 1, 1, 1, 2, 3):
            wire = bytearray(whole + b"\0" * draw.randrange(2))
            for _ in range(damages):
                at = draw.randrange(len(wire))
                wire[at : at + draw.choice([1, 1, 1, 2])] = [draw.choice([0, 1, 12, 41, 64, 0xC0, draw.randrange(256)])]
            message = read_response(bytes(wire))
            assert seen(message) == seen(read_by_dnspython(bytes(wire))), wire.hex()
            quick += bool(message and message.question and type(message.question[0].name) is KnownName)
    assert quick > 600


def test_a_dnspython_with_other_internals_does_the_work_itself(monkeypatch):
    assert responses._fits_dnspython() and known_names._fits_dnspython()
    monkeypatch.setattr(dns.name.Name, "__hash__", lambda name: hash(name.to_digestable()))
    assert not known_names._fits_dnspython()
    monkeypatch.undo()
    monkeypatch.setattr(responses, "_rrset", lambda name, ttl, records: records.no_such_attribute)
    monkeypatch.setattr(responses, "_fits_dnspython", responses._fits_dnspython.__wrapped__)
    wire = a_response(random.Random(2))
    assert seen(read_response(wire)) == seen(dns.message.from_wire(wire))


LABELS = st.lists(st.sampled_from([b"a", b"A", b"ab", b"b", b"\0", b"Z", b"_"]), max_size=3).map(
    lambda own: (*own, b"")
)


@given(LABELS, LABELS)
def test_known_names_behave_as_any_name(one, other):
    def facts(a, b):
        above = len(a) > 1 and a.parent().labels
        return a == b, a != b, a < b, a > b, a.is_subdomain(b), hash(a), above, a.canonicalize().labels, a.to_wire()

    plain = dns.name.Name(one), dns.name.Name(other)
    for pair in ((known_name(one), known_name(other)), (known_name(one), plain[1]), (plain[0], known_name(other))):
        assert facts(*pair) == facts(*plain)
    assert pickle.loads(pickle.dumps(known_name(one))).labels == one
