"""Files in the shapes that their publishers give them, with made-up content, through `inspect`."""

import json
from datetime import UTC, datetime

import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.anchors import read_root_hints, read_trust_anchors
from dnsurvey.inputs.as_tables.reader import read_as_table
from dnsurvey.inputs.inspection import inspect_file
from support.commands import DATA, needs_data, saved

A, B, SIX = "192.0.2.0/25", "198.51.100.0/30", "2001:db8::/32"
WHEN = "2026-01-02T03:04:05.678901"
RANGE_FILES = {
    "AWS": {
        "syncToken": "1700000000",
        "createDate": "2026-01-02-03-04-05",
        "prefixes": [{"ip_prefix": p, "region": "eu-x-1", "network_border_group": "eu-x-1"} for p in (A, B)],
        "ipv6_prefixes": [{"ipv6_prefix": SIX, "region": "GLOBAL", "service": "S3"}],
    },
    "Google": {"creationTime": WHEN, "prefixes": [{"ipv4Prefix": A}, {"ipv6Prefix": SIX}, {"ipv4Prefix": B}]},
    "Azure": {
        "changeNumber": 24,
        "values": [
            {"name": "Store.East", "properties": {"regionId": 24, "addressPrefixes": p, "networkFeatures": ["API"]}}
            for p in ([A, SIX], [B], [])
        ],
    },
    "Oracle": {
        "last_updated_timestamp": WHEN,
        "regions": [{"region": "x-1", "cidrs": [{"cidr": p, "tags": ["OCI", "OSN"]} for p in (A, B, SIX)]}],
    },
    "GitHub": {
        "verifiable_password_authentication": False,
        "ssh_key_fingerprints": {"SHA256_RSA": "/3abc+4/5d"},
        "ssh_keys": ["ssh-ed25519 AAAA/7x+1/22Q=="],
        "hooks": [A, SIX],
        "importer": [f"198.51.100.{n}" for n in range(4)],
        "domains": {"website": ["*.a.example", "a.example"], "artifact_attestations": {"trust_domain": ""}},
    },
    "Fastly": {"addresses": [A, B], "ipv6_addresses": [SIX]},
    "Cloudflare": {"result": {"ipv4_cidrs": [A, B], "ipv6_cidrs": [SIX]}, "success": True, "errors": []},
    "a list": [A, B, SIX],
    "keys": {A: "one", B: {"who": "two"}, SIX: ["three"]},
}
RANGE_TEXTS = {
    **{f"{name}, indented": json.dumps(value, indent=2) for name, value in RANGE_FILES.items()},
    **{name: json.dumps(value).replace("/", "\\/") for name, value in RANGE_FILES.items()},
    "DROP": "".join(f'{{"cidr":"{p}","sblid":"SBL1","rir":"x"}}\n' for p in (A, B, SIX))
    + '{"type":"metadata","timestamp":1700000000,"size":256,"records":3,"terms":"https://a.example/terms/"}',
    "one key twice": f'{{"cidr": "{A}", "cidr": "{B}"}}\n{{"cidr": "{SIX}"}}',
    "delegated": "2.3|ripencc|1700000000|4|19830705|20260101|+0100\nripencc|*|ipv4|*|2|summary\n"
    "ripencc|XA|asn|64496|1|20200101|allocated\nripencc|XA|ipv4|192.0.2.0|128|20200101|allocated|a\n"
    "ripencc||ipv4|198.51.100.0|4||available\nripencc|XA|ipv6|2001:db8::|32|20200101|assigned",
}


def inspected(tmp_path, text, kind):
    return inspect_file(saved(tmp_path, text), kind)


@pytest.mark.parametrize("kind", ["opt-outs", "targets", "operators"])
@pytest.mark.parametrize("form", RANGE_TEXTS)
def test_range_files(tmp_path, form, kind):
    found = inspected(tmp_path, RANGE_TEXTS[form], kind)
    assert found.ipv4_addresses == 132
    assert SIX in str(found.unused) if kind == "targets" else found.ipv6_entries == 1


@pytest.mark.parametrize("kind", ["targets", "operators"])
def test_a_list_of_two_hosts(tmp_path, kind):
    assert inspected(tmp_path, '["192.0.2.1", "192.0.2.9"]', kind).ipv4_addresses == 2


