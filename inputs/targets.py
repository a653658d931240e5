"""Targets: addresses, prefixes and ranges, or the responders in a scanner's output."""

import itertools
import json
import logging
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..base.errors import DnsurveyError, InputError, quoted
from ..protocol.address_set import AddressSet
from .blocklist import note_ipv6
from .opt_outs import at_least_one, entries, joined_columns
from .ranges import Range, parse_listed, with_commas, words_in
from .sheets import Role, Row, is_comment, rows_of
from .text import lines

log = logging.getLogger(__name__)

_MASSCAN = [
    re.compile(r"(?P<status>open|closed|banner) \w+ \d+ (?P<ip>\S+) \d+( .*)?"),
    re.compile(r"Discovered (?P<status>\w+) port \S+ on (?P<ip>\S+)\s*"),
    re.compile(r"(Timestamp: \d+\s+)?Host: (?P<ip>\S+) \(.*?\)\s+Ports: \d+/(?P<status>\w+)/.*"),
]
_RESPONDER = ("saddr", "address", "ip", "target")  # in ZMap's rows and in ours, other addresses stand beside it
_SUCCESS = {"success": ("1", "1.0", "true"), "status": ("open", "banner", "live"), "outcome": ("answer",)}
_FAILURE = {
    "success": ("0", "0.0", "false", ""),
    "status": ("closed", "filtered", "lame", "dead", "blocked", "unreachable"),
}
_FAILED_CLASSES = re.compile("rst|icmp.*|other|.*unreach.*|timxceed")
_MOST_LINES_A_RECORD = 1000

Numbered = Iterator[tuple[int, str]]


def read_targets(words: Sequence[str], files: Sequence[Path]) -> AddressSet:
    """The addresses in the words and the files. A word that names a file, and is no address, is read as a list."""
    given, paths = [], list(files)
    for word in words:
        try:
            spans = with_commas(word)
        except DnsurveyError:
            if not Path(word).is_file():
                raise
            paths.append(Path(word))
            continue
        if any(span.bits != 32 for span in spans):
            raise DnsurveyError(f"{quoted(word)}: only IPv4 can be scanned")
        given += [span[1:] for span in spans]
    return AddressSet.union([AddressSet.of(given), *map(_read_file, paths)])


def _read_file(path: Path) -> AddressSet:
    counts, ipv6 = Counter[str](), list[int]()

    def ipv4() -> Iterator[tuple[int, int]]:
        for number, found in _rows(path):
            counts["failed"] += not found
            ipv6.extend(number for span in found if span.bits != 32)
            for span in (span for span in found if span.bits == 32):
                counts["entries"] += 1
                yield span[1:]

    targets = AddressSet.of(ipv4())
    note_ipv6(path, ipv6)
    failed = f"; {counts['failed']:,} rows report no success, and are left out" * bool(counts["failed"])
    log.info("%s: %s entries, %s addresses to probe%s", path, f"{counts['entries']:,}", f"{len(targets):,}", failed)
    return targets


def _rows(path: Path) -> Iterator[tuple[int, list[Range]]]:
    """Each row's number and its targets, which are none if it reports no success."""
    number = 1
    try:
        for number, row in _parquet(path) if _is_parquet(path) else _text(path):
            yield number, _of_record(row) if isinstance(row, Mapping) else _of_row(row)
    except InputError:
        raise
    except DnsurveyError as error:
        raise InputError(path, str(error), number) from None


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def _parquet(path: Path) -> Iterator[tuple[int, Mapping[str, Any]]]:
    import polars as pl

    try:
        frame = pl.scan_parquet(path, glob=False)
        wanted = [name for name in frame.collect_schema() if name in (*_RESPONDER, *_SUCCESS)]
        return enumerate(frame.select(wanted or pl.first()).collect().iter_rows(named=True), 1)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(path, "this Parquet file is damaged") from None


