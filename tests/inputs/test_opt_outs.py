"""No opt-out blocks less than its writer could have meant, and no other address becomes a target."""

import ipaddress
import json

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.blocklist import read_blocklist
from dnsurvey.inputs.targets import read_targets
from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.addresses import ipv4_text
from support.commands import run, saved
from support.survey import Survey

HALF = AddressSet.of([(0xC0000200, 0xC000027F)])
HALF_A_SUBNET = [
    *("192.0.2.0 255.255.255.128", "192.0.2.0/255.255.255.128", "192.0.2.0 netmask 255.255.255.128"),
    *("192.0.2.0 0.0.0.127", "deny ip 192.0.2.0 0.0.0.127 any", "192.0.2.0,255.255.255.128,Example Ltd"),
    *("192.0.2.0 / 25", "192.0.2.0 to 192.0.2.127", "192.0.2.0 – 192.0.2.127", "inetnum: 192.0.2.0 - 192.0.2.127"),
    *("::ffff:192.0.2.0/121", "::ffff:c000:200/121", "::ffff:192.0.2.0/25", "::ffff:192.0.2.0-::ffff:192.0.2.127"),
    "start,end\n192.0.2.0,192.0.2.127",
    'Opt-outs 2026\n\n"Last IP";"Who";"First IP"\n"192.0.2.127";"Example; Ltd";"192.0.2.0"',
    "network,who\n192.0.2.0/25,Example Ltd",
    "ticket,added,network,contact\n#17,21.12.26,192.0.2.0/25,noc@example.org\n# 192.0.2.128/25 was lifted",
    'IP address\tPrefix length\tNote\n192.0.2.0\t25\t"asked twice,\nsee https://example.org/#1"',
    "id;ip;cidr\n;192.0.2.0;/25",
    "network,from,to\n192.0.2.0/25,2026-01-01,2027-01-01",
    "7,2026-12-21 10:30:00,192.0.2.0/25,Example Ltd",
    "network,note\n192.0.2.0/26,also 192.0.2.64/26.",
    "Organisation,Org start IP,Org end IP\nExample,192.0.2.0,192.0.2.127",
    "IP address,Subnet,Organisation\n192.0.2.0,255.255.255.128,Example",
    "table inet filter {\n\tset optout {\n\t\ttype ipv4_addr\n\t\tauto-merge\n\t\telements = { 192.0.2.0, 192.0.2.1,\n"
    "\t\t\t192.0.2.2-192.0.2.127 }\n\t}\n}",
    'acl "optout" {\n  192.0.2.0/25;\n};',
    "---\nopt-outs:\n  - 192.0.2.0/25",
]


def blocked(path):
    return read_blocklist([path], allow_reserved=True).ipv4


@pytest.mark.parametrize("text", HALF_A_SUBNET)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_spellings_of_half_a_subnet(tmp_path, caplog, text, encoding):
    caplog.set_level("INFO")
    assert blocked(saved(tmp_path, text.encode(encoding))).to_bytes() == HALF.to_bytes()
    assert "128 IPv4 addresses" in caplog.text


@pytest.mark.parametrize("read", [blocked, lambda path: read_targets([], [path])])
@pytest.mark.parametrize("heading", ["", "von,bis\n"])
def test_two_addresses_are_refused_with_how_to_write_each_meaning(tmp_path, read, heading):
    with pytest.raises(InputError, match=r"192\.0\.2\.0-192\.0\.2\.127.*a line of its own"):
        read(saved(tmp_path, f"{heading}192.0.2.0,192.0.2.127\n"))


