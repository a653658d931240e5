"""Targets: addresses, prefixes and ranges, or the responders in a scanner's output."""

import itertools
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..base.errors import DnsurveyError, InputError, quoted
from ..protocol.address_set import AddressSet
from . import columns
from .account import Account
from .address_lists import AddressList
from .alike_rows import AlikeRows
from .doubts import Strictness, ambiguous
from .entries import COMMENT, Cell, at_least_one, cells_of, in_row, joined, on_line, possible_size
from .headings import ADDRESS_LIST, Role, is_entry, role_of
from .json_records import Record
from .ranges import Bare, Range, parse_listed, range_text, whole_range, with_commas, words_in
from .records import Records

log = logging.getLogger(__name__)

_MASSCAN = [
    re.compile(r"(?P<status>open|closed|banner) \w+ \d+ (?P<ip>\S+) \d+( .*)?"),
    re.compile(r"Discovered (?P<status>\w+) port \S+ on (?P<ip>\S+)\s*"),
    re.compile(r"(Timestamp: \d+\s+)?Host: (?P<ip>\S+) \(.*?\)\s+Ports: \d+/(?P<status>\w+)/.*"),
]
# In a scanner's rows other addresses stand beside this one. These are ZMap's, the ODNS project's and our own names.
_RESPONDER = ("saddr", "ip_request", "queried_ip", "address", "ip", "ip_address", "target")
_NO_TARGETS = re.compile(r"(^|/)(daddr|dst|dest)|exclu|except|bl[ao]ck(_?list|ed)|deny|opt.?out|skip|ignore|gateway")
_LABEL = re.compile(r"[\w -]+[:{]\s*|\s*\[[\w -]+\]\s*")
_SUCCESS = {"success": ("1", "1.0", "true"), "status": ("open", "banner", "live"), "outcome": ("answer",)}
_FAILURE = {
    "success": ("0", "0.0", "false", ""),
    "status": ("closed", "filtered", "lame", "dead", "blocked", "unreachable"),
}
_FAILED_CLASSES = re.compile("rst|icmp.*|other|.*unreach.*|timxceed")
_COMMENTS = ADDRESS_LIST.comment_signs
_LINES_TO_JUDGE_BY = 200
_FAILED = "it reports no success"
_OF_ADDRESSES = (Role.HOST, Role.NETWORK)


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
    account, counter = Account(path), itertools.count()
    targets = AddressSet.of(span[1:] for span, _ in zip(ipv4_targets(account), counter, strict=False))
    entries = next(counter)
    account.log()
    failed = sum(unused.count for unused in account.unused if unused.reason == _FAILED)
    notes = f"; {failed:,} rows report no success, and are left out" * bool(failed)
    notes += f"; taken from {', '.join(map(quoted, list(account.columns)[:20]))}" * any(account.columns)
    log.info("%s: %s entries, %s addresses to probe%s", path, f"{entries:,}", f"{len(targets):,}", notes)
    return targets


def ipv4_targets(account: Account) -> Iterator[Range]:
    """The entries of the account's file that can be scanned."""
    entries = (
        _parquet(account)
        if _is_parquet(account.path)
        else _Targets(Records(account, ADDRESS_LIST), Strictness.NONE).read()
    )
    for line, span in entries:
        if span.bits == 32:
            yield span
        else:
            account.leave(line, range_text(span), "it is IPv6, and the scan is IPv4 only")


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def _parquet(account: Account) -> Iterator[tuple[int, Range]]:
    import polars as pl

    path, account.form, chosen = account.path, "Parquet", columns.chosen_for(account.path)
    try:
        frame = pl.scan_parquet(path, glob=False).select(pl.all().name.to_lowercase())
        names = frame.collect_schema().names()
        column = next((name for name in chosen or _RESPONDER if name in names), None)
        if column is None or len(chosen) > 1:
            raise InputError(path, f"name the one column of targets with --column; it has {', '.join(names)}")
        rows = frame.select(name for name in names if name in (column, *_SUCCESS)).collect().iter_rows(named=True)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
        raise InputError(path, "this Parquet file is damaged") from None
    account.columns[column] = None
    for number, row in enumerate(rows, 1):
        try:
            if _reports_success(row, bool(chosen)):
                yield number, parse_listed(str(row[column]))
            else:
                account.leave(number, str(row[column]), _FAILED)
        except DnsurveyError as error:
            raise InputError(path, str(error), number) from None