def _text(path: Path) -> Iterator[tuple[int, Mapping[str, Any] | Row]]:
    numbered = lines(path)
    start = list(itertools.islice(numbered, 1))
    numbered = itertools.chain(start, numbered)
    if start and start[0][1].lstrip()[0] in "[{":
        yield from _json(path, numbered)
        return
    for row in rows_of(path, numbered):
        if is_comment(row.line):
            continue
        found = row.line[0].isalpha() and next(filter(None, (form.fullmatch(row.line) for form in _MASSCAN)), None)
        yield row.number, found.groupdict() if found else row


def _json(path: Path, numbered: Numbered) -> Iterator[tuple[int, Mapping[str, Any]]]:
    """Objects one after another or in a list. masscan leaves a comma too many, and an unquoted last record."""
    decoder, held, first, count = json.JSONDecoder(), "", 0, 0
    for number, line in numbered:
        first, count = (first, count + 1) if held else (number, 1)
        held = re.sub(r"^[\s\[\],]*(\{finished: 1\})?", "", held + line)
        while held:
            try:
                record, end = decoder.raw_decode(held)
            except (ValueError, RecursionError):
                break
            yield first, record if isinstance(record, dict) else {"address": record}
            held, first, count = held[end:].lstrip(" \t[],"), number, 1
        if count > _MOST_LINES_A_RECORD:
            break
    if held:
        raise InputError(path, "this JSON record is damaged or cut short", first)


def _of_record(record: Mapping[str, Any]) -> list[Range]:
    name = next((name for name in _RESPONDER if name in record), None)
    if name is None:
        raise DnsurveyError(f"the row has none of the fields {', '.join(_RESPONDER)}")
    return [parse_listed(str(record[name]))] if _reports_success(record) else []


def _reports_success(record: Mapping[str, Any]) -> bool:
    """A row that says nothing either way does."""
    inner = record.get("ports") or record.get("data")  # masscan's
    if parts := [part for part in (inner if isinstance(inner, list) else [inner]) if isinstance(part, dict)]:
        return any(str(part.get("status", "open")) == "open" for part in parts)
    for name, successes in _SUCCESS.items():
        if name in record:
            value = str(record[name]).lower()
            if value not in successes and name in _FAILURE and value not in _FAILURE[name]:
                raise DnsurveyError(f"it is unclear whether {name} {quoted(value)} means that this is a target")
            return value in successes
    return not _FAILED_CLASSES.fullmatch(str(record.get("classification", "")).lower())


def _of_row(row: Row) -> list[Range]:
    if row.heading is None or len(row.heading.names) == 1:
        if row.heading and row.heading.roles[0] is Role.UNKNOWN:
            raise DnsurveyError(f"the heading {quoted(row.heading.names[0])} does not name targets")
        return _on_line(row.line)
    names, roles, cells = row.heading.names, row.heading.roles, row.cells()
    if not _reports_success(dict(zip(names, cells, strict=False))):
        return []
    responder = next((name for name in _RESPONDER if name in names), None)
    roles = [
        Role.REMARK if role is Role.HOST and responder not in (None, name) else role
        for role, name in zip(roles, names, strict=True)
    ]
    columns = joined_columns(list(zip(roles, cells, strict=False)))
    chosen = [cell for role, cell in columns if role in (Role.HOST, Role.NETWORK) and cell]
    if len(chosen) > 1:
        raise DnsurveyError("several columns could hold the targets; keep one, or head it `saddr`")
    return _on_line(chosen[0]) if chosen else at_least_one([], row.line)


def _on_line(line: str) -> list[Range]:
    """Without a heading, nothing says what other columns mean, so a line may hold only targets."""
    try:
        return [parse_listed(line)]
    except DnsurveyError:
        kept, _, remark = re.split("#|//", line, maxsplit=1)[0].partition(";")
    if re.match(r'[\s;"]*\d+\.\d+\.\d+\.\d|[\s;"]*\d+"?(;|$)', remark):
        raise DnsurveyError("';' starts a comment, but this looks like a table's row; give the table a heading")
    words = words_in(kept)
    found = at_least_one(entries([word for word in words if word.span]), line)
    if other := next((word.text for word in words if not word.span), None):
        raise DnsurveyError(f"{quoted(other)} is not an address, a CIDR prefix or a range; give a table a heading")
    return found
