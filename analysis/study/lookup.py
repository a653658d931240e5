"""Whether each scan probed an address or a prefix, and when: the answer to an abuse complaint."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, select

from ...db.opt_outs import entries
from ...db.probed import ScanOrder
from ...db.rechecks import times_out_of_turn
from ...db.replies import best_replies, replies_of_target
from ...db.runs import runs_of
from ...db.scans import furthest_of
from ...db.schema.runs import runs
from ...db.schema.scans import questions, scans, stretches
from ...db.store import Database
from ...db.surveys import PROFILE, survey_names
from ...protocol.address_set import AddressSet
from ...protocol.addresses import Network
from ...protocol.outcomes import Reply
from .roles import Roles, roles


@dataclass(frozen=True)
class Visit:
    scan: int
    survey: str
    probed: bool | None  # None if the address may have been erased, or an old file cannot tell
    time: float | None  # of the first probe
    times: list[float]  # of every probe, since a scan goes back after a fault
    time_is_rough: bool  # the scan kept no record of its pace
    outcome: str | None  # of its best reply
    opted_out: bool
    opted_out_since: float | None  # when the scan first knew
    reason: str | None  # why it got no probe
    is_profile: bool = False
    rechecks: int = 0  # how many of `times` are checks and repairs


@dataclass(frozen=True)
class PrefixVisit:
    scan: int
    survey: str
    probed: bool
    addresses: int  # that it probed
    time: float | None  # of the first probe
    last_time: float | None
    opted_out: int  # addresses that it was told to block
    is_profile: bool


@dataclass(frozen=True)
class Lookup:
    address: str
    scans: list[Visit] | list[PrefixVisit]  # none for IPv6, which is never a target
    roles: Roles
    opt_outs: list[dict[str, Any]]  # the standing list's entries that touch it


def look_up(database: Database, prefix: Network) -> Lookup:
    is_address = prefix.num_addresses == 1
    with database.read() as connection:
        names = survey_names(connection)
        every = connection.execute(select(scans).order_by(scans.c.id)).all() if prefix.version == 4 else []
        orders = [ScanOrder(connection, scan) for scan in every]
        if is_address:
            visits = _visits(connection, orders, names, int(prefix[0]) if orders else 0)
        else:
            visits = [_prefix_visit(connection, order, names[order.scan.id], prefix) for order in orders]
        listed = [
            {"prefix": row.prefix, "added": row.added, "note": row.note}
            for other, row in entries(connection)
            if other.version == prefix.version and other.overlaps(prefix)  # pyright: ignore[reportArgumentType]
        ]
        return Lookup(str(prefix[0] if is_address else prefix), visits, roles(connection, prefix), listed)


def _visits(connection: Connection, orders: list[ScanOrder], names: dict[int, str], address: int) -> list[Visit]:
    received, visits = replies_of_target(connection, orders, address), []
    for order in orders:
        if order.scan.kind == PROFILE:
            visits.append(_questioned(connection, order, address))
            continue
        best = best_replies(received[order.scan.id]).select("outcome", "time").rows()
        visit = _visit(connection, order, names[order.scan.id], address, best)
        visits.append(_with_rechecks(connection, order, address, visit))
    return visits


def _prefix_visit(connection: Connection, order: ScanOrder, survey: str, prefix: Network) -> PrefixVisit:
    """A target counts from when its probe left, which may be before the checkpoint has passed it."""
    scan, addresses = order.scan, AddressSet([int(prefix[0])], [int(prefix[-1])])
    furthest, count, ends = min(scan.size, furthest_of(connection, scan)), 0, list[int]()
    for own in order.targets.among(addresses):
        positions = order.permutation.positions(own)
        is_left_out = order.is_opted_out(own, positions) | order.unreachable.holds(own)
        sent = positions[(positions >= 0) & (positions < furthest) & ~is_left_out]
        count, ends = count + len(sent), [*ends, *([int(sent.min()), int(sent.max())] if len(sent) else [])]
    times = [
        time
        for position in ([min(ends), max(ends)] if ends else [])
        for time in _sending_times(connection, scan, position) or [_time_at_an_even_pace(connection, scan, position)]
    ]
    first, last, blocked = min(times, default=None), max(times, default=None), len(order.blocked & addresses)
    return PrefixVisit(scan.id, survey, count > 0, count, first, last, blocked, scan.kind == PROFILE)


def _with_rechecks(connection: Connection, order: ScanOrder, address: int, visit: Visit) -> Visit:
    if not visit.probed:
        return visit
    held, rechecks = times_out_of_turn(connection, order.scan.id, address, order.position_of(address))
    rechecks = [time for time in rechecks if time <= (visit.opted_out_since or time)]
    times = sorted([*(held or visit.times), *rechecks])
    return replace(visit, time=times[0], times=times, rechecks=len(rechecks))


def _questioned(connection: Connection, order: ScanOrder, address: int) -> Visit:
    """A profile stores each question."""
    profile = order.scan
    own = select(questions).join(runs).where(runs.c.scan_id == profile.id, questions.c.target == address)
    rows = connection.execute(own).all()
    times, outcomes = [row.time for row in rows if not row.outcome], [row.outcome for row in rows if row.outcome]
    blocked_since = min((row.time for row, blocked in order.opt_outs if address in blocked), default=None)
    position = order.position_of(address)
    reason = None if times else _why_not(order, address, position, is_passed=False)
    return Visit(
        scan=profile.id,
        survey=profile.survey,
        probed=None if reason == _ERASED else bool(times),
        time=times[0] if times else None,
        times=times,
        time_is_rough=False,
        outcome=Reply(min(outcomes)).name.lower() if outcomes else None,
        opted_out=blocked_since is not None,
        opted_out_since=blocked_since,
        reason=reason,
        is_profile=True,
    )


def _visit(connection: Connection, order: ScanOrder, survey: str, address: int, best: list[tuple[int, int]]) -> Visit:
    scan = order.scan
    position = order.position_of(address)
    opt_outs = [row for row, blocked in order.opt_outs if address in blocked]
    blocked_since = min((row.time for row in opt_outs), default=None)
    sent = _sending_times(connection, scan, position)
    times = [time for time in sent if blocked_since is None or time <= blocked_since]
    is_rough = not sent and 0 <= position < scan.position and not best
    if best and not times:
        times = [float(best[0][1])]
    elif is_rough:
        times = [_time_at_an_even_pace(connection, scan, position)]
    reason = None if best else _why_not(order, address, position, bool(sent) or is_rough)
    if not (reason or best) and order.is_uncertain(np.array([address], np.uint32))[0]:
        reason = _UNRECORDED
    times = [] if reason else times or sent[:1]
    return Visit(
        scan=scan.id,
        survey=survey,
        probed=None if reason in (_ERASED, _UNRECORDED) else not reason,
        time=times[0] if times else None,
        times=times,
        time_is_rough=is_rough and not reason,
        outcome=Reply(best[0][0]).name.lower() if best else None,
        opted_out=bool(opt_outs),
        opted_out_since=blocked_since,
        reason=reason,
    )


_ERASED = "it or its neighbours were erased"
_UNRECORDED = "release 1.0.0 left some targets out, and did not record which"


def _why_not(order: ScanOrder, address: int, position: int, is_passed: bool) -> str | None:
    if address not in order.allowed:
        if address in order.blocked:
            return "opted out"
        return _ERASED if order.targets.may_have_held(address) else "not a target, or blocked"
    if order.is_opted_out(np.array([address], np.uint32), np.array([position]))[0] and position >= 0:
        return "opted out"
    if not 0 <= position < order.scan.size:
        is_drawn = not (sample := order.targets.sample) or sample.holds(np.array([address], np.uint32))[0]
        return "in another shard" if position < 0 and is_drawn else "not in the sample"
    if address in order.unreachable:
        return "could not be sent to"
    return None if is_passed else "not yet reached"


def _sending_times(connection: Connection, scan: Row[Any], position: int) -> list[float]:
    """A stretch lasts half a minute at most, and is taken to be sent evenly."""
    holding = (stretches.c.start <= position) & (stretches.c.stop > position)
    rows = connection.execute(select(stretches).join(runs).where(runs.c.scan_id == scan.id, holding))
    return sorted(
        row.started + (row.ended - row.started) * (position - row.start) / (row.stop - row.start) for row in rows
    )


def _time_at_an_even_pace(connection: Connection, scan: Row[Any], position: int) -> float:
    """For a scan of the first release, which recorded only each run's start, end and counts."""
    own = runs_of(connection, scan.id)
    for run in own:
        passed = sum(run.counters.get(name, 0) for name in ("sent", "skipped", "send_failures"))
        if position < passed:
            ended = max(run.started, run.updated - run.closed * run.parameters.get("cooldown", 0))
            return run.started + (ended - run.started) * position / passed
        position -= passed
    return own[-1].updated
