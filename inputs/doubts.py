"""When a bare address may be only the start of what its writer meant, going by all that stands around it."""

import functools
import itertools
import re
import shlex
from enum import Enum, auto
from typing import NamedTuple

from ..base.errors import DnsurveyError, quoted
from .headings import Role, role_of
from .json_records import Record
from .ranges import UP_TO, Bare, Range, address_text, plain_form, range_text, whole_range
from .records import SAMPLE, Records

_NUMBER = re.compile(r"(\d{1,10})([.,]0+)?")
_DOTTED = re.compile(r"(?<![\d.])\d+\.\d+\.\d+\.\d+(?![\d/])")
_ENTRY = r"(?:\d{1,3}\.\d{1,3}\.\d{1,3}\.\d+|[\da-f]{0,4}:[\da-f]{0,4}:[\da-f:.]*)(?:/\d+|:53)?"
_ENTRIES = re.compile(rf"(?=[\da-f:])(?:{_ENTRY}|\d{{1,4}}([-/.])\d\d?\1\d+|\d\d?:\d\d)")  # and dates and times
_MONTH = r"(?:jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)(?:ch|il|e|y|ust|\w*ary|\w*ber)?\b"
NO_SIZE = r"id|no|nr|ticket|case|[sd]?port|asn?|as.?number|year|version|seq|rule|list"
# Fractions, links, host names, mail addresses, dates, telephones, and numbers that say what they are.
_OF_OTHER_THINGS = re.compile(
    r"\b0\.\d+|://[^\s,;]*|(?<![\w.@|-])[\w.@|-]*\w\.[a-z]{2}[\w.@|-]*"
    rf"|\b{_MONTH} \d\d?\b|\b\d\d? {_MONTH}|\+\d[\d ()-]{{7,}}"
    rf"|(?<![a-z])(?<!net )(?:{NO_SIZE})[ :=#.-]*\d+(?![\d.]*\.\d)"
)
_SAYS_MORE = re.compile(
    r"(?<![\w/])/?/\d\d?\b(?![/.]\d)|(?:mask|len|length|pfx|prefix|cidr|bits)[ :=\"']*(?:0xf|(?!32\b)\d\d?\b(?![./]\d))"
    r"|(?<![\w.|])\.\.?\d{1,3}\b|\bnext \d+ *(?:$|[aih|])|(?<![\d.])(?:[2-9]|\d\d+) (?:addresses|hosts|ips)\b"
    r"|\band (?:up|above|following)\b|\b(?:whole|entire) (?:subnet|net|network|range|block)\b"
)
_HINTS_AT_MORE = re.compile(
    r"\b(?:size|addresses|hosts|ips|octet|end)[ :=]*(?:[2-9]|\d\d+)\b|(?<!\w)\+\d{1,3}\b|\b\d+ more\b"
    r"|\bonwards?\b|\bff\.|\b(?:subnet|network|range) of\b"
)
_LAST_OCTET = re.compile(rf"(?:-|\b(?:{UP_TO}|last) )(\d{{1,3}})(?= *(?:$|[|,;)]))")
_ANY_NUMBER = re.compile(r"(?<![\da-z])(?:(?:0x|(?=fff))([\da-f]{8})|x?(\d{1,12}))")
_OF_A_NETWORK = re.compile(r"\b(?:(?:sub)?net(?:work|z)?s?|range|prefix|cidr|(?:net)?mask|len(?:gth)?|class [abc])\b")
_FIRST = re.compile(r"\b(?:start|first|from|begin|low?|min|network|von|van|desde)\b")
_LAST = re.compile(rf"end|ende|last|{UP_TO}")
_LAST_AFTER_A_FIRST = re.compile(rf"\b(?:{_LAST.pattern}|stop|hi|high|max|broadcast)\b")
_KEY = re.compile(rf"([^,;|#]*?){_ENTRY}(?:\W*|</.*)(?:#.*)?")
_MOST_OWN, _MOST_BESIDE = 4000, 500  # characters of a record, and of a neighbouring text
_MOST_COMPARED = 50  # addresses of one record; more are a list


def may_be_a_size(text: str) -> bool:
    """A prefix length, a last octet, or a count of addresses."""
    found = _NUMBER.fullmatch(text)
    return found is not None and (int(found[1]) <= 256 or int(found[1]) % 256 == 0)


