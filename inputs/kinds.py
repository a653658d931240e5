"""Names the kinds of file that no reader takes, and says what to do with each."""

import re
import struct
from collections.abc import Collection
from typing import NamedTuple


class UnreadKind(NamedTuple):
    """A kind of file that is not read."""

    name: str
    advice: str
    may_hold_queries: bool = False

    def __str__(self) -> str:
        return f"this is {self.name}; {self.advice}"


def _workbook(name: str) -> UnreadKind:
    return UnreadKind(name, "save the sheet as CSV")


def _document(name: str) -> UnreadKind:
    return UnreadKind(name, "copy its list into a plain text file")


def _archive(name: str) -> UnreadKind:
    return UnreadKind(name, "unpack it first", True)


def _capture(name: str) -> UnreadKind:
    return UnreadKind(name, "convert it with `editcap -F pcapng`", True)


_MACOS = UnreadKind("a file that macOS keeps beside the real ones", "leave it out")

# An MRT dump starts with a time, which may spell any four letters, so each pattern is longer or cannot be a time.
_BY_START = {
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": UnreadKind(
        "an Excel workbook or another Office document (xls, doc, or locked with a password)",
        "save it as CSV or plain text",
    ),
    rb"(\xef\xbb\xbf)?<\?xml.{0,600}(office:spreadsheet|opendocument\.spreadsheet)": _workbook("a workbook in XML"),
    rb"%PDF-\d": _document("a PDF document"),
    rb"\{\\rtf\d": _document("an RTF document"),
    rb"\x89PNG\r\n|\xff\xd8\xff[\xdb\xe0-\xef]..(JFIF|Exif)|GIF8[79]a": _document("a picture"),
    rb"SQLite format 3\0": UnreadKind(
        "an SQLite database", "export the rows as CSV, or give it as --db if dnsurvey made it"
    ),
    rb"PAR1\x15": UnreadKind("a Parquet table", "export it as CSV"),
    rb"7z\xbc\xaf\x27\x1c": _archive("a 7z archive"),
    rb"Rar!\x1a\x07": _archive("a RAR archive"),
    rb"MSCF\0\0\0\0": _archive("a Windows cabinet archive"),
    rb"\x04\x22\x4d\x18[\x40-\x7f]": _archive("compressed with LZ4"),
    rb"\x89LZO\0": _archive("compressed with lzop"),
    rb"LZIP\x01": _archive("compressed with lzip"),
    rb"\x1f\x9d[\x89-\x90]": _archive("compressed with Unix compress"),
    rb"snoop\0\0\0": _capture("a snoop capture"),
    rb"GMBU.\x02|RTSS.\x01": _capture("a Network Monitor (NetMon) capture"),
    rb"XCP\x0000": _capture("a NetXRay or Sniffer capture"),
    rb"TRSNIFF data": _capture("a Sniffer capture"),
    rb"\x7fver.\0\0\0": _capture("an OmniPeek capture"),
    rb"ObserverPktBuffer": _capture("an Observer capture"),
    rb"iptrace [12]": _capture("an AIX iptrace capture"),
    rb"TR\0d\0\0\0\0": _capture("an HP-UX nettl capture"),
    rb"[\x83\x9f]\x65C-DNS": UnreadKind("a C-DNS file", "convert it to pcap with the compactor's `inspector`", True),
    rb"\0\x05\x16\x07\0\x02|\0\0\0\x01Bud1": _MACOS,
}
_BY_MEMBER = {
    "xl/workbook.xml": _workbook("an Excel workbook (xlsx)"),
    "xl/workbook.bin": _workbook("an Excel workbook (xlsb)"),
    "word/document.xml": _document("a Word document (docx)"),
    "ppt/presentation.xml": _document("a PowerPoint presentation (pptx)"),
    "Index/Document.iwa": UnreadKind("a Numbers workbook or a Pages document", "export it as CSV or plain text"),
}
# Text that would be misread as a list.
_BY_TEXT = {
    r"^(Nmap scan report for |Host: \S+ \(.*\)\s+Status: |<nmaprun scanner=.nmap)": UnreadKind(
        "nmap's output", "write it with -oG, and list the open hosts with `awk '/53\\/open\\// {print $2}'`"
    ),
    r"^(TABLE_DUMP2?|BGP4MP)\w*\||^TYPE: (TABLE_DUMP|BGP4MP)": UnreadKind(
        "bgpdump's text",
        "as an AS table, give the MRT table dump itself; for a list, `bgpdump -m` has the prefix in column 6",
    ),
    r"(?i)\A\s*(<\?xml[^>]*>\s*)?(<!doctype html|<html)": UnreadKind(
        "a web page", "download the file that it links to"
    ),
    r"\A\s*<\?xml": UnreadKind("XML", "give the list as plain text, CSV or JSON"),
}
_ERF = struct.Struct("<4xIBx2s4x")  # seconds, type, and the record's length


def kind_of(start: bytes) -> UnreadKind | None:
    """The unread kind that a file's first bytes show."""
    found = next((kind for pattern, kind in _BY_START.items() if re.match(pattern, start, re.S)), None)
    return found or (_capture("an Endace ERF capture") if _is_erf(start) else None)


def kind_of_text(opening: str) -> UnreadKind | None:
    """The unread kind that a text's first lines show."""
    return next((kind for pattern, kind in _BY_TEXT.items() if re.search(pattern, opening, re.M)), None)


def kind_of_zip(names: Collection[str], start: bytes) -> UnreadKind | None:
    """The kind of document that a zip with these members is."""
    if "content.xml" in names and "mimetype" in names:
        is_text = b"opendocument.text" in start[:200]
        return _document("an OpenDocument text (odt)") if is_text else _workbook("an OpenDocument workbook (ods)")
    return next((kind for name, kind in _BY_MEMBER.items() if name in names), None)


def is_macos_extra(name: str) -> bool:
    """Whether macOS added this file to a folder or an archive."""
    parts = name.split("/")
    return "__MACOSX" in parts or parts[-1] == ".DS_Store" or parts[-1].startswith("._")


def _is_erf(start: bytes) -> bool:
    """ERF has no magic number, so two records must follow one another, unless there is just one."""
    at = 0
    for _ in range(2):
        if at + _ERF.size > len(start):
            return 0 < at == len(start)
        seconds, kind, length = _ERF.unpack_from(start, at)
        timely = 0x38000000 < seconds < 0x80000000 or (seconds, kind) == (0, 0x9B)  # its metadata may have no time
        if not (timely and 1 <= kind & 0x7F <= 27 and 16 < int.from_bytes(length) < 0x900):
            return False
        at += int.from_bytes(length)
    return b"\0" in start[: _ERF.size]
