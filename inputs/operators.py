"""The address ranges that public resolvers publish: Google's and Quad9's JSON, and plain lists."""

import json
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from ..base.errors import DnsurveyError, InputError, quoted
from .opt_outs import read_ranges
from .ranges import Range, parse_range
from .text import lines

Operators = Mapping[str, list[Range]]

_KEYS = ("ipv4prefix", "ipv6prefix", "ipv4", "ipv6")


def named_files(words: Iterable[str]) -> Iterator[tuple[str, str]]:
    for word in words:
        name, _, path = word.partition("=")
        if not (name and path):
            raise DnsurveyError(f"--operators {quoted(word)}: write NAME=FILE, such as google=publicdns.json")
        yield name, path


def read_operators(files: Iterable[tuple[str, str | PathLike[str]]]) -> Operators:
    """By name. A name may come with several files, as some operators publish one for each family."""
    operators: dict[str, list[Range]] = {}
    for name, path in files:
        if not (ranges := _read(Path(path))):
            raise InputError(path, "it holds no address range")
        operators.setdefault(name, []).extend(ranges)
    return operators


def _read(path: Path) -> list[Range]:
    numbered = list(lines(path))
    if not numbered or numbered[0][1].lstrip()[0] not in "{[":
        return [found for _, found in read_ranges(path)]
    try:
        document = json.loads("\n".join(line for _, line in numbered))
        return [parse_range(text.strip()) for text in _prefixes(document, wanted=isinstance(document, list))]
    except json.JSONDecodeError as error:
        raise InputError(path, f"this is not valid JSON: {error.msg}", numbered[error.lineno - 1][0]) from None
    except (RecursionError, ValueError):
        raise InputError(path, "the JSON is nested too deeply, or holds too long a number") from None
    except DnsurveyError as error:
        raise InputError(path, str(error)) from None


def _prefixes(value: Any, wanted: bool) -> Iterator[str]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _prefixes(inner, key.lower().replace("_", "") in _KEYS)
    elif isinstance(value, list):
        for inner in value:
            yield from _prefixes(inner, wanted)
    elif wanted and value is not None:
        yield str(value)