def test_a_stray_quote_swallows_no_row(tmp_path):
    with pytest.raises(InputError, match=r"list\.txt:2: a quote"):
        inspected(tmp_path, 'ip,who\n192.0.2.1,"A\n192.0.2.2,B\n192.0.2.3,"C', "targets")


def test_json_on_one_line_may_be_longer_than_a_line(tmp_path):
    text = json.dumps({"padding": "x" * 2**21, "prefixes": [A]})
    assert inspected(tmp_path, text, "opt-outs").ipv4_addresses == 128


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (f'[\n"{A}",\n"{B}"', 4, "never closed"),
        (f'{{"prefixes": [\n{{"cidr": "{A}"}},\n{{"cidr": "192.0', 3, "cut short"),
        (f'{{"prefixes": [\n{{"cidr": "{A}"}},\n{{"cidr": "192.0.2.300"}}]}}', 3, "192.0.2.300"),
        (f'{{"cidr": "{A}"}}\n{{"cidr": "a.example"}}', 2, "a.example"),
        (f'["{A}", "a.example"]', 1, "a.example"),
        ('{"asn": 64496, "cc": "XA"}', 1, "holds no address"),
        ('{"a":' * 5000, 1, "nested too deeply"),
    ],
)
def test_bad_json_is_named(tmp_path, text, line, cause):
    with pytest.raises(InputError, match=f"list.txt:{line}: .*{cause}"):
        inspected(tmp_path, text + "\n" * (line == 4), "opt-outs")


RESOLVER_LISTS = {
    "Shadowserver": '"timestamp","ip","asn","geo","port","protocol","hostname","min_amplification","dns_version"\n'
    '"2026-01-02 03:04:05","192.0.2.1",64496,"XA",53,"udp","1.2.0.192.a.example","1.3810","9.11.4-P2"',
    "public-dns.info": "ip_address,name,as_number,as_org,country_code,city,version,error,dnssec,reliability,at\n"
    '192.0.2.1,ns.a.example.,64496,"A, Inc.",XA,,4.1.1.0,,true,1.00,2026-01-02T03:04:05Z',
    "ODNS": "dns.id;ip_request;ip_response;a_record;response_type;prefix_request\n"
    "7;192.0.2.1;203.0.113.9;203.0.113.7;Transparent Forwarder;192.0.2.0/24",
    "ODNS's API": json.dumps({"dnsEntries": [{"replying_ip": "203.0.113.9", "queried_ip": "192.0.2.1"}]}),
    "answers inside": '{"ip": "192.0.2.1", "data": {"answers": [{"ip": "203.0.113.9"}]}}',
    "with exclusions": '{"targets": ["192.0.2.1"], "exclude": ["203.0.113.0/24"]}',
    "unknown heading": "Land;Rechner\nXA;192.0.2.1",
    "a street": "address,ip\n1 Main Street,192.0.2.1",
    "ZMap": "saddr,daddr,success\n192.0.2.1,203.0.113.9,1\n192.0.2.2,203.0.113.9,0\n#192.0.2.3,203.0.113.9,1",
    "a row in a comment": "who,ip\nA,192.0.2.1\n#B,203.0.113.9",
    "with its port": "192.0.2.1:53",
}


@pytest.mark.parametrize("form", RESOLVER_LISTS)
def test_lists_of_resolvers_give_the_probed_address_and_report_the_others(tmp_path, form):
    found = inspected(tmp_path, RESOLVER_LISTS[form], "targets")
    assert found.first_entries == ["192.0.2.1"]
    assert ("203.0.113" in str(found.unused)) == ("203.0.113" in RESOLVER_LISTS[form])


@pytest.mark.parametrize("as_json", [False, True])
def test_a_late_row_that_differs_from_the_others_gets_the_same_care(tmp_path, as_json):
    rows = [[f"127.0.{n >> 7}.{1 + n % 128}", "203.0.113.9", "", "1"] for n in range(300)]
    rows += [["127.9.0.1", "", "", "0"], ["127.9.1.4", "", "255.255.255.252", "1"], ["127.9.2.1", "", "127.9.3.1", "1"]]
    names = ["saddr", "daddr", "more", "success"]
    lines = (
        [json.dumps(dict(zip(names, row, strict=True))) for row in rows] if as_json else map(",".join, [names, *rows])
    )
    found = inspected(tmp_path, "\n".join(lines), "targets")
    assert found.ipv4_addresses == 300 + 4 + 1
    assert {unused.column: unused.count for unused in found.unused} == {"daddr": 300, None: 1, "more": 1}


