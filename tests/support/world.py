"""A simulated Internet for the engine's core: seeded hosts, upstreams and faults, on a clock of its own.

Only responders exist, so a scan of days takes seconds. `Run` does what the real loop, sender and journal do.
"""

import bisect
import heapq
import itertools
import math
import random
from collections import Counter, deque
from dataclasses import dataclass, field, replace

import numpy as np

from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.outcomes import Reply
from dnsurvey.protocol.permutation import Permutation
from dnsurvey.protocol.probe import CHECK_ATTEMPT
from dnsurvey.protocol.recall import is_notable, misses, recall
from dnsurvey.protocol.wire import REFUSED, SERVFAIL
from dnsurvey.scanner.engine.core import Engine
from dnsurvey.scanner.engine.events import NO_UPSTREAM, Ask, GoOn, Heard, Pause, Rate, Store, Sweep, Warn
from dnsurvey.scanner.engine.sweeps.block import Pass, Recheck, Review
from dnsurvey.scanner.engine.sweeps.course import Course, Past
from dnsurvey.scanner.engine.sweeps.schedule import Sweeps

FIRST_ADDRESS, CANARY = 2**24, 9
ANSWER = (Reply.ANSWER, 0)
FAILURES = {
    "drop": None,
    "refused": (Reply.ERROR, REFUSED),
    "servfail": (Reply.ERROR, SERVFAIL),
    "truncated": (Reply.TRUNCATED, 0),
    "empty": (Reply.EMPTY, 0),
}


@dataclass(eq=False)
class Upstream:
    marks: list[int]  # one for each address of its pool
    limit: float = math.inf  # questions a second
    failure: str = "drop"
    penalty: float = 0  # the seconds for which it turns everything away once the limit is passed
    shuns: tuple[float, float] = (0, 0)  # when it says SERVFAIL to all
    delay: float = 0.05
    times: list[float] = field(default_factory=list)
    _tokens: float = math.inf
    _blocked_until: float = 0

    def outcome(self, now):
        if self.shuns[0] <= now < self.shuns[1]:
            return FAILURES["servfail"]
        refill = self.limit * max(0, now - self.times[-1]) if self.times and self.limit < math.inf else 0
        self._tokens = min(self.limit, self._tokens + refill)
        self.times.append(now)
        if now >= self._blocked_until and self._tokens < 1:
            self._blocked_until = now + self.penalty
        if now < self._blocked_until or self._tokens < 1:
            return FAILURES[self.failure]
        self._tokens -= 1
        return ANSWER


@dataclass(eq=False)
class Host:
    upstream: Upstream | None = None  # None: it is not open, and always fails
    failure: str = "refused"
    goes_at: float = math.inf
    comes_at: float = -math.inf
    answers_once: bool = False
    address: int = 0
    position: int = 0
    times: list[float] = field(default_factory=list)  # of every packet sent to it
    first_probed_at: float = math.inf


class World:
    """`outages` are a start, an end and the share of packets lost. `ignores` may drop any other."""

    def __init__(self, size, hosts, seed=0, loss=0.0, outages=()):
        self.size, self.loss, self.outages, self.chance = size, loss, list(outages), random.Random(seed)
        self.ignores = lambda host, now: False
        self.order = Permutation(AddressSet([FIRST_ADDRESS], [FIRST_ADDRESS + size - 1]), seed)
        addresses = np.array(self.chance.sample(range(FIRST_ADDRESS, FIRST_ADDRESS + size), len(hosts)), np.uint32)
        for host, address, position in zip(hosts, addresses.tolist(), self.order.positions(addresses), strict=True):
            host.address, host.position = address, int(position)
        self.hosts = sorted(hosts, key=lambda host: host.position)
        self.by_address = {host.address: host for host in hosts} | {CANARY: Host(Upstream([0]), address=CANARY)}

    def reply(self, host, named, attempt, now):
        """The reply and when it arrives, or None."""
        host.times.append(now)
        loss = max([self.loss, *(share for start, end, share in self.outages if start <= now < end)])
        if self.chance.random() < loss or not host.comes_at <= now < host.goes_at or self.ignores(host, now):
            return None
        if host.answers_once and len(host.times) > 1:
            return None
        if not (outcome := host.upstream.outcome(now) if host.upstream else FAILURES[host.failure]):
            return None
        mark = self.chance.choice(host.upstream.marks) if outcome is ANSWER else NO_UPSTREAM
        delay = (host.upstream.delay if host.upstream else 0.02) * self.chance.uniform(0.5, 1.5)
        return now + delay, Heard(named, attempt, *outcome, mark, outcome is ANSWER)


