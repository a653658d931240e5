"""A scan's course: block by block, a first pass, and then calm samples and repairs until no more is missing."""

import math
from collections.abc import Generator, Iterable, Sequence

import numpy as np

from ....protocol.address_set import AddressSet
from ....protocol.outcomes import MOST_COPIES, Exclusion, Purpose, Reply
from ....protocol.probe import CHECK_ATTEMPT
from ....protocol.recall import ANSWERED, SILENT, group_of
from ..core import Engine
from ..events import Ask, Exclude, Heard, Rate, Store, Sweep, Warn
from ..path import PATIENCE, UNANSWERED, Path, State
from .block import Block, Pass, Recheck
from .calm import CALM_GAP, Calm, Waiting
from .course import Course, Past
from .known import KEPT, KnownResolver, KnownResolvers
from .repairs import Repair, Repairs
from .silence import Silence
from .sweeping import IN_FLIGHT, PacedSweeping, Sweeping

BLOCK_SECONDS, BLOCK_FINDS, BLOCK_REPLIES = 600.0, 100, 1_000_000
LEAST_EXTRA, EXTRA_SHARE = 200, 0.01  # what a healthy scan may send beside its probes
CONTROLS_SHARE, SAMPLE_SHARE = 0.35, 0.45  # of that
CONTROLS_A_FIND, MOST_CONTROLS, LARGEST_SAMPLE = 3, 100_000, 100
QUIET_SECONDS = 2.0  # before anything counts as asked calmly
IDLE_SECONDS, IDLE_PROBES = 60.0, 5000  # with no answer, before the path is checked; PATIENCE with a canary
UNPROVEN_WAIT = 8.0  # for resolvers that have never answered a check
MOST_REPEATS = 3  # of one stretch, after pauses
HELD_SECONDS = 15.0
STOPPED = "answers stopped"


