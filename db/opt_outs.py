"""The standing list of opt-outs. A row is never removed, only marked as lifted, so every order of merging agrees."""

import bisect
import ipaddress
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, func, select

from ..protocol.address_set import AddressSet
from ..protocol.addresses import Network
from .mentions import Mentions
from .roles import leading_to
from .schema.runs import opt_outs
from .store import Database

ListStamp = tuple[int, int]


def entries(connection: Connection, lifted: bool = False) -> list[tuple[Network, Row[Any]]]:
    """Those in force, or those that were lifted, oldest first."""
    rows = select(opt_outs).where(opt_outs.c.lifted.is_not(None) if lifted else opt_outs.c.lifted.is_(None))
    rows = rows.order_by(opt_outs.c.added, opt_outs.c.prefix, opt_outs.c.uuid)
    return [(ipaddress.ip_network(row.prefix), row) for row in connection.execute(rows)]


def prefixes_in(connection: Connection, lifted: bool = False) -> list[Network]:
    return [prefix for prefix, _ in entries(connection, lifted)]


def list_stamp(connection: Connection) -> ListStamp:
    """Changes whenever the list does."""
    rows, lifted = connection.execute(select(func.count(), func.count(opt_outs.c.lifted))).one()
    return rows, lifted


def add(connection: Connection, prefixes: Iterable[Network], note: str | None) -> int:
    """Returns how many are new. One that is there keeps its date, unless it comes with another note."""
    known = {prefix for prefix, row in entries(connection) if note in (None, row.note)}
    new = [prefix for prefix in dict.fromkeys(prefixes) if prefix not in known]
    _insert(connection, new, time.time(), note)
    return len(new)


def lift(connection: Connection, prefixes: Iterable[Network]) -> int:
    """Returns how many entries it touched. What is left of a larger one stays, with its date and note."""
    given, count = list(prefixes), 0
    lifted = {v: list(ipaddress.collapse_addresses(p for p in given if p.version == v)) for v in (4, 6)}  # pyright: ignore
    for prefix, row in entries(connection):
        own = lifted[prefix.version]
        start = bisect.bisect_left(own, prefix[0], key=lambda other: other[-1])
        if touching := own[start : bisect.bisect_right(own, prefix[-1], key=lambda other: other[0])]:
            connection.execute(opt_outs.update().where(opt_outs.c.uuid == row.uuid).values(lifted=time.time()))
            _insert(connection, _without(prefix, touching), row.added, row.note)
            count += 1
    return count


def _without(prefix: Network, others: list[Network]) -> list[Network]:
    """`others` are in order, and each lies inside the prefix or holds it."""
    edges = [int(prefix[0]), *(edge for other in others for edge in (int(other[0]), int(other[-1]) + 1))]
    gaps, address = zip(edges[::2], [*edges[1::2], int(prefix[-1]) + 1], strict=True), type(prefix[0])
    spans = ((address(start), address(stop - 1)) for start, stop in gaps if start < stop)
    return [part for span in spans for part in ipaddress.summarize_address_range(*span)]


def _insert(connection: Connection, prefixes: list[Network], added: float, note: str | None) -> None:
    if rows := [
        {"uuid": str(uuid.uuid4()), "prefix": str(prefix), "added": added, "note": note} for prefix in prefixes
    ]:
        connection.execute(opt_outs.insert(), rows)


def merge_lists(theirs: Connection, ours: Connection) -> int:
    """Returns how many rows were added or lifted."""
    known = {row.uuid: row.lifted for row in ours.execute(select(opt_outs.c.uuid, opt_outs.c.lifted))}
    rows = [
        row._asdict()
        for row in theirs.execute(select(opt_outs))
        if row.uuid not in known or (row.lifted and row.lifted < (known[row.uuid] or float("inf")))
    ]
    if rows:
        ours.execute(opt_outs.insert().prefix_with("OR REPLACE"), rows)
    return len(rows)


class StandingList(NamedTuple):
    """What the list keeps a scan from."""

    stamp: ListStamp = (0, 0)
    listed: AddressSet = AddressSet()
    forwarders: AddressSet = AddressSet()  # other addresses, which are known to pass probes on to a listed one

    @property
    def blocked(self) -> AddressSet:
        return self.listed | self.forwarders


def read_standing_list(db: Path) -> StandingList:
    if not (db.exists() and db.stat().st_size):
        return StandingList()
    with Database(db, untouched=True) as database, database.read() as connection:
        listed = Mentions(prefixes := prefixes_in(connection)).ipv4
        return StandingList(list_stamp(connection), listed, leading_to(connection, prefixes) - listed)
