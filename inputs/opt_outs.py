"""Opt-out lists, as ZMap, masscan, routers, spreadsheets and JSON feeds hold them.

A misreading here sends packets to people who asked for none. So every address in a record is blocked, and a record
that could mean more than it is read as is refused.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network
from pathlib import Path

from ..base.errors import DnsurveyError, InputError
from ..protocol.addresses import Network, unmapped_prefix
from .account import Account
from .address_lists import AS_A_NUMBER, AddressList, OnError
from .doubts import Strictness, looks_like_a_network
from .entries import COMMENT, Cell, at_least_one, holds_an_address, in_row, joined, on_line
from .headings import ADDRESS_LIST, Role
from .json_records import Record
from .ranges import Bare, Range, prefixes_of, range_text, with_commas
from .records import Records

log = logging.getLogger(__name__)

MAX_ENTRIES = 5_000_000  # and lines


class _EveryAddress(AddressList):
    def line(self, record: Record, text: str) -> list[Range]:
        return at_least_one(on_line(text), text)

    def row(self, record: Record, cells: list[Cell]) -> list[Range]:
        versions = [cell for cell in cells if cell.role is Role.VERSION and "/" not in cell.text]
        self.leave(record, versions, "it is a version")
        cells, others = [cell for cell in cells if cell not in versions], []
        for cell in cells:
            if holds_an_address(cell.text):
                self.account.columns[cell.name] = None
            elif cell.text:
                others.append(cell)
        cells = joined(cells)
        found = in_row(cells)
        for cell in (cell for cell in others if cell in cells and not COMMENT.match(cell.text)):
            if cell.role in (Role.HOST, Role.NETWORK) and not record.is_list:
                is_another = AS_A_NUMBER.fullmatch(cell.text) and int(cell.text, 0) not in (s.first for s in found)
                if is_another or cell.name in self.address_columns:
                    at_least_one([], cell.text)
        self.leave(record, others, "it is no entry")
        return found if record.depth is not None else at_least_one(found, record.text)


def read_ranges(
    path: Path, on_error: OnError = None, account: Account | None = None, are_opt_outs: bool = True
) -> Iterator[tuple[int, Range]]:
    """Each entry with its line number. Without `on_error`, an unreadable line raises.

    What is left out goes into `account`, or without one into the log.
    """
    records = Records(account or Account(path), replace(ADDRESS_LIST, most_lines=MAX_ENTRIES))
    networks = []
    for count, entry in enumerate(
        _EveryAddress(records, Strictness.ALL if are_opt_outs else Strictness.PLAIN).read(on_error)
    ):
        if count == MAX_ENTRIES:
            raise InputError(path, f"it has over {MAX_ENTRIES:,} entries; join them into prefixes, or split it")
        if type(entry[1]) is Bare and looks_like_a_network(entry[1]):
            networks.append(entry)
        yield entry
    if networks:
        (line, first), more = networks[0], f" and {len(networks) - 1:,} more" * (len(networks) > 1)
        cause = "looks like a network, but with no length is one address"
        log.warning("%s:%d: %s%s: it %s", path, line, range_text(first), more, cause)
    if account is None:
        records.account.log()


def read_prefixes(words: Sequence[str]) -> list[Network]:
    """Of the words, and of the files that they name."""
    spans: list[Range] = []
    for word in words:
        try:
            spans += with_commas(word)
        except DnsurveyError:
            if not (word == "-" or Path(word).exists()):
                raise
            if not (listed := [span for _, span in read_ranges(Path(word))]):
                raise InputError(word, "it holds no address") from None
            spans += listed
    kinds = {32: IPv4Network, 128: IPv6Network}
    found = [kinds[span.bits](prefix) for span in spans for prefix in prefixes_of(span)]
    return [unmapped_prefix(prefix) for prefix in found]
