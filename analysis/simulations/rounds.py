"""How many challenges one answer takes when no requester ever repeats: the paper's appendix."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

from ...base.errors import DnsurveyError
from ...protocol.rule import Rule
from ..views.drawing import chart
from ..views.sections import Picture, Section, Table, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Accounting:
    """What counts as payment. As in the paper, a chain's queries and challenges all have its first query's size."""

    threshold: float = 1
    count_both: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.threshold <= 100:
            raise DnsurveyError("a simulation needs a threshold above 0 and at most 100, or its chains would not end")

    def cumulative(self, scheme: str, query: int, answer: int) -> Iterator[float]:
        """The chance of an answer within 0, 1, 2, ... challenges."""
        rule, unanswered, paid = Rule(threshold=self.threshold, probabilistic=scheme), 1.0, float(query)
        while True:
            unanswered *= 1 - rule.chance(paid, query, answer)
            yield 1 - unanswered
            paid = rule.carried(paid, query, answer) + query * (1 + self.count_both)

    def nullification(self, query: int, answer: int) -> int:
        """The challenges that it takes to pay for the answer."""
        return next(n for n, chance in enumerate(self.cumulative("off", query, answer)) if chance)


@dataclass(frozen=True)
class Rounds:
    """The challenges until nullification, and each scheme's chance of an answer within 1, 2, ... of them."""

    query_size: int
    answer_size: int
    nullification: int
    basic: list[float]
    aggressive: list[float]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def lead(self) -> list[float]:
        """The aggressive scheme's chance less the basic one's, for each challenge."""
        return [aggressive - basic for basic, aggressive in zip(self.basic, self.aggressive, strict=True)]


def simulate_rounds(query: int, answer: int, accounting: Accounting) -> Rounds:
    if not (12 <= query <= 65535 and 12 <= answer <= 65535):
        raise DnsurveyError("a DNS message has from 12 to 65,535 bytes")
    most = accounting.nullification(query, answer)
    basic, aggressive = (
        list(islice(accounting.cumulative(scheme, query, answer), 1, most + 1)) for scheme in ("basic", "aggressive")
    )
    return Rounds(query, answer, most, basic, aggressive)


def rounds_section(result: Rounds) -> Section:
    findings = [
        f"Nullifying a {result.answer_size:,}-byte answer to a {result.query_size:,}-byte query"
        f" takes {result.nullification:,} challenges."
    ]
    if not result.basic:
        return Section("Rounds", findings)
    best = max(result.lead)
    findings.append(f"The aggressive scheme is certain to answer by challenge {result.aggressive.index(1) + 1}.")
    if best > 0:
        findings.append(
            f"It leads the basic one most at challenge {result.lead.index(best) + 1}, by {100 * best:.0f} points."
        )
    shown = 1 + next(n for n, chance in enumerate(result.basic) if chance >= 0.997)
    rows = [(n + 1, percent(result.basic[n]), percent(result.aggressive[n])) for n in range(shown)]

    def draw() -> "Figure":
        figure, axes = chart("Challenges", "Lead in cumulative chance", shares=True)
        axes.plot(range(1, shown + 1), result.lead[:shown], marker=".")
        return figure

    table = Table("Cumulative chance of an answer", ("Challenges", "Basic", "Aggressive"), rows)
    return Section("Rounds", findings, [table], pictures=[Picture("The aggressive scheme's lead over the basic", draw)])
