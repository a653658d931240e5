"""Scanners and probe servers with their own files and clocks give what one machine with one file would."""

import itertools
import random
from ipaddress import ip_address, ip_network
from types import SimpleNamespace

import dns.rdatatype
import pytest

from dnsurvey import api
from dnsurvey.adns_probe import responder
from dnsurvey.adns_probe.server import SHARED_LIFETIME
from dnsurvey.db import forget, runs
from dnsurvey.db.bulk import insert_flat
from dnsurvey.db.erasures import Erasure
from dnsurvey.db.merge import merge
from dnsurvey.db.schema.arrivals import arrivals
from dnsurvey.db.schema.scans import replies, scans
from dnsurvey.db.store import Database
from dnsurvey.scanner.survey import receiver
from support.commands import saved, sql
from support.survey import ZONE, Survey, analysed

UPSTREAMS = [["127.1.0.1"], ["127.1.1.1"], ["127.1.2.1", "127.1.2.2", "127.1.3.1"], ["127.1.4.1", "2001:db8::4"]]
ONLOOKERS = ["127.66.0.1", "127.66.0.2"]
ERASABLE = ["127.9.0.0/27", "127.9.0.16/28", "127.9.0.48/29", "127.1.1.0/24", "127.1.3.1/32", "2001:db8::/32"]
FIGURES = ("open_resolvers", "pools", "several_chains", "chain_cdf", "targets", "arrival_accounts", "onlookers")


