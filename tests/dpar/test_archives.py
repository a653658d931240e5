"""Archives of captures and of lists, the files that macOS adds, and the kinds of file that are not read."""

import bz2
import gzip
import lzma
import sqlite3
import subprocess
import tarfile

import pytest
import zstandard

from dnsurvey.base.errors import InputError
from dnsurvey.ingest.run import ingest
from dnsurvey.inputs.compression import Unpacked
from dnsurvey.inputs.top_list import read_top_list
from support.captures import counted, tarred, udp, zipped
from support.commands import DATA, needs_data, refusal, run, run_json, saved, sql
from support.wrappers import TIME, erf, frame, pcap

APPLE_DOUBLE = b"\0\5\x16\7\0\2\0\0Mac OS X" + bytes(10)
MACOS = {"x/.DS_Store": b"\0\0\0\1Bud1", "x/._a.pcap": APPLE_DOUBLE, "__MACOSX/x/._b.pcap": APPLE_DOUBLE}


def capture(queries, time=TIME):
    return pcap(1, [frame(bytes(udp()))] * queries, time=time)


FILES = {
    "a-root/a.pcap": capture(20),
    f"b-root/{'long' * 40}.pcap.gz": gzip.compress(capture(300, TIME + 1)),
    "b-root/copy.pcap.xz": lzma.compress(capture(20)),
    "README": b"notes that are no capture",
    "notes.pdf": b"%PDF-1.4",
    **MACOS,
}
ARCHIVES = {
    "tar": tarred,
    "GNU tar": lambda files: tarred(files, tarfile.GNU_FORMAT),
    "tar.gz": lambda files: gzip.compress(tarred(files)),
    "tar.bz2": lambda files: bz2.compress(tarred(files)),
    "tar.zst": lambda files: zstandard.compress(tarred(files)),
    "joined tars": lambda files: b"".join(tarred({name: data}) for name, data in files.items()),
    "zip": zipped,
    "tar in zip": lambda files: zipped({"all.tar": tarred(files)}),
    "zip in tar": lambda files: tarred({"all.zip": zipped(files)}),
}


def unpacked(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    return folder


@pytest.mark.parametrize("kind", ARCHIVES)
def test_an_archive_reads_as_its_folder_and_nothing_counts_twice(kind, tmp_path, db):
    archive, folder = saved(tmp_path, ARCHIVES[kind](FILES), "archive"), unpacked(tmp_path / "folder", FILES)
    for order, database in (((archive, folder, archive), db), ((folder, archive), tmp_path / "other.db")):
        first, *later = (ingest([path], database) for path in order)
        assert (first.queries["udp"], first.sources) == (320, {"a-root": 1, "b-root": 1})
        assert (first.already_counted, len(first.ignored), first.failed, first.cut_short) == (1, 2, [], [])
        assert all((result.files, result.already_counted) == (0, 3) for result in later)


@pytest.mark.slow
def test_archives_from_tar_itself_on_workers_and_on_standard_input(tmp_path, db):
    folder = unpacked(tmp_path / "folder", FILES)
    (folder / "link.pcap").hardlink_to(folder / "a-root/a.pcap")
    subprocess.run(["tar", "czf", archive := tmp_path / "all.tgz", "-C", folder, "."], check=True)
    other = saved(tmp_path, capture(1, TIME + 2))
    assert run_json("dpar", "ingest", archive, other, "--db", db, "--jobs", 2)["queries"]["udp"] == 321
    with open(archive, "rb") as file:
        assert run_json("dpar", "ingest", "-", "--db", tmp_path / "other.db", stdin=file)["queries"]["udp"] == 320


def test_a_member_that_grew_or_only_starts_alike(tmp_path, db):
    other = capture(15) + capture(5, TIME + 99)[24:]
    files = {"a": capture(20), "b": capture(50), "c": capture(30), "d": other}
    result = ingest([saved(tmp_path, gzip.compress(tarred(files)))], db)
    assert (result.queries["udp"], result.already_counted) == (50 + 20, 1)


def test_a_bad_member_or_a_cut_is_reported_and_the_rest_counted(tmp_path, db):
    bad = gzip.compress(capture(9000, TIME + 5)[:200] + b"\xff" * 3_000_000)
    files = {"a.pcap": capture(1), "bad.pcap.gz": bad, "c.snoop": b"snoop\0\0\0", "d.pcap": capture(20, TIME + 1)}
    result = ingest([saved(tmp_path, gzip.compress(tarred(files)), "all.tar")], db)
    assert result.queries["udp"] == 21
    assert "all.tar/bad.pcap.gz: damaged" in result.failed[0] and "editcap" in result.failed[1]
    data = tarred({"a.pcap": capture(1), "b.pcap": capture(20, TIME + 1)})
    for size, queries in ((1024, 1), (1200, 1), (2048, 5)):
        result = ingest([saved(tmp_path, data[:size])], tmp_path / f"{size}.db")
        assert (result.queries["udp"], len(result.cut_short), result.failed) == (queries, 1, [])
    result = ingest([saved(tmp_path, data[:1024] + b"x" + data[1025:])], tmp_path / "damaged.db")
    assert "no tar header at byte 1,024" in result.failed[0]


def test_a_folder_from_macos(tmp_path, db):
    done = run("dpar", "ingest", unpacked(tmp_path / "folder", {"x/a.pcap": capture(1), **MACOS}), "--db", db)
    assert "not a capture" not in done.stdout and sql(db, "SELECT sum(udp) FROM clients") == [(1,)]


@pytest.mark.parametrize("kind", ARCHIVES)
def test_an_archive_of_one_list_reads_as_the_list(kind, tmp_path):
    files = {**MACOS, "x/top.csv": b"1,a.example\n"}
    clean = read_top_list(saved(tmp_path, files["x/top.csv"])).ranks
    assert read_top_list(saved(tmp_path, ARCHIVES[kind](files))).ranks == clean
    with pytest.raises(InputError, match="holds 2 files"):
        next(iter(Unpacked(saved(tmp_path, ARCHIVES[kind]({**files, "more.csv": b"2,b.example\n"})))))


def test_packing_has_a_limit(tmp_path):
    data = b"1,a.example\n"
    for _ in range(7):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="packed over 6 times"):
        read_top_list(saved(tmp_path, data))


