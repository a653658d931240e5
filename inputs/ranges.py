"""Addresses, prefixes and ranges, as people and routers write them."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from ..base.errors import DnsurveyError, quoted
from ..protocol.addresses import ipv4_text, pack, unpack

_MAPPED = 0xFFFF << 32
_ALL = 2**32 - 1
UP_TO = "to|through|thru|until|till|bis|tot|hasta"
_AFTER_A_PREFIX = re.compile(rf"\d/\d+(\W+(up )?({UP_TO})\b\W*|\s*(-+>?|\.{{2,}}|\u2192)\s*)\d+\.\d+\.\d+\.\d", re.I)
_RANGE_SIGN = re.compile(
    r"(?<=[\d:])\s*(?:[-\u2010-\u2015\u2212~]|\.{2,}|\s(?:to|through|thru)\s)\s*(?=\d|[\da-f]*:)", re.I
)
_SLASH = re.compile(r"(?<=[\d:])(?:\s*/\s*|\s+(?:(?:net|subnet\s?)?mask|wildcard)\s+)(?=\d)", re.I)
_WORD = re.compile(r"""[^\s,;|"'`()\[\]{}<>=\u2018-\u201f\xab\xbb]+""")
_LIKE_ADDRESS = re.compile(
    r"\d\.(\d+|[*x])\.[\d*x]|\d\.\*|^[\d.]+/\d+$|::|([\da-f]{1,4}:){4}|^2[\da-f]{3}:[\da-f:]*[*/]|^[/-]\d{1,3}$", re.I
)
_WITH_PORT = re.compile(r"(\d+(?:\.\d+){3})[:@](\d{1,5})")
_WITH_DNS_PORT = re.compile(r"(?<![:\d.])(\d+(?:\.\d+){3})[:@]53\b|\[([\da-f:.]+)\]:53\b", re.I)
# These two find what must be accounted for in text that is not used.
ADDRESS = re.compile(r"\d\.\d{1,3}\.\d{1,3}\.\d|[\da-f]::|::[\da-f]|(:[\da-f]{1,4}){7}", re.I)
HOST_NAME = re.compile(r"(\*\.)?([\w-]{1,63}\.)+(xn--[\w-]+|(?!x+\b)[^\W\d_]{2,63})\.?", re.I)
_DATE = re.compile(r"\d\d?\.\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d?\.\d\d?")


class Range(NamedTuple):
    """The addresses from `first` to `last`, both included, as numbers."""

    bits: int  # 32 or 128
    first: int
    last: int


class Bare(Range):
    """One address, with nothing to say that it is not the start of more."""

    __slots__ = ()


def parse_range(text: str) -> Range:
    """An address, FIRST-LAST, or a prefix with a length or a mask. Like ZMap, it ignores a prefix's host bits."""
    start, slash, length = text.partition("/")
    start, dash, end = start.partition("-")
    try:
        low, high = pack(start), pack(end if dash else start)
    except (OSError, ValueError):
        if found := _WITH_PORT.fullmatch(text):
            advice = f"write the address, prefix or range without it. A scan takes its port as --port {found[2]}"
            raise DnsurveyError(f"{quoted(text)} seems to have a port; {advice}") from None
        if end.isdigit() and whole_range(start):
            raise DnsurveyError(f"{quoted(text)} is not a whole range; write its last address in full") from None
        raise DnsurveyError(f"{quoted(text)} is not an address, a CIDR prefix or a range") from None
    bits, first, last = 8 * len(low), int.from_bytes(low), int.from_bytes(high)
    if slash:
        if bits == 32 and "." in length and not dash:
            return masked(first, length)
        if dash or not (length.isascii() and length.isdigit() and len(length) < 4 and int(length) <= bits):
            raise DnsurveyError(f"{quoted(text)}: the prefix length must be from 0 to {bits}")
        host = (1 << bits - int(length)) - 1
        return Range(bits, first & ~host, first | host)
    if len(low) != len(high) or first > last:
        raise DnsurveyError(f"{quoted(text)}: the range ends before it starts")
    return (Range if dash else Bare)(bits, first, last)