@pytest.mark.parametrize(
    "text",
    [
        *("Address: 192.0.2.0\nNetmask: 255.255.255.128", "192.0.2.0\n0.0.0.127", "Length: 25\nAddress: 192.0.2.0"),
        *("von 192.0.2.10\nbis 192.0.2.20", "start,192.0.2.10\nend,192.0.2.20", "192.0.2.0,a\n192.0.2.127,b"),
        *("IP,Comment\n192.0.2.10,up to 192.0.2.20", "ip,note\n192.0.2.10,and the next 9", "192.0.2.10 # to .20"),
        *("192.0.2.0 # mask 255.255.255.0", "ip,reason,count\n192.0.2.0,complaint,128", "ip,size\n192.0.2.1,300"),
        *("ip,note\n192.0.2.0,25", "ip,note\n192.0.2.0,mask 0xffffff80", "ip,address\n192.0.2.10,192.0.2.20"),
        *("192.0.2.10\nto 192.0.2.20", "ip1: 192.0.2.0\nip2: 192.0.2.7", "key,value\na,192.0.2.10\nb,192.0.2.20"),
        '{"starts": ["192.0.2.10"], "ends": ["192.0.2.20"]}',
        *('{"range": ["192.0.2.10", "192.0.2.20"]}', '[["192.0.2.10", "192.0.2.20"]]', '{"192.0.2.0": 25}'),
        *('{"a": {"ip": "192.0.2.10"}, "b": {"ip": "192.0.2.20"}}', '{"ip": "192.0.2.0", "more": {"length": 25}}'),
    ],
)
def test_what_may_be_more_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"list\.txt:\d: "):
        blocked(saved(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        *("192.0.2.0\n192.0.2.127", "deny 192.0.2.0\ndeny 192.0.2.127", "192.0.2.1,Alpha\n192.0.2.9,Beta"),
        *("a: 192.0.2.1/32\nb: 192.0.2.9/32", "ip,reason,count\n192.0.2.1,complaint,3\n192.0.2.4,mail,24"),
        *("ip,reporter\n192.0.2.1,203.0.113.9", '{"ips": ["192.0.2.1", "192.0.2.9"]}', "192.0.2.1\n255.255.255.255"),
        *('[{"ip": "192.0.2.1"}, {"ip": "192.0.2.9"}]', "ip,host\n192.0.2.1,a.example\n192.0.2.9,b.example"),
    ],
)
def test_what_can_only_be_two_hosts_is_read(tmp_path, text):
    assert len(blocked(saved(tmp_path, text))) == 2


def test_names_and_commented_entries_are_reported(tmp_path, caplog):
    caplog.set_level("INFO")
    blocked(saved(tmp_path, "192.0.2.0/25, a.example\n# 192.0.2.128/25\n"))
    assert "list.txt:1: leaving out 'a.example'" in caplog.text and "list.txt:2: leaving out '# 192" in caplog.text


def test_too_long_a_list_is_refused_before_it_is_parsed(tmp_path):
    with pytest.raises(InputError, match="may have 5,000,000 lines"):
        blocked(saved(tmp_path, "no address.example\n" + "1\n" * 5_000_000))


def test_two_hosts_under_their_headings(tmp_path):
    assert len(blocked(saved(tmp_path, "ip1,ip2,ticket\n192.0.2.1,::ffff:192.0.2.9,24"))) == 2


@st.composite
def spelled(draw):
    """A network, and a line or a small sheet whose writer meant all of it."""
    net = ipaddress.ip_network((draw(st.integers(2**24, 223 * 2**24)), draw(st.integers(8, 31))), strict=False)
    first, last = str(net[0]), str(net[-1])
    second, name = draw(
        st.sampled_from(
            [
                *((last, name) for name in ("end", "Last address", "bis", "range")),
                *((str(mask), name) for mask in (net.netmask, net.hostmask) for name in ("mask", "Maske", "note")),
                *((f"{sign}{net.prefixlen}", name) for sign in ("", "/") for name in ("length", "CIDR", "x", "prefix")),
                *((str(net.num_addresses), name) for name in ("size", "count")),
            ]
        )
    )
    first = draw(st.sampled_from(["{}", "::ffff:{}", "{} ", "'{}"])).format(first)
    remarks = st.lists(
        st.sampled_from(["Example Ltd", "2026-12-21", "noc@example.org", "", "why?", "ticket #5"]), max_size=2
    )
    before, after = draw(remarks), draw(remarks)
    delimiter, quote = (
        draw(st.sampled_from([",", ";", "\t", " ", ", ", " | ", " - ", " ~ ", " and "])),
        draw(st.sampled_from(["", '"'])),
    )
    rows = [[*before, first, second, *after]]
    if draw(st.booleans()):
        rows.insert(
            0,
            [
                *["who"] * len(before),
                draw(st.sampled_from(["start", "ip", "network", "von"])),
                name,
                *["note"] * len(after),
            ],
        )
    return net, "\n".join(delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in rows)


