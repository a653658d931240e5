"""The compiled rewriting, against dnspython."""

import dns.message
import dns.rrset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsurvey.defense.guard.relay import relayed
from dnsurvey.protocol.wire import Message

names = st.lists(st.sampled_from(["a", "www", "WWW", "mail", "x" * 40]), max_size=3).map(
    lambda labels: ".".join([*labels, "zone", "example", ""])
)
FORMS = [
    *("A 192.0.2.1", "NS {0}", "MX 5 {0}", "SOA {0} {1} 1 2 3 4 5", "SRV 1 2 3 {0}", "RP {0} {1}", "PX 1 {0} {1}"),
    *('NAPTR 1 2 "a" "" "bc" {0}', 'TXT "\\192\\012"', "TXT " + " ".join(['"' + "t" * 255 + '"'] * 31)),
]
records = st.lists(st.tuples(names, st.sampled_from(FORMS), names, names), max_size=6)


@given(names, st.integers(0, 3), records, records, records, st.booleans())
@pytest.mark.slow
def test_a_response_moves_under_a_longer_name(name, labels, answer, authority, additional, answers_only):
    longer = "0-aaaaaaaaaaaaaaaaa." * labels + name
    query = dns.message.make_query(longer, "ANY", use_edns=0)
    response = dns.message.make_response(dns.message.make_query(name, "ANY", use_edns=0))
    expected = dns.message.make_response(query)
    for index, section in enumerate((answer, authority, additional), 1):
        for owner, form, *targets in section:
            kind, data = form.format(*targets).split(" ", 1)
            response.sections[index].append(dns.rrset.from_text(owner, 60, "IN", kind, data))
            if index == 1 or not answers_only:
                owner = longer if index == 1 and owner.lower() == name.lower() else owner
                expected.sections[index].append(dns.rrset.from_text(owner, 60, "IN", kind, data))
    wire = relayed(
        Message(query.to_wire()), Message(response.to_wire(max_size=65535, prefer_truncation=True)), b"", answers_only
    )
    if len(response.to_text()) < 60_000:
        found = dns.message.from_wire(wire, one_rr_per_rrset=True)
        assert (found.id, found.flags, found.edns, found.sections) == (query.id, expected.flags, 0, expected.sections)


def test_a_pointer_loop_inside_a_record_is_refused():
    query = dns.message.make_query("zone.example", "MX").to_wire()
    data = b"\0\1\1a\xc0" + bytes([len(query) + 14])
    response = query[:2] + b"\x84\0\0\1\0\1" + query[8:] + b"\xc0\x0c\0\x0f\0\1\0\0\0\0\0\6" + data
    assert Message(response).well_formed and relayed(Message(query), Message(response), b"") is None