def test_a_late_row_of_masscans_json_lines_may_be_closed(tmp_path):
    rows = [
        {"ip": f"127.0.{n >> 7}.{1 + n % 128}", "data": {"status": "open" if n < 300 else "closed"}} for n in range(301)
    ]
    assert inspected(tmp_path, "\n".join(map(json.dumps, rows)), "targets").ipv4_addresses == 300


@pytest.mark.parametrize("form", ["Shadowserver", "public-dns.info"])
def test_a_version_or_a_hosts_name_is_no_opt_out(tmp_path, form):
    assert inspected(tmp_path, RESOLVER_LISTS[form], "opt-outs").first_entries == ["192.0.2.1"]


@pytest.mark.parametrize("kind", ["opt-outs", "targets", "as-table", "top-list"])
@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Starting Nmap 7.93\nNmap scan report for 192.0.2.1\nHost is up.", "nmap's output"),
        ("# Nmap 7.93\nHost: 192.0.2.1 ()\tStatus: Up", "nmap's output"),
        ("TABLE_DUMP2|1|B|203.0.113.1|64500|192.0.2.0/24|64500 64496|IGP", "bgpdump's text"),
        ("<!DOCTYPE html>\n<p>192.0.2.1</p>", "a web page"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, text, name, kind):
    with pytest.raises(InputError, match=f"this is {name}; "):
        inspected(tmp_path, text, kind)


@pytest.mark.parametrize(
    "text",
    [
        "network,asn,domain,name,country\n192.0.2.0/25,AS64496,a.example,Alpha,XA\n192.0.2.128,AS64497,b.example,BT,XA",
        '{"start_ip": "192.0.2.0", "end_ip": "192.0.2.127", "join_key": "192.0.0.0", "asn": 64496, "name": "Alpha"}\n'
        '{"network": "192.0.2.128", "asn": "AS64497", "as_name": "BT", "as_domain": "b.example"}\n{"network": "::/9"}',
        'ip_from,ip_to,asn,name,land\n,,-,,\n192.0.2.0,192.0.2.127,64496,Alpha,"two\nlines"\n'
        "192.0.2.128,192.0.2.128,64497,BT,",
        "192.0.2.0,192.0.2.127,64496,Alpha\n192.0.2.128,192.0.2.128,64497,BT",
        '"0","9","-","-","-"\n"3221225984","3221226111","192.0.2.0/25","64496","Alpha"\n'
        '"281473902969472","281473902969472","::ffff:192.0.2.128/128","64497","BT"',
    ],
)
def test_as_tables(tmp_path, text):
    expected = ["192.0.2.0/25 AS64496 Alpha", "192.0.2.128 AS64497 BT"]
    assert inspected(tmp_path, text, "as-table").first_entries == expected


@pytest.mark.parametrize(
    "text",
    [
        "first,last,size,asn\n192.0.2.0,192.0.2.255,256,64496",
        "network,length,peers,asn\n192.0.2.0,24,300,64496",
        "prefix,visibility,aut-num\n192.0.2.0/24,250,AS64496",
        "prefix,asn,origin_asn\n192.0.2.0/24,64500,64496",
        "ASN,IP Prefix,Max Length\nAS64496,192.0.2.0/24,26",
        "192.0.2.0 255.255.255.0 64496",
        "network,asn\n::ffff:192.0.2.0/120,64496",
        "network\tlength\tasn\n192.0.2.0\t24\t64496_64497",
    ],
)
def test_the_as_is_not_taken_from_another_column(tmp_path, text):
    assert inspected(tmp_path, text, "as-table").first_entries == ["192.0.2.0/24 AS64496"]


