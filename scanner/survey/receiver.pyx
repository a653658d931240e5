"""Turns what comes back to the scanner into rows."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint32_t

from ...protocol.cursor cimport Cursor, cursor, u32
from ...protocol.probe cimport CHECK
from ...protocol.replies cimport NO_TARGET, ReplyRule, Ruling
from ...protocol.wire cimport Message

from collections import namedtuple

from ...protocol.outcomes import Reply

COLUMNS = (
    "time", "source", "port", "size", "target", "outcome", "rcode", "payload",
    "attempt", "challenge", "upstream", "ttl",
)

# This attempt's targets, and the checks' serial numbers, whose replies came from the server, were SERVFAIL, or were cut.
Evidence = namedtuple("Evidence", ["hits", "failures", "checks", "failed_checks", "truncated_checks"])

cdef enum:
    ABSENT = -1  # the writer stores it as NULL
    KEPT_BYTES = 512
    SERVFAIL = 2

cdef int ANSWER = Reply.ANSWER, TRUNCATED = Reply.TRUNCATED


@cython.final
cdef class Receiver:
    cdef readonly long answers
    cdef public int attempt  # the one now being sent
    cdef ReplyRule rule
    cdef object evidence
    cdef list values

    def __init__(self, ReplyRule rule not None):
        self.rule, self.values, self.evidence = rule, [], Evidence([], [], [], [], [])

    def take(self):
        """The rows since the last call, as one flat list in the order of COLUMNS."""
        values, self.values = self.values, []
        return values

    def take_evidence(self):
        """What the replies since the last call show of the path."""
        evidence, self.evidence = self.evidence, Evidence([], [], [], [], [])
        return evidence

    def reached_server(self, bytes wire not None, uint32_t source):
        """Whether a stored reply holds something from the probe server."""
        return self.rule.judge(Message.__new__(Message, wire), source).reached_server

    def receive(self, bytes wire, bytes address not None, port, tcp, now):
        cdef Message reply = Message.__new__(Message, wire)
        cdef Cursor packed = cursor(<const uint8_t*>PyBytes_AS_STRING(address), len(address))
        cdef uint32_t source = u32(&packed)
        cdef Ruling ruling = self.rule.judge(reply, source)
        cdef bint failed = ruling.target != NO_TARGET and reply.rcode == SERVFAIL
        if ruling.attempt == CHECK and ruling.target != NO_TARGET:
            if ruling.reached_server:
                self.evidence.checks.append(ruling.target)
            elif failed:
                self.evidence.failed_checks.append(ruling.target)
            elif ruling.outcome == TRUNCATED:
                self.evidence.truncated_checks.append(ruling.target)
            return
        if ruling.attempt == self.attempt and (ruling.reached_server or failed):
            (self.evidence.hits if ruling.reached_server else self.evidence.failures).append(ruling.target)
        self.answers += ruling.outcome == ANSWER
        self.values.extend((
            now, source, port, len(wire), ruling.target, ruling.outcome,
            reply.rcode if reply.m.well_formed else ABSENT, "" if ruling.outcome == ANSWER else wire[:KEPT_BYTES],
            ABSENT if ruling.target == NO_TARGET else ruling.attempt,
            ruling.trace.challenge, ruling.trace.upstream, ruling.trace.ttl,
        ))
