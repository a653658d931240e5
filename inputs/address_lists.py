"""Targets and opt-out lists, in the syntax of ZMap and of masscan."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..base.errors import DnsurveyError, InputError, quoted
from ..protocol.address_set import AddressSet
from ..protocol.addresses import pack
from .text import lines

log = logging.getLogger(__name__)

_COMMENT = re.compile("#|//")
_DASH = re.compile(r"\s*[-\u2013\u2014]\s*")
_SEPARATORS = re.compile(r"""[\s,"']+""")
_HEADER = re.compile(r"\W*(saddr|ips?|ip.?address(es)?|address(es)?|cidr|prefix|network|range|targets?)\W*", re.I)


class Range(NamedTuple):
    """The addresses from `first` to `last`, both included, as numbers."""

    bits: int  # 32 or 128
    first: int
    last: int


def parse_range(text: str) -> Range:
    """An address, a CIDR prefix, or FIRST-LAST. Like ZMap and masscan, it ignores a prefix's host bits."""
    start, slash, length = text.partition("/")
    start, dash, end = start.partition("-")
    try:
        low, high = pack(start), pack(end if dash else start)
    except (OSError, ValueError):
        raise DnsurveyError(f"{quoted(text)} is not an address, a CIDR prefix or a range") from None
    bits, first, last = 8 * len(low), int.from_bytes(low), int.from_bytes(high)
    if slash:
        if dash or not (length.isascii() and length.isdigit() and len(length) < 4 and int(length) <= bits):
            raise DnsurveyError(f"{quoted(text)}: the prefix length must be from 0 to {bits}")
        host = (1 << bits - int(length)) - 1
        return Range(bits, first & ~host, first | host)
    if len(low) != len(high) or first > last:
        raise DnsurveyError(f"{quoted(text)}: the range ends before it starts")
    return Range(bits, first, last)


def _words(text: str) -> list[str]:
    return [word for word in _SEPARATORS.split(_DASH.sub("-", text)) if word]


def _ranges_on(line: str) -> list[Range]:
    entries, _, remark = _COMMENT.split(line, maxsplit=1)[0].partition(";")
    ranges = [parse_range(word) for word in _words(entries)]
    if ranges and (after := _words(remark.replace(";", " "))):
        try:
            parse_range(after[0])
        except DnsurveyError:
            return ranges
        raise DnsurveyError("';' starts a comment, but an address follows it; separate entries with commas")
    return ranges


def read_ranges(path: Path, on_error: Callable[[InputError], None] | None = None) -> Iterator[tuple[int, Range]]:
    """Each entry with its line number. Without `on_error`, an unreadable line raises."""
    for index, (number, line) in enumerate(lines(path)):
        if index == 0 and _HEADER.fullmatch(line):
            continue
        try:
            for found in _ranges_on(line):
                yield number, found
        except DnsurveyError as error:
            if on_error is None:
                raise InputError(path, str(error), number) from None
            on_error(InputError(path, str(error), number))


def read_targets(words: Sequence[str], files: Sequence[Path]) -> AddressSet:
    """The addresses in the words and the files. A word that names a file, and is no address, is read as a list."""

    def ranges() -> Iterator[tuple[int, int]]:
        paths = list(files)
        for word in words:
            try:
                given = [parse_range(part) for part in _words(word)]
            except DnsurveyError:
                if not Path(word).is_file():
                    raise
                paths.append(Path(word))
                continue
            if any(found.bits != 32 for found in given):
                raise DnsurveyError(f"{quoted(word)}: only IPv4 can be scanned")
            yield from (found[1:] for found in given)
        for path in paths:
            ipv6: list[int] = []
            for number, found in read_ranges(path):
                if found.bits == 32:
                    yield found[1:]
                else:
                    ipv6.append(number)
            note_ipv6(path, ipv6)

    return AddressSet.of(ranges())


def note_ipv6(path: Path, numbers: Sequence[int]) -> None:
    """Logs that the entries on these lines were skipped."""
    if numbers:
        more = f" and {len(numbers) - 1:,} more" if len(numbers) > 1 else ""
        log.info("%s:%d: skipping this IPv6 entry%s; the scan is IPv4 only", path, numbers[0], more)
