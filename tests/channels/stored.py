"""Rounds whose rows are written out by a test, and what the analysis makes of them."""

import json
import uuid

from dnsurvey import api
from dnsurvey.db.store import Database

DAY = 86_400
ONE, TWO = "192.0.2.1", "192.0.2.2"
OPTIONS = {"rate": 200, "server_rate": 50, "tries": 5, "resolver": None, "allow_reserved": True, "invalid": 0}
NOTHING = {"tcp": False, "dnssec": False, "udq": False}


def server(host, answer=ONE, **columns):
    return {
        "address": f"127.0.7.{host}",
        "server": "ns.example",
        "answer": answer,
        "status": "live",
        **NOTHING,
        **columns,
    }


def store_round(db, day, domains, vantage="here", chains=None, measured_on=None, **columns):
    """`domains` gives each name's servers. `chains` and `measured_on` give names a chain, or a day of their own."""

    def insert(table, **row):
        statement = f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
        return connection.exec_driver_sql(statement, tuple(row.values())).lastrowid

    with Database(db, create=True) as database, database.write() as connection:
        own, listed = {"uuid": str(uuid.uuid4()), "started": day * DAY}, {"list_name": "list", "list_digest": "digest"}
        number = insert(
            "rounds", vantage=vantage, **own, **listed | {"size": len(domains), "done": len(domains)} | columns
        )
        ended = {"updated": day * DAY, "commits": 1, "closed": True, "stored": len(domains), "counters": "{}"}
        insert("runs", command="channels", round_id=number, version="1", parameters=json.dumps(OPTIONS), **own, **ended)
        for rank, (name, servers) in enumerate(domains.items(), 1):
            when, chain = (measured_on or {}).get(name, day) * DAY, (chains or {}).get(name)
            insert("domains", round_id=number, name=name, rank=rank, time=when, chain=chain)
            for row in servers:
                insert("servers", round_id=number, name=name, **row)


def column(db, name):
    return dict(api.table("domains", db).select("domain", name).iter_rows())


def report(db, *arguments, **options):
    return json.loads(json.dumps(api.channels(db, *arguments, **options).data))


def kinds(result):
    return {caution["kind"] for caution in result["cautions"]}
