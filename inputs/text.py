"""Lines and fields of text files, as people and spreadsheets save them."""

import codecs
import csv
import itertools
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from ..base.errors import InputError, quoted
from .compression import Unpacked

log = logging.getLogger(__name__)

MAX_LINE = 1 << 20
MAX_EXPANSION = 200  # real lists and logs compress 20 to 1 at best
_FREE_EXPANSION = 32 << 20
_MAX_TITLE_LINES = 8

_DOTTED = re.compile(r"[\w-]+(\.[\w-]+)+")  # a name or an address
# What a spreadsheet saves for a formula that failed, or a number too wide to show. Such a row is no comment.
_ERROR_CELL = re.compile(r"""\s*"?(#(N/?[ADV]|[\xa1\xbf]?[^\Wa-z]+(/0)?[!?])"?([,;|\t]|\s*$)|#{3,}"?[,;|\t]\W*\w)""")
_UNDECODED = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u202a-\u202e\u2060\x1a]")


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = start[0:400:2], start[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


class Peeked:
    """A file's content whose start can be looked at first, even if it is a pipe."""

    def __init__(self, path: Path) -> None:
        self.source = Unpacked(path)
        self._rest = iter(self.source)
        self.start = next(self._rest, b"")

    def __iter__(self) -> Iterator[bytes]:
        return itertools.chain([self.start], self._rest)

    @property
    def is_text(self) -> bool:
        return not re.search("[\0-\x08\x0e-\x19]", self.start[:4000].decode(_encoding(self.start), "replace"))


def _decoded(path: Path, content: Peeked) -> Iterator[str]:
    source = content.source
    decoder = None
    size = 0
    try:
        for chunk in content:
            size += len(chunk)
            if size > _FREE_EXPANSION + MAX_EXPANSION * source.consumed:
                raise InputError(path, f"it expands over {MAX_EXPANSION} times; unpack it first if that is right")
            # Bytes of a legacy code page are kept apart, so that only a field that needs them minds.
            decoder = decoder or codecs.getincrementaldecoder(_encoding(chunk))("surrogateescape")
            yield decoder.decode(chunk)
        if decoder:
            yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(path, f"the text is damaged ({error})") from None


def lines(path: Path, content: Peeked | None = None) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number."""
    number, rest = 0, ""
    for text in itertools.chain(_decoded(path, content or Peeked(path)), ["\n"]):
        text = rest + (text if text.isascii() else _INVISIBLE.sub("", text))
        held = "\r" if text.endswith("\r") else ""  # its \n may be in the next chunk
        *whole, rest = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        for line in whole:
            number += 1
            _check(path, number, line)
            if line and not line.isspace():
                yield number, line
        _check(path, number + 1, rest)
        rest += held


def _check(path: Path, number: int, line: str) -> None:
    if "\0" in line:
        raise InputError(path, "this is not a text file", number)
    if len(line) > MAX_LINE:
        raise InputError(path, f"the line is longer than {MAX_LINE:,} characters", number)


def is_legacy(text: str) -> bool:
    """Whether the text holds bytes that were not UTF-8."""
    return not text.isascii() and _UNDECODED.search(text) is not None


def readable(text: str) -> str:
    """A description, with a guess at any legacy code page. Not for text that decides a result."""
    if not is_legacy(text):
        return text
    import charset_normalizer

    raw = text.encode("utf-8", "surrogateescape")
    guesses = charset_normalizer.from_bytes(raw)
    # A short text fits many code pages, and then the commonest is the best bet.
    western = (guess for guess in guesses if "cp1252" in guess.could_be_from_charset)
    return str(next(western, None) or guesses.best() or raw.decode("latin-1"))


def split(line: str, delimiter: str | None) -> list[str]:
    """The trimmed fields, without empty ones at the end. None splits at white space."""
    if '"' in line and delimiter:
        try:
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a field beyond the module's limit
            fields = line.split(delimiter)
    else:
        fields = line.split(delimiter)
    fields = [field.strip() if delimiter else field.strip('"') for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


class Rows:
    """A delimited file. `is_data` picks out its first row; the line above that is `header`."""

    def __init__(
        self, path: Path, is_data: Callable[[list[str]], bool], comments: str = "#", content: Peeked | None = None
    ) -> None:
        self.path = path
        self.header: list[str] = []
        self._lines = (
            (number, line)
            for number, line in lines(path, content)
            if line.strip(' \t,;|"') and (line.lstrip(' \t"')[0] not in comments or _ERROR_CELL.match(line))
        )
        self._delimiter: str | None = None
        titles: list[tuple[int, str]] = []
        for number, line in itertools.islice(self._lines, _MAX_TITLE_LINES):
            self._delimiter = self._delimiter_of(line)
            if is_data(fields := split(line, self._delimiter)):
                above = split(titles[-1][1], self._delimiter) if titles else []
                if len(above) == len(fields) > 1 and any(map(_DOTTED.fullmatch, above)):
                    raise InputError(path, f"cannot read {quoted(titles[-1][1])}, which is no heading", titles[-1][0])
                self._lines = itertools.chain([(number, line)], self._lines)
                break
            titles.append((number, line))
        else:
            if titles:
                raise InputError(path, f"cannot read {quoted(titles[0][1])}", titles[0][0])
            raise InputError(path, "the file holds no rows")
        for number, line in titles:
            log.info("%s:%d: taking %s as a heading", path, number, quoted(line))
            self.header = [name.lower() for name in split(line, self._delimiter)]

    @staticmethod
    def _delimiter_of(line: str) -> str | None:
        if "\t" in line.strip():
            return "\t"
        first = re.search("[,;|]", line)
        # Further along than the second word, the character belongs to a description.
        return first[0] if first and len(line[: first.start()].split()) <= 2 else None

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        for number, line in self._lines:
            fields = split(line, self._delimiter)
            # Files joined end to end repeat their header.
            if not (self.header and [field.lower() for field in fields] == self.header):
                yield number, fields
