"""The compiled message reader, against dnspython."""

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.name
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dnsurvey.base.errors import DnsurveyError
from dnsurvey.protocol.addresses import Endpoint
from dnsurvey.protocol.names import normal_name
from dnsurvey.protocol.wire import Message

names = st.lists(st.binary(min_size=1, max_size=40), max_size=5).map(lambda labels: dns.name.Name([*labels, b""]))


@st.composite
def queries(draw):
    query = dns.message.make_query(draw(names), draw(st.integers(1, 65535)), id=draw(st.integers(0, 65535)))
    if draw(st.booleans()):
        cookie = draw(st.sampled_from([None, bytes(8), bytes(range(24))]))
        options = [dns.edns.GenericOption(10, cookie)] if cookie else []
        options += [dns.edns.GenericOption(12, bytes(draw(st.integers(0, 40))))]
        query.use_edns(0, draw(st.sampled_from([0, dns.flags.DO])), draw(st.integers(0, 65535)), 4096, options)
    return query


@given(queries())
def test_reads_and_answers_what_dnspython_writes(query):
    message = Message(query.to_wire())
    question = query.question[0]
    assert message.screen() == 0
    assert (message.id, message.qtype, message.name) == (
        query.id,
        question.rdtype,
        question.name.to_digestable(),
    )
    assert dns.name.from_text(message.name_text()).labels == question.name.labels
    assert message.dnssec_ok == bool(query.ednsflags & dns.flags.DO)
    assert message.cookie == next((option.to_wire() for option in query.options if option.otype == 10), None)
    assert message.udp_limit() == max(512, query.payload)
    reply = dns.message.from_wire(message.reply(3))
    assert query.is_response(reply) and reply.rcode() == 3 and reply.edns == query.edns
    assert reply.question[0].name.labels == question.name.labels


@settings(max_examples=600)
@given(queries(), st.data())
@pytest.mark.slow
def test_damage_that_dnspython_reads_is_read_alike(query, data):
    wire = bytearray(query.to_wire())
    wire[data.draw(st.integers(4, len(wire) - 1))] = data.draw(st.integers(0, 255))
    wire = bytes(wire[: data.draw(st.sampled_from([None, None, -1, 14]))])
    message = Message(wire)
    try:
        parsed = dns.message.from_wire(wire, ignore_trailing=True)
    except (dns.message.ShortHeader, dns.name.BadPointer, dns.name.BadLabelType, dns.message.BadEDNS):
        assert not message.well_formed
    except dns.exception.DNSException:
        dns.message.from_wire(message.reply(1))
    else:
        # A question that points into the header is legal to dnspython, and refused here.
        assert message.well_formed or any(byte >= 0xC0 for byte in wire[12:])
        if message.well_formed and parsed.question:
            assert message.name == parsed.question[0].name.to_digestable()
            assert message.has_edns == (parsed.edns >= 0)


def test_a_zone_matches_only_at_a_label_boundary():
    zone = b"\x07example\x00"
    offsets = [
        Message(dns.message.make_query(name, "A").to_wire()).offset_of(zone)
        for name in ("EXAMPLE", "a.example", "a\\007example", "example.a", ".")
    ]
    assert offsets == [0, 2, -1, -1, -1]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("127.0.0.1", ("127.0.0.1", 53)),
        ("127.0.0.1:54", ("127.0.0.1", 54)),
        ("::1", ("::1", 53)),
        ("[::1]:5", ("::1", 5)),
    ],
)
def test_endpoints(text, expected):
    assert Endpoint.from_text(text) == expected


@pytest.mark.parametrize("text", ["localhost", "127.0.0.1:", "127.0.0.1:70000", "[::1", "", "1.2.3"])
def test_bad_endpoints(text):
    with pytest.raises(DnsurveyError):
        Endpoint.from_text(text)


def test_names_are_normalised():
    assert normal_name(" Straße.Example. ") == "xn--strae-oqa.example"
    with pytest.raises(DnsurveyError):
        normal_name("a..example")
