"""What one resolver has been asked, and what to ask it next."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...protocol.addresses import Endpoint
from ...protocol.outcomes import Reply
from ...protocol.questions import MOST_QUESTIONS, PROMPT_MS, Question
from ...protocol.wire import NXDOMAIN, REFUSED, SERVFAIL

SILENCES_TO_GIVE_UP = 5
REFUSALS_TO_SETTLE = 2
ANSWERS_WANTED = 3  # since a lost packet can make a resolver skip minimisation once


class Response(NamedTuple):
    outcome: int
    rcode: int
    delay_ms: int | None


@dataclass(eq=False, slots=True)
class Interview:
    resolver: Endpoint
    named: int  # the target in its names: its address, or for a canary one in 0.0.0.0/8, where no host is
    asked: list[Question] = field(default_factory=list[Question])  # a question's number is its place here
    responses: dict[int, Response] = field(default_factory=dict[int, Response])
    sent_at: dict[int, float] = field(default_factory=dict[int, float])
    doubted_from: int = 0  # only an answer from this number on shows that it works
    failed_sends: int = 0  # of its latest question, which has yet to leave
    is_over: bool = False
    is_canary: bool = False

    @property
    def left(self) -> int:
        return MOST_QUESTIONS - len(self.asked)

    @property
    def answered(self) -> list[int]:
        return [number for number, response in self.responses.items() if response.outcome == Reply.ANSWER]

    @property
    def works(self) -> bool:
        return any(number >= self.doubted_from for number in self.answered)

    def note(self, number: int, response: Response) -> None:
        if number not in self.responses or response.outcome < self.responses[number].outcome:
            self.responses[number] = response

    def next_question(self, wanted: Sequence[Question]) -> Question | None:
        """The open question that has had least attention, and then a control to close."""
        if not self.left or self._has_gone():
            return None
        if self.doubted_from and not self.works:
            return Question.CONTROL
        unsettled = [Question.CONTROL] * (not self.works) + [q for q in wanted if not self._is_settled(q)]
        if unsettled:
            return min(unsettled, key=self._attention)
        is_closed = len(self.answered) >= ANSWERS_WANTED and len(self.asked) - 1 in self.answered
        return None if is_closed else Question.CONTROL

    def _has_gone(self) -> bool:
        """It is silent, or turns clients away. One that says SERVFAIL does try."""
        rcodes = [response.rcode for number, response in self.responses.items() if number >= self.doubted_from]
        is_silent = len(self.asked) - self.doubted_from >= SILENCES_TO_GIVE_UP and SERVFAIL not in rcodes
        return not self.works and (is_silent or rcodes.count(REFUSED) >= REFUSALS_TO_SETTLE)

    def _to(self, question: Question) -> list[Response]:
        return [response for number, response in self.responses.items() if self.asked[number] == question]

    def _prompt_refusals(self, question: Question) -> int:
        return sum(response.delay_ms is not None and response.delay_ms < PROMPT_MS for response in self._to(question))

    def _is_settled(self, question: Question) -> bool:
        """A name that does not exist is one that the server does not offer."""
        is_answered = any(r.outcome == Reply.ANSWER or r.rcode == NXDOMAIN for r in self._to(question))
        return is_answered or self._prompt_refusals(question) >= REFUSALS_TO_SETTLE

    def _attention(self, question: Question) -> float:
        """The server's log can settle the other questions, but the bogus one needs a reply, and so more tries."""
        tries = self.asked.count(question) * (0.5 if question is Question.BOGUS else 1)
        return tries + (0 if question is Question.CONTROL else self._prompt_refusals(question))
