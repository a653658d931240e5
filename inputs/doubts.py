"""When a bare address may be only the start of what its writer meant."""

import re
import shlex

from ..base.errors import DnsurveyError
from .headings import Role, role_of
from .json_records import Record
from .ranges import Range, address_text

MORE_THAN_ONE = re.compile(
    r"(\bup to|\bthrough|\bthru|\buntil)\s+(\d+\.\d+\.\d+\.\d|\.\d)|(\bto|-)\s*\.\d{1,3}\b|\bnext \d+ *($|[aih])"
    r"|(?<![\d.])([2-9]|\d\d+) (addresses|hosts|ips)\b|\band (up|above|following)\b"
    r"|(^|#|\bthe|\bwhole|\bentire)\s*/\d\d?\b(?![/.])"
    r"|(mask|length|prefix|cidr)[\s:=]*(0xf|\d\d?\b(?![./]))|\b(whole|entire) (subnet|net|network|range|block)\b",
    re.I,
)
_NUMBER = re.compile(r"(\d{1,10})([.,]0+)?")
_KEY_AND_VALUE = re.compile(r"\W*([^\W\d][^,;|#]*?)[\s:=\"']+[\da-f]*[.:][\da-f.:]+\W*(#.*)?", re.I)


def may_be_a_size(text: str) -> bool:
    """A prefix length, a last octet, or a count of addresses."""
    found = _NUMBER.fullmatch(text)
    return found is not None and (int(found[1]) <= 256 or int(found[1]) % 256 == 0)


def starts_a_block(address: Range, text: str) -> bool:
    """Whether the number fits the address as a prefix length or as a block's size."""
    number = int(found[1]) if (found := _NUMBER.fullmatch(text)) else 0
    is_length = 8 <= number < address.bits - 1 and address.first % 2 ** (address.bits - number) == 0
    return is_length or (number >= 8 and number.bit_count() == 1 and address.first % number == 0)


def could_be_a_range(one: Range, other: Range) -> bool:
    """Not so two addresses that are a /8 apart, unless one of them lies at a subnet's edge."""
    low, high = sorted((one.first, other.first))
    is_near = one.bits == 128 or high - low < 2**24 or low % 256 == 0 or high % 256 == 255
    return one.bits == other.bits and low < high and is_near


def are_ends_of_a_prefix(one: Range, other: Range, least_size: int) -> bool:
    size = other.first - one.first + 1
    return one.bits == other.bits and size >= least_size and size.bit_count() == 1 and one.first % size == 0


def ambiguous(one: Range, other: Range, names: tuple[str, str] | None = None, are_cells: bool = True) -> DnsurveyError:
    """`names` are those of their columns. `are_cells`: nothing else stands in the two cells."""
    low, high = (address_text(one.bits, number) for number in sorted((one.first, other.first)))
    as_range, as_hosts = f"write {low}-{high}", f"add /{one.bits} to each, or give each a line of its own"
    if names and all(names) and names[0] != names[1]:
        start, end = names if one < other else names[::-1]
        as_range += f", or give --column {shlex.quote(f'{start}..{end}')}" * are_cells
        as_hosts += ", or name each column to use with --column" * are_cells
        as_hosts += f". To use one column alone, name it, as in --column {shlex.quote(names[0])}"
    return DnsurveyError(
        f"{low} and {high} are ambiguous: they may be a range or two hosts. For a range, {as_range}. "
        f"For two hosts, {as_hosts}"
    )


class Neighbours:
    """Refuses two bare addresses, one after the other, whose labels may make them the ends of a range."""

    def __init__(self) -> None:
        self._before: tuple[Record, Range] | None = None

    @property
    def last_was_bare(self) -> bool:
        return self._before is not None

    def part(self) -> None:
        """What comes next has nothing to do with what came before."""
        self._before = None

    def check(self, record: Record, found: list[Range]) -> None:
        before, self._before = self._before, None
        if len(found) != 1 or found[0].first != found[0].last:
            return
        if any(cell.endswith(("/32", "/128")) for cell in record.cells) or re.search(r"\d/(32|128)\b", record.text):
            return
        self._before = record, found[0]
        if before and could_be_a_range(before[1], found[0]) and _are_labelled_as_ends(*before, record, found[0]):
            bits = found[0].bits
            low, high = (address_text(bits, number) for number in sorted((before[1].first, found[0].first)))
            raise DnsurveyError(
                f"{low} and {high}, under two labels, may be a range or two hosts. For a range, write {low}-{high} "
                f"as one entry. For two hosts, add /{bits} to each"
            )


def _labels(record: Record) -> list[str]:
    """The words around the address, in the pieces that delimiters cut."""
    text = record.text if record.depth is None else "|".join([*record.text.split("/"), *record.cells])
    text = re.sub(r"[\da-f]*[.:][\da-f]*[.:][\da-f.:]*|\d", "|", text[:500].lower())
    return [label for piece in re.split(r"[,;|\t#]", text) if (label := piece.strip(" :=\"'"))]


def _are_labelled_as_ends(first: Record, one: Range, second: Record, other: Range) -> bool:
    if first.depth is not None and len(first.cells) == len(second.cells) == 1:
        keys = [(record.text, record.names) for record in (first, second)]
        if keys[0] != keys[1] and not (first.is_list or second.is_list):
            return True
    if first.depth is None and len(first.names) <= 1:
        keys = [_KEY_AND_VALUE.fullmatch(record.text[:200]) for record in (first, second)]
        if keys[0] and keys[1]:
            # Labels that differ in a number alone mostly count hosts.
            ignored = r"\W" if are_ends_of_a_prefix(one, other, 4) else r"[\W\d]"
            if re.sub(ignored, "", keys[0][1].lower()) != re.sub(ignored, "", keys[1][1].lower()):
                return True
    is_a_hosts_row = Role.HOST in map(role_of, first.names)
    fits_a_prefix = not is_a_hosts_row and are_ends_of_a_prefix(one, other, 16)
    has_keys = len(first.names) == 2 and first.names[1] == "value"
    if not (fits_a_prefix or has_keys or re.search("end|last|to|stop|high|max", f"{second.text}{second.cells}", re.I)):
        return False
    above, below = _labels(first), _labels(second)
    are_named = Role.START in map(role_of, above) and Role.END in map(role_of, below)
    return above != below and (are_named or fits_a_prefix or has_keys)