@pytest.mark.parametrize(
    "text",
    [
        *("prefix,count\n192.0.2.0/24,250", "192.0.2.0/24 64500 64496 i", "ip,asn,peers\n192.0.2.1,13,300"),
        *("192.0.2.0,192.0.2.255,256,64496", "network,asn\n192.0.2.0/24,64,496", "192.0.2.0/24,9999999999"),
        "192.0.2.0\t24\t64,496",
    ],
)
def test_a_doubtful_as_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"list\.txt:\d: .*; "):
        inspected(tmp_path, text, "as-table")


@pytest.mark.parametrize(
    "text",
    [
        "192.0.2.0/24,64496,XA,Alpha",
        'network,asn,name,country,note\n192.0.2.0/24,64496,Alpha,XA,"a,\tb"',
        "start,end,asn,org,cc\n192.0.2.0,192.0.2.255,64496,Alpha,XA",
        "first,last,asn,land,firma\n192.0.2.0,192.0.2.255,64496,XA,Alpha",
    ],
)
def test_a_country_is_no_part_of_the_name(tmp_path, text):
    assert read_as_table(saved(tmp_path, text)).owners[1:] == [(64496, "XA", "Alpha")]


def test_a_delegated_file_is_no_as_table(tmp_path):
    with pytest.raises(InputError, match="delegated file"):
        inspected(tmp_path, RANGE_TEXTS["delegated"], "as-table")


@pytest.mark.parametrize(
    "text",
    [
        "rank,name,website\n1,Alpha,alpha.example\n2,Beta.Co,beta.example",
        "Firma;Adresse\nAlpha AG;https://alpha.example/\nBeta;beta.example",
        "domain,count\nalpha.example,30\nbeta.example,20\nTotal,50",
        "who,mail,site\nA,a@mail.example,alpha.example\nB,b@mail.example,beta.example",
        "domain,count\nRazem,50\nalpha.example,30\nbeta.example,20",
        "rank,domain,count\n1,alpha.example,30\n2,beta.example,20\n,Grand total,50",
        "     30 alpha.example\n     20 beta.example\n     50 total",
        "#harmonicc_pos\t#harmonicc_val\t#pr_pos\t#host_rev\n1\t3.1E7\t2\texample.alpha\n2\t3.0E7\t1\texample.beta",
        "domain,popularity_rank\nbeta.example,2\nalpha.example,1",
        "prev,current rank,domain\n2,1,alpha.example\n1,2,beta.example",
        "domain,score\nbeta.example,1.125\nalpha.example,2.5",
        'domain,visits\nbeta.example,"900,000"\nalpha.example,"1,200,000,000"',
        "rank,size,webseite\n1,1.2M,alpha.example\n2,1.1M,beta.example",
        '[{"domain": "alpha.example", "links": ["x.example", "y.example", "z.example"]}, {"domain": "beta.example"}]',
        '["alpha.example", "beta.example"]',
        '[[2, "beta.example"], [1, "alpha.example"]]',
        json.dumps(
            {"top_0": [{"domain": f"{n}.example", "rank": r, "tags": []} for n, r in (("beta", 2), ("alpha", 1))]}
        ),
    ],
)
def test_top_lists(tmp_path, text):
    assert inspected(tmp_path, text, "top-list").first_entries == ["1 alpha.example", "2 beta.example"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# Version 2026010200, Last Updated Fri Jan  2\nTEST\nTOTAL\nXN--P1AI", ["test", "total", "xn--p1ai"]),
        ("tld\ntest\nexample", ["test", "example"]),
        ("com\nnet\na.example", ["com", "net", "a.example"]),
        ("1,a.example\n2,b.example\n3,total", ["a.example", "b.example", "total"]),
    ],
)
def test_names_of_one_label(tmp_path, text, names):
    assert [entry.split()[1] for entry in inspected(tmp_path, text, "top-list").first_entries] == names


@pytest.mark.parametrize(
    "text",
    ["com.alpha\norg.beta.www", "rank,domain,tld\n1,alpha,example", "domain,owner\nalpha,a.example\nbeta,b.example"],
)
def test_doubtful_names_are_refused(tmp_path, text):
    with pytest.raises(InputError, match="--column"):
        inspected(tmp_path, text, "top-list")


