"""Questions and replies as packets, and as rows of the profile's log."""

import time
from collections import Counter, deque
from collections.abc import Callable

from ...base.expiring import Expiring
from ...protocol.names import name_to_wire
from ...protocol.outcomes import Reply
from ...protocol.probe import CHECK_ATTEMPT, ProbeKey, probe_in
from ...protocol.questions import MOST_QUESTIONS, Question, question_name, read_question_name
from ...protocol.replies import ReplyRule
from ...protocol.wire import Message
from ..survey.outlet import a_query
from ..survey.plan import Plan
from .interview import Interview, Response

COLUMNS = ("time", "target", "number", "question", "outcome", "rcode", "delay_ms")

_ABSENT = -1  # the writer stores it as NULL
_HEADER = 12
_RECALL_SECONDS, _RECALLED = 60, 1000  # a later reply is still stored, but without its delay

OnReply = Callable[[Interview, int, Response, float], None]


class Exchange:
    def __init__(self, plan: Plan, bogus_zone: str | None, events: Counter[str], on_reply: OnReply) -> None:
        self.logged = 0  # questions
        self.stored = 0
        self._plan, self._bogus_zone, self._events, self._on_reply = plan, bogus_zone, events, on_reply
        self._key = ProbeKey(plan.key)
        self._rule = ReplyRule(self._key, name_to_wire(plan.zone), plan.answer_prefix)
        self._recent: Expiring[int, Interview] = Expiring(_RECALLED + int(_RECALL_SECONDS * (plan.rate or 5000)) // 2)
        self._rows: deque[tuple[object, ...]] = deque()

    def log(self, interview: Interview, question: Question) -> None:
        """A question is stored before it is sent, so that not even a crash lets a resolver get a ninth."""
        if not interview.is_canary:
            self._rows.append((time.time(), interview.named, len(interview.asked), int(question), *[_ABSENT] * 3))
            self.logged += 1
        interview.asked.append(question)

    def take(self) -> tuple[list[object], Callable[[], None]]:
        """For the writer's thread: the new rows, flat, and a function to call once they are stored."""
        logged = self.logged
        values = [value for _ in range(len(self._rows)) for value in self._rows.popleft()]
        return values, lambda: setattr(self, "stored", logged)

    def query(self, interview: Interview, now: float) -> bytes:
        """For its latest question."""
        question, number = interview.asked[-1], CHECK_ATTEMPT if interview.is_canary else len(interview.asked) - 1
        zone = self._bogus_zone if question is Question.BOGUS and self._bogus_zone else self._plan.zone
        name = question_name(self._key.label(interview.named, number), question, zone)
        self._recent.put(interview.named, interview, now + _RECALL_SECONDS)
        return a_query(self._key.query_id(interview.named, number), name, self._plan.edns)

    def receive(self, wire: bytes, address: bytes, port: int, tcp: bool, _: float) -> None:
        reply, now = Message(wire), time.monotonic()
        target, number, question = self._whose(reply, int.from_bytes(address))
        interview = self._recent.get(target, now)
        place = 0 if number == CHECK_ATTEMPT else number
        if interview and 0 <= place < len(interview.asked) and question in (None, interview.asked[place]):
            question = interview.asked[place]
        elif interview or question is None or not 0 <= number < MOST_QUESTIONS:
            self._events["stray"] += 1
            return
        outcome, sent_at = self._rule.outcome(reply, target, number), interview and interview.sent_at.get(place)
        delay = round(1000 * (now - sent_at)) if sent_at else None
        if number != CHECK_ATTEMPT:
            self._events["replies"] += 1
            self._events["answers"] += outcome == Reply.ANSWER
            row = (target, number, int(question), outcome, reply.rcode, _ABSENT if delay is None else delay)
            self._rows.append((time.time(), *row))
        if interview:
            self._on_reply(interview, place, Response(outcome, reply.rcode, delay), now)

    def _whose(self, reply: Message, source: int) -> tuple[int, int, Question | None]:
        """The target, number (or -1) and question, by the first name; with no name, by the sender and the ID."""
        name = read_question_name(reply.wire[_HEADER : _HEADER + 30].lower())
        if name and (probe := probe_in(name.label)):
            return probe[0], self._key.attempt(*probe), name.question
        number = reply.id ^ self._key.query_id(source)
        return source, -1 if reply.name or len(reply.wire) < _HEADER or number >= MOST_QUESTIONS else number, None
