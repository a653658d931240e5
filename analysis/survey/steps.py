"""Reads one scan's steps from the probe server's log."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Connection, Row

from ...db.columns import Bits, Sparse, read_chunks
from ...db.frames import first_rows, ipv4_number
from ...db.log_index import of_scan_number
from ...db.replies import CHALLENGE_BITS
from ...db.schema.arrivals import arrivals
from ...protocol.outcomes import STEPS
from ...protocol.probe import CHECK_ATTEMPT, ProbeKey

FEATURES = ["cookie", "mixed_case", "client_subnet", "dnssec_ok"]
COUNTED = ["edns", *FEATURES]

_LABEL = "substr(qname, 1, 32)"
_COLUMNS = {
    "tag": Bits.lowest("tag", 32),
    "time": Bits("CAST(time * 1e3 AS BIGINT)", 42),
    "asked": Bits.lowest("ifnull(asked, 0)", CHALLENGE_BITS),
    "issued": Bits.lowest("ifnull(issued, 0)", CHALLENGE_BITS),
    "target": Bits("target", 32),
    "step": Bits("step", 3),
    "outcome": Bits("outcome", 2, always_fits=True),  # since only steps are read
    "edns": Bits.flag("edns_size IS NOT NULL"),
    "cookie": Bits.flag("cookie != 0"),
    "dnssec_ok": Bits.flag("dnssec_ok != 0"),
    # The label alone: the server echoes the zone's name as it was asked, so that part may be a client's doing.
    "mixed_case": Bits.flag(f"CASE WHEN mixed_case != 0 THEN {_LABEL} != lower({_LABEL}) END"),
    "port": Bits.lowest("port * (1 - tcp)", 16),
    "address": ("source", pl.String),
    "subnet": Sparse("client_subnet"),
}
# One log is in order as it stands. Several are put in order by their times.
_OF_SEVERAL_SERVERS = {"server": Bits("run_id", 32), "time": Bits("CAST(time * 1e6 AS BIGINT)", 52)}


class StepReader:
    """`siblings` are the other scans whose names carry the same scan number.

    `servers` are the probe servers' runs, in an order that is the same in every database. A step's `server` is a place
    in that order.
    """

    def __init__(self, scan: Row[Any], siblings: Sequence[Row[Any]], servers: Sequence[int]) -> None:
        self._servers = servers
        self.checks = 0  # steps of the scanner's checks of its path
        self.foreign = 0  # steps with this scan's number that no scan here made
        self._key, self._other_keys = ProbeKey(scan.key), [ProbeKey(other.key) for other in siblings]
        self._sources = pl.DataFrame(schema={"address": pl.String, "ipv4": pl.UInt32})

    @property
    def addresses(self) -> pl.Series:
        """The address that each `source` stands for."""
        return self._sources["address"]

    def read(self, connection: Connection, ids: range) -> Iterator[pl.DataFrame]:
        """The steps as chains.py describes them, with COUNTED, `port` (0 for TCP) and `by_target`: it asked itself."""
        ours = f"{of_scan_number(self._key.number)} AND outcome <= {max(STEPS)}"
        columns, server, ticks = _COLUMNS, pl.lit(0, pl.UInt8), 1e3
        if len(self._servers) > 1:
            columns, ticks = _COLUMNS | _OF_SEVERAL_SERVERS, 1e6
            server = pl.col("server").replace_strict(self._servers, range(len(self._servers)), return_dtype=pl.UInt16)
        for frame in read_chunks(connection, arrivals, columns, ours, ids):
            frame = frame.with_columns(time=pl.col("time") / ticks, server=server)
            frame = self._with_sources(self._authentic(frame))
            frame = frame.with_columns(by_target=pl.col("ipv4").eq_missing(pl.col("target")))
            yield _with_own_subnet(frame).drop("tag", "address", "ipv4", "subnet")

    def _authentic(self, frame: pl.DataFrame) -> pl.DataFrame:
        targets = frame["target"].to_numpy()
        tags = frame["tag"].to_numpy().astype(np.uint64) | np.uint64(self._key.number << 32)
        attempts = self._key.attempts(targets, tags)
        elsewhere = sum(int((key.attempts(targets, tags) >= 0).sum()) for key in self._other_keys)
        self.foreign += int((attempts < 0).sum()) - elsewhere
        self.checks += int((attempts == CHECK_ATTEMPT).sum())
        return frame.with_columns(attempt=attempts).filter(pl.col("attempt").is_between(0, CHECK_ATTEMPT - 1))

    def _with_sources(self, frame: pl.DataFrame) -> pl.DataFrame:
        sources = first_rows(self.addresses, frame["address"])
        if sources.has_nulls():
            new = frame.select("address").filter(sources.is_null()).unique(maintain_order=True)
            places = sources.is_null().arg_true()
            sources.scatter(places, first_rows(new["address"], frame["address"].gather(places)) + len(self._sources))
            new = new.with_columns(ipv4=ipv4_number(pl.col("address")))
            self._sources = pl.concat([self._sources, new], rechunk=True)
        return frame.with_columns(source=sources, ipv4=self._sources["ipv4"].gather(sources))


def _with_own_subnet(steps: pl.DataFrame) -> pl.DataFrame:
    """A client subnet is the requester's doing if it describes the target, or if the target itself sent it.

    A forwarder that adds one describes its own client, and the requester may just pass that on.
    """
    sent = steps.select("subnet", "target", "by_target").with_row_index().drop_nulls("subnet")
    parts = pl.col("subnet").str.split_exact("/", 1).struct
    length = parts[1].cast(pl.Int64, strict=False)
    size = pl.lit(2, pl.Int64).pow((32 - length).clip(0))
    describes_target = (length > 0) & (ipv4_number(parts[0]) // size == pl.col("target") // size)
    own = np.zeros(len(steps), bool)
    own[sent.filter(describes_target | pl.col("by_target"))["index"].to_numpy()] = True
    return steps.with_columns(client_subnet=own)
