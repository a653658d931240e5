"""Puts the scans of a merged file in order, without trusting that their scanners' clocks agree.

A probe server's log shows which of two scans it served first. Only where no log shows that do the clocks decide.
"""

from collections import Counter
from collections.abc import Iterator, Mapping

from sqlalchemy import Connection, select

from ..protocol.outcomes import STEPS
from ..protocol.probe import ProbeKey
from .log_index import SCAN_NUMBER, LogIndex, Stint, read_log_index
from .schema.runs import runs
from .schema.scans import scans
from .store import Database, driver_of
from .surveys import all_surveys

_LEAST_SHARE = 0.1  # of a scan's steps. A log with fewer may hold only those that an onlooker asked for later.

_Stints = Mapping[int, Stint]  # by server run


def set_turns(database: Database) -> None:
    with database.read() as connection:  # the logs are read before the lock that a server beside us needs is taken
        index = read_log_index(connection) if len(all_surveys(connection)) > 1 else LogIndex(0, is_stored=True)
        in_order = list(_in_order(connection, index))
    with database.write() as connection:
        if not index.is_stored:
            index.save(connection)
        for turn, scan in enumerate(in_order):
            connection.execute(scans.update().where(scans.c.id == scan).values(turn=turn))


def _in_order(connection: Connection, index: LogIndex) -> Iterator[int]:
    by_clock = connection.execute(select(scans.c.id, scans.c.key).order_by(scans.c.started, scans.c.uuid))
    numbers = {scan_id: ProbeKey(key).number for scan_id, key in by_clock}
    users = Counter(numbers.values())  # the steps of scans that share a number cannot be told apart
    timed = _timed_stints(connection) if index.stints else {}
    served = {n: _main(index.stints.get(n, {}) | timed.get(n, {})) for n, count in users.items() if count == 1}
    stints = {scan: served.get(n, {}) for scan, n in numbers.items()}
    waiting = {scan: {other for other in stints if _precedes(stints[other], own)} for scan, own in stints.items()}
    while waiting:
        yield (scan := min(waiting, key=lambda scan: len(waiting[scan])))  # of equals, the first by the clocks
        del waiting[scan]
        for earlier in waiting.values():
            earlier.discard(scan)


def _timed_stints(connection: Connection) -> dict[int, dict[int, Stint]]:
    """By scan number. Rows that come back into a thinned log stand at its end, so there a row's place is its time."""
    found: dict[int, dict[int, Stint]] = {}
    thinned = connection.execute(select(runs.c.id).where(runs.c.is_thinned, runs.c.command == "serve")).scalars()
    if ids := ", ".join(map(str, thinned)):
        steps = f"arrivals WHERE run_id IN ({ids}) AND outcome <= {max(STEPS)}"
        sums = f"SELECT {SCAN_NUMBER}, run_id, count(*), min(time), sum(time) FROM {steps} GROUP BY 1, 2"
        for number, run, *stint in driver_of(connection).execute(sums):
            found.setdefault(number, {})[run] = Stint(*stint)
    return found


def _main(stints: _Stints) -> _Stints:
    steps = sum(stint.steps for stint in stints.values())
    return {run: stint for run, stint in stints.items() if stint.steps >= _LEAST_SHARE * steps}


def _precedes(one: _Stints, other: _Stints) -> bool:
    """Whether in some log, the one was half served before the other began."""
    return any(one[run].sum_of_places / one[run].steps < other[run].first_place for run in one.keys() & other.keys())
