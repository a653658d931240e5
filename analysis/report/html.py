"""Sections as HTML: a whole page, or a part for a notebook. Tables and figures can be saved from it."""

import base64
import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import jinja2

from ..views.reading import PAPERS
from ..views.sections import Picture, Section, Table, cell_text

_FORMULA = re.compile(r"[=+\-@].")


def rendered(template: str, sections: Sequence[Section], **values: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.globals.update(svg_address=_svg_address, csv_address=_csv_address, file_name=file_name)  # pyright: ignore[reportArgumentType, reportCallIssue]
    return templates.get_template(template).render(sections=sections, papers=PAPERS, **values)


def file_name(title: str) -> str:
    return "-".join(re.findall(r"[a-z0-9]+", title.lower())[:7])


def table_csv(table: Table) -> str:
    """Numbers are plain, a missing value is empty, and no text can start a formula in a spreadsheet."""

    def cell(value: object) -> object:
        if isinstance(value, int | float) and not isinstance(value, bool):
            return value
        text = cell_text(value).strip()
        return "" if text == "-" else f"'{text}" if _FORMULA.match(text) else text

    output = io.StringIO()
    csv.writer(output, lineterminator="\n").writerows(map(cell, row) for row in (table.header, *table.rows))
    return output.getvalue()


def _csv_address(table: Table) -> str:
    return "data:text/csv;charset=utf-8;base64," + base64.b64encode(table_csv(table).encode()).decode()


def _svg_address(picture: Picture) -> str:
    image = io.BytesIO()
    picture.draw().savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
