"""--column: gives it to every command that takes lists or tables, and finds the file that each name is meant for."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args

from ..base.errors import DnsurveyError, InputError, quoted
from ..inputs import columns

_SEVERAL_FILES = re.compile(r"(FILE|TABLE|TARGET)\]?\.\.\.")
_ONE_FILE = ("FILE", "LIST")
_OPT_OUTS = "blocklist"


def with_columns(command: Callable[..., None], option: Any) -> Callable[..., None]:
    """The command with `option` as one more parameter, if its metavars show that it takes such files."""
    signature = inspect.signature(command)
    takers = [name for name, parameter in signature.parameters.items() if _takes_lists(parameter)]
    if not takers:
        return command

    @functools.wraps(command)
    def run(column: list[str] | None = None, **values: Any) -> None:
        columns.forget()
        if column:
            _choose(column, {name: _files_in(values[name]) for name in takers})
        command(**values)

    added = inspect.Parameter("column", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
    vars(run)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), added])
    run.__annotations__ = {**command.__annotations__, "column": option}
    return run


def _takes_lists(parameter: inspect.Parameter) -> bool:
    kind, *notes = get_args(parameter.annotation) or [None]
    metavar = next((note.metavar for note in notes if getattr(note, "metavar", None)), "")
    is_argument = any(type(note).__name__ == "ArgumentInfo" for note in notes)
    is_one = metavar in _ONE_FILE and ((is_argument and kind is Path) or kind == list[Path] | None)
    return is_one or _SEVERAL_FILES.search(metavar) is not None


def _files_in(value: Any) -> list[Path]:
    """Words may also be addresses, or NAME=FILE."""
    words = value if isinstance(value, list) else [value] * (value is not None)
    paths = (
        Path(word) if isinstance(word, Path) or Path(word).exists() else Path(word.partition("=")[2] or word)
        for word in words
    )
    return [path for path in paths if str(path) == "-" or path.exists()]


def _choose(words: Sequence[str], given: Mapping[str, list[Path]]) -> None:
    files = list(dict.fromkeys(path for paths in given.values() for path in paths))
    chosen: dict[Path, list[str]] = {}
    for word in words:
        for path, name in _meant(word, files, given.get(_OPT_OUTS, [])):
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
    from ..inputs.records import has_column

    name = word.partition("..")[0].strip().lower()
    found = [path for path in files if path.is_file() and has_column(path, name)]
    if len(found) > 1 and not set(found) <= set(opt_outs):
        # A name that is meant for the targets must not narrow an opt-out list that happens to have it too.
        found = [path for path in found if path not in opt_outs or _is_in_doubt(path)]
    if not (found := found or [path for path in files if not path.is_file()][:1]):
        raise DnsurveyError(f"--column {quoted(word)}: none of {', '.join(map(str, files))} has such a column")
    return [(path, word) for path in found]


def _is_in_doubt(opt_outs: Path) -> bool:
    from ..inputs.account import Account
    from ..inputs.opt_outs import read_ranges

    try:
        list(read_ranges(opt_outs, account=Account(opt_outs)))
    except InputError:
        return True
    return False