def starts_a_block(address: Range, text: str) -> bool:
    """Whether the number fits the address as a prefix length or as a block's size."""
    number = int(found[1]) if (found := _NUMBER.fullmatch(text)) else 0
    is_length = 8 <= number < address.bits - 1 and address.first % 2 ** (address.bits - number) == 0
    return is_length or _is_a_prefix(address.first, number, 8)


def _is_a_prefix(first: int, size: int, least_size: int) -> bool:
    return size >= least_size and size.bit_count() == 1 and first % size == 0


def _fits(address: Range, number: int) -> bool:
    """As a length, a size, a count of further or usable addresses, a last octet, a last address or a mask."""
    first = address.first
    sizes = (number + 1, number + 2, number + 1 - first % 256, 2**32 - number)
    return (
        starts_a_block(address, str(number))
        or any(_is_a_prefix(first, size, 8) for size in sizes)
        or 0 < number - first < 2**16
        or (first % 8 == 0 and str(number).startswith("255255"))
    )


def could_be_a_range(one: Range, other: Range) -> bool:
    """Not so two addresses that are a /8 apart, unless one of them lies at a subnet's edge."""
    low, high = sorted((one.first, other.first))
    is_near = one.bits == 128 or high - low < 2**24 or low % 256 == 0 or high % 256 == 255
    return one.bits == other.bits and low < high and is_near


def are_ends_of_a_prefix(one: Range, other: Range, least_size: int) -> bool:
    return one.bits == other.bits and _is_a_prefix(one.first, other.first - one.first + 1, least_size)


def looks_like_a_network(span: Range) -> bool:
    return type(span) is Bare and span.first > 0 and span.first % (256 if span.bits == 32 else 2**64) == 0


def ambiguous(one: Range, other: Range, names: tuple[str, str] | None = None, are_cells: bool = True) -> DnsurveyError:
    """`names` are those of their columns. `are_cells`: nothing else stands in the two cells."""
    low, high = address_text(one.bits, min(one.first, other.first)), address_text(one.bits, max(one.last, other.last))
    as_range, as_hosts = f"write {low}-{high}", f"add /{one.bits} to each"
    if names and all(names) and names[0] != names[1]:
        start, end = names if one < other else names[::-1]
        as_range += f", or give --column {shlex.quote(f'{start}..{end}')}" * are_cells
        as_hosts += ", or name each column to use with --column" * are_cells
        as_hosts += f". To use one column alone, name it, as in --column {shlex.quote(names[0])}"
    return DnsurveyError(
        f"{' and '.join(map(range_text, sorted((one, other))))} are ambiguous: they may be a range or two hosts. "
        f"For a range, {as_range}. For two hosts, give each a line of its own with nothing else on it, or {as_hosts}"
    )


class Strictness(Enum):
    """Which signs that an address is more than it is read as get it refused. The others are reported."""

    ALL = auto()
    PLAIN = auto()  # not those that may be chance
    NONE = auto()


class _Seen(NamedTuple):
    record: Record
    found: list[Range]
    above: str  # a label or a comment just before it

    @property
    def words(self) -> set[str]:
        return set(re.findall(r"[^\W\d]+", _ENTRIES.sub(" ", f"{self.above} {_text_of(self.record)[:_MOST_BESIDE]}")))

    @property
    def is_called_a_range(self) -> bool:
        record = self.record
        heading = record.text.rpartition("/")[2] if record.depth is not None else "".join(record.names) or self.above
        return heading.strip(" :=[") == "range"


