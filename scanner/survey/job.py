"""The survey: each target is asked for a name of its own, and is open if the probe server's answer comes back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from sqlalchemy import Connection

from ...base.durations import duration
from ...db.schema.scans import replies
from ...protocol.names import name_to_wire
from ...protocol.probe import CHECK_ATTEMPT, ProbeKey
from ...protocol.replies import ReplyRule
from ..engine.again import upstreams_in
from ..engine.core import Engine
from ..engine.events import Ask
from ..engine.io.outlet import a_query, query_template
from ..engine.plan import Plan
from ..engine.sweeps.course import Course, Past
from ..engine.sweeps.past import read_past
from ..engine.sweeps.schedule import Sweeps
from .receiver import COLUMNS, Receiver

_FRAME_HEADERS = 42  # Ethernet, IPv4 and UDP
_CHECKS_KEPT = 10_000
_WHOLE_RANGES = 1024  # addresses in a range, on average, beyond which the targets are no list of known resolvers


class SurveyJob:
    table = replies
    columns: Sequence[str] = COLUMNS

    def __init__(self, plan: Plan, cooldown: float) -> None:
        self._plan, self._key, self._zone = plan, ProbeKey(plan.key), name_to_wire(plan.zone)
        self._receiver = Receiver(ReplyRule(self._key, self._zone, plan.answer_prefix))
        self.receive, self.take_replies = self._receiver.receive, self._receiver.take_replies
        self.take_repeats = self._receiver.take_repeats
        is_scattered = len(plan.allowed) > max(4096, _WHOLE_RANGES * len(plan.allowed.firsts)) and not plan.again
        self._course = Course(plan.order(), plan.size, plan.highest_rate, cooldown, plan.repairs, None, is_scattered)
        self._past = Past(plan.position)

    def prepare(self, connection: Connection) -> Mapping[str, object]:
        plan = self._plan
        if plan.scan_id and plan.position < plan.size:
            self._past = read_past(connection, plan.scan_id, plan.position)
        if plan.again == "found":
            self._course = replace(self._course, upstreams=upstreams_in(connection, plan.source))
        return {}

    def schedule(self, engine: Engine, now: float) -> Sweeps:
        return Sweeps(engine, self._course, self._past, now)

    def forecast(self) -> str:
        """The targets left, how long they will take, and the bandwidth."""
        plan, rate = self._plan, self._course.rate
        left, size = plan.size - plan.position, _FRAME_HEADERS + len(query_template(plan.zone, plan.edns))
        if rate == math.inf:
            pace = f", with no rate limit: the time is unknown, and the probes are {left * size / 1e6:,.1f} MB"
        else:
            bandwidth = f"{rate * size * 8 / 1e6:,.3g} Mbit/s"
            pace = f" at {rate:,g} probes a second: about {duration(left / rate)}, at {bandwidth}"
        return f"{left:,} targets{pace}; then it waits {self._course.cooldown:g} s for late replies"

    def counters(self) -> Mapping[str, int]:
        counts = {"answers": self._receiver.answers, "unstored_strays": self._receiver.unstored}
        return {name: count for name, count in counts.items() if count}

    def remark(self, counters: Mapping[str, int]) -> str:
        repaired = f", {counters['repaired']:,} asked again" if "repaired" in counters else ""
        return f"hits {counters.get('answered', 0) / max(counters['sent'], 1):.2%}{repaired}"

    def log(self, question: Ask) -> Callable[[], bool]:
        return lambda: True

    def query(self, question: Ask) -> bytes:
        query_id, checks = self._key.query_id(question.named, question.attempt), self._receiver.checks
        if question.attempt == CHECK_ATTEMPT:
            checks[question.address, query_id] = question.named
            if len(checks) > _CHECKS_KEPT:
                del checks[next(iter(checks))]
        label = self._key.label(question.named, question.attempt).encode()
        return a_query(query_id, bytes([len(label)]) + label + self._zone, self._plan.edns)

    def take_rows(self) -> tuple[list[object], Callable[[], None]]:
        return self._receiver.take(), lambda: None