def masked(address: int, mask: str) -> Range:
    """With a netmask such as 255.255.255.0, or a router's wildcard mask such as 0.0.0.255."""
    bits, number, last = parse_range(mask)
    host = number ^ _ALL if number >> 31 else number
    if bits != 32 or number != last or host & host + 1:
        raise DnsurveyError(f"{quoted(mask)} is no netmask or wildcard mask; write a prefix such as 192.0.2.0/24")
    if not (address or host):
        raise DnsurveyError(f"0.0.0.0 with the mask {mask} may be one address or all; write 0.0.0.0/32 or 0.0.0.0/0")
    return Range(32, address & ~host, address | host)


def unmapped(span: Range) -> Range:
    """The IPv4 addresses that a part of ::ffff:0:0/96 stands for."""
    is_mapped = _MAPPED <= span.first <= span.last <= _MAPPED | _ALL and span.last - span.first < _ALL
    return type(span)(32, span.first & _ALL, span.last & _ALL) if is_mapped else span


def parse_listed(text: str) -> Range:
    """As `parse_range`, and ::ffff:192.0.2.1 is the IPv4 address that it stands for."""
    found = parse_range(text)
    if found.bits == 32:
        return found
    start, slash, length = text.partition("/")
    first = parse_range(start).first
    if (plain := unmapped(found)).bits == 32:
        return plain
    if slash and _MAPPED < first <= _MAPPED | _ALL and int(length) <= 32:
        return parse_range(f"{ipv4_text(first & _ALL)}/{length}")
    if "." in start or _MAPPED < first <= _MAPPED | _ALL:
        raise DnsurveyError(f"{quoted(text)} mixes IPv6 and IPv4; write the IPv4 addresses plainly")
    return found


class Word(NamedTuple):
    text: str
    span: Range | None  # None if it is no address

    @property
    def is_bare(self) -> bool:
        return type(self.span) is Bare

    @property
    def is_mask(self) -> bool:
        """No host has such an address."""
        return self.is_bare and ":" not in self.text and self.text.startswith(("0.", "255."))


def plain_form(text: str) -> str:
    """With plain digits and dots for wide ones, and for those that are bracketed against a careless click."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u3002", ".")
    return text.replace("[.]", ".").replace("(.)", ".")


def refuse_a_range_of_prefixes(text: str) -> None:
    if _AFTER_A_PREFIX.search(text):
        raise DnsurveyError("a range seems to run from a prefix; write its first and its last address, as FIRST-LAST")


def words_in(text: str) -> list[Word]:
    """A word that looks like an address must be one, or a slip of the hand would pass for a remark."""
    text = plain_form(text)
    text = _WITH_DNS_PORT.sub(r"\1\2", text) if "53" in text else text
    words = (word.rstrip(".!?") or word for word in _WORD.findall(_SLASH.sub("/", _RANGE_SIGN.sub("-", text))))
    return [Word(word, parse_listed(word) if is_like_address(word) else None) for word in words]


def whole_range(text: str) -> Range | None:
    """What the text is, if it is one address, prefix or range and nothing else. Most lines and cells are."""
    try:
        return parse_listed(text) if (text[:1].isdigit() or ":" in text) and "%" not in text else None
    except DnsurveyError:
        return None


def address_text(bits: int, number: int) -> str:
    return unpack(number.to_bytes(bits // 8))


def range_text(span: Range) -> str:
    """As an address or a prefix where it is one."""
    size, first = span.last - span.first + 1, address_text(span.bits, span.first)
    if size.bit_count() > 1 or span.first % size:
        return f"{first}-{address_text(span.bits, span.last)}"
    return first if size == 1 else f"{first}/{span.bits + 1 - size.bit_length()}"


def with_commas(text: str) -> list[Range]:
    """A word of the command line, which lists addresses, prefixes and ranges."""
    return [parse_listed(word) for word in _WORD.findall(_RANGE_SIGN.sub("-", text))]


def is_like_address(word: str) -> bool:
    is_a_name = not word[-1:].isdigit() and HOST_NAME.fullmatch(word)
    return not is_a_name and bool(_LIKE_ADDRESS.search(word)) and not _DATE.fullmatch(word)


def prefixes_of(span: Range) -> Iterator[tuple[int, int]]:
    """The fewest prefixes that cover a range. ipaddress does this too, ten times slower."""
    first = span.first
    while first <= span.last:
        size = min(first & -first or 1 << span.bits, 1 << (span.last - first + 1).bit_length() - 1)
        yield first, span.bits + 1 - size.bit_length()
        first += size
