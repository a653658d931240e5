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
        (b"2,192.0.2.1", "an address"),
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
