"""Asking calmly, after a pass. Each function is a generator that yields while it waits for the next tick."""

import math
import random
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence

import numpy as np

from ....protocol.outcomes import Purpose, Reply
from ....protocol.permutation import Permutation
from ....protocol.recall import ANSWERED, SERVFAILED, SILENT, group_of
from ....protocol.wire import REFUSED
from ..core import Engine
from ..pacing import LONGEST_SHUNNING
from ..path import State
from .block import LEAST_LOST, Block, Recheck
from .known import LEAST_SHUNNING, MOST_CHECKS, KnownResolver, KnownResolvers
from .silence import cut_off

# After an answer, the next question waits so long. What is not answered is no load on an upstream, so the wait then
# shrinks, but slowly enough for a limit of one a second to let the next through.
CALM_GAP, SHRINKING, LEAST_GAP = 0.5, 0.8, 0.005
# A limit that has shown itself may count what it refuses, and ban. So the wait then shrinks only as the share that can
# be open does: after n questions without an answer, to UNHURRIED / n of it.
UNHURRIED = 5
MOST_CONFIRMED = 40
POLL = 5.0

Waiting = Iterator[None]


class Calm:
    """The calm questions of one block."""

    def __init__(
        self,
        block: Block,
        engine: Engine,
        known: KnownResolvers,
        order: Permutation,
        ask: Callable[[Recheck], None],
        now: Callable[[], float],
    ) -> None:
        self.has_waited = False  # for the end of some shunning
        self._engine, self._known, self._order, self._ask, self._now = engine, known, order, ask, now
        self._block, self._limiting, self._wary_gap = block, set[int](), CALM_GAP

    def sleep(self, seconds: float) -> Waiting:
        until = self._now() + seconds
        while self._now() < until:
            yield

    def check_path(self) -> Waiting:
        """In an outage, every failure would seem to persist. No step is taken while the path is paused."""
        self._engine.path.doubt(self._now())
        while self._engine.path.state is State.CHECKING:
            yield

    def outlast_shunning(self) -> Waiting:
        """Asks those that failed a check again, to tell a miss from one that has gone, and both from shunning."""
        block, known, deadline = self._block, self._known, self._now() + LONGEST_SHUNNING
        self.has_waited, earliness = False, block.earliness()
        # Hosts that are closed are silent or refuse. Any other failure that many share is an upstream's doing.
        common = {group for group, size in block.failures(block.positions).items() if size >= max(5, block.found / 50)}
        telling = common - {SILENT, group_of(Reply.ERROR, REFUSED)}
        if known.has_answered:
            self._limiting |= block.passes[-1].limiting_upstreams()
        witnessed = {*known.largest_upstreams(), *self._limiting, *cut_off(earliness)}
        yield from self._ask_known(known.behind(witnessed, 1), gap=0)
        for others in (0, LEAST_SHUNNING):
            if failing := [own for own in known.failing.values() if not own.has_gone][:MOST_CONFIRMED]:
                yield from self.sleep(1)
                yield from self.check_path()
                yield from self._ask_known(failing)
                still = {own.upstream for own in failing if own.failure is not None}
                yield from self._ask_known([own for own in known.behind(still, others) if own not in failing])
                self._limiting |= known.shunning_upstreams(telling, earliness)
        while (upstreams := known.shunning_upstreams(telling, earliness)) and self._now() < deadline:
            self.has_waited = True
            yield from self.sleep(POLL)
            yield from self._ask_known(known.behind(upstreams, 1))
            for resolver in known.failing.values():
                resolver.calm_failures = 1 if resolver.upstream in upstreams else resolver.calm_failures
        block.is_shunned = bool(upstreams)

    def outlast_servfail(self, until: float) -> Waiting:
        """An upstream that has shunned the probe server all along has no known resolver to show it."""
        failures = self._block.failures(self._block.positions)[SERVFAILED]
        while failures >= max(20, self._block.found / 4) and self._now() < until:
            checks = self._draw(SERVFAILED, 5)
            yield from self._ask_all(checks)
            if any(check.group == ANSWERED for check in checks):
                return
            yield from self.sleep(2 * POLL)

    def sample(self, size: int, enough: int) -> Waiting:
        """Asks `size` failures, shared among their groups, until `enough` have answered."""
        block, drawn = self._block, list[tuple[int, Recheck]]()
        sizes = block.failures(block.positions)
        if sizes[SILENT] > size * block.found / 2 and block.first.telling_controls():
            del sizes[SILENT]  # so few of them could be asked that it would show nothing
        for place, group in enumerate(sorted(sizes, key=sizes.__getitem__)):
            share = max(1, (size - len(drawn)) // (len(sizes) - place))
            drawn += [(group, check) for check in self._draw(group, share)]
        self._engine.chance.shuffle(drawn)
        block.sample = drawn
        yield from self._ask_all([check for _, check in drawn], enough)

    def was_calm(self) -> Generator[None, None, bool]:
        """A sample may have set a limit off again, and then shows nothing. The next one is slower."""
        yield from self.check_path()
        if len(self._block.answers_in_sample()) >= LEAST_LOST:
            return True
        sizes = Counter(find.upstream for repair in self._block.passes[1:] for find in repair.finds.values())
        witnesses = self._known.behind({*(mark for mark, size in sizes.most_common(4) if size > 2), *self._limiting}, 1)
        yield from self._ask_known(witnesses, gap=0)
        if not (is_calm := all(resolver.failure is None for resolver in witnesses)):
            self._wary_gap = min(2 * self._wary_gap, 4 * CALM_GAP)
        return is_calm

    def _draw(self, group: int, count: int) -> list[Recheck]:
        block, chance = self._block, self._engine.chance
        if group == SILENT:
            members = self._silent(count, chance)
        else:
            members = [(position, address) for position, (address, own) in block.replies.items() if own == group]
        members = [member for member in members if self._known.checks[member[1]] < MOST_CHECKS]
        members = [member for member in members if member[1] not in self._known.spared]
        return [
            Recheck(address, Purpose.SAMPLE, at) for at, address in chance.sample(members, min(count, len(members)))
        ]

    def _silent(self, count: int, chance: random.Random) -> list[tuple[int, int]]:
        """Enough to draw from. Silent targets leave no trace, so they are found by trying positions."""
        block, every = self._block, self._block.positions
        tries = 4 * count * len(every) // max(1, len(every) - len(block.replies))
        positions = [at for at in chance.sample(every, min(tries, len(every))) if at not in block.replies]
        addresses = np.array([self._order.addresses(at, at + 1)[0] for at in positions], np.uint32)
        is_blocked = self._engine.blocked.holds(addresses)
        block.blocked_share = float(is_blocked.mean()) if positions else 0
        return list(zip(np.array(positions)[~is_blocked].tolist(), addresses[~is_blocked].tolist(), strict=True))

    def _ask_known(self, resolvers: Sequence[KnownResolver], gap: float = CALM_GAP / 2) -> Waiting:
        askable = filter(self._known.may_ask, resolvers)
        return self._ask_all([Recheck(own.address, Purpose.CALM, 0, own) for own in askable], longest_gap=gap)

    def _ask_all(self, checks: Sequence[Recheck], enough: float = math.inf, longest_gap: float = CALM_GAP) -> Waiting:
        asked, answers, asked_at, unanswered = list[Recheck](), 0, -math.inf, 0
        for check in checks:
            while True:
                if (latest := sum(own.group == ANSWERED for own in asked)) > answers:
                    answers, unanswered = latest, 0
                gap = self._gap(longest_gap, answers > 0, unanswered)
                if self._now() >= asked_at + gap or answers >= enough:
                    break
                yield
            if answers >= enough:
                break
            if check.target not in self._engine.blocked:
                self._ask(check)
                asked.append(check)
            asked_at, unanswered = max(asked_at + gap, self._now() - 0.05), unanswered + 1
        while any(check.group is None for check in asked):
            yield

    def _gap(self, longest: float, has_answers: bool, unanswered: int) -> float:
        if self._limiting:
            return self._wary_gap * UNHURRIED / max(UNHURRIED, unanswered)
        return min(longest, max(LEAST_GAP, longest / (1 if has_answers else 5) * SHRINKING**unanswered))
