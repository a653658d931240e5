"""The profile: its questions and their replies, as packets and as rows of its log."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence

from sqlalchemy import Connection, select

from ...base.durations import duration
from ...base.errors import DnsurveyError
from ...base.expiring import Expiring
from ...db.questions import read_questions
from ...db.runs import runs_of
from ...db.schema.scans import questions, scans
from ...protocol.names import check_bogus_zone, name_to_wire, probe_zone
from ...protocol.outcomes import Reply
from ...protocol.probe import CHECK_ATTEMPT, ProbeKey, probe_in
from ...protocol.questions import (
    MOST_NUMBERS,
    MOST_QUESTIONS,
    VERSION_NAME,
    Question,
    question_name,
    read_question_name,
)
from ...protocol.replies import ReplyRule
from ...protocol.wire import Message
from ..engine.again import upstreams_in
from ..engine.copies import MOST_STORED, Copies
from ..engine.core import Engine
from ..engine.events import NO_UPSTREAM, Ask, Heard
from ..engine.io.outlet import a_query
from ..engine.plan import Plan
from .extras import amplification_query, meaning, version_query
from .questioning import MOST_BYTES, ProfileReply, Questioning, Wanted
from .schedule import Questionings

_HEADER = 12
_REMEMBERED, _REMEMBERED_SECONDS = 500_000, 60  # a later reply is still stored, but without its delay
_RELAY_SECONDS = 600
_CHUNK = 4096


class ProfileJob:
    table = questions
    columns: Sequence[str] = ("time", "target", "number", "question", "outcome", "rcode", "delay_ms", "size", "text")

    def __init__(
        self, plan: Plan, bogus_zone: str | None, cooldown: float, software: bool, amplification: bool
    ) -> None:
        self._extras = {"software": software, "amplification": amplification}
        self._plan, self._cooldown, self._key = plan, cooldown, ProbeKey(plan.key)
        self._bogus_zone = bogus_zone and probe_zone(bogus_zone)
        if self._bogus_zone:
            check_bogus_zone(self._bogus_zone, plan.zone)
        self._rule = ReplyRule(self._key, name_to_wire(plan.zone), plan.answer_prefix)
        self._sent: Expiring[tuple[int, int], tuple[Question, float]] = Expiring(_REMEMBERED)
        self._versions: Expiring[tuple[int, int], tuple[int, int]] = Expiring(_REMEMBERED)  # by source and ID
        self._relays: Expiring[int, int] = Expiring(_REMEMBERED)  # where a transparent forwarder's replies come from
        self._copies = Copies()
        self._begun: dict[int, Questioning] = {}
        self._events = Counter(replies=0, answers=0, stray=0)
        self._rows: deque[tuple[object, ...]] = deque()
        self._heard: list[Heard] = []
        self._logged = self._stored = 0

    def prepare(self, connection: Connection) -> Mapping[str, object]:
        self._upstreams_of = upstreams_in(connection, self._plan.source)
        if scan_id := self._plan.scan_id:
            began = runs_of(connection, scan_id)[0].parameters
            earlier = began["bogus_zone"]
            for name in (name for name, is_given in self._extras.items() if is_given and not began.get(name)):
                raise DnsurveyError(f"scan {scan_id} began without --{name}, which --resume cannot change")
            self._extras = {name: began.get(name, False) for name in self._extras}
            if self._bogus_zone not in (None, earlier):
                raise DnsurveyError(
                    f"scan {scan_id} began with {earlier or 'no bogus zone'}, which --resume cannot change"
                )
            self._bogus_zone = earlier
            self._read_begun(connection, scan_id)
        return {"bogus_zone": self._bogus_zone, **self._extras}

    def _read_begun(self, connection: Connection, scan_id: int) -> None:
        """What earlier runs asked of the resolvers beyond the checkpoint."""
        scan, order = connection.execute(select(scans).where(scans.c.id == scan_id)).one(), self._plan.order()
        rows = read_questions(
            connection, scan, lambda own: own.filter(order.positions(own["target"].to_numpy()) >= self._plan.position)
        )
        for target, number, question, outcome, rcode, delay_ms, size in rows.drop("time", "text").iter_rows():
            own = self._begun.setdefault(target, Questioning(target))
            own.asked += [Question(question)] * (number + 1 - len(own.asked))
            if outcome:
                own.note(number, ProfileReply(outcome, rcode, delay_ms))
                own.received += size
        for own in self._begun.values():
            if not own.answered:  # perhaps because the path was broken
                own.doubted_from = len(own.asked)

    def _targets(self) -> Iterator[Questioning]:
        plan, order = self._plan, self._plan.order()
        for start in range(plan.position, plan.size, _CHUNK):
            addresses = order.addresses(start, min(start + _CHUNK, plan.size))
            pairs = zip(addresses.tolist(), self._upstreams_of(addresses), strict=True)
            for position, (address, upstream) in enumerate(pairs, start):
                own = self._begun.pop(address, None) or Questioning(address)
                own.position, own.upstream = position, upstream
                yield own

    def schedule(self, engine: Engine, now: float) -> Questionings:
        wanted = Wanted([Question.BOGUS] * bool(self._bogus_zone) + [Question.IPV6, Question.TCP], **self._extras)
        return Questionings(engine, self._targets(), self._plan.position, wanted, self._cooldown)

    def forecast(self) -> str:
        left, rate = self._plan.size - self._plan.position, self._plan.highest_rate
        extras = MOST_NUMBERS - MOST_QUESTIONS if self._extras["amplification"] else 2 * self._extras["software"]
        most = (MOST_QUESTIONS + extras) * left
        sending = f", or {duration(most / rate)} of sending at {rate:g} a second" if rate < math.inf else ""
        if self._extras["amplification"]:
            sending += f"; they will be asked for at most {left * MOST_BYTES / 1e6:,.1f} MB, {MOST_BYTES:,} bytes each"
        return (
            f"a profile of at most {most:,} questions to {left:,} open resolvers of survey {self._plan.survey}{sending}"
        )

    def counters(self) -> Mapping[str, int]:
        return self._events.copy()

    def remark(self, counters: Mapping[str, int]) -> str:
        return f"{counters['sent']:,} questions, {counters['answers']:,} answered"

    def log(self, question: Ask) -> Callable[[], bool]:
        """A question is stored before it is sent, so that not even a crash lets a resolver get one too many."""
        if question.canary_port is not None:
            return lambda: True
        self._rows.append((time.time(), question.named, question.attempt, int(_kind(question)), *[None] * 5))
        logged = self._logged = self._logged + 1
        return lambda: self._stored >= logged

    def take_rows(self) -> tuple[list[object], Callable[[], None]]:
        logged = self._logged
        values = [value for _ in range(len(self._rows)) for value in self._rows.popleft()]
        return values, lambda: setattr(self, "_stored", logged)

    def query(self, question: Ask) -> bytes:
        kind, name, now = _kind(question), (question.named, question.attempt), time.monotonic()
        zone = self._bogus_zone if kind is Question.BOGUS and self._bogus_zone else self._plan.zone
        self._sent.put(name, (kind, now), now + _REMEMBERED_SECONDS)
        self._events.update(["canary_checks"] * (question.canary_port is not None))
        query_id = self._key.query_id(*name)
        if kind is Question.VERSION:
            source = self._relays.get(question.address, now) or question.address
            self._versions.put((source, query_id), name, now + _REMEMBERED_SECONDS)
            return version_query(query_id)
        asked = question_name(self._key.label(*name), kind, zone)
        if kind.is_for_traits:
            return a_query(query_id, asked, self._plan.edns)
        return amplification_query(query_id, asked, kind)

    def receive(self, wire: bytes, address: bytes, port: int, tcp: bool, now: float) -> None:
        reply, clock = Message(wire), time.monotonic()
        target, number, named = self._whose(reply, source := int.from_bytes(address), clock)
        question, sent_at = self._sent.get((target, number), clock) or (named, None)
        if question is None or named not in (None, question) or not (sent_at or 0 <= number < MOST_NUMBERS):
            self._events["stray"] += 1
            return
        outcome, text = (
            (self._rule.outcome(reply, target, number), "") if question.is_for_traits else meaning(reply, question)
        )
        if (copy := self._copies.count(target, number, outcome)) > MOST_STORED:
            self._events["unstored_repeats"] += 1
            return
        if source != target:
            self._relays.put(target, source, clock + _RELAY_SECONDS)
        reached_server = outcome == Reply.ANSWER and question is not Question.VERSION
        self._heard.append(
            Heard(target, number, outcome, reply.rcode, NO_UPSTREAM, reached_server, source, copy, len(wire))
        )
        if number != CHECK_ATTEMPT:
            self._events["replies"] += 1
            self._events["answers"] += outcome == Reply.ANSWER
            delay = round(1000 * (clock - sent_at)) if sent_at else None
            self._rows.append(
                (time.time(), target, number, int(question), outcome, reply.rcode, delay, len(wire), text or None)
            )

    def _whose(self, reply: Message, source: int, now: float) -> tuple[int, int, Question | None]:
        """The target, number (or -1) and question, by the first name; with no name, by the sender and the ID."""
        name = read_question_name(reply.wire[_HEADER : _HEADER + 30].lower())
        if name and (probe := probe_in(name.label)):
            return probe[0], self._key.attempt(*probe), name.question
        if reply.name in (b"", VERSION_NAME) and (asked := self._versions.get((source, reply.id), now)):
            return *asked, Question.VERSION
        number = reply.id ^ self._key.query_id(source)
        return source, -1 if reply.name or len(reply.wire) < _HEADER or number >= MOST_NUMBERS else number, None

    def take_repeats(self) -> list[tuple[int, int, int]]:
        return []

    def take_replies(self) -> list[Heard]:
        heard, self._heard = self._heard, []
        return heard


def _kind(question: Ask) -> Question:
    return question.about.asked[question.attempt] if question.about else Question.CONTROL