KINDS = {
    "workbook .xlsx.*CSV": zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""}),
    "workbook .ods.*CSV": zipped({"mimetype": b"", "content.xml": b""}),
    "Numbers workbook": zipped({"Index/Document.iwa": b"", "preview.jpg": b""}),
    "Excel workbook or": bytes.fromhex("d0cf11e0a1b11ae1") + bytes(600),
    "Word document": zipped({"lists/optout.docx": zipped({"word/document.xml": b""})}),
    "PDF": gzip.compress(b"%PDF-1.7\n"),
    "RTF": b"{\\rtf1\\ansi 192.0.2.1}",
    "7z archive; unpack": b"7z\xbc\xaf\x27\x1c\0\4",
    "RAR": b"Rar!\x1a\7\1\0",
    "C-DNS": b"\x83\x65C-DNS\xa4",
    "macOS": APPLE_DOUBLE,
}


@pytest.mark.parametrize("said", KINDS)
@pytest.mark.parametrize("read", [read_top_list, counted])
def test_other_kinds_of_file_are_named(said, read, tmp_path):
    with pytest.raises(InputError, match=f"this is .*{said}"):
        read(saved(tmp_path, KINDS[said]))


def test_a_workbook_as_a_blocklist_and_a_database_as_a_capture(tmp_path, db):
    workbook = saved(tmp_path, KINDS["workbook .xlsx.*CSV"], "optout.xlsx")
    said = refusal("scan", "127.0.0.1", "--zone", "probe.example", "--blocklist", workbook, "--db", db, "--dry-run")
    assert "optout.xlsx: this is an Excel workbook (xlsx); save the sheet as CSV" in said
    sqlite3.connect(tmp_path / "other").execute("CREATE TABLE t (a)").connection.close()
    assert "SQLite" in refusal("dpar", "ingest", tmp_path / "other", "--db", db)


@pytest.mark.parametrize(("form", "said"), [("snoop", "snoop"), ("netmon2", "NetMon"), ("erf", "ERF")])
def test_other_capture_formats_are_named_and_the_advice_works(form, said, tmp_path):
    if form == "erf":
        saved(tmp_path, erf(bytes(udp())) * 3, "other")
    else:
        subprocess.run(["editcap", "-F", form, saved(tmp_path, capture(3)), tmp_path / "other"], check=True)
    with pytest.raises(InputError, match=f"{said}.*editcap -F pcapng"):
        counted(tmp_path / "other")
    subprocess.run(["editcap", "-F", "pcapng", tmp_path / "other", tmp_path / "converted"], check=True)
    assert counted(tmp_path / "converted")[0].total() == 3


@needs_data
@pytest.mark.parametrize("name", ["GeoLite2-ASN-Test.mmdb", "ipinfo_lite_sample.mmdb", "bird6.mrt"])
def test_binary_tables_pass_untouched(name):
    assert b"".join(Unpacked(DATA / "as-tables" / name)) == (DATA / "as-tables" / name).read_bytes()
