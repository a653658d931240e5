"""What stands around a bare address may make it the start of more, or may have nothing to do with it."""

import random

import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.inspection import inspect_file
from dnsurvey.protocol.addresses import ipv4_text
from support.commands import saved

# Each is about 192.0.2.128/25.
SIZES = ["25", "128", "126", "+127", "(25)", "25bit", "0xffffff80", "4294967168", "3221226239", "bis .255", "128-255"]
PLACES = {
    "comment": "192.0.2.128 # {}",
    "cell before": "Example,{},192.0.2.128",
    "far column": "ip,who,x\n192.0.2.128,Example,{}",
    "comment above": "# {}\n192.0.2.128",
    "comment below": "192.0.2.128\n# {}",
    "attribute before": '<net x="{}" at="192.0.2.128"/>',
    "JSON parent": '{{"x": "{}", "ips": ["192.0.2.128"]}}',
    "JSON child": '{{"ip": "192.0.2.128", "more": {{"x": "{}"}}}}',
    "JSON key": '{{"{}": ["192.0.2.128"]}}',
}


def inspected(tmp_path, text, kind="opt-outs"):
    return inspect_file(saved(tmp_path, text), kind)


@pytest.mark.parametrize("place", PLACES)
def test_a_size_counts_wherever_it_stands(tmp_path, place):
    for size in SIZES:
        text = PLACES[place].format(size)
        with pytest.raises(InputError, match=r"list\.txt:\d: .*; "):
            inspected(tmp_path, text)
        assert inspected(tmp_path, text.replace(".2.128", ".2.128/25")).ipv4_addresses == 128, text


@pytest.mark.parametrize(
    "text",
    [
        *("192.0.2.0//25", "subnet: 192.0.2.0", '{"networks": ["192.0.2.0"]}', "32,2001:db8::"),
        "address,length\n192.0.2.0,",
        *("192.0.2.10 # bis 192.0.2.20", "192.0.2.0\n# mask 255.255.255.128", "ip,who,pfx\n192.0.2.5,A,25"),
        *("from 192.0.2.10\n192.0.2.20", "First:\n192.0.2.10\nLast:\n192.0.2.20", "range\n192.0.2.10\n192.0.2.20"),
        *("pool {\n first 192.0.2.10;\n type x;\n last 192.0.2.20;\n}", '{"a": ["192.0.2.10"], "b": ["192.0.2.20"]}'),
        *("von,192.0.2.10\nbis,192.0.2.20", "ip,note\n192.0.2.0,a\n192.0.2.127,b", "2001:db8:*\n192.0.2.0/25"),
        *("192.0.2.0,192.0.2.127,198.51.100.0,198.51.100.255", "ip,ip2\n192.0.2.0/25,3325256711"),
        *("192.0.2.0/26 until 192.0.2.192/26", "first: 192.0.2.0/26\nlast: 192.0.2.192/26"),
        *("network,note\n192.0.2.0/26,up to 192.0.2.255", "acl x {\n192.0.2.0/25;\n3325256711;\n};"),
    ],
)
def test_other_signs_of_more_are_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"list\.txt:\d: .*[;.] "):
        inspected(tmp_path, text)


@pytest.mark.parametrize(
    "remark",
    [
        "2026-03-16",
        "16 March",
        "10:24",
        "ticket #64",
        "+49 30 1234 16",
        "https://a.example/t/26",
        "3 mails",
        "AS64496",
        "192-0-2-64.a.example",
    ],
)
def test_the_numbers_of_other_things_are_no_size(tmp_path, remark):
    assert inspected(tmp_path, f"# {remark}\n192.0.2.64 # {remark}\n192.0.2.80 # TO").ipv4_addresses == 2


def test_in_a_long_list_of_hosts_chance_is_reported_and_a_length_is_refused(tmp_path):
    draw = random.Random(1)
    text = "".join(f"{ipv4_text(0x7F000001 + 7 * n)} # {draw.randrange(8, 31)} mails\n" for n in range(300))
    found = inspected(tmp_path, text)
    assert found.ipv4_addresses == 300 and "range's size" in str(found.unused)
    with pytest.raises(InputError, match=r"list\.txt:301: "):
        inspected(tmp_path, text + "192.0.2.0 # our /25")


def test_a_bare_address_that_ends_in_0_gets_a_warning(tmp_path, caplog):
    inspected(tmp_path, "192.0.2.1\n192.0.2.0/32\n")
    assert not caplog.text
    inspected(tmp_path, "192.0.2.1\n198.51.100.0\n")
    assert "list.txt:2: 198.51.100.0: it looks like a network" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        '{"ips": ["192.0.2.0/25 # ours\\n198.51.100.7"]}',
        'ip,who\n"192.0.2.0/25 # ours\n198.51.100.7",A',
        "ip,note\n192.0.2.0/25,198．51．100．7",
        "ip,note\n192.0.2.0/25,also 1.2.3.10",  # whose end is no date
        '{"a": ["192.0.2.0/25"], "b": ["1.2.3.10"]}',
        "ip,conversion\n192.0.2.0/25,198.51.100.7",
        '[{"network": "192.0.2.0", "mask_len": 25, "cidr": "192.0.2.0/25", "mask": "255.255.255.128"}, "198.51.100.7"]',
        "start,end,start,end\n192.0.2.0,192.0.2.127,198.51.100.7,198.51.100.7",
    ],
)
def test_every_address_of_a_record_is_blocked(tmp_path, text):
    assert inspected(tmp_path, text).ipv4_addresses == 129


@pytest.mark.parametrize(
    ("text", "left_out"),
    [
        ("192.0.2.0 # the /24", "/24"),
        ('{"ip": "192.0.2.0", "prefix": {"length": 25}}', "length 25"),
        ("ip,who\n192.0.2.0 # 198.51.100.1,A", "198.51.100.1"),
        ('{"resolver": "192.0.2.0", "answers": ["198.51.100.1"]}', "198.51.100.1"),
        ('{"targets": ["192.0.2.0"], "more": [3325256711]}', "3325256711"),
    ],
)
def test_targets_report_what_they_do_not_take(tmp_path, text, left_out):
    found = inspected(tmp_path, text, "targets")
    assert found.ipv4_addresses == 1 and left_out in str(found.unused)


@pytest.mark.parametrize("text", ["targets:\n192.0.2.1\nexclude:\n198.51.100.1", "[Blocked]\n198.51.100.1"])
def test_a_section_of_exclusions_is_not_scanned(tmp_path, text):
    with pytest.raises(InputError, match="--blocklist"):
        inspected(tmp_path, text, "targets")


@pytest.mark.parametrize("text", ['["192.0.2.0", 25]', "Start IP  End IP\n192.0.2.0  192.0.2.127"])
def test_no_advice_names_a_column_that_is_not_there(tmp_path, text):
    with pytest.raises(InputError, match=r"^(?!.*--column)"):
        inspected(tmp_path, text)