class Doubts:
    """Is shown each record in turn, and each comment, title or label between them."""

    def __init__(self, records: Records, strictness: Strictness) -> None:
        self._account = records.account
        # Among thousands of hosts, some number in a remark always fits its address by chance.
        hosts = [found for record in records.sample for found in _DOTTED.findall(" ".join(record.cells))]
        is_a_feed = sum(int(host[-2:].lstrip(".")) % 4 > 0 for host in hosts) > SAMPLE / 2
        self._strictness = Strictness.PLAIN if is_a_feed and strictness is Strictness.ALL else strictness
        firsts = [re.match(r"\W*(\d*)(?!\.?\d)", "|".join(record.cells)) for record in records.sample[:5]]
        numbers = [found and found[1] for found in firsts]
        self.is_numbered = any(numbers == [str(start + n) for n in range(len(numbers))] for start in (0, 1))
        self._before: _Seen | None = None
        self._above, self._is_plain = "", True

    @property
    def last_was_bare(self) -> bool:
        return self._before is not None and list(map(type, self._before.found)) == [Bare]

    def aside(self, record: Record) -> None:
        """A record with no entry may be about the entries before it, or those after it."""
        is_next, self._above = not self._above, _text_of(record)[:_MOST_BESIDE]
        if self._before and record.depth and self.last_was_bare:
            self._check_text(record, self._before.found, self._above)
        elif self._before and is_next:
            self._check_neighbour(record, self._before.found, self._above)

    def plain(self, record: Record, span: Range) -> None:
        """The short way for a line with an entry and nothing else, as long lists have them."""
        if self._is_plain and not self._above:
            self._before = _Seen(record, [span], "")
        else:
            self.check(record, [span])
            self._is_plain = True

    def check(self, record: Record, found: list[Range]) -> None:
        before, above = self._before, self._above
        self._before, self._above, self._is_plain = _Seen(record, found, above), "", False
        bare: list[Range] = [span for span in found if type(span) is Bare]
        if bare:
            text = _text_of(record, self.is_numbered)
            self._check_text(record, bare[:_MOST_COMPARED], text)
            self._check_neighbour(record, found, above)
            for one, other in itertools.pairwise(bare):
                if are_ends_of_a_prefix(one, other, 8) or (len(bare) < 4 and re.search(r"\brange [\d.]+ \d", text)):
                    self._doubt(record, range_text(other), ambiguous(one, other))
        if before and len(before.found) == len(found) == 1 and could_be_a_range(before.found[0], found[0]):
            self._check_labels(before, self._before)

    def _doubt(self, record: Record, sign: str, error: DnsurveyError, is_plain: bool = False) -> None:
        if self._strictness is Strictness.ALL or (is_plain and self._strictness is Strictness.PLAIN):
            raise error
        warn = self._strictness is Strictness.PLAIN
        self._account.leave(record.line, sign, "it is not taken for a range's size or end", warn=warn)

    def _suggests_more(self, record: Record, address: Range, sign: str, is_plain: bool = False) -> None:
        alone = range_text(address)
        cause = f"{quoted(sign)} suggests more than {alone} alone"
        advice = f"write the whole prefix or range, or for one host, {alone}/{address.bits}"
        self._doubt(record, sign, DnsurveyError(f"{cause}; {advice}"), is_plain)

    def _check_text(self, record: Record, bare: list[Range], text: str) -> None:
        commented = _DOTTED.findall(text.partition("#")[2] or text.partition("//")[2])
        plain_signs, numbers, octets, hints, nouns = _signs_in(_ENTRIES.sub("|", text))
        if signs := plain_signs or list(filter(_is_a_mask, commented)):
            self._suggests_more(record, bare[0], signs[0], is_plain=True)
            return
        for address in bare:
            signs = [word for word in commented if (other := whole_range(word)) and could_be_a_range(address, other)]
            signs += [word for word, number in numbers if _fits(address, number)]
            signs += [octet for octet in octets if address.first % 256 < int(octet) < 256] + hints
            if looks_like_a_network(address):
                _refuse_a_network(record, address)
                signs += nouns
            if signs:
                self._suggests_more(record, address, signs[0])

    def _check_neighbour(self, record: Record, found: list[Range], text: str) -> None:
        """The text may as well be about something else, so it counts only if it fits all the entries."""
        if text and all(type(span) is Bare for span in found):
            masks = [word for word in _DOTTED.findall(text) if _is_a_mask(word) and found[0].first % 4 == 0]
            numbers = _signs_in(_ENTRIES.sub("|", text)).numbers
            if signs := masks or [word for word, number in numbers if all(_fits(span, number) for span in found)]:
                self._suggests_more(record, found[0], signs[0])

    def _check_labels(self, first: _Seen, second: _Seen) -> None:
        """Two entries, one after the other, whose labels may make them the ends of a range."""
        (one,), (other,) = first.found, second.found
        if type(one) is type(other) is Bare:
            may_count = not are_ends_of_a_prefix(one, other, 4)
            is_plain = _have_different_keys(first.record, second.record, may_count)
            fit_a_prefix = are_ends_of_a_prefix(one, other, 16) and first.words != second.words
            are_ends = is_plain or fit_a_prefix or first.is_called_a_range or _are_named_as_ends(first, second)
            apart = f"add /{one.bits} to each"
        else:
            is_plain, apart = False, "take their labels off"
            is_labelled = one.first < one.last and _LAST.match(second.record.text.lstrip().lower())
            are_ends = is_labelled and _FIRST.match(first.record.text.lstrip().lower())
        if not (is_plain or (are_ends and one < other)):
            return
        low, high = sorted((one, other))
        ends = "-".join(address_text(low.bits, number) for number in (low.first, high.last))
        error = DnsurveyError(
            f"{range_text(low)} and {range_text(high)}, as they are labelled, may be the ends of a range. For a range, "
            f"write {ends} as one entry. For two entries, {apart}"
        )
        self._doubt(second.record, range_text(other), error, is_plain)


