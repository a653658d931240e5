"""The probe server's answers, read back by dnspython."""

import dns.edns
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dnsurvey.adns_probe.responder import COLUMNS, Responder
from dnsurvey.adns_probe.zone import ProbeZone
from dnsurvey.protocol.outcomes import Arrival
from support.commands import sql
from support.survey import ZONE, Survey


@pytest.fixture
def survey(db):
    return Survey(db)


def last_row(survey):
    return dict(zip(COLUMNS, survey.server.take()[-len(COLUMNS) :], strict=True))


@pytest.mark.parametrize(
    ("name", "kind", "rcode", "text"),
    [
        ("pRoBe.Example", "SOA", "NOERROR", "ns1.pRoBe.Example. hostmaster.pRoBe.Example."),
        ("probe.example", "NS", "NOERROR", "ns1.probe.example."),
        ("probe.example", "TXT", "NOERROR", "Opt out"),
        ("probe.example", "ANY", "NOERROR", "hostmaster"),
        ("ns1.probe.example", "A", "NOERROR", "127.0.1.53"),
        ("NS1.probe.example", "AAAA", "NOERROR", "::1"),
        ("probe.example", "MX", "NOERROR", None),
        ("nothing.probe.example", "A", "NXDOMAIN", None),
        ("x.aaaaaaaaaaaaaaaa.probe.example", "A", "NXDOMAIN", None),
        ("aaaaaaaaaaaaaaaa.probe.example", "NS", "NOERROR", None),
    ],
)
def test_zone_data(survey, name, kind, rcode, text):
    response = survey.ask(name, "127.0.0.1", kind)
    assert dns.rcode.to_text(response.rcode()) == rcode
    assert response.flags & dns.flags.AA and not response.flags & dns.flags.RA
    assert response.question[0].name.to_text() == f"{name}."
    if text:
        assert text in response.answer[0].to_text()
    else:
        assert not response.answer and response.authority[0].to_text().startswith("probe.example. 60 IN SOA")


def test_errors_where_due(survey):
    def rcode(query, change=lambda wire: wire):
        reply = survey.server.answer(change(query.to_wire()), bytes(4), 1, False, 0.0)
        return reply and dns.rcode.to_text(dns.message.from_wire(reply).rcode())

    make = dns.message.make_query
    notify = make("probe.example", "SOA")
    notify.set_opcode(dns.opcode.NOTIFY)
    assert rcode(notify) == "NOTIMP"
    assert rcode(make("xprobe.example", "A")) == rcode(make("probe.example", "TXT", "CH")) == "REFUSED"
    assert rcode(make("probe.example", "AXFR")) == "REFUSED"
    assert rcode(make("probe.example", "A", use_edns=1)) == "BADVERS"
    assert rcode(make("probe.example", "A"), lambda wire: wire[:-1]) == "FORMERR"
    assert rcode(make("probe.example", "A", use_edns=0), lambda w: w[:11] + b"\2" + w[12:] + w[-11:]) == "FORMERR"
    assert rcode(dns.message.make_response(make("probe.example", "A"))) is None
    assert rcode(make("probe.example", "A"), lambda wire: wire[:11]) is None


def test_a_deep_server_name_leaves_empty_names_above_it():
    server = Responder(ProbeZone("probe.example", "a.b.probe.example", ["127.0.0.1"], ""), bytes(16), 7)
    wire = server.answer(dns.message.make_query("b.probe.example", "A").to_wire(), bytes(4), 1, False, 0.0)
    assert dns.message.from_wire(wire).rcode() == dns.rcode.NOERROR


def test_large_answers_go_by_tcp():
    zone = ProbeZone("probe.example", "ns1.probe.example", [f"127.0.0.{n}" for n in range(1, 20)], "x" * 300)
    server = Responder(zone, bytes(16), 7)
    for name, kind in (("probe.example", "TXT"), ("ns1.probe.example", "A"), ("probe.example", "NS")):
        query = dns.message.make_query(name, kind, use_edns=0, payload=4096).to_wire()
        udp, tcp = (server.answer(query, bytes(4), 1, stream, 0.0) for stream in (False, True))
        assert len(udp) <= len(query) + 100 < len(tcp)
        assert bool(dns.message.from_wire(udp).flags & dns.flags.TC) == (kind != "NS")


@settings(max_examples=500)
@given(
    st.binary(max_size=70),
    st.sampled_from([b"", b"\0\0\0\0\0\1\0\0\0\0\0\0", b"\0\0\0\0\0\1\0\0\0\0\0\0\x10"]),
)
@pytest.mark.slow
def test_any_bytes_leave_one_row_and_a_small_reply(noise, head):
    server = Responder(ZONE, bytes(16), 7)
    for wire in (head + noise, head + noise[:16] + ZONE.wire + b"\0\1\0\1"):
        reply = server.answer(wire, bytes(16), 1, False, 0.0)
        assert len(server.take()) == len(COLUMNS)
        assert reply is None or len(reply) <= len(wire) + 100


@pytest.mark.parametrize("prefix", ["127.0.0.", "2001:db8::"])
@pytest.mark.parametrize(
    ("hosts", "challenges"), [("11", 1), ("121", 2), ("12342", 4), ("12345677", 7), ("12345678", 7)]
)
def test_a_chain_ends_at_a_repeat_or_after_seven(survey, prefix, hosts, challenges):
    *aliases, final = survey.follow(survey.name("127.0.0.9").upper(), [prefix + host for host in hosts])
    assert len(aliases) == challenges and final[0].address.startswith("198.19.")
    assert all(len(alias[0].target) == 4 for alias in aliases)
    assert last_row(survey)["outcome"] == (Arrival.EXHAUSTED if hosts.endswith("8") else Arrival.ACCEPTED)


def test_forged_and_expired_names_are_refused(survey):
    name = survey.follow(survey.name("127.0.0.9"), ["127.0.0.1"])[0][0].target.to_text()
    for at in range(name.index(".")):
        forged = name[:at] + ("a" if name[at] != "a" else "b") + name[at + 1 :]
        assert survey.ask(forged, "127.0.0.1").rcode() == dns.rcode.NXDOMAIN
        assert last_row(survey)["outcome"] == Arrival.FORGED
    start = survey.now
    for age, outcome in [(-60, "ACCEPTED"), (290, "ACCEPTED"), (310, "EXPIRED"), (2**20, "FORGED")]:
        survey.now = start + age
        survey.ask(name, "127.0.0.1")
        assert last_row(survey)["outcome"] == Arrival[outcome]


def test_the_row_describes_the_query(survey):
    options = [dns.edns.ECSOption("192.0.2.0", 24), dns.edns.GenericOption(10, bytes(8))]
    survey.ask("a\\.\\010B.probe.example", "::1", "MX", use_edns=0, payload=1400, want_dnssec=True, options=options)
    expected = {
        "source": "::1",
        "port": 4000,
        "qname": "a\\046\\010B.probe.example",
        "qtype": 15,
        "edns_size": 1400,
    }
    expected |= {
        "dnssec_ok": 1,
        "cookie": 1,
        "client_subnet": "192.0.2.0/24",
        "mixed_case": 1,
        "tcp": 0,
        "size": 70,
    }
    assert last_row(survey).items() >= expected.items()


def test_what_a_message_lacks_is_stored_as_null(survey, db):
    survey.server.answer(bytes(12), bytes([127, 0, 0, 1]), 4000, False, 0.0)
    survey.save()
    lacking = "qname, qtype, edns_size, client_subnet, target, tag, step, asked, issued"
    assert sql(db, f"SELECT {lacking} FROM arrivals") == [(None,) * 9]
