"""What a scan's run records beside its replies: when it sent what, its pauses and rechecks, and what it left out."""

import itertools
import time
from collections.abc import Callable
from typing import Any

from sqlalchemy import Connection, Table

from ...db.schema.scans import blocks, checks, exclusions, pauses, repairs, repeats, stretches
from ...protocol.address_set import AddressSet
from ...protocol.outcomes import Exclusion
from .sweeps.block import Pass, Recheck, Review

STRETCH_SECONDS = 30  # so the time of any probe is known to within that
LARGEST_ROW = 20_000  # bytes, since a row is written anew each time that it grows

_Rows = dict[tuple[Table, int], dict[str, Any]]


class Journal:
    """The scan's thread writes here, and the writer's thread takes `unstored`."""

    def __init__(self, scan_id: int, run_id: int, furthest: int) -> None:
        self.scan_id, self.run_id = scan_id, run_id
        self.furthest = furthest  # no target from here on has been probed
        self._numbers = itertools.count(1)
        self._rows: _Rows = {}
        self._stored: _Rows = {}
        self._stretch: dict[str, Any] | None = None
        self._pause: dict[str, Any] | None = None
        self._left_out: dict[Exclusion, dict[str, Any]] = {}
        self._repeats: dict[int, dict[str, Any]] = {}

    def _new(self, **values: Any) -> dict[str, Any]:
        return {"run_id": self.run_id, "number": next(self._numbers), **values}

    def _put(self, table: Table, row: dict[str, Any]) -> dict[str, Any]:
        self._rows[table, row["number"]] = row
        return row

    def sent(self, start: int, stop: int, since: float) -> None:
        """The targets at these positions were probed, from `since` until now."""
        now, row = time.time(), self._stretch
        if not row or row["stop"] != start or not 0 <= now - row["started"] < STRETCH_SECONDS:
            row, self._left_out = self._new(started=since, start=start), {}
        self._stretch = self._put(stretches, row | {"ended": now, "stop": stop})
        self.furthest = max(self.furthest, stop)

    def paused(self, cause: str, position: int, back_to: int) -> None:
        row = self._new(started=time.time(), ended=None, cause=cause, position=position, back_to=back_to)
        self._pause, self._stretch = self._put(pauses, row), None

    def went_on(self, back_to: int) -> None:
        if self._pause:
            self._put(pauses, self._pause | {"ended": time.time(), "back_to": back_to})
        self._pause = None

    def opted_out(self, addresses: AddressSet) -> None:
        row = self._new(time=time.time(), position=self.furthest, reason=Exclusion.OPT_OUT)
        self._put(exclusions, row | {"addresses": addresses.to_bytes()})

    def left_out(self, addresses: AddressSet, reason: Exclusion) -> None:
        """These got no probe at their turn. They share one row for each stretch, or a long scan would have millions."""
        if (row := self._left_out.get(reason)) and len(row["addresses"]) < LARGEST_ROW:
            addresses |= AddressSet.from_bytes(row["addresses"])
        else:
            row = self._new(time=time.time(), position=0, reason=reason)
        self._left_out[reason] = self._put(exclusions, row | {"addresses": addresses.to_bytes()})

    def repeated(self, target: int, packets: int, size: int) -> None:
        row = self._repeats.get(target) or self._new(target=target, packets=0, bytes=0)
        self._repeats[target] = self._put(
            repeats, row | {"packets": row["packets"] + packets, "bytes": row["bytes"] + size}
        )

    def store(self, record: Recheck | Pass | Review) -> None:
        now = time.time()
        if isinstance(record, Recheck):
            row = record.row or self._new(time=now, target=record.target, purpose=record.purpose)
            values = {"position": record.position, "outcome": record.group, "upstream": record.upstream}
            record.row = self._put(checks, row | values)
        elif isinstance(record, Pass):
            row = record.row or self._new(started=now, start=record.start, groups=sorted(record.groups or ()))
            record.row = self._put(repairs, row | {"ended": now, "stop": record.reached})
        else:
            self._put(blocks, self._new(time=now, **record._asdict()))

    def unstored(self) -> tuple[Callable[[Connection], None], Callable[[], None]]:
        """A function that writes the new and changed rows, and one to call once that is committed."""
        rows = {key: row for key, row in self._rows.copy().items() if self._stored.get(key) is not row}

        def write(connection: Connection) -> None:
            for (table, _), row in rows.items():
                connection.execute(table.insert().prefix_with("OR REPLACE"), row)

        return write, lambda: self._stored.update(rows)

    def drop_stored(self) -> None:
        """On the scan's thread, so that no row changes meanwhile."""
        for key, row in self._stored.copy().items():
            if self._rows.get(key) is row:
                del self._rows[key], self._stored[key]
