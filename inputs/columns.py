"""The columns that the user chose with --column.

A choice belongs to a file and not to a call, so it holds whenever this process reads that file again.
"""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from ..base.errors import InputError
from .words import as_unicode

_chosen: dict[str, tuple[str, ...]] = {}


def choose(path: Path, names: Iterable[str]) -> None:
    """Each name is a heading, a JSON key, a column's number, or START..END for a range in two columns."""
    _chosen[str(path.absolute())] = tuple(as_unicode(name).strip().lower() for name in names)


def chosen_for(path: Path) -> tuple[str, ...]:
    return _chosen.get(str(path.absolute()), ())


def refuse_a_choice(path: Path) -> None:
    """For a form of file that has no columns to choose from."""
    if chosen_for(path):
        raise InputError(path, "this form of file has no columns; leave --column out")


def choices() -> dict[str, list[str]]:
    """All of them by path, to store with a run."""
    return {path: list(names) for path, names in _chosen.items()}


def restore(stored: Mapping[str, Sequence[str]]) -> None:
    """Takes up an earlier run's choices, for the files that have none yet."""
    for path, names in stored.items():
        _chosen.setdefault(path, tuple(names))


def forget() -> None:
    _chosen.clear()


def single_names(chosen: Iterable[str]) -> list[str]:
    return [name for choice in chosen for name in choice.split("..", 1)]


def position(name: str, names: Sequence[str]) -> int | None:
    """Of the column with that heading or number."""
    if name in names:
        return names.index(name)
    return int(name) - 1 if is_number(name) else None


def is_number(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) < 5 and int(name) > 0
