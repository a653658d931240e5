"""What a block of the order has drawn, and how many open resolvers it still hides. docs/methods.md defines both.

A block is rechecked before the next begins, while its resolvers are still where they were.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ....protocol.address_set import AddressSet
from ....protocol.outcomes import Purpose
from ....protocol.recall import ANSWERED, CONTROLS, SAMPLE, SILENT, MissTally, misses
from ..events import NO_UPSTREAM
from .known import KnownResolver
from .silence import Earliness, deepest_dip

LEAST_LOST = 3  # controls, for an upstream to be judged apart from the others


@dataclass(eq=False, slots=True)
class Recheck:
    """A question to a target out of its turn."""

    target: int
    purpose: Purpose
    position: int  # of a sampled target; else how far the scan had got
    resolver: KnownResolver | None = None  # if it is known to be open
    group: int | None = None  # of its reply; None while that is awaited
    upstream: int = NO_UPSTREAM
    row: dict[str, Any] | None = None  # the journal's


class Find(NamedTuple):
    upstream: int
    earlier: int  # the group that it was in


@dataclass(eq=False)
class Pass:
    """The first pass probes every target. A repair probes the failures of some groups again."""

    start: int
    stop: int
    groups: frozenset[int] | None = None
    rate: float = math.inf
    reached: int = 0
    row: dict[str, Any] | None = None  # the journal's
    finds: dict[int, Find] = field(default_factory=dict[int, Find])  # by position
    resolvers: list[KnownResolver] = field(default_factory=list[KnownResolver])  # some of them, to be its controls
    controls: list[Recheck] = field(default_factory=list[Recheck])

    def covers(self, group: int, position: int) -> bool:
        return self.start <= position < self.stop and (self.groups is None or group in self.groups)

    def limiting_upstreams(self) -> set[int]:
        """Those that lost a quarter of their controls, through more than one resolver."""
        controls = self.telling_controls(with_gone=True)
        asked, lost = Counter(c.upstream for c in controls), [c for c in controls if c.group != ANSWERED]
        resolvers = Counter({check.target: check.upstream for check in lost}.values())
        counts = Counter(check.upstream for check in lost if resolvers[check.upstream] > 1)
        return {mark for mark, count in counts.items() if count >= max(LEAST_LOST, asked[mark] / 4)}

    def telling_controls(self, with_gone: bool = False) -> list[Recheck]:
        """A resolver that has gone is no miss."""
        ended = (check for check in self.controls if check.group is not None)
        return [check for check in ended if check.resolver and (with_gone or not check.resolver.has_gone)]


class Review(NamedTuple):
    """What is stored of a block."""

    start: int
    stop: int
    found: int
    tallies: list[MissTally]
    upstreams: list[tuple[int, float]]  # those that have more than their share of the misses, with how many
    calm_rate: float | None  # at which a repair would have gone, if one was left undone
    is_shunned: bool


class Block:
    def __init__(self, start: int) -> None:
        self.passes = [Pass(start, start)]
        self.current = self.first = self.passes[0]
        self.replies: dict[int, tuple[int, int]] = {}  # by position: the address, and the group
        self.found = 0
        self.sample: list[tuple[int, Recheck]] = []  # the latest, each with the group that it was drawn from
        self.blocked_share = 0.0  # of the silent targets, which therefore got no probe
        self.is_shunned = False

    @property
    def positions(self) -> range:
        return range(self.first.start, self.first.stop)

    def pass_at(self, position: int) -> Pass:
        return self.current if self.current.start <= position <= self.current.stop else self.first

    def note(self, position: int, address: int, group: int, upstream: int) -> bool:
        """Whether this reply finds a resolver."""
        earlier = self.replies.get(position, (address, SILENT))[1]
        if earlier == ANSWERED:
            return False
        self.replies[position] = address, group
        if group == ANSWERED:
            self.pass_at(position).finds[position] = Find(upstream, earlier)
            self.found += 1
        return group == ANSWERED

    def forget(self, addresses: AddressSet) -> None:
        """What is left must again be spread evenly, and must never be asked again."""
        self.replies = {position: reply for position, reply in self.replies.items() if reply[0] not in addresses}
        for own in self.passes:
            own.finds = {position: find for position, find in own.finds.items() if position in self.replies}
            own.resolvers = [resolver for resolver in own.resolvers if resolver.address not in addresses]
        self.found = sum(len(own.finds) for own in self.passes)

    def failures(self, stretch: range) -> Counter[int]:
        """By group."""
        sizes = Counter(group for position, (_, group) in self.replies.items() if position in stretch)
        sizes[SILENT] = round((len(stretch) - sizes.total()) * (1 - self.blocked_share))
        del sizes[ANSWERED]
        return +sizes

    def all_but(self, groups: frozenset[int]) -> AddressSet:
        """The addresses that a repair of these groups leaves out."""
        is_listed = SILENT not in groups
        listed = [address for address, group in self.replies.values() if (group in groups) == is_listed]
        return ~AddressSet.of_each(listed) if is_listed else AddressSet.of_each(listed)

    def dip(self) -> range | None:
        controls = [c for c in self.first.telling_controls() if self._last_pass(SILENT, c.position) is self.first]
        controls = [check for check in controls if check.position < self.first.stop]
        passed = [check.position for check in controls if check.group == ANSWERED]
        hits = [position for own in self.passes for position in own.finds if position < self.first.stop]
        return deepest_dip(self.positions, hits, [check.position for check in controls], passed)

    def answers_in_sample(self) -> list[tuple[int, Recheck]]:
        return [(group, check) for group, check in self._still_failing() if check.group == ANSWERED]

    def _still_failing(self) -> list[tuple[int, Recheck]]:
        """A target whose own reply was merely slow has left its group."""
        return [
            (g, c) for g, c in self.sample if self.replies.get(c.position, (0, SILENT))[1] == g and c.group is not None
        ]

    def tallies(self) -> list[MissTally]:
        """For each group, its sample, unless the controls are much the finer measure or no calm could be had."""
        chosen: list[MissTally] = []
        for group, size in self.failures(self.positions).items():
            outcomes = [check.group == ANSWERED for drawn, check in self._still_failing() if drawn == group]
            sample = MissTally(group, SAMPLE, size, sum(outcomes), len(outcomes) - sum(outcomes), size)
            controls = list(self._by_controls(group, size))
            is_coarse = bool(controls) and sample.step > 3 * max(tally.step for tally in controls)
            sees_more = sample.missed > 1 and sample.misses > sum(tally.misses for tally in controls)
            is_belied = misses(controls).low > misses([sample]).high
            is_void = bool(controls) and (is_coarse or is_belied or self.is_shunned)
            chosen += controls if is_void and not sees_more else [sample]
        return chosen

    def _last_pass(self, group: int, position: int) -> Pass:
        """A repair counts only if its controls show that it got through at all."""
        for repair in self.passes[:0:-1]:
            if repair.covers(group, position) and any(check.group == ANSWERED for check in repair.controls):
                return repair
        return self.first

    def _by_controls(self, group: int, size: int) -> Iterator[MissTally]:
        """The last pass over a target missed resolvers as often as it lost controls."""
        for own in self.passes:
            controls = [c for c in own.telling_controls(self.is_shunned) if self._last_pass(group, c.position) is own]
            # In the first pass, how a control failed says which group it would have joined.
            is_first = own is self.first
            lost = Counter(c.upstream for c in controls if c.group != ANSWERED and (c.group == group or not is_first))
            passed = Counter(check.upstream for check in controls if check.group == ANSWERED)
            if not (lost or passed):
                continue
            finds = ((at, find) for at, find in own.finds.items() if is_first or find.earlier == group)
            found = Counter(find.upstream for at, find in finds if self._last_pass(group, at) is own)
            strained = _strained(lost, passed, 2)
            for part in (strained, {*found, *lost, *passed} - strained):
                if part:
                    base, missed, others = (sum(counts[key] for key in part) for counts in (found, lost, passed))
                    base = base or missed >= LEAST_LOST  # it may have turned every probe away
                    yield MissTally(group, CONTROLS, int(base), missed, others, size)

    def strained_upstreams(self) -> set[int]:
        """Those that lost more than their share of the last pass's controls."""
        controls = self.passes[-1].telling_controls()
        lost, passed = (
            Counter(c.upstream for c in controls if (c.group == ANSWERED) == side) for side in (False, True)
        )
        return _strained(lost, passed, 2)

    def earliness(self) -> dict[int, Earliness]:
        """Of each upstream's finds in the first pass."""
        finds = self.first.finds
        counts = Counter(find.upstream for find in finds.values())
        last = {finds[position].upstream: position + 1 - self.first.start for position in sorted(finds)}
        return {mark: Earliness(count, last[mark] / len(self.positions)) for mark, count in counts.items()}

    def review(self, calm_rate: float | None) -> Review:
        tallies = self.tallies()
        sampled = {tally.group for tally in tallies if tally.method == SAMPLE}
        missed = Counter(check.upstream for group, check in self.answers_in_sample() if group in sampled)
        controls = self.passes[-1].telling_controls(self.is_shunned)
        missed.update(check.upstream for check in controls if check.group not in (ANSWERED, *sampled))
        found = Counter(find.upstream for own in self.passes for find in own.finds.values())
        each = sum(tally.misses for tally in tallies) / max(1, missed.total())
        upstreams = [(mark, each * missed[mark]) for mark in _strained(missed, found, 3) if mark != NO_UPSTREAM]
        return Review(self.first.start, self.first.stop, self.found, tallies, upstreams, calm_rate, self.is_shunned)


def _strained(lost: Counter[int], passed: Counter[int], deviations: float) -> set[int]:
    """The upstreams whose share of what was lost is well above their share of what passed."""

    def is_strained(upstream: int) -> bool:
        usual = (passed[upstream] + 0.5) / (passed.total() + 1)
        expected = usual * lost.total()
        return lost[upstream] >= max(LEAST_LOST, expected + deviations * math.sqrt(expected * (1 - usual)))

    return set(filter(is_strained, lost))


def total(tallies: Iterable[MissTally], groups: Iterable[int]) -> float:
    wanted = set(groups)
    return sum(tally.misses for tally in tallies if tally.group in wanted)
