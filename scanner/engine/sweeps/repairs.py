"""Whether a block needs a repair, of which targets, and how slowly."""

from typing import NamedTuple

from ....protocol.recall import ANSWERED, CONTROLS, SILENT
from .block import Block, Pass, total

MOST_REPAIRS = 5  # of one block
SPARE_PROBES = 200_000  # for a whole scan's repairs, beside half as many again as each block had
LONGEST_REPAIRS = 900.0  # seconds for one block
WORTH_A_PASS = 0.015  # of the resolvers found, where only controls show the misses
FIRST_PACE, LEAST_PACE = 20.0, 0.5  # open resolvers a second
CONTROLS_IN_A_REPAIR = 40
_MARGIN = 8  # answers on either side of a dip, whose edges are uncertain


class Repair(NamedTuple):
    stretch: range
    groups: frozenset[int]
    targets: int
    controls: int
    rate: float

    @property
    def seconds(self) -> float:
        return (self.targets + self.controls) / self.rate


class Repairs:
    """The repairs of one block. `rate` is that of its first pass, and `share` its share of the scan."""

    def __init__(self, block: Block, rate: float, share: float) -> None:
        self._block, self._rate = block, rate
        self._probes_left = len(block.positions) / 2 + SPARE_PROBES * share
        self._seconds_left = LONGEST_REPAIRS
        self._pace = max(FIRST_PACE, rate * block.found / len(block.positions) / 4)

    def needed(self) -> Repair | None:
        block, tallies = self._block, self._block.tallies()
        answers = block.answers_in_sample()
        groups = {group for group, _ in answers}
        for group in {tally.group for tally in tallies if tally.method == CONTROLS}:
            lost = sum(tally.missed for tally in tallies if tally.group == group)
            if lost > 1 and total(tallies, [group]) >= WORTH_A_PASS * block.found:
                groups.add(group)
        if (dip := block.dip()) and not self._is_empty(dip):
            stretch = self._widened(dip)
            if all(check.position in stretch for _, check in answers):
                inside = sum(position in stretch for own in block.passes for position in own.finds)
                expected = len(stretch) * (block.found - inside) / max(1, len(block.positions) - len(stretch))
                missing = max(expected - inside, total(tallies, groups))
                return self._repair(stretch, frozenset(block.failures(stretch)), missing)
        if SILENT in groups and len(block.passes) == 1 and (strained := block.strained_upstreams()) and not answers:
            # This repair is a long one, so it keeps from the start to what those upstreams were seen to bear.
            borne = sum(find.upstream in strained for find in block.first.finds.values())
            self._pace = min(self._pace, max(LEAST_PACE, 0.7 * borne / (2 + len(block.positions) / self._rate)))
        return self._repair(block.positions, frozenset(groups), total(tallies, groups)) if groups else None

    def can_afford(self, repair: Repair) -> bool:
        is_within = repair.targets <= self._probes_left and repair.seconds <= self._seconds_left
        return is_within and len(self._block.passes) <= MOST_REPAIRS

    def note_shunning(self) -> None:
        """Our own pace may have caused it."""
        self._pace = max(LEAST_PACE, self._pace / 2)

    def note(self, repair: Repair, done: Pass, seconds: float) -> None:
        """The next goes slower. If this one lost controls, it shows how many answers a second can be had."""
        self._probes_left -= repair.targets
        self._seconds_left -= seconds
        controls = done.telling_controls()
        passed = sum(check.group == ANSWERED for check in controls)
        bearable = 0.6 * (len(done.finds) + passed) / max(seconds, 0.1) if passed < 0.85 * len(controls) else self._pace
        self._pace = max(LEAST_PACE, self._pace / 8, min(self._pace / 2, bearable))

    def _repair(self, stretch: range, groups: frozenset[int], missing: float) -> Repair | None:
        sizes = self._block.failures(stretch)
        targets, controls = sum(sizes[group] for group in groups), round(min(CONTROLS_IN_A_REPAIR, 5 + 3 * missing))
        rate = min(self._rate, self._pace * (targets + controls) / (min(missing, targets) + controls))
        return Repair(stretch, groups, targets, controls, rate) if targets else None

    def _widened(self, dip: range) -> range:
        block = self._block
        signs = block.found + sum(check.group == ANSWERED for check in block.first.controls)
        margin = round(_MARGIN * (len(block.positions) - len(dip)) / max(1, signs) + len(block.positions) / 200)
        # Controls may have run out while an upstream was still failing.
        later = [c for c in block.first.controls if c.position >= dip.stop and c.group == ANSWERED]
        has_ended = block.first.limiting_upstreams() <= {check.upstream for check in later}
        stop = min(block.first.stop, dip.stop + margin) if has_ended else block.first.stop
        return range(max(block.first.start, dip.start - margin), stop)

    def _is_empty(self, dip: range) -> bool:
        """Two repairs of it have found nothing."""
        middle = (dip.start + dip.stop) // 2
        return sum(own.start <= middle < own.stop and not own.finds for own in self._block.passes[1:]) >= 2