class History:
    """All that happens is stored twice: by the machine that saw it, and in `one`, whose clock is right."""

    def __init__(self, folder, seed, monkeypatch):
        self.folder, self.draw, self.now, self.ahead = folder, random.Random(seed), 1.7e9, 0
        monkeypatch.setattr(runs, "time", SimpleNamespace(time=lambda: self.now + self.ahead))
        self.one, self.archive = folder / "one.db", folder / "archive.db"
        self.scanners, self.servers = ([folder / f"{kind}{n}.db" for n in range(2)] for kind in ("scanner", "server"))
        self.machines = [*self.scanners, *self.servers]
        self.clocks = {db: self.draw.choice([0, 0.3, -0.3, 30, -30, 900, -900]) for db in self.machines}
        self.responders = {db: responder.Responder(ZONE, bytes(16), 7, SHARED_LIFETIME) for db in self.servers}
        self.erased, self.scans, self.serving = [], 0, {}
        for db in (*self.machines, self.archive):
            Database(db, create=True).close()
        for server in self.servers:
            self.restart(server)

    def written(self, machine):
        for db in (machine, self.one):
            self.ahead = self.clocks.get(db, 0)
            with Database(db, create=True) as database, database.write() as connection:
                yield db, connection

    def store(self, connection, machine, run_id, table, columns, values, closed):
        values = list(values)
        values[:: len(columns)] = [time - self.clocks[machine] + self.ahead for time in values[:: len(columns)]]
        insert_flat(connection, table, columns, values, run_id=run_id)
        runs.update_run(connection, run_id, len(values) // len(columns), {}, closed)

    def restart(self, server=None):
        server = server or self.draw.choice(self.servers)
        for db, connection in self.written(server):
            self.serving[server, db] = runs.begin_run(connection, "serve", {"max_chain": 7})

    def commit_servers(self):
        for server in self.servers:
            values = self.responders[server].take()
            for db, connection in self.written(server):
                self.store(connection, server, self.serving[server, db], arrivals, responder.COLUMNS, values, False)

    def is_left(self, address):
        return not any(ip_address(address) in prefix for prefix in self.erased)

    def look_up(self, survey, name, upstream):
        records = []
        while not records or records[-1].rdtype == dns.rdatatype.CNAME:
            server = self.draw.choice(self.servers)
            self.now += self.draw.uniform(0.01, 0.02)
            survey.server, survey.now = self.responders[server], self.now + self.clocks[server]
            records += survey.follow(records[-1][0].target if records else name, [self.draw.choice(upstream)])
        self.now += 0.01
        return records

    def scan(self):
        scanner, draw, self.scans = self.draw.choice(self.scanners), self.draw, self.scans + 1
        began = self.now
        opt_outs = saved(self.folder, "\n".join(["127.250.0.0/16", *map(str, self.erased)]))
        survey = Survey(self.one, targets="127.9.0.0/26", survey=f"week-{self.scans}", blocklists=[opt_outs])
        upstreams = [left for upstream in UPSTREAMS if (left := list(filter(self.is_left, upstream)))]
        for target in filter(self.is_left, (f"127.9.0.{host}" for host in draw.sample(range(64), 30))):
            (first, second), habit = draw.sample(upstreams, 2), draw.choice(["plain", "two", "again", "watched"])
            records = self.look_up(survey, survey.name(target), first)
            if habit == "two":
                self.look_up(survey, survey.name(target), second)
            elif habit == "again":  # as a forwarding Unbound does
                records = records[:1] + self.look_up(survey, records[0][0].target, second)
            survey.now = self.now + self.clocks[scanner]
            survey.reply(target, records if draw.random() < 0.8 else records[-1:])
            if habit == "watched":
                self.now += draw.choice([1, 2, 8])
                self.look_up(survey, survey.name(target), ONLOOKERS)
            if draw.random() < 0.02:
                self.commit_servers()
                self.merge()
        self.commit_servers()
        values = survey.scanner.take()
        for _, connection in self.written(scanner):
            scan_id = survey.plan.record(connection)
            done = {"position": scans.c.size, "started": began + self.ahead}
            connection.execute(scans.update().where(scans.c.id == scan_id).values(done))
            about = {"rate": 0, "allow_reserved": True, "blocklists": {}}
            run_id = runs.begin_run(connection, "scan", about, scan_id=scan_id)
            self.store(connection, scanner, run_id, replies, receiver.COLUMNS, values, True)
        self.now += 100

    def merge(self):
        target = self.draw.choice([self.archive, self.archive, *self.machines])
        merge(self.draw.sample([self.archive, *self.machines], self.draw.randint(1, 3)), target)

    def forget(self):
        self.erased.append(prefix := ip_network(self.draw.choice(ERASABLE)))
        for db in (self.draw.choice([self.archive, *self.machines]), self.one):
            with Database(db, create=True) as database:
                forget.forget(database, Erasure([prefix]))

    def free_space(self):
        """On one machine, once the archive has all."""
        merge(self.machines, self.archive)
        if held := sql(db := self.draw.choice(self.machines), "SELECT id FROM scans"):
            with Database(db, create=True) as database:
                with database.read() as connection:
                    erasure, _ = forget.erasure_of_scans(connection, self.draw.choice(held), everywhere=False)
                forget.forget(database, erasure)


def exports(db):
    """Times are the machines' own. The logs' rows come in the order of storing, with the file's own numbers."""
    found = {name: api.table(name, db).drop("time").rows() for name in ("resolvers", "chains", "rdns", "pools")}
    found["history"] = api.table("history", db).drop("time").rows()
    for name, own in (("arrivals", "run"), ("replies", "scan")):
        found[name] = sorted(map(repr, api.table(name, db).drop(own, "time").rows()))
    return found | {name: value for name, value in vars(analysed(db)).items() if name in FIGURES}


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(1, 12))])
@pytest.mark.slow
def test_every_order_gives_what_one_file_would(tmp_path, monkeypatch, seed):
    history = History(tmp_path, seed, monkeypatch)
    events = ["scan"] * 2 + ["merge"] * 4 + ["forget"] * 2 + ["free_space", "restart"]
    for event in ("scan", *history.draw.sample(events, len(events))):
        getattr(history, event)()
    history.clocks |= dict.fromkeys(history.scanners, -5000)  # so that by the clocks the last survey is the first
    history.scan()
    expected, files = exports(history.one), [history.archive, *history.machines]
    assert expected["onlookers"]["targets"] and expected["several_chains"]
    assert not {*ONLOOKERS} & {address for address, *_ in expected["rdns"]}
    for target in (tmp_path / "new.db", tmp_path / "other.db", history.archive):
        merge(history.draw.sample(files * 2, 2 * len(files)), target)
        assert not +merge(files, target)
        assert exports(target) == expected
        stored = b"".join(path.read_bytes() for path in tmp_path.glob(f"{target.name}*"))
        erased = [address for address in itertools.chain(*UPSTREAMS) if not history.is_left(address)]
        assert not [address for address in erased if address.encode() in stored]
        assert all(history.is_left(row[0]) for row in api.table("replies", target).select("target").rows())


def in_order(db):
    return [survey["name"] for survey in api.pools(db).data["surveys"]]


@pytest.mark.slow
def test_surveys_keep_their_order_whatever_the_clocks_say(tmp_path, monkeypatch):
    history = History(tmp_path, 0, monkeypatch)
    for week in range(3):
        history.clocks |= dict.fromkeys(history.scanners, -5000 * week)
        history.scan()
        history.restart(history.servers[week % 2])  # so that only the second survey links the first to the third
    merge(history.machines[::-1], merged := tmp_path / "merged.db")
    assert in_order(merged) == ["week-1", "week-2", "week-3"]
    assert api.pools(merged, survey="latest").data["surveys"][0]["name"] == "week-3"
    assert [point["survey"] for point in api.trend(merged).data["surveys"]] == in_order(merged)
    Survey(merged, targets="127.9.0.0/26", survey="since").save()
    sql(merged, "UPDATE scans SET started = 1 WHERE survey = 'since'")
    assert in_order(merged)[-1] == "since"
