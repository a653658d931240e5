"""One analysis, in every form that a notebook needs."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from ..analysis.views.sections import Section, section_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

File = str | PathLike[str]
Files = File | Sequence[File]

DB = "dnsurvey.db"


class Result:
    def __init__(self, data: dict[str, Any], section: Section, **frames: pl.DataFrame) -> None:
        self.data = data  # what the command prints with --json
        self.findings, self.cautions = list(map(str, section.findings)), list(map(asdict, section.cautions))
        self.notes = [*(caution.text for caution in section.cautions), *section.notes]
        self.frames = frames
        self._section = section

    def figures(self) -> "list[Figure]":
        return [picture.draw() for picture in self._section.pictures]

    def __repr__(self) -> str:
        return section_text(self._section, full=True)

    def _repr_html_(self) -> str:
        """How a notebook shows it."""
        from ..analysis.report.html import rendered

        return rendered("notebook.html", [self._section])


def paths(files: Files) -> list[Path]:
    return [Path(files)] if isinstance(files, str | PathLike) else list(map(Path, files))


def two_columns(values: Mapping[Any, Any], key: str, value: str) -> pl.DataFrame:
    return pl.DataFrame({key: list(values), value: list(values.values())})