@settings(max_examples=300)
@given(spelled())
def test_no_spelling_blocks_less_without_stopping_the_scan(tmp_path_factory, case):
    net, text = case
    try:
        found = blocked(saved(tmp_path_factory.getbasetemp(), text))
    except InputError:
        return
    assert not AddressSet([int(net[0])], [int(net[-1])]) - found, text


def ports(status):
    return [{"port": 53, "proto": "udp", "status": status}]


SCANNERS = {
    "ZMap CSV": "saddr,daddr,sport,classification,success\n192.0.2.1,203.0.113.9,53,udp,1\n192.0.2.2,,,udp,0",
    "ZMap CSV, reordered": "daddr;classification;saddr\n203.0.113.9;synack;192.0.2.1\n203.0.113.9;rst;192.0.2.2",
    "ZMap JSON": '{ "saddr": "192.0.2.1", "daddr": "203.0.113.9", "success": true }\n{"saddr":"192.0.2.2","success":0}',
    "masscan list": "#masscan\nopen udp 53 192.0.2.1 1700000000\nclosed tcp 53 192.0.2.2 1700000000\n# end",
    "masscan screen": "Discovered open port 53/udp on 192.0.2.1    \nDiscovered closed port 53/tcp on 192.0.2.2",
    "masscan JSON": f"[\n{json.dumps({'ip': '192.0.2.1', 'ports': ports('open')})}\n,\n"
    f"{json.dumps({'ip': '192.0.2.2', 'ports': ports('closed')})},\n{{finished: 1}}\n]",
    "indented JSON": json.dumps(
        [{"ip": f"192.0.2.{n}", "ports": ports(s)} for n, s in ((1, "open"), (2, "closed"))], indent=1
    ),
    "masscan lines": '{"ip":"192.0.2.1","data":{"status":"open"}}\n{"ip":"192.0.2.2","data":{"status":"closed"}}',
}


@pytest.mark.parametrize("form", SCANNERS)
def test_only_responders_that_succeeded_become_targets(tmp_path, caplog, form):
    caplog.set_level("INFO")
    assert list(map(ipv4_text, next(read_targets([], [saved(tmp_path, SCANNERS[form])]).addresses()).tolist())) == [
        "192.0.2.1"
    ]
    assert "1 entries, 1 addresses" in caplog.text and "1 rows report no success" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "192.0.2.1,203.0.113.9,53",
        "192.0.2.1,53,0",
        "192.0.2.1;203.0.113.9",
        "daddr,sport\n203.0.113.9,53",
        '{"saddr": "192',
    ],
)
def test_unclear_targets_are_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"list\.txt:[12]"):
        read_targets([], [saved(tmp_path, text)])


@pytest.mark.slow
def test_our_own_exports_are_targets(tmp_path, db):
    survey = Survey(db)
    survey.resolve("127.9.0.1", ["127.1.0.1"] * 2, reply_from="127.3.0.1")
    survey.reply("127.9.0.2", [])
    survey.save()
    for path in (
        tmp_path / f"{table}.{kind}" for table in ("resolvers", "replies") for kind in ("csv", "jsonl", "parquet")
    ):
        run("export", path.stem, "--db", db, "-o", path)
        assert read_targets([str(path)], []).to_bytes() == bytes([127, 9, 0, 1] * 2), path
    assert len(pl.read_parquet(path)) == 2
