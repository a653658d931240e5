"""The exceptions that users see as one message, without a traceback."""

from os import PathLike


class DnsurveyError(Exception):
    """A mistake that the user can correct."""


class InputError(DnsurveyError):
    """A file that cannot be read as what it should be."""

    def __init__(self, path: str | PathLike[str], cause: str, line: int | None = None) -> None:
        super().__init__(str(path), cause, line)
        self.path, self.cause, self.line = str(path), cause, line

    def __str__(self) -> str:
        where = self.path if self.line is None else f"{self.path}:{self.line}"
        return f"{where}: {self.cause}"


class IncompleteError(DnsurveyError):
    """The command ran, but part of its work was lost or left undone."""


def quoted(text: str) -> str:
    """Foreign text, short and escaped, for use in a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
