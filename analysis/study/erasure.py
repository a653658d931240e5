"""Which results an erasure of addresses would change."""

from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import select

from ...db.erasures import has_lost_rows
from ...db.forget import Preview, as_if_erased
from ...db.schema.runs import runs
from ...db.store import Database
from ...db.surveys import all_profiles, all_surveys
from ..profile.traits import TRAITS
from ..survey.scope import Scope
from ..views.sections import Table, percent
from .summary import Summary, summarise

_OTHER_RESULTS = {"servers": "the channel rounds' figures", "clients": "the DPAR landscape and its records"}


def changed_results(db: Path, preview: Preview) -> Table:
    """Each survey that would lose rows is analysed as it is, and as it would be."""
    rows = []
    with Database(db) as now, Database(db, untouched=True, set_up=as_if_erased(preview.erasure.prefixes)) as then:
        with now.read() as connection:
            surveys = all_surveys(connection)
            has_server = connection.execute(select(runs.c.id).where(runs.c.command == "serve")).first() is not None
            names = [
                survey.name
                for survey in surveys
                if has_lost_rows(connection, [*survey.scans, *all_profiles(connection, [survey])], [preview.erasure])
            ]
        for name in names:
            before, after = (dict(_figures(summarise(database, Scope(name)))) for database in (now, then))
            changed = [(name, label, value, after[label]) for label, value in before.items() if value != after[label]]
            rows += changed or [(name, "Only its counts of replies and queries", None, None)]
    if bool(surveys) != has_server:
        rows.append(("-", "Unknown without the other log; run forget on the merged database to see", None, None))
    rows += [
        ("-", f"Some of {results}", None, None) for table, results in _OTHER_RESULTS.items() if preview.rows[table]
    ]
    return Table("Results that will change", ("Survey", "Figure", "Now", "Afterwards"), rows)


def _figures(summary: Summary) -> Iterator[tuple[str, object]]:
    survey = summary.survey
    yield "Open resolvers", survey.resolvers.count
    yield "With a whole chain", survey.lengths.whole_chains
    yield "RDNS addresses", survey.pools.rdns_addresses
    yield "Pools", survey.pools.count
    yield "Pooled share", percent(survey.lengths.pooled_share)
    for scheme, cdf in survey.lengths.cdf.items():
        yield f"One challenge is enough, {scheme}", percent(cdf[0])
    for name, found in summary.profile.traits.items() if summary.profile else ():
        yield TRAITS[name].label, percent(found.share)
