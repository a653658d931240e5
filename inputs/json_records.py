"""JSON of any shape as records: one for each object, and one for each list of plain values."""

import functools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ..base.errors import InputError
from .ranges import ADDRESS

MAX_VALUE = 1 << 28  # characters of one value at the top level, or in a list there

# Not `[2001:db8::1]:53`, `[section]` or `{ 192.0.2.0/24 }`.
_OPENING = re.compile(r'\s*(\[\s*)*(\{\s*("|\}|finished)|\[\s*("|\]|\d+\s*[,\]]|\Z))')
_BETWEEN = re.compile(r"[\s,]*(\{finished: 1\}[\s,]*)?")  # masscan leaves a comma too many, and an unquoted record
_UP_TO_A_BRACKET = re.compile(r'(?:[^"\[{]++|"(?:[^"\\]++|\\.)*+")*+[\[{]', re.S)
_HALF_A_CHARACTER = re.compile("[\ud800-\udc7f\udd00-\udfff]")  # which JSON can spell, and nothing can print
_NESTED = frozenset((dict, list))
_PLAIN_AT_ONCE = 1000


class Record(NamedTuple):
    """A line, a table's row, a JSON object's plain values, or those of a JSON list."""

    line: int
    names: tuple[str, ...]  # in lower case; none without a heading; in a JSON list, its key for each value
    cells: list[str]
    text: str  # the line, or the keys that lead to the JSON value
    depth: int | None = None  # only in JSON
    value: Any = None

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list) and bool(self.names)


def is_json(opening: str) -> bool:
    return _OPENING.match(opening) is not None


def json_records(path: Path, pieces: Iterator[str]) -> Iterator[Record]:
    plain: list[Any] = []
    start = 0
    for line, value, source, is_listed in _values(path, pieces):
        is_plain = not isinstance(value, dict | list)
        if plain and (not is_plain or len(plain) == _PLAIN_AT_ONCE):
            yield from _flattened(plain, "", "", 0, iter([start]))
            plain = []
        if is_plain:
            start = start if plain else line
            plain.append(value)
            continue
        if record := _flat(line, value):
            yield record
            continue
        key = None if is_listed else ""
        try:
            yield from _flattened(value, key, "", 0, _lines_of_brackets(source, line))
        except RecursionError:
            raise InputError(path, "the JSON is nested too deeply", line) from None
    if plain:
        yield from _flattened(plain, "", "", 0, iter([start]))


def _flat(line: int, value: Any, keys: str = "", depth: int = 0) -> Record | None:
    """The short way for an object of plain values, as JSON lines mostly hold."""
    if type(value) is not dict or not (names := _plain_names(tuple(value))):
        return None
    if not _NESTED.isdisjoint(map(type, value.values())):
        return None
    cells = [item.strip() if type(item) is str and item.isascii() else _cell(item) for item in value.values()]
    return Record(line, names, cells, keys, depth, value)


@functools.lru_cache(256)
def _plain_names(keys: tuple[str, ...]) -> tuple[str, ...]:
    return () if any("\0" in key or ADDRESS.search(key) for key in keys) else tuple(key.strip().lower() for key in keys)


def _every_pair(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A key that comes twice keeps both values."""
    found = dict(pairs)
    if len(found) < len(pairs):
        found = {}
        for index, (key, value) in enumerate(pairs):
            found[f"{key}\0{index}" if key in found else key] = value
    return found


_DECODER = json.JSONDecoder(object_pairs_hook=_every_pair, strict=False)


def _values(path: Path, pieces: Iterator[str]) -> Iterator[tuple[int, Any, str, bool]]:
    """Values one after another or in a list, each with its line, its text, and whether it is in a list."""
    text, at, line, has_ended, is_listed, value = "", 0, 1, False, False, None
    while True:
        start = _BETWEEN.match(text, at).end()  # pyright: ignore[reportOptionalMemberAccess]
        line, at = line + text.count("\n", at, start), start
        if text[at : at + 1] == "[]"[is_listed]:
            is_listed, at = not is_listed, at + 1
            if not is_listed:
                yield line, [], "", False  # which parts the plain values of one list from the next one's
            continue
        if has_ended and at == len(text):
            break
        try:
            value, end = _DECODER.raw_decode(text, at)
        except json.JSONDecodeError as error:
            if has_ended or (len(text) - error.pos > 1000 and not error.msg.startswith("Unterminated")):
                cause = f"this JSON is damaged or cut short ({error.msg.removesuffix(' at')})"
                raise InputError(path, cause, line + text.count("\n", at, min(error.pos, len(text) - 1))) from None
            end = len(text)
        except (RecursionError, ValueError):
            raise InputError(path, "the JSON is nested too deeply, or holds too long a number", line) from None
        if end < len(text) or has_ended:
            yield line, value, text[at:end], is_listed
            line, at = line + text.count("\n", at, end), end
        elif len(text) - at > MAX_VALUE:
            raise InputError(path, f"a JSON value may have {MAX_VALUE:,} characters; write it as JSON lines", line)
        else:
            more = _at_least(pieces, min(3 * (len(text) - at), MAX_VALUE // 4) + 1)
            text, at, has_ended = text[at:] + more, 0, not more
    is_masscans = isinstance(value, dict) and "ports" in value  # which it never closes if it is interrupted
    if is_listed and not is_masscans:
        raise InputError(path, "this JSON is cut short: its list is never closed", line)


def _at_least(pieces: Iterator[str], size: int) -> str:
    taken = []
    while size > 0 and (piece := next(pieces, None)) is not None:
        taken.append(piece)
        size -= len(piece)
    return "".join(taken)


def _lines_of_brackets(source: str, line: int) -> Iterator[int]:
    """The line where each object and list opens, which the decoder does not tell."""
    at = 0
    while "\n" in source and (found := _UP_TO_A_BRACKET.match(source, at)):
        line, at = line + source.count("\n", at, found.end()), found.end()
        yield line
    while True:
        yield line


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value.strip() if value.isascii() else _HALF_A_CHARACTER.sub("\ufffd", value.strip())
    return "" if value is None else str(value).lower()


def _flattened(value: Any, key: str | None, above: str, depth: int, lines: Iterator[int]) -> Iterator[Record]:
    """`key` is None for an item of a list. A list in a list is a row with no heading."""
    line, keys = next(lines), f"{above}/{key}" if key else above
    if not (key and ADDRESS.search(key)) and (record := _flat(line, value, keys, depth)):
        yield record
        return
    if isinstance(value, list):
        if cells := [_cell(item) for item in value if type(item) not in _NESTED]:
            yield Record(line, () if key is None else (key,) * len(cells), cells, keys, depth, value)
        inner = [(None, item) for item in value if type(item) in _NESTED]
    else:
        own, inner = [("key", key)] if key and ADDRESS.search(key) else [], []
        for name, item in value.items():
            name = name.partition("\0")[0].strip().lower()
            if type(item) in _NESTED:
                inner.append((name, item))
            elif ("." in name or ":" in name) and ADDRESS.search(name):
                yield Record(line, ("key", "value"), [name, _cell(item)], keys, depth, {})
            else:
                own.append((name, _cell(item)))
            if isinstance(item, list) and ADDRESS.search(name):
                yield Record(line, ("key",), [name], keys, depth, {})
        if own:
            yield Record(line, tuple(name for name, _ in own), [cell for _, cell in own], keys, depth, value)
    for name, item in inner:
        yield from _flattened(item, name, keys, depth + 1, lines)