class _Targets(AddressList):
    """Takes one column of a table, since a packet to any other address would be a mistake."""

    _alike: AlikeRows | None = None
    _details_below: int | None = None  # the depth of the JSON record whose responder was just read

    def of_record(self, record: Record) -> list[Range]:
        if self._alike and (span := self._alike.target(record)) and not _failed_within(record.value):
            self._details_below = record.depth
            return [span]
        if (
            record.names == ("ip", "timestamp") and "ports" in record.value and not self.records.chosen
        ):  # masscan's JSON
            self._details_below = record.depth
            return self._of_masscan(
                record, record.cells[0], "open" if _reports_success(record.value, False) else "closed"
            )
        text = record.text
        if record.depth is None and len(record.names) <= 1 and text[0].isalpha():
            for found in filter(None, (form.fullmatch(text) for form in _MASSCAN)):
                return self._of_masscan(record, found["ip"], found["status"])
        return super().of_record(record)

    def _of_masscan(self, record: Record, address: str, status: str) -> list[Range]:
        self.account.form = "masscan's output"
        if status == "open" or _reports_success({"status": status}, False):
            return [parse_listed(address)]
        self.account.leave(record.line, address, _FAILED)
        return []

    def is_wanted(self, record: Record) -> bool:
        if record.depth is None and record.cells[0].startswith(_COMMENTS):  # an opt-out list would take the row
            self.account.leave(record.line, record.text, "it is a comment")
            return False
        if record.depth is not None and not self.records.chosen:
            is_a_detail = self._details_below is not None and record.depth > self._details_below
            if is_a_detail or _NO_TARGETS.search(record.text):
                if is_a_detail and not self._alike and self._doubts.last_was_bare:
                    self.aside(record)
                if re.search("[.:]", "".join(record.cells)):
                    self.leave(record, cells_of(record.names, record.cells), "it is not taken for targets")
                return False
        fields = dict(zip(record.names, record.cells, strict=False))
        responder = next((fields[name] for name in (*_RESPONDER, "resolver") if is_entry(fields.get(name, ""))), None)
        self._details_below = record.depth if responder and not record.is_list else None
        if record.is_list or not (responder or any(map(is_entry, record.cells))):
            return True
        if record.depth is None:
            fields = dict.fromkeys(record.names, "") | fields
        elif isinstance(record.value, dict):
            fields = record.value | fields
        if not (is_wanted := _reports_success(fields, bool(self.records.chosen))):
            self.account.leave(record.line, responder or ",".join(record.cells), _FAILED)
        return is_wanted

    def aside(self, record: Record) -> None:
        if record.depth is None and (label := _LABEL.fullmatch(record.text)) and _NO_TARGETS.search(label[0].lower()):
            cause = f"what stands under {quoted(record.text.strip())} would be scanned too"
            raise DnsurveyError(f"{cause}; move it to a file of its own, and give that as --blocklist")
        super().aside(record)

    def refuse_if_not_empty(self) -> None:
        if all(unused.reason != _FAILED for unused in self.account.unused):
            super().refuse_if_not_empty()

    def line(self, record: Record, text: str) -> list[Range]:
        """Without a heading, nothing says what other columns mean, so a line may hold only targets."""
        kept, _, remark = COMMENT.split(text, maxsplit=1)[0].partition(";")
        if re.match(r'[\s;"]*\d+\.\d+\.\d+\.\d|[\s;"]*\d+"?(;|$)', remark):
            raise DnsurveyError("';' starts a comment, but this looks like a table's row; give --column and a number")
        self.leave(record, [Cell("remark", Role.REMARK, remark)], "it is a comment")
        words = words_in(kept)
        if other := next((word.text for word in words if not word.span), None):
            at_least_one([word.span for word in words if word.span], text)
            raise DnsurveyError(
                f"{quoted(other)} is not an address, a CIDR prefix or a range; if this is a table, give it a heading, "
                "or give --column with the number of the targets' column"
            )
        return at_least_one(on_line(kept), text)

    def short_list(self, record: Record, cells: list[Cell]) -> list[Range]:
        self.leave(record, [cell for cell in cells if not is_entry(cell.text)], "it is not taken for targets")
        return in_row([cell for cell in joined(cells) if is_entry(cell.text) or cell.text.isdigit()])

    def row(self, record: Record, cells: list[Cell]) -> list[Range]:
        cells = joined(cells)
        names = self._columns_of(record, cells)
        taken = [cell for cell in cells if cell.name in names and cell.text]
        found = self.each_alone(record, (cell.text for cell in taken))
        if len({cell.name for cell in taken}) > len({span.bits for span in found}) and len(set(found)) > 1:
            if len(found) == len(taken) == 2 and all(span.first == span.last for span in found):
                raise ambiguous(found[0], found[1], (taken[0].name, taken[1].name))
            options = " or ".join(f"--column {quoted(cell.name)}" for cell in taken)
            raise DnsurveyError(f"several columns could hold the targets; give {options}, or several")
        others = [cell for cell in cells if cell.name not in names]
        self.leave(record, others, "it is not taken for targets")
        if not found and record.depth is None:
            if not names:
                raise DnsurveyError("no column clearly holds the targets; name it with --column")
            self.account.leave(record.line, record.text, "its column of targets is empty", warn=True)
        for cell in taken:
            self.account.columns[cell.name] = None
            is_bare = type(span := whole_range(cell.text)) is Bare and cell.name != "saddr"
            if is_bare and (size := possible_size(cells, cell, span)):
                self.account.leave(record.line, size.text, "it is not taken for a range's size", size.name)
        if record.line > _LINES_TO_JUDGE_BY and len(names) == len(found) == 1 and role_of(names[0]) in _OF_ADDRESSES:
            self._alike = AlikeRows.after(record, names[0], self.account, (*_SUCCESS, "classification"))
        return list(dict.fromkeys(found))

    def _columns_of(self, record: Record, cells: list[Cell]) -> list[str]:
        """Those that hold addresses and have a heading that says so; with no such heading, any that hold them."""
        self.address_columns.update(cell.name for cell in cells if cell.role in _OF_ADDRESSES and is_entry(cell.text))
        responder = next((name for name in _RESPONDER if name in record.names and name in self.address_columns), None)
        if responder:
            networks = (cell.name for cell in cells if cell.role is Role.NETWORK and is_entry(cell.text))
            return [responder, *networks]
        holding = [cell for cell in cells if is_entry(cell.text) or cell.name in self.address_columns]
        if named := [cell.name for cell in holding if cell.role in _OF_ADDRESSES]:
            return named
        hinted = any(role_of(name) in _OF_ADDRESSES or name in _RESPONDER for name in self.address_columns)
        if (hinted and record.depth is not None) or set(_RESPONDER) & set(record.names):
            return []
        return [
            cell.name
            for cell in holding
            if is_entry(cell.text) and not (_NO_TARGETS.search(cell.name) or cell.role is Role.VERSION)
        ]


def _failed_within(value: Any) -> bool | None:
    """What the inner objects of masscan's JSON say; None without any."""
    if not (isinstance(value, dict) and (inner := value.get("ports") or value.get("data"))):
        return None
    parts = [part for part in (inner if isinstance(inner, list) else [inner]) if isinstance(part, dict)]
    return all(str(part.get("status", "open")) != "open" for part in parts) if parts else None


def _reports_success(record: Mapping[str, Any], unless_it_failed: bool) -> bool:
    """A row that says nothing either way does."""
    if (has_failed := _failed_within(record)) is not None:
        return not has_failed
    for name, successes in _SUCCESS.items():
        if name in record:
            value = str(record[name]).lower()
            if value not in successes and name in _FAILURE and value not in _FAILURE[name]:
                if unless_it_failed:
                    return True
                raise DnsurveyError(
                    f"it is unclear whether {name} {quoted(value)} means that this is a target; to take such rows, "
                    "name the targets' column with --column"
                )
            return value in successes
    return not _FAILED_CLASSES.fullmatch(str(record.get("classification", "")).lower())
