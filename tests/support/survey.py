"""A survey in memory: the real responder and receiver, with the test as the network."""

import time
from dataclasses import replace
from types import SimpleNamespace

import dns.message
import dns.rdatatype

from dnsurvey.adns_probe import responder
from dnsurvey.adns_probe.zone import ProbeZone
from dnsurvey.analysis.study.summary import summarise, summary_json
from dnsurvey.analysis.survey.scope import Scope
from dnsurvey.db.bulk import insert_flat
from dnsurvey.db.runs import begin_run, update_run
from dnsurvey.db.schema.arrivals import arrivals
from dnsurvey.db.schema.runs import runs
from dnsurvey.db.schema.scans import replies, scans
from dnsurvey.db.store import Database
from dnsurvey.lab.survey.population import OPEN
from dnsurvey.protocol.addresses import pack, to_number
from dnsurvey.protocol.probe import ProbeKey
from dnsurvey.protocol.replies import ReplyRule
from dnsurvey.scanner.engine.plan import ScanOptions
from dnsurvey.scanner.engine.planning import make_plan
from dnsurvey.scanner.survey import receiver

ZONE = ProbeZone("probe.example", "ns1.probe.example", ["127.0.1.53", "::1"], "Survey. Opt out: dns@example.org")


class Survey:
    def __init__(self, db, max_chain=7, targets="127.0.0.0/8", **options):
        self.db, self.max_chain = db, max_chain
        self.began = self.now = time.time()
        self.plan = make_plan(ScanOptions("probe.example", [targets], allow_reserved=True, **options), db)
        self.server = responder.Responder(ZONE, b"sixteen byte key", max_chain)
        self.ports = lambda source: 4000
        self.use_key(self.plan.key)

    def use_key(self, key):
        self.plan, self.key = replace(self.plan, key=key), ProbeKey(key)
        self.scanner = receiver.Receiver(ReplyRule(self.key, ZONE.wire))

    def name(self, target, attempt=0):
        return f"{self.key.label(to_number(target), attempt)}.probe.example."

    def ask(self, name, source, kind="A", **options):
        port = self.ports(source)
        query = dns.message.make_query(name, kind, **options)
        return dns.message.from_wire(self.server.answer(query.to_wire(), pack(source), port, False, self.now))

    def follow(self, name, sources):
        """The records that these requesters get, one after another."""
        records = []
        for source in sources:
            records += self.ask(name, source).answer
            if records[-1].rdtype != dns.rdatatype.CNAME:
                break
            name = records[-1][0].target
        return records

    def reply(self, target, records, source=None, attempt=0):
        response = dns.message.make_response(dns.message.make_query(self.name(target, attempt), "A", use_edns=0))
        response.answer = records
        self.scanner.receive(wire := response.to_wire(), pack(source or target), 53, False, self.now)
        return wire

    def resolve(self, target, sources, reply_from=None, attempt=0):
        self.reply(target, self.follow(self.name(target, attempt), sources), reply_from, attempt)

    def meet(self, hosts):
        """Lets those of the lab's open resolvers answer that are among the targets."""
        targets = set(b"".join(self.plan.remaining()).decode().split())
        for host in hosts:
            if host.role in OPEN and host.address in targets:
                elsewhere = "127.40.255.1" if host.role == "transparent_forwarder" else None
                self.resolve(host.address, host.askers, elsewhere)
                if host.habit == "asks_two_at_once":
                    self.follow(self.name(host.address), host.other_askers)
        return targets

    def save(self, server_db=None):
        with Database(self.db, create=True) as database, database.write() as connection:
            scan_id = self.plan.record(connection)
            connection.execute(scans.update().where(scans.c.id == scan_id).values(position=scans.c.size))
            run_id = begin_run(
                connection, "scan", {"rate": 0, "allow_reserved": True, "blocklists": {}, "edns": True}, scan_id=scan_id
            )
            _store(connection, run_id, replies, receiver.COLUMNS, self.scanner.take())
        self.save_server_log(server_db)

    def save_server_log(self, server_db=None):
        with Database(server_db or self.db, create=True) as database, database.write() as connection:
            run_id = begin_run(connection, "serve", {"max_chain": self.max_chain})
            _store(connection, run_id, arrivals, responder.COLUMNS, self.server.take())
            connection.execute(runs.update().where(runs.c.id == run_id).values(started=self.began))


def analysed(db, seed=0, **options):
    """What `pools --json` says, with its keys as attributes."""
    with Database(db) as database:
        return SimpleNamespace(**summary_json(summarise(database, Scope(**options), seed)))


def caution_kinds(db, **options):
    return [caution["kind"] for caution in analysed(db, **options).cautions]


def _store(connection, run_id, table, columns, values):
    insert_flat(connection, table, columns, values, run_id=run_id)
    update_run(connection, run_id, len(values) // len(columns), {}, closed=True)