class Sweeps:
    def __init__(self, engine: Engine, course: Course, past: Past, now: float) -> None:
        self._engine, self._course, self._now = engine, course, now
        self._known, self._block = KnownResolvers(engine.chance), Block(past.block_start)
        self._sweeping: Sweeping | None = None
        self._resumed_at, self._attempts, self._is_proven = past.position, past.attempts, past.is_proven
        self._block.first.stop = past.position
        self._is_finished = self._is_stopping = False
        self._next_control, self._control_gap, self._lost_in_a_row = 0.0, None, 0
        self._repeated, self._repeats, self._went_on_at = 0, 0, -math.inf
        self._back_to_silence: int | None = None
        self._doubted_after = -2
        self._sent_until = now
        self._replay(past.log)
        self._silence = self._new_silence(past.position)
        if self._known.resolvers and past.is_proven and not engine.canaries:  # it may start in an outage
            engine.path = Path(State.STARTING, now)
        self._steps = self._blocks()

    # The course

    def _blocks(self) -> Waiting:
        start = self._resumed_at
        while start < self._course.size:
            rate = yield from self._first_pass(start)
            yield from self._recheck(rate)
            self._block = Block(start := self._block.first.stop)
            self._block.first.stop = start
            self._known.begin_block()
        self._is_finished = True

    def _first_pass(self, start: int) -> Generator[None, None, float]:
        """Returns the rate that it had."""
        block, course, began = self._block, self._course, self._now
        block.current, block.first.stop = block.first, course.size
        earlier = (start - block.first.start) / course.rate
        for _ in self._sweep(block.first, start, AddressSet()):
            is_full = self._now - began + earlier > BLOCK_SECONDS and block.found >= BLOCK_FINDS
            sweeping = self._sweeping
            is_due = (is_full or len(block.replies) > BLOCK_REPLIES) and block.first.stop == course.size
            if sweeping and is_due and course.size - sweeping.reached > (sweeping.reached - block.first.start) / 4:
                sweeping.cut()
                block.first.stop = sweeping.reached
            yield
        return min(course.rate, block.first.rate, len(block.positions) / max(self._sent_until - began + earlier, 0.01))

    def _sweep(self, own: Pass, start: int, left_out: AddressSet) -> Waiting:
        """Until the last probe is known to have had a working path, as far as that can be known."""
        self._repeated = self._repeats = 0
        self._send_from(start, left_out)
        while sweeping := self._sweeping:
            is_unknown, waited = self._engine.path.state is State.UNKNOWN, self._now - sweeping.ended
            if waited >= self._course.cooldown if is_unknown else sweeping.good >= sweeping.sweep.stop:
                self._sweeping, self._sent_until = None, sweeping.ended
            elif waited >= IN_FLIGHT:
                self._engine.path.doubt(self._now)
            yield
        self._engine.act(Rate(math.inf))

    def _send_from(self, start: int, left_out: AddressSet) -> None:
        own, course = self._block.current, self._course
        sweep = Sweep(start, own.stop, self._attempts % CHECK_ATTEMPT, left_out)
        self._attempts += 1
        self._engine.act(Rate(own.rate))
        if course.upstreams:
            self._sweeping = PacedSweeping(self._engine, sweep, self._now, course.order, course.upstreams)
        else:
            self._sweeping = Sweeping(self._engine, sweep, self._now)
        own.controls = [check for check in own.controls if check.position < start]
        self._silence, self._next_control, self._lost_in_a_row = self._new_silence(start), start, 0

    def _recheck(self, rate: float) -> Waiting:
        block, engine, calm_rate = self._block, self._engine, None
        if block.found and self._known.resolvers:
            repairs, began = Repairs(block, rate, len(block.positions) / self._course.size), self._now
            calm = Calm(block, engine, self._known, self._course.order, self._ask, lambda: self._now)
            while block.failures(block.positions):
                yield from self._ask_calmly(calm, began - len(block.positions) / rate, repairs)
                if not (repair := repairs.needed()):
                    break
                if not (self._course.repairs and repairs.can_afford(repair)):
                    calm_rate = repair.rate
                    break
                yield from self._repair(calm, repair, repairs)
            if calm_rate is None and (dip := block.dip()):
                engine.counters["unconfirmed_targets"] += block.failures(dip).total()
        engine.act(Store(block.review(calm_rate)))

    def _ask_calmly(self, calm: Calm, began: float, repairs: Repairs) -> Waiting:
        block, engine = self._block, self._engine
        quiet = QUIET_SECONDS if self._known.failing else min(QUIET_SECONDS, self._course.cooldown)
        yield from calm.sleep(self._sent_until + max(quiet, engine.reply_wait) - self._now)
        extra = self._extra * SAMPLE_SHARE * len(block.positions) / self._course.size
        size = round(max(5, min(LARGEST_SAMPLE, extra, 3 * self._course.rate)))
        for _ in range(MOST_REPEATS):
            yield from calm.outlast_shunning()
            if calm.has_waited:
                repairs.note_shunning()
            if len(block.passes) == 1:
                yield from calm.outlast_servfail(until=began + 100)
            pauses = engine.counters["pauses"]
            yield from calm.sample(size, enough=6 if self._course.repairs else 30)
            if ((yield from calm.was_calm()) and engine.counters["pauses"] == pauses) or block.is_shunned:
                break

    def _repair(self, calm: Calm, repair: Repair, repairs: Repairs) -> Waiting:
        block, began = self._block, self._now
        own = Pass(repair.stretch.start, repair.stretch.stop, repair.groups, repair.rate, repair.stretch.start)
        own.resolvers = [KnownResolver(c.target, c.upstream, began) for _, c in block.answers_in_sample()]
        own.resolvers += self._known.behind(block.strained_upstreams(), 10)
        block.current, block.sample = own, []
        block.passes.append(own)
        self._engine.counters["repaired"] += repair.targets
        self._control_gap = len(repair.stretch) / repair.controls
        self._engine.act(Store(own))
        yield from self._sweep(
            own, own.start, block.all_but(repair.groups) | AddressSet.of_each(list(self._known.spared))
        )
        self._control_gap = None
        yield from calm.sleep(self._sent_until + self._engine.reply_wait - self._now)
        repairs.note(repair, own, self._sent_until - began)

    @property
    def _extra(self) -> float:
        return max(LEAST_EXTRA, EXTRA_SHARE * self._course.size)

    # What the engine asks

    @property
    def position(self) -> int:
        return self._sweeping.position if self._sweeping else self._first_pass_end

    @property
    def reached(self) -> int:
        return self._sweeping.reached if self._sweeping and self._is_first_pass else self._first_pass_end

    @property
    def _first_pass_end(self) -> int:
        return max(self._block.first.stop, self._resumed_at)

    @property
    def _is_first_pass(self) -> bool:
        return self._block.current is self._block.first

    @property
    def checkpoint(self) -> int:
        """It stays short of the end until the last block is rechecked."""
        block, sweeping, path = self._block, self._sweeping, self._engine.path
        end = min(block.first.stop, self._course.size - (block.found > 0))
        if not (sweeping and self._is_first_pass):
            return max(end, self._resumed_at)
        is_in_doubt = not path.is_open or path.cause == STOPPED
        return min(end, self.back_to() if is_in_doubt else sweeping.good)

    @property
    def has_begun(self) -> bool:
        return self.position > 0 or self._is_proven

    def is_done(self, now: float) -> bool:
        is_over = self._is_finished or (self._is_stopping and not self._sweeping)
        return is_over and now - self._sent_until >= self._course.cooldown

    def stop(self, now: float) -> None:
        self._is_stopping = True
        if not self._sweeping or self._sweeping.ended <= now:  # it was only waiting
            self._is_finished, self._sent_until = True, -math.inf
        else:
            self._sweeping.cut()
            self._block.current.stop = self._sweeping.reached

    def step(self, now: float) -> None:
        self._now = now
        if sweeping := self._sweeping:
            sweeping.follow_path(now)
            self._watch(sweeping, now)
            self._mix_in_controls(sweeping, now)
        if self._engine.path.is_open and (self._sweeping or not self._is_stopping):
            next(self._steps, None)

    def swept(self, position: int, reached: int, now: float) -> None:
        if self._sweeping:
            self._sweeping.moved(position, reached, now)
            if not self._is_first_pass and self._sweeping.reached > (own := self._block.current).reached:
                own.reached = self._sweeping.reached
                self._engine.act(Store(own))

    def ask_another(self) -> bool:
        return bool(self._sweeping and self._sweeping.ask_another())

    def heard(self, replies: Sequence[Heard], now: float) -> None:
        probes, sweeping = [reply for reply in replies if reply.attempt != CHECK_ATTEMPT], self._sweeping
        if hits := self._take_in(probes, now):
            self._engine.path.answered(sweeping.time_of(max(hits)) if sweeping else self._sent_until, now)
            self._silence.add(hits)

    def _take_in(self, replies: Sequence[Heard], now: float) -> list[int]:
        """Returns the positions of those of this attempt that show that the path works."""
        block, hits, attempt = self._block, [], (self._attempts - 1) % CHECK_ATTEMPT
        addresses = np.array([reply.named for reply in replies], np.uint32)
        is_relayed_to_blocked = self._engine.blocked.holds(np.array([reply.source for reply in replies], np.uint32))
        self._known.spare(
            {*addresses[is_relayed_to_blocked].tolist(), *(r.named for r in replies if r.copy > MOST_COPIES)}
        )
        positions = np.where(self._engine.blocked.holds(addresses), -1, self._course.order.positions(addresses))
        for position, reply in zip(positions.tolist(), replies, strict=True):
            is_new = position >= 0 and position not in block.replies
            if position >= block.first.start:
                is_find = block.note(position, reply.named, group_of(reply.outcome, reply.rcode), reply.upstream)
                self._engine.counters["answered"] += is_find
                is_new |= is_find
            if is_new and reply.reached_server:
                resolver = KnownResolver(reply.named, reply.upstream, now, reply.outcome == Reply.ANSWER)
                self._known.add(resolver)
                if not self._is_first_pass and len(block.current.resolvers) < KEPT:
                    block.current.resolvers.append(resolver)
            if position >= 0 and reply.reached_server and reply.attempt == attempt:
                hits.append(position)
        return hits

    def _replay(self, log: Iterable[Heard | Recheck | Pass]) -> None:
        block, replies, resolvers = self._block, list[Heard](), dict[int, KnownResolver]()
        for entry in (*log, None):
            if isinstance(entry, Heard):
                replies.append(entry)
                continue
            self._take_in(replies, -math.inf)
            replies.clear()
            if isinstance(entry, Pass):
                block.passes.append(entry)
                block.current = entry
            elif entry:
                self._known.checks[entry.target] += 1
                if entry.purpose == Purpose.CONTROL and entry.position >= block.first.start and entry.group is not None:
                    controls = block.pass_at(entry.position).controls
                    while controls and controls[-1].position > entry.position:  # the scan went back over them
                        controls.pop()
                    controls.append(entry)
                if entry.purpose not in (Purpose.SAMPLE, Purpose.HELD) and entry.group is not None:
                    own = KnownResolver(entry.target, entry.upstream, -math.inf)
                    entry.resolver = resolvers.setdefault(entry.target, own)
                    self._known.note(entry.resolver, _failure(entry), is_calm=False)
        block.current = block.first
        self._known.block(self._engine.blocked)
        del self._engine.counters["answered"]

    def block(self, addresses: AddressSet) -> None:
        self._known.block(addresses)
        self._block.forget(addresses)
        self._silence = self._new_silence(self.position)

    # Checks

    def _question(self, check: Recheck) -> Ask:
        self._known.checks[check.target] += 1
        if check.resolver:
            check.resolver.asked_at, check.upstream = self._now, check.resolver.upstream
        return self._engine.new_check(check.target, check)

    def _ask(self, check: Recheck) -> None:
        self._engine.ask(self._question(check))

    def check(self, now: float) -> Ask | None:
        self._now, resolver = now, self._known.for_path()
        return resolver and self._question(Recheck(resolver.address, Purpose.PATH, self.position, resolver))

    def witness(self, address: int, now: float) -> Ask | None:
        return self._question(Recheck(address, Purpose.PATH, self.position))

    def has_nobody_to_ask(self, now: float) -> bool:
        """Also if the only sign of a fault is that resolvers which never did answer a check do not answer one now."""
        path, counters = self._engine.path, self._engine.counters
        is_unproven = not (self._is_proven or counters["checks_answered"])
        if is_unproven and path.state is State.PAUSED and path.cause == UNANSWERED and now - path.since > UNPROVEN_WAIT:
            self._known.resolvers = []
            if sweeping := self._sweeping:
                counters["unconfirmed_targets"] += (doubtful := sweeping.position - sweeping.good)
                sweeping.back_to = sweeping.position
                self._engine.act(Warn(f"{doubtful:,} silent targets could not be confirmed, and are not tried again"))
        return not self._known.resolvers

    def _mix_in_controls(self, sweeping: Sweeping, now: float) -> None:
        block, size = self._block, self._course.size
        if sweeping.reached < self._next_control or sweeping.ended <= now or not self._known.resolvers:
            return
        most = max(1, min(CONTROLS_SHARE * self._extra, size / 10, MOST_CONTROLS))
        per_find = (sweeping.reached - block.first.start + 1) / (block.found + 1)
        gap = self._control_gap or max(size / most, per_find / CONTROLS_A_FIND)
        self._next_control = max(self._next_control, sweeping.reached - 3 * gap)
        while self._next_control <= sweeping.reached:
            choices = (self._known.for_control(among, now) for among in self._known.choices(block.current.resolvers))
            if not (resolver := next(filter(None, choices), None)):
                return
            self._next_control += gap
            block.current.controls.append(
                check := Recheck(resolver.address, Purpose.CONTROL, sweeping.reached, resolver)
            )
            self._ask(check)

    def left(self, question: Ask, now: float) -> None:
        if isinstance(question.about, Recheck):
            self._engine.act(Store(question.about))
        elif sweeping := self._sweeping:
            sweeping.finish(question, now)
            if sweeping.reached - question.about > HELD_SECONDS * self._course.rate:
                self._engine.act(Store(Recheck(question.address, Purpose.HELD, question.about)))

    def dropped(self, question: Ask) -> None:
        if isinstance(question.about, Recheck):
            question.about.group, question.about.resolver = SILENT, None
        elif sweeping := self._sweeping:
            sweeping.finish(question, self._now)
            if question.address in self._engine.blocked and self._is_first_pass:
                self._engine.counters["skipped"] += 1
                self._engine.act(Exclude(question.address, Exclusion.OPT_OUT))

    def ended(self, question: Ask, reply: Heard | None, now: float) -> None:
        if reply and reply.copy > MOST_COPIES:
            self._known.spare({question.address})
        if not isinstance(check := question.about, Recheck) or check.group == ANSWERED:
            return
        is_late = check.group is not None
        check.group = group_of(reply.outcome, reply.rcode) if reply else SILENT
        if reply and not check.resolver:
            check.upstream = reply.upstream
        self._engine.act(Store(check))
        failure = _failure(check)
        if check.resolver and check.target not in self._engine.blocked and not (is_late and failure is not None):
            self._known.note(check.resolver, failure, is_calm=check.purpose == Purpose.CALM)
        if check.purpose == Purpose.CONTROL:
            self._lost_in_a_row = 0 if failure is None else self._lost_in_a_row + 1
            if failure is not None and not is_late:
                self._known.suspect(check.upstream)

    # The path

    def _new_silence(self, start: int) -> Silence:
        first = self._block.first
        return Silence(start, sum(position < start for position in first.finds), start - first.start)

    def _watch(self, sweeping: Sweeping, now: float) -> None:
        engine, path, silence = self._engine, self._engine.path, self._silence
        idle = now - max(path.worked_at, sweeping.began)
        if engine.canaries and idle > PATIENCE:
            path.doubt(now)
        elif (idle > IDLE_SECONDS and sweeping.position - sweeping.good > IDLE_PROBES) or (
            self._lost_in_a_row > 1 and idle > 1
        ):
            self._lost_in_a_row = 0
            path.doubt(now)
        if not self._is_first_pass:
            return
        if idle > 1 and silence.latest != self._doubted_after and silence.is_silent_up_to(sweeping.at(now - IN_FLIGHT)):
            self._doubted_after = silence.latest
            path.doubt(now, STOPPED)
        elif (silent := self._silent_stretch(sweeping, now)) and silent.stop > self._repeated:
            rate = (sweeping.position - sweeping.sweep.start) / max(now - sweeping.began, 0.001)
            self._back_to_silence = max(sweeping.sweep.start, silent.start - math.ceil(PATIENCE * rate))
            path.pause(now, "a stretch drew no answers")
        self._watch_for_interception(sweeping)

    def _silent_stretch(self, sweeping: Sweeping, now: float) -> range | None:
        """The last one of a sweep has no answer after it, but a check that shows the path to work again."""
        silence, engine = self._silence, self._engine
        if engine.path.worked_at > sweeping.ended and silence.is_silent_up_to(sweeping.at(now - 2 * engine.reply_wait)):
            return range(silence.latest + 1, sweeping.position)
        return silence.silent_stretch(sweeping.at(now - PATIENCE))

    def _watch_for_interception(self, sweeping: Sweeping) -> None:
        block, counters = self._block, self._engine.counters
        if self._course.is_scattered and 50 <= block.found < 1000 and not counters["intercepted"]:
            reached = self._silence.latest + 1 - block.first.start
            if block.found > 0.8 * reached and len({find.upstream for find in block.first.finds.values()}) <= 16:
                counters["intercepted"] = 1
                text = "nearly every target answers, through the same few upstreams: is port 53 intercepted here?"
                self._engine.act(Warn(text))

    def back_to(self) -> int:
        if not (sweeping := self._sweeping):
            return self.position
        back_to = min(sweeping.back_to, sweeping.position if self._back_to_silence is None else self._back_to_silence)
        return max(back_to, min(self._repeated, sweeping.position)) if self._repeats >= MOST_REPEATS else back_to

    def go_on(self, paused_for: float, now: float) -> None:
        if (sweeping := self._sweeping) and (back_to := self.back_to()) < sweeping.position:
            self._now, own = now, self._block.current
            # Long pauses that follow each other closely may be a block that our own rate sets off.
            if paused_for > 5 and now - paused_for - self._went_on_at < 30:
                calm = (sweeping.position - own.start) / max(1, len(own.finds)) / CALM_GAP
                own.rate = max(min(own.rate, self._course.rate, 100_000) / 4, min(calm, own.rate))
            self._went_on_at = now if paused_for > 5 else self._went_on_at
            self._repeats = self._repeats + 1 if back_to < self._repeated else 1
            self._repeated = max(self._repeated, sweeping.position)
            self._send_from(back_to, sweeping.sweep.left_out)
        self._back_to_silence = None


def _failure(check: Recheck) -> int | None:
    return None if check.group == ANSWERED else check.group
