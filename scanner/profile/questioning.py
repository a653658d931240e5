"""What one resolver has been asked, and what to ask it next."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...protocol.outcomes import Reply
from ...protocol.questions import MOST_NUMBERS, MOST_QUESTIONS, PROMPT_MS, Question
from ...protocol.wire import NXDOMAIN, REFUSED, SERVFAIL
from .extras import in_turn

SILENCES_TO_GIVE_UP = 5
REFUSALS_TO_SETTLE = 2
ANSWERS_WANTED = 3  # since a lost packet can make a resolver skip minimisation once
MOST_BYTES = 16_384  # from one resolver, after which it is asked for nothing large


class Wanted(NamedTuple):
    traits: Sequence[Question]
    software: bool = False
    amplification: bool = False


class ProfileReply(NamedTuple):
    outcome: int
    rcode: int
    delay_ms: int | None

    @property
    def is_prompt_refusal(self) -> bool:
        return self.outcome != Reply.ANSWER and self.delay_ms is not None and self.delay_ms < PROMPT_MS


@dataclass(eq=False, slots=True)
class Questioning:
    address: int
    position: int = 0
    upstream: int = 0
    asked: list[Question] = field(default_factory=list[Question])  # a question's number is its place here
    replies: dict[int, ProfileReply] = field(default_factory=dict[int, ProfileReply])
    strained: set[int] = field(default_factory=set[int])  # the numbers that failed while its upstream was failing
    doubted_from: int = 0  # only an answer from this number on shows that it works
    received: int = 0  # bytes
    is_over: bool = False

    @property
    def left(self) -> int:
        return MOST_QUESTIONS - sum(question.is_for_traits for question in self.asked)

    @property
    def answered(self) -> list[int]:
        return [number for number, reply in self.replies.items() if reply.outcome == Reply.ANSWER]

    @property
    def works(self) -> bool:
        return any(number >= self.doubted_from for number in self.answered)

    def note(self, number: int, reply: ProfileReply) -> None:
        if number not in self.replies or reply.outcome < self.replies[number].outcome:
            self.replies[number] = reply

    def next_question(self, wanted: Wanted) -> Question | None:
        extras = len(self.asked) - (MOST_QUESTIONS - self.left)
        if not extras and (question := self._next_for_traits(wanted.traits)):
            return question
        if not self.answered or extras >= MOST_NUMBERS - MOST_QUESTIONS:
            return None
        is_large_allowed = wanted.amplification and self.received + 4096 <= MOST_BYTES
        return next(filter(self._is_open, in_turn(wanted.software, is_large_allowed, self._is_answered)), None)

    def _is_answered(self, question: Question) -> bool:
        return any(self.asked[number] is question for number in self.answered)

    def _is_open(self, extra: Question) -> bool:
        """It gets a second try after silence, after SERVFAIL, and after any failure while its upstream was failing."""
        replies = (reply for n, reply in self.replies.items() if self.asked[n] is extra and n not in self.strained)
        is_settled = self._is_answered(extra) or any(reply.rcode != SERVFAIL for reply in replies)
        return not is_settled and self.asked.count(extra) < 2

    def _next_for_traits(self, wanted: Sequence[Question]) -> Question | None:
        """The open question that has had least attention, and then a control to close."""
        if not self.left or self._has_gone():
            return None
        if (self.doubted_from or self.strained) and not self.works:
            return Question.CONTROL
        unsettled = [Question.CONTROL] * (not self.works) + [q for q in wanted if not self._is_settled(q)]
        if unsettled:
            return min(unsettled, key=self._attention)
        is_closed = len(self.answered) >= ANSWERS_WANTED and len(self.asked) - 1 in self.answered
        return None if is_closed else Question.CONTROL

    def _has_gone(self) -> bool:
        """It is silent, or turns clients away. One that says SERVFAIL does try."""
        numbers = [number for number in range(self.doubted_from, len(self.asked)) if number not in self.strained]
        rcodes = [self.replies[number].rcode for number in numbers if number in self.replies]
        is_silent = len(numbers) >= SILENCES_TO_GIVE_UP and SERVFAIL not in rcodes
        return not self.works and (is_silent or rcodes.count(REFUSED) >= REFUSALS_TO_SETTLE)

    def _prompt_refusals(self, question: Question) -> int:
        calm = (number for number in self.replies if number not in self.strained and self.asked[number] == question)
        return sum(self.replies[number].is_prompt_refusal for number in calm)

    def _is_settled(self, question: Question) -> bool:
        """A name that does not exist is one that the server does not offer."""
        own = [reply for number, reply in self.replies.items() if self.asked[number] == question]
        is_answered = any(reply.outcome == Reply.ANSWER or reply.rcode == NXDOMAIN for reply in own)
        return is_answered or self._prompt_refusals(question) >= REFUSALS_TO_SETTLE

    def _attention(self, question: Question) -> float:
        """The server's log can settle the other questions, but the bogus one needs a reply, and so more tries."""
        tries = self.asked.count(question) * (0.5 if question is Question.BOGUS else 1)
        return tries + (0 if question is Question.CONTROL else self._prompt_refusals(question))