def behind(upstream, count, **options):
    return [Host(upstream, **options) for _ in range(count)]


class Scan:
    """One scan of a world, through any number of kills. `events` are times, each with what to do to the scan then."""

    def __init__(self, world, rate, events=(), canary=False, paced=False, tick=0.047, max_outage=600, **options):
        self.world, self.rate, self.tick, self.max_outage = world, rate, tick, max_outage
        self.canaries, self.events = [(CANARY, 53)] * canary, deque(sorted(events, key=lambda event: event[0]))
        upstreams = self._upstreams_of if paced else None
        self.course = Course(world.order, world.size, rate, options.pop("cooldown", 8), upstreams=upstreams, **options)
        self.now, self.checkpoint, self.blocked, self.outage = 0.0, 0, AddressSet(), None
        self.probes = self.checks = self.attempts = 0
        self.found, self.log, self.reviews, self.pauses, self.warnings = set(), [], [], [], []
        self.counters, self.opted_out_at = Counter(), {}
        self._run = None

    def _upstreams_of(self, addresses):
        hosts = map(self.world.by_address.get, addresses.tolist())
        return [host.upstream.marks[0] if host and host.upstream else NO_UPSTREAM for host in hosts]

    def run(self, most_seconds=1e7):
        self.outage = None
        while self.checkpoint < self.world.size or self._run:
            assert self.now < most_seconds
            self._run = self._run or Run(self)
            if self._run.step():
                self.kill()
                if self.outage:
                    break
            while self.events and self.events[0][0] <= self.now and self._run:
                self.events.popleft()[1](self)
        return self

    def kill(self, for_seconds=0):
        self.counters.update(self._run.engine.counters)
        self._run, self.now = None, self.now + for_seconds

    def opt_out(self, addresses):
        self.blocked |= addresses
        self._run.block(addresses)
        self.opted_out_at |= {
            h: self.now for h in self.world.hosts if h.address in addresses and h not in self.opted_out_at
        }

    def past(self):
        def as_stored(entry):
            if isinstance(entry, Pass):
                return Pass(entry.start, entry.reached, entry.groups)
            return replace(entry, resolver=None) if isinstance(entry, Recheck) else entry

        start = self.reviews[-1].stop if self.reviews else 0
        log = [as_stored(entry) for entry in self.log if not (isinstance(entry, Pass) and entry.start < start)]
        return Past(
            self.checkpoint, min(start, self.checkpoint), self.attempts, log, self.counters["checks_answered"] > 0
        )

    @property
    def truth(self):
        """Those that were open when their turn came, or when they were found, and did not opt out."""
        hosts = (host for host in self.world.hosts if host.upstream and host not in self.opted_out_at)
        return {h.address for h in hosts if h.comes_at <= h.first_probed_at < h.goes_at or h.address in self.found}

    @property
    def true_recall(self):
        return len(self.truth & self.found) / len(self.truth)

    @property
    def recall(self):
        found = sum(review.found for review in self.reviews)
        return found and recall(found, misses(tally for review in self.reviews for tally in review.tallies))

    @property
    def has_caution(self):
        is_shunned = any(review.is_shunned for review in self.reviews)
        is_low = self.recall and is_notable(self.recall, any(review.calm_rate for review in self.reviews))
        return bool(is_low) or is_shunned or self.counters["unconfirmed_targets"] > 0

    @property
    def extra(self):
        return self.probes + self.checks - self.world.size


