"""From verdicts to shares, and to the way that the guard would serve each resolver."""

import dns.edns
import polars as pl

from dnsurvey.analysis.profile.shares import Share, guard_ways
from dnsurvey.analysis.survey.derived_tables import DerivedTables
from dnsurvey.analysis.survey.population import population_of
from dnsurvey.analysis.survey.scope import EVERYTHING
from dnsurvey.db.store import Database
from dnsurvey.protocol.rule import GUARD_CHAIN
from support.survey import Survey

WITH_COOKIE = "127.2.0.1"


def test_a_share_is_of_those_with_a_verdict():
    found = Share.of(pl.Series([True, False, None, None]))
    assert (found.true, found.false, found.null, found.share) == (1, 1, 2, 0.5)


def test_the_guard_serves_by_cookie_then_challenge_then_tcp(db):
    pool = [f"127.1.0.{host}" for host in range(6)]
    cases = [
        ([WITH_COOKIE, pool[0]], False, "cookie"),
        ([pool[0], WITH_COOKIE], False, "challenge"),
        (pool[:5], True, "challenge"),
        (pool, True, "tcp"),
        (pool, False, "failed"),
        ([WITH_COOKIE], None, None),
    ]
    survey, cookie = Survey(db), dns.edns.GenericOption(dns.edns.COOKIE, bytes(8))
    for host, (chain, _, _) in enumerate(cases):
        name, records = survey.name(target := f"127.9.0.{host}"), []
        for source in (*chain, chain[0]):
            records += survey.ask(name, source, use_edns=0, options=[cookie] * (source == WITH_COOKIE)).answer
            name = records[-1][0].to_text()
        survey.reply(target, records)
    survey.save()
    with Database(db) as database, database.read() as connection:
        population = population_of(DerivedTables(database, connection).of(EVERYTHING.surveys(connection)[0].scans[0]))
    rows = population.resolvers.with_columns(tcp_fallback=pl.Series([tcp for _, tcp, _ in cases]))
    assert guard_ways(rows, population, GUARD_CHAIN).to_list() == [way for *_, way in cases]
