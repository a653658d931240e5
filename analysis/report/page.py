"""The report: one HTML file, with a section for each kind of data, and aggregates only."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sqlalchemy import select

from ...base.errors import InputError
from ...base.version import VERSION
from ...db.output import check_output, whole_file
from ...db.schema.runs import runs
from ...db.store import Database
from ...db.surveys import LATEST, named_survey, oldest_first
from ..channels.support import analyse_channels
from ..channels.view import channels_section
from ..dpar.prefixes import analyse_prefixes, prefixes_section
from ..dpar.years import dpar_section
from ..study.compare import compare_surveys
from ..study.compare_view import comparison_section
from ..study.summary import summarise, summary_sections
from ..study.trend import trend
from ..study.trend_view import trend_section
from ..survey.scope import EVERYTHING, Scope
from ..views.drawing import save_figure
from ..views.sections import Section, moment
from .html import file_name, rendered, table_csv


def report_sections(
    database: Database, scope: Scope, exclude_sources: Sequence[str], compare_with: str | None
) -> list[Section]:
    with database.read() as connection:
        commands = set(connection.execute(select(runs.c.command).distinct()).scalars())
    sections, table = [], scope.table
    if commands & {"scan", "serve"} or scope.is_narrowed:
        sections += summary_sections(summary := summarise(database, scope))
        if compare_with:
            with database.read() as connection:
                pair = [named_survey(connection, name) for name in (scope.survey or LATEST, compare_with)]
                old, new = (survey.name for survey in oldest_first(connection, pair))
            sections.append(comparison_section(compare_surveys(database, old, new, scope)))
        elif len(summary.survey.surveys) > 1 and not scope.is_narrowed:
            latest_two = (survey.name for survey in summary.survey.surveys[-2:])
            sections.append(comparison_section(compare_surveys(database, *latest_two, scope=scope)))
        if sum(not survey.is_follow_up for survey in summary.survey.surveys) > 1 and not scope.is_narrowed:
            sections.append(trend_section(trend(database, scope=scope)))
    if "channels" in commands:
        sections.append(channels_section(analyse_channels(database, table=table)))
    if "ingest" in commands:
        sections.append(dpar_section(database, table, exclude_sources))
        if table:
            sections.append(prefixes_section(analyse_prefixes([table])))
    if not sections:
        raise InputError(database.path, "the database holds no measurements yet")
    return [replace(section, details=[table.for_the_public() for table in section.details]) for section in sections]


def write_report(
    database: Database,
    output: Path,
    scope: Scope = EVERYTHING,
    exclude_sources: Sequence[str] = (),
    banner: str = "",
    compare_with: str | None = None,
    parts: Path | None = None,
) -> None:
    check_output(output)
    sections, as_table = (
        report_sections(database, scope, exclude_sources, compare_with),
        scope.table and f"{scope.table.name} ({scope.table.digest[:16]})",
    )
    page = rendered(
        "page.html",
        sections,
        banner=banner or _banner(sections),
        made=moment(time.time()),
        version=VERSION,
        as_table=as_table,
    )
    with whole_file(output) as file:
        file.write(page.encode(errors="replace"))
    if parts:
        _save_parts(sections, parts)


def _banner(sections: Sequence[Section]) -> str:
    is_lab = any(section.is_lab for section in sections)
    return "Lab or private-network results: some or all of these figures are not of the public Internet." * is_lab


def _save_parts(sections: Sequence[Section], folder: Path) -> None:
    """Each name begins with its section's number in the report."""
    folder.mkdir(parents=True, exist_ok=True)
    for number, section in enumerate(sections, 1):
        for table in (table for table in (*section.tables, *section.details, *section.provenance) if table.rows):
            with whole_file(folder / f"{number}-{file_name(table.title)}.csv") as file:
                file.write(table_csv(table).encode(errors="replace"))
        for picture in section.pictures:
            figure = picture.draw()
            for kind in ("pdf", "svg"):
                save_figure(figure, folder / f"{number}-{file_name(picture.caption)}.{kind}")