class Run:
    def __init__(self, scan):
        self.scan, self.world = scan, scan.world
        self.engine = Engine(scan.blocked, scan.canaries, scan.max_outage, scan.world.chance.getrandbits(32), scan.now)
        self.engine.schedule = Sweeps(self.engine, scan.course, scan.past(), scan.now)
        self.rate, self.budget, self.outbox = scan.rate, 0.0, deque()
        self.arriving, self.order, self.stored = [], itertools.count(), set()
        self.begin(Sweep(scan.checkpoint, scan.checkpoint, 0, AddressSet()))

    def begin(self, sweep):
        self.sweep, self.position = sweep, sweep.start
        first, last = (bisect.bisect_left(self.world.hosts, at, key=lambda host: host.position) for at in sweep[:2])
        hosts = self.world.hosts[first:last]
        left_out = (sweep.left_out | self.scan.blocked).holds(np.array([host.address for host in hosts], np.uint32))
        self.ahead = deque(zip(hosts, left_out.tolist(), strict=True))
        self.skips_silent = len(sweep.left_out) > 2**31

    def block(self, addresses):
        self.engine.block(addresses, self.scan.now)
        self.begin(self.sweep._replace(start=self.position))

    def step(self):
        """Whether the run is over."""
        scan, engine, heard = self.scan, self.engine, []
        engine.schedule.swept(self.position, self.position, scan.now)
        while self.arriving and self.arriving[0][0] <= scan.now:
            heard.append(heapq.heappop(self.arriving)[2])
        if heard:
            scan.log += (probes := [reply for reply in heard if reply.attempt != CHECK_ATTEMPT])
            scan.found.update(reply.named for reply in probes if reply.outcome == Reply.ANSWER)
            engine.heard(heard, scan.now)
        for action in engine.tick(scan.now, 1 + int(0.3 * scan.rate) - len(self.outbox)):
            self.apply(action)
        scan.checkpoint, scan.outage = engine.schedule.checkpoint, engine.outage(scan.now)
        is_busy = self.outbox or self.position >= self.sweep.stop or engine.paused_at
        self.send(min(scan.tick, 0.1) if is_busy else scan.tick)
        return scan.outage or engine.schedule.is_done(scan.now)

    def apply(self, action):
        scan = self.scan
        match action:
            case Ask():
                assert action.address not in scan.blocked
                self.outbox.append(action)
            case Sweep():
                self.begin(action)
                scan.attempts += 1
            case Rate(most):
                self.rate = min(scan.rate, most)
            case Pause():
                scan.pauses.append(action)
            case GoOn(position):
                scan.pauses[-1] = scan.pauses[-1]._replace(back_to=position)
            case Warn(text):
                scan.warnings.append(text)
            case Store(Review() as review):
                scan.reviews.append(review)
                del scan.log[:-2000]
            case Store(record) if record not in self.stored:
                self.stored.add(record)
                scan.log.append(record)

    def send(self, seconds):
        scan = self.scan
        end, self.budget = scan.now + seconds, min(self.budget, 1) + self.rate * seconds
        while self.outbox and self.budget >= 1:
            ask, now = self.outbox.popleft(), max(scan.now, end - self.budget / self.rate)
            if ask.address in scan.blocked:
                self.engine.unsent(ask, now)
                continue
            self.deliver(self.world.by_address.get(ask.address), ask.named, ask.attempt, now)
            self.engine.sent(ask, now)
        while self.engine.path.is_open and self.position < self.sweep.stop and self.budget >= 1:
            silent = (self.ahead[0][0].position if self.ahead else self.sweep.stop) - self.position
            if silent:
                sent = 0 if self.skips_silent else (silent := min(silent, int(self.budget)))
                self.position, self.budget, scan.probes = self.position + silent, self.budget - sent, scan.probes + sent
                continue
            (host, is_left_out), self.position = self.ahead.popleft(), self.position + 1
            if not is_left_out:
                self.deliver(host, host.address, self.sweep.attempt, max(scan.now, end - self.budget / self.rate))
        scan.now = end

    def deliver(self, host, named, attempt, now):
        self.budget -= 1
        self.scan.checks += attempt == CHECK_ATTEMPT
        self.scan.probes += attempt != CHECK_ATTEMPT
        if host:
            host.first_probed_at = min(host.first_probed_at, now)
            if reply := self.world.reply(host, named, attempt, now):
                heapq.heappush(self.arriving, (reply[0], next(self.order), reply[1]))
