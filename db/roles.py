"""Where some addresses appear in the logs other than as targets: as the source of a reply, or as a requester."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl
from sqlalchemy import Connection, select

from ..protocol.address_set import AddressSet
from ..protocol.addresses import Network
from ..protocol.outcomes import STEPS, Arrival, Reply
from ..protocol.probe import CHECK_ATTEMPT, ProbeKey
from .columns import Bits, read_chunks
from .mentions import Mentions
from .schema.arrivals import arrivals
from .schema.scans import replies, scans

_MOST_HINTS = 20  # conditions that let SQLite pass over most rows


def replies_from(connection: Connection, prefixes: Sequence[Network]) -> Iterator[pl.DataFrame]:
    """Frames of source, and target, which is 0 for a reply to no probe."""
    ipv4, credited = Mentions(prefixes).ipv4, f"ifnull(target, 0) * (outcome < {Reply.OTHER_SCAN:d})"
    hint = f"source BETWEEN {ipv4.firsts[0]} AND {ipv4.lasts[-1]}" if ipv4 else "0"
    for rows in read_chunks(connection, replies, {"source": Bits("source", 32), "target": Bits(credited, 32)}, hint):
        yield rows.filter(ipv4.holds(rows["source"].to_numpy()))


def arrivals_from(connection: Connection, prefixes: Sequence[Network]) -> Iterator[pl.DataFrame]:
    """Frames of source, and target, which is 0 unless the name is one that a scan here sent to that target."""
    mentions, keys = Mentions(prefixes), list(map(ProbeKey, connection.execute(select(scans.c.key)).scalars()))
    has_probe = f"outcome IN ({', '.join(map(str, [*STEPS, int(Arrival.PROFILE)]))})"
    columns = {"target": Bits(f"ifnull(target, 0) * ({has_probe})", 32), "tag": Bits("ifnull(tag, 0)", 50)}
    for rows in read_chunks(connection, arrivals, columns | {"source": ("source", pl.String)}, _starts_of(prefixes)):
        rows = rows.filter(pl.col("source").is_in(list(filter(mentions.is_address, rows["source"].unique()))))
        targets, tags, is_probe = rows["target"].to_numpy(), rows["tag"].to_numpy(), np.zeros(len(rows), bool)
        for key in keys:
            own = tags >> 32 == key.number
            is_probe[own] |= np.isin(key.attempts(targets[own], tags[own]), range(CHECK_ATTEMPT))
        yield rows.select("source", target=pl.Series(targets * is_probe))


def _starts_of(prefixes: Sequence[Network]) -> str:
    """An SQL condition that holds for every `source` in the prefixes, and for few others."""
    patterns = {
        ".".join([*str(p[0]).split(".")[: p.prefixlen // 8], "*"][:4]) if p.version == 4 else "*:*" for p in prefixes
    }
    conditions = [f"source GLOB '{pattern}'" for pattern in patterns]
    return "1" if len(conditions) > _MOST_HINTS else f"({' OR '.join(conditions) or 0})"


def leading_to(connection: Connection, prefixes: Sequence[Network]) -> AddressSet:
    """The targets whose probe was answered from one of these addresses, or was resolved by one."""
    if not prefixes:
        return AddressSet()
    frames = (rows for log in (replies_from, arrivals_from) for rows in log(connection, prefixes))
    return AddressSet.union(AddressSet.of_each(rows["target"].to_numpy()) for rows in frames) - AddressSet([0], [0])
