"""Finds the files that each --column is meant for, before any of them is used."""

from collections.abc import Sequence
from pathlib import Path

from ..base.errors import DnsurveyError, InputError, quoted
from . import columns
from .account import Account
from .opt_outs import read_ranges
from .records import has_column
from .words import as_unicode


def choose_columns(words: Sequence[str], files: list[Path], opt_outs: list[Path]) -> None:
    """`files` are all the lists and tables that the command was given, and `opt_outs` some of them."""
    chosen: dict[Path, list[str]] = {}
    for word in words:
        for path, name in _meant(word, files, opt_outs):
            chosen.setdefault(path.absolute(), []).append(name)
    for path, names in chosen.items():
        columns.choose(path, names)


def _meant(word: str, files: list[Path], opt_outs: list[Path]) -> list[tuple[Path, str]]:
    """The files that a --column is for, each with the column's name."""
    file, is_for_one, name = word.rpartition("=")
    if is_for_one and (file == "-" or Path(file).exists()):
        same = [path for path in files if path.resolve() == Path(file).resolve()]
        if files and not same:
            raise DnsurveyError(f"--column {quoted(word)}: that file is not among the inputs; give it as one too")
        return [(path, name) for path in same or [Path(file)]]  # a resumed scan names no file
    if len(files) == 1:
        return [(files[0], word)]
    if not files or columns.is_number(word.partition("..")[0]):
        raise DnsurveyError(f"--column {quoted(word)}: say which input it is for, as in --column FILE={word}")
    name = as_unicode(word).partition("..")[0].strip().lower()
    found = [path for path in files if path.is_file() and has_column(path, name)]
    if len(found) > 1 and not set(found) <= set(opt_outs):
        # A name that is meant for the targets must not narrow an opt-out list that happens to have it too.
        found = [path for path in found if path not in opt_outs or _is_in_doubt(path)]
    if not (found := found or [path for path in files if not path.is_file()][:1]):
        raise DnsurveyError(f"--column {quoted(word)}: none of {', '.join(map(str, files))} has such a column")
    return [(path, word) for path in found]


def _is_in_doubt(opt_outs: Path) -> bool:
    try:
        list(read_ranges(opt_outs, account=Account(opt_outs)))
    except InputError:
        return True
    return False
