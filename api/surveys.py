"""The analyses of open-resolver surveys, and the export tables."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import polars as pl

from ..analysis.report.exports import table_frames
from ..analysis.report.files import write_table
from ..analysis.study.compare import GroupChange, compare_surveys
from ..analysis.study.compare_view import comparison_json, comparison_section
from ..analysis.study.lookup import look_up
from ..analysis.study.lookup_view import lookup_section
from ..analysis.study.summary import Summary, summarise, summary_json, summary_sections
from ..analysis.study.trend import trend as series
from ..analysis.study.trend_view import trend_json, trend_section
from ..analysis.survey.scope import Scope, scope_of
from ..analysis.views.sections import Picture, joined_sections
from ..db.store import Database
from ..inputs.keys import read_pseudonym_key
from ..inputs.operators import read_operators
from ..protocol.addresses import parse_network, unmapped_prefix
from .result import DB, File, Files, Result, paths, two_columns

OperatorFiles = Mapping[str, File] | None
AsTables = Files | Mapping[str, File] | None  # a mapping gives each survey its own


def _scope(survey: str | None, scans: Sequence[int], asn: AsTables, operators: OperatorFiles) -> Scope:
    tables = [f"{name}={file}" for name, file in asn.items()] if isinstance(asn, Mapping) else asn or ()
    return scope_of(survey, scans, paths(tables), read_operators((operators or {}).items()))


def table(
    name: str,
    db: File = DB,
    round: int | str | None = None,
    survey: str | None = None,
    scans: Sequence[int] = (),
    asn: AsTables = None,
    operators: OperatorFiles = None,
    pseudonymise: File | None = None,
) -> pl.DataFrame:
    """A whole table of `dnsurvey export`. `pseudonymise` is the key's file."""
    key = None if pseudonymise is None else read_pseudonym_key(Path(pseudonymise))
    with Database(Path(db)) as database:
        return pl.concat(table_frames(database, name, round, _scope(survey, scans, asn, operators), key))


def export(frame: pl.DataFrame, output: File, format: str | None = None, split_by: str | None = None) -> None:
    """Writes a table as `dnsurvey export` does: safe for spreadsheets, and never over a database or a key."""
    write_table((rows for rows in [frame]), Path(output), format, split_by)


def trend(
    db: File = DB,
    surveys: Sequence[str] = (),
    vantage: str | None = None,
    asn: AsTables = None,
    operators: OperatorFiles = None,
) -> Result:
    """Frames: surveys; by_as, by_country, by_operator."""
    with Database(Path(db)) as database:
        found = series(database, surveys, vantage, _scope(None, (), asn, operators))
    data = trend_json(found)
    rows = json.loads(json.dumps(data["surveys"]))  # Polars takes only text for the keys of a nested value
    return Result(data, trend_section(found), surveys=_frame(rows), **found.groups)


def lookup(address: str, db: File = DB) -> Result:
    """Frames: scans."""
    with Database(Path(db), untouched=True) as database:
        found = look_up(database, unmapped_prefix(parse_network(address)))
    return Result(asdict(found), lookup_section(found), scans=_frame(list(map(asdict, found.scans))))


def pools(
    db: File = DB,
    asn: AsTables = None,
    scans: Sequence[int] = (),
    seed: int = 0,
    survey: str | None = None,
    operators: OperatorFiles = None,
) -> Result:
    """Frames: chain_cdf, kinds, coverage, pool_sizes, features and surveys.

    Where they apply, also growth, by_as, by_country, onlookers, operators and profile.
    """
    with Database(Path(db)) as database:
        summary = summarise(database, _scope(survey, scans, asn, operators), seed)
    found, sections = summary.survey, summary_sections(summary)
    if len(names := [record.name for record in found.surveys if not record.is_follow_up]) > 1:
        over_time = Picture("The trend.", lambda: trend(db, names).figures()[0])
        sections[0] = replace(sections[0], pictures=[*sections[0].pictures, over_time])
    return Result(
        summary_json(summary),
        joined_sections(sections),
        chain_cdf=pl.DataFrame(found.lengths.cdf).with_row_index("challenges", 1),
        kinds=two_columns(found.resolvers.kinds, "kind", "open_resolvers"),
        coverage=two_columns(found.lengths.coverage, "prefix", "share"),
        pool_sizes=two_columns(found.pools.sizes, "size", "pools"),
        features=two_columns(found.features.shares, "feature", "share"),
        surveys=_frame([asdict(record) for record in found.surveys]),
        **_where_they_apply(summary),
    )


def _frame(rows: list[dict[str, object]]) -> pl.DataFrame:
    return pl.DataFrame(rows, infer_schema_length=None)


def _where_they_apply(summary: Summary) -> dict[str, pl.DataFrame]:
    found, profile, frames = summary.survey, summary.profile, {}
    if found.estimate:
        frames["growth"] = _frame(list(map(asdict, found.estimate.growth)))
    if profile:
        frames["profile"] = _frame([{"trait": name, **asdict(share)} for name, share in profile.traits.items()])
    if found.owners:
        frames["by_as"] = _frame(list(map(asdict, found.owners.by_as)))
    if found.owners and found.owners.by_country:
        frames["by_country"] = two_columns(found.owners.by_country, "country", "count")
    if found.onlookers.by_as:
        frames["onlookers"] = _frame(list(map(asdict, found.onlookers.by_as)))
    if found.operators:
        frames["operators"] = _frame([{"operator": name, **asdict(o)} for name, o in found.operators.items()])
    return frames


def compare(old: str, new: str, db: File = DB, asn: AsTables = None, operators: OperatorFiles = None) -> Result:
    """Frames: chain_cdf; by_as, by_country, by_operator."""
    with Database(Path(db)) as database:
        found = compare_surveys(database, old, new, _scope(None, (), asn, operators))
    cdfs = [
        pl.DataFrame(side.chain_cdf, dict.fromkeys(side.chain_cdf, pl.Float64))
        .with_row_index("challenges", 1)
        .with_columns(survey=pl.lit(side.name))
        for side in (found.old, found.new)
    ]
    groups = {"by_as": found.by_as, "by_country": found.by_country, "by_operator": found.by_operator}
    frames = {name: _frame(list(map(_flat, changes.values()))) for name, changes in groups.items() if changes}
    return Result(comparison_json(found), comparison_section(found), chain_cdf=pl.concat(cdfs), **frames)


def _flat(change: GroupChange) -> dict[str, object]:
    row: dict[str, object] = {
        key: getattr(change, key) for key in ("name", "stayed", "appeared", "gone", "changed_kind")
    }
    for when, side in (("old", change.old), ("new", change.new)):
        row |= {f"{when}_pools": side.pools} | {f"{when}_{key}": value for key, value in side.one_challenge.items()}
    return row