def _refuse_a_network(record: Record, address: Range) -> None:
    for name, cell in zip(record.names, record.cells, strict=False):
        if role_of(name) is Role.NETWORK and whole_range(cell.strip("' ")) == address:
            cause = f"{range_text(address)} is called a network, but has no length"
            raise DnsurveyError(f"{cause}; write it with one, such as /24")


def _is_a_mask(word: str) -> bool:
    return word.startswith(("255.", "0.0.")) and word not in ("0.0.0.0", "255.255.255.255")


class _Signs(NamedTuple):
    plain: list[str]
    numbers: list[tuple[str, int]]
    last_octets: list[str]
    hints: list[str]
    nouns: list[str]  # for a network


@functools.lru_cache(1024)  # remarks repeat
def _signs_in(text: str) -> _Signs:
    """Of a text without its entries."""
    rest = _OF_OTHER_THINGS.sub("|", text)
    found = itertools.islice(_ANY_NUMBER.finditer(rest), _MOST_BESIDE)
    numbers = [(number[0], int(number[1], 16) if number[1] else int(number[2])) for number in found]
    others = (pattern.findall(rest) for pattern in (_LAST_OCTET, _HINTS_AT_MORE, _OF_A_NETWORK))
    return _Signs(_SAYS_MORE.findall(rest), numbers, *others)


def _text_of(record: Record, is_numbered: bool = False) -> str:
    """In lower case, with each cell after its heading, and in JSON after the keys that lead to it."""
    if record.depth is None and len(record.names) <= 1:
        parts = [*record.names, re.sub(r"^\W*\d+(?!\.?\d)", "", record.text) if is_numbered else record.text]
    else:
        pairs = list(itertools.zip_longest(record.names, record.cells, fillvalue=""))[is_numbered:_MOST_COMPARED]
        parts = [f"{name} {cell}" for name, cell in pairs if role_of(name) is not Role.VERSION]
        parts += record.text.split("/") if record.depth is not None else []
    return plain_form(" | ".join(parts)[:_MOST_OWN]).lower().replace("_", " ")


def _are_named_as_ends(first: _Seen, second: _Seen) -> bool:
    """Their labels differ in little but a word for the end, and perhaps one for the start."""
    record = second.record
    if not _LAST_AFTER_A_FIRST.search(f"{second.above} {record.text} {record.cells}".lower().replace("_", " ")):
        return False
    only_above, only_below = " ".join(first.words - second.words), " ".join(second.words - first.words)
    if _FIRST.fullmatch(only_above) and _LAST_AFTER_A_FIRST.fullmatch(only_below):
        return True
    is_a_country = only_below == "to" and not re.search(r"to\s+\d", _text_of(record))
    return _LAST.fullmatch(only_below) is not None and not is_a_country


def _have_different_keys(first: Record, second: Record, may_count: bool) -> bool:
    """As in `von: 192.0.2.10` and `bis: 192.0.2.20`. Keys that differ in a number alone mostly count hosts."""
    if len(first.names) == 2 and first.names[1] == "value":
        return first.cells[0] != second.cells[0]
    if first.depth is not None:
        return len(first.cells) == len(second.cells) == 1 and (first.text, first.names) != (second.text, second.names)
    if len(first.names) > 1 or (first.text[0].isdigit() and second.text[0].isdigit()):
        return False
    keys = [_KEY.fullmatch(record.text[:200].lower()) for record in (first, second)]
    ignored = r"[^\w-]|\d" if may_count else r"[^\w-]"
    return len({re.sub(ignored, "", key[1]) for key in keys if key}) == 2