@pytest.mark.parametrize(
    ("kind", "text", "left_out"),
    [
        ("top-list", "domain,traffic\na.example,20\nb.example,100", "traffic"),
        ("top-list", '{"origin": "https://a.example", "popularity": {"rank": 5000}}', "5000"),
        ("top-list", "rank,domain,note\n1,a.example,also b.example", "b.example"),
        ("top-list", "rank,subdomain,domain\n1,www,a.example\n2,mail,a.example", "listed again"),
        ("as-table", "network,asn,country\n192.0.2.0/24,64496,Nowhere", "Nowhere"),
        ("as-table", "network,asn\n192.0.2.0/24,64496\n198.51.100.0/24,", "198.51.100.0/24"),
        ("hints", ". NS a.root.\ntest. NS a.test.\na.root. A 127.0.0.1\na.test. A 127.0.0.9", "127.0.0.9"),
    ],
)
def test_what_is_not_used_is_reported(tmp_path, kind, text, left_out):
    assert left_out in str(inspected(tmp_path, text, kind).unused)


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        ("top-list", "1,a.example\n2,N/A", "N/A"),
        ("top-list", "1,alpha,example\n2,beta,example", "split over two columns"),
        ("top-list", "domain,visits\na.example,1,200\nb.example,900", "commas"),
        ("top-list", "- a.example\n- b.example", "--column 2"),
        ("anchors", f". DS 1 8 2 {'ab' * 32}\nIN DS 2 8 2 {'cd' * 32}", ":2: the record has no owner"),
    ],
)
def test_what_would_give_a_wrong_name_or_rank_is_refused(tmp_path, kind, text, cause):
    with pytest.raises(InputError, match=cause):
        inspected(tmp_path, text, kind)


def test_a_word_among_ranked_names_gets_a_warning(tmp_path, caplog):
    inspected(tmp_path, "rank,domain\n1,a.example\n2,com\n3,unknown", "top-list")
    assert "1 name(s) have one label" in caplog.text and "'unknown'" in caplog.text


def test_zone_files_keep_their_owner_origin_and_ttl(tmp_path):
    digest = "ab" * 32
    anchors = read_trust_anchors(
        saved(tmp_path, f"  . IN DS 1 8 2 {digest}\n  IN DS 2 8 2 {digest}\n\tDS 3 8 2 {digest}")
    )
    assert {str(zone): len(records) for zone, records in anchors.items()} == {".": 3}
    hints = "$TTL 1h\n. NS a.root.example.\n$ORIGIN root.example.\na A 127.0.0.1\n  AAAA ::1\n"
    assert read_root_hints(saved(tmp_path, hints)) == ["127.0.0.1", "::1"]
    for line in ("$INCLUDE other", "$GENERATE 1-9 a$ A 127.0.0.$", "b A 127.0.0.300", "b A", "b"):
        with pytest.raises(InputError, match=r"list\.txt:6: "):
            read_root_hints(saved(tmp_path, f"{hints}{line}\nc A 127.0.0.2"))


def test_ianas_xml_gives_the_keys_that_are_valid_today(tmp_path):
    year = datetime.now(UTC).year
    periods = [f'validFrom="{year - 9}-01-01T00:00:00Z" validUntil="{year - 1}-01-01T00:00:00+00:00"']
    periods += [f'validFrom="{start}-01-01T00:00:00+00:00"' for start in (year - 2, year + 2)]
    keys = [
        f'<KeyDigest id="k{tag}" {period}><KeyTag>{tag}</KeyTag><Algorithm>8</Algorithm><DigestType>2</DigestType>'
        f"<Digest>\n{'AB' * 32}\n</Digest></KeyDigest>"
        for tag, period in enumerate(periods)
    ]
    xml = '<?xml version="1.0" encoding="UTF-8"?>\n<TrustAnchor><Zone>.</Zone>{}</TrustAnchor>'
    found = inspected(tmp_path, xml.format("".join(keys)), "anchors")
    assert found.entries == 1 and found.first_entries[0].startswith(". DS 1 8 2 abab")
    assert [unused.values for unused in found.unused] == [["key 0"], ["key 2"]]
    with pytest.raises(InputError, match="expired on"):
        inspected(tmp_path, xml.format(keys[0]), "anchors")


@needs_data
def test_public_files_have_nothing_left_out():
    for name, kind in (("zones/root.hints", "hints"), ("top-lists/tranco.csv", "top-list")):
        assert inspect_file(DATA / name, kind).unused == []
