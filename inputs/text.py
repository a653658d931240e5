"""Lines and fields of text files, as people and spreadsheets save them."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..base.errors import InputError
from .compression import Unpacked

MAX_LINE = 1 << 20
MAX_EXPANSION = 200  # real lists and logs compress 20 to 1 at best
_FREE_EXPANSION = 32 << 20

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
    def opening(self) -> str:
        """Enough of the text to know its form by."""
        return _INVISIBLE.sub("", self.start[:8000].decode(_encoding(self.start), "replace")).replace("\r", "\n")

    @property
    def is_text(self) -> bool:
        return not re.search("[\0-\x08\x0e-\x19]", self.opening[:2000])


def decoded(path: Path, content: Peeked) -> Iterator[str]:
    """The text in pieces, without invisible marks."""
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
            text = decoder.decode(chunk)
            yield text if text.isascii() else _INVISIBLE.sub("", text)
        if decoder:
            yield decoder.decode(b"", final=True)
    except UnicodeError as error:
        raise InputError(path, f"the text is damaged ({error})") from None


def lines(path: Path, pieces: Iterable[str] | None = None) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number."""
    before, rest = 0, ""
    for text in itertools.chain(decoded(path, Peeked(path)) if pieces is None else pieces, ["\n"]):
        text = rest + text
        held = "\r" if text.endswith("\r") else ""  # its \n may be in the next piece
        found = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        if "\0" in text or max(map(len, found)) > MAX_LINE:
            for number, line in enumerate(found, before + 1):
                _check(path, number, line)
        rest = found.pop() + held
        for number, line in enumerate(found, before + 1):
            if line and not line.isspace():
                yield number, line
        before += len(found)


def _check(path: Path, number: int, line: str) -> None:
    if "\0" in line:
        raise InputError(path, "this is not a text file", number)
    if len(line) > MAX_LINE:
        raise InputError(path, f"the line is longer than {MAX_LINE:,} characters; give each entry its own", number)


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
    if delimiter:
        fields = list(map(str.strip, fields))
    elif '"' in line:
        fields = [field.strip('"') for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields
