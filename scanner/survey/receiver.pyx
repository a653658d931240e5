"""Turns what comes back to the scanner into rows, and into events for the engine."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int64_t, uint8_t, uint32_t

from ...protocol.cursor cimport Cursor, cursor, u32
from ...protocol.probe cimport CHECK
from ...protocol.replies cimport NO_TARGET, ReplyRule, Ruling
from ...protocol.wire cimport Message
from ..engine.copies cimport STORED_COPIES, Copies

from ...db import bulk
from ...protocol.outcomes import Reply
from ..engine.events import Heard

COLUMNS = (
    "time", "source", "port", "size", "target", "outcome", "rcode", "payload",
    "attempt", "challenge", "upstream", "ttl",
)

cdef enum:
    KEPT_BYTES = 512

cdef int ANSWER = Reply.ANSWER
cdef object NO_VALUE = bulk.NULL


cdef inline object stored(int64_t number):
    return NO_VALUE if number < 0 else <object>number


@cython.final
cdef class Receiver:
    cdef readonly long answers
    cdef readonly dict checks  # their serial numbers, by address and ID, for a reply that has no name
    cdef readonly long unstored  # copies of replies to no probe
    cdef ReplyRule rule
    cdef Copies copies
    cdef dict repeats
    cdef list heard
    cdef list values

    def __init__(self, ReplyRule rule not None):
        self.rule, self.values, self.heard, self.checks = rule, [], [], {}
        self.copies, self.repeats = Copies(), {}

    def take(self):
        """The rows since the last call, as one flat list in the order of COLUMNS."""
        values, self.values = self.values, []
        return values

    def take_replies(self):
        """Those to probes and checks since the last call."""
        heard, self.heard = self.heard, []
        return heard

    def take_repeats(self):
        """Each target that has sent copies with no row since the last call, with their number and their bytes."""
        repeats, self.repeats = self.repeats, {}
        return [(target, *amounts) for target, amounts in repeats.items()]

    def receive(self, bytes wire, bytes address not None, port, tcp, now):
        cdef Message reply = Message.__new__(Message, wire)
        cdef Cursor packed = cursor(<const uint8_t*>PyBytes_AS_STRING(address), len(address))
        cdef uint32_t source = u32(&packed)
        cdef Ruling ruling = self.rule.judge(reply, source)
        if ruling.target == NO_TARGET and not reply.m.name.at and (source, reply.m.id) in self.checks:
            ruling.target, ruling.attempt = self.checks[source, reply.m.id], CHECK
            ruling.outcome = self.rule.outcome(reply, ruling.target, CHECK)
        cdef uint32_t whose = source if ruling.target == NO_TARGET else ruling.target
        cdef long copy = self.copies.count(whose, ruling.attempt, ruling.outcome)
        if copy > STORED_COPIES:
            if ruling.target == NO_TARGET:
                self.unstored += 1
            elif ruling.attempt != CHECK:
                packets, size = self.repeats.get(whose, (0, 0))
                self.repeats[whose] = packets + 1, size + len(wire)
            return
        if ruling.target != NO_TARGET:
            self.heard.append(Heard._make((
                ruling.target, ruling.attempt, ruling.outcome, reply.rcode, ruling.trace.upstream, ruling.reached_server,
                source, copy, len(wire),
            )))
            if ruling.attempt == CHECK:
                return
        self.answers += ruling.outcome == ANSWER
        self.values.extend((
            now, source, port, len(wire), stored(ruling.target), ruling.outcome,
            reply.rcode if reply.m.well_formed else NO_VALUE, NO_VALUE if ruling.outcome == ANSWER else wire[:KEPT_BYTES],
            stored(-1 if ruling.target == NO_TARGET else ruling.attempt),
            stored(ruling.trace.challenge), stored(ruling.trace.upstream), stored(ruling.trace.ttl),
        ))
