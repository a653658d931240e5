import gzip
import zipfile

import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.inputs.anchors import read_root_hints, read_trust_anchors
from dnsurvey.inputs.top_list import read_top_list
from support.commands import DATA, needs_data, saved

RANKS = {"one.example": 1, "xn--bcher-kva.example": 2, "www.three.example": 3}
FORMS = {
    "tranco": "1,one.example\r\n2,bücher.example\r\n3,www.three.example\r\n",
    "plain": "# mine\nONE.example.\nBÜCHER.example\n\nhttps://www.three.example:8443/path?q=1\none.example\n",
    "majestic": "GlobalRank,TldRank,Domain,TLD\n1,9,one.example,example\n2,8,bücher.example,example\n"
    "3,7,www.three.example,example\n",
    "radar": 'rank,domain,categories\n1,one.example,"News, Sport"\n2,bücher.example,\n3,www.three.example,Games\n',
    "radar bucket": "domain\none.example\nxn--bcher-kva.example\nwww.three.example\n",
    "crux": "origin,rank\nhttps://www.three.example,3\nhttp://one.example,5\nhttps://one.example,1\n"
    "https://bücher.example,2\n",
    "spreadsheet": '\ufeffDomain list;\n"Rank";"Site"\n"1";"one.example"\n;\n2,0;bücher.example\n3;www.three.example',
    "tabs": "1\tone.example\n2\tbücher.example\n3\twww.three.example\n",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_forms(tmp_path, form, encoding):
    assert list(read_top_list(saved(tmp_path, FORMS[form].encode(encoding))).ranks.items()) == list(RANKS.items())


def test_packed_and_cut_to_the_top(tmp_path):
    with zipfile.ZipFile(tmp_path / "list.zip", "w") as archive:
        archive.writestr("top-1m.csv", FORMS["crux"])
    for path in (tmp_path / "list.zip", saved(tmp_path, gzip.compress(FORMS["crux"].encode()))):
        listed = read_top_list(path, top=2)
        assert (list(listed.ranks), listed.duplicates) == (list(RANKS)[:2], 1)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (b"2,a..b", "not a domain name"),
        (b"#N/A,two.example", "not a rank"),
        (b"2,#REF!", "not a domain name"),
        (b"2,3.1E7", "a number"),
        (b"2,b\xfccher.example", "legacy"),
        (b"2", "few"),
    ],
)
def test_a_bad_row_is_named_or_counted(tmp_path, row, cause):
    path = saved(tmp_path, b"1,one.example\n" + row)
    with pytest.raises(InputError, match=f"list.txt:2: .*{cause}"):
        read_top_list(path)
    assert read_top_list(path, skip_invalid=True).invalid == 1


@needs_data
@pytest.mark.parametrize("name", ["tranco.csv", "umbrella.csv", "crux.csv"])
def test_real_lists(name):
    rows = [line.split(",") for line in (DATA / "top-lists" / name).read_text().splitlines()]
    if name == "crux.csv":
        rows = [(rank, origin.split("//")[1]) for origin, rank in rows[1:]]
    assert read_top_list(DATA / "top-lists" / name).ranks == {domain: int(rank) for rank, domain in rows}


@needs_data
def test_the_built_in_roots_are_the_published_ones():
    assert sorted(read_root_hints(DATA / "zones/root.hints")) == sorted(read_root_hints(None))


def test_trust_anchors(tmp_path):
    text = f"; a comment\n. IN DS 1 13 2 (\n {'ab' * 32} ) ; another\nexample. 60 DNSKEY 257 3 15 {'A' * 43}=\n"
    assert list(map(str, read_trust_anchors(saved(tmp_path, text)))) == [".", "example."]
    with pytest.raises(InputError, match=r"list\.txt:5: expected a record"):
        read_trust_anchors(saved(tmp_path, text + "trust-anchors {\n"))


BUSY_FIRST = {
    "uniq -c": "   9000 busy.example\n    500 middle.example\n      3 quiet.example\n",
    "uniq -c, unsorted": "    500 middle.example\n      3 quiet.example\n   9000 busy.example\n",
    "uniq -c, rising": "      3 quiet.example\n    500 middle.example\n   9000 busy.example\n",
    "uniq -c, small": "      3 busy.example\n      2 middle.example\n      1 quiet.example\n",
    "numbered by nl": "     1\tbusy.example\n     2\tmiddle.example\n     3\tquiet.example\n",
    "falling counts": "busy.example,9000\nmiddle.example,500\nquiet.example,3\n",
    "named counts": "domain;Query count\nquiet.example;3\nbusy.example;9.000\nmiddle.example;500\n",
    "scores": "0.9\tbusy.example\n0.125\tmiddle.example\n1e-3\tquiet.example\n",
    "rank and score": "1\t3.1E7\tbusy.example\n2\t3.0E7\tmiddle.example\n3\t2.0E7\tquiet.example\n",
    "ranks backwards": "3,quiet.example\n2,middle.example\n1,busy.example\n",
    "count before rank": "hits,domain,rank\n3,quiet.example,30\n9000,busy.example,10\n500,middle.example,20\n",
}


@pytest.mark.parametrize("form", BUSY_FIRST)
def test_a_count_or_a_score_is_not_a_rank_and_not_a_domain(tmp_path, form):
    assert list(read_top_list(saved(tmp_path, BUSY_FIRST[form]), top=2).ranks) == ["busy.example", "middle.example"]


def test_numbers_that_could_be_either_are_refused(tmp_path):
    with pytest.raises(InputError, match="ranks or counts"):
        read_top_list(saved(tmp_path, "500,middle.example\n3,quiet.example\n9000,busy.example\n"))


def test_no_row_vanishes(tmp_path):
    with pytest.raises(InputError, match=r"list\.txt:2"):
        read_top_list(path := saved(tmp_path, "rank,domain\n#N/A,alpha.example\n# a remark\n2,beta.example\n"))
    assert read_top_list(path, skip_invalid=True).invalid == 1
    listed = read_top_list(saved(tmp_path, "1,192.0.2.1\n2,a.example\n3,http://[2001:db8::1]:80\n4,b.example\n5,::1"))
    assert (listed.ranks, listed.invalid) == ({"a.example": 2, "b.example": 4}, 3)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("domain\na.example\nb.example\nc.example", "line order is the rank"),
        ("origin,rank\na.example,1000\nb.example,1000\nc.example,1000", "inside a bucket"),
        ("origin,rank\na.example,1000\nb.example,1000\nc.example,5000", None),
    ],
)
def test_a_cut_that_the_order_does_not_justify_gets_a_notice(tmp_path, caplog, text, notice):
    read_top_list(saved(tmp_path, text), top=3)
    assert "--top" not in caplog.text
    read_top_list(saved(tmp_path, text), top=2)
    assert notice in caplog.text if notice else "--top" not in caplog.text
