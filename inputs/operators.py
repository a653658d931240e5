"""The address ranges that public resolvers and clouds publish. They are read as opt-outs are."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path

from ..base.errors import DnsurveyError, InputError, quoted
from .account import Account
from .opt_outs import read_ranges
from .ranges import Range
from .words import as_unicode

Operators = Mapping[str, list[Range]]


def named_files(words: Iterable[str]) -> Iterator[tuple[str, str]]:
    for word in words:
        name, _, path = word.partition("=")
        if not (name and path):
            raise DnsurveyError(f"--operators {quoted(word)}: write NAME=FILE, such as google=publicdns.json")
        yield as_unicode(name), path


def read_operators(files: Iterable[tuple[str, str | PathLike[str]]]) -> Operators:
    """By name. A name may come with several files, as some operators publish one for each family."""
    operators: dict[str, list[Range]] = {}
    for name, path in files:
        operators.setdefault(name, []).extend(operator_ranges(Path(path)))
    return operators


def operator_ranges(path: Path, account: Account | None = None) -> list[Range]:
    if not (ranges := [found for _, found in read_ranges(path, account=account, are_opt_outs=False)]):
        raise InputError(path, "it holds no address range; give the file in which the operator lists them")
    return ranges
