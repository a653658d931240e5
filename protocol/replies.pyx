"""Whose probe a reply belongs to, and its outcome. The scanner asks here, and the analysis asks again."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint16_t, uint32_t

from .chain cimport Chain, read_chain
from .cursor cimport Cursor, confined, cursor, left, take, u8, u16, u32
from .layout cimport FLAG_QR, FLAG_TC, HEADER, TYPE_A, TYPE_CNAME, skip_name
from .probe cimport CHECK, NOT_OURS, PROBE_DIGITS, Probe, ProbeKey, final_answer, read_probe, to_prefix
from .wire cimport Message

from .outcomes import Reply
from .probe import ANSWER_PREFIX

cdef int ANSWER = Reply.ANSWER, CHANGED = Reply.CHANGED, TRUNCATED = Reply.TRUNCATED, EMPTY = Reply.EMPTY
cdef int ERROR = Reply.ERROR, MALFORMED = Reply.MALFORMED, OTHER_SCAN = Reply.OTHER_SCAN, STRAY = Reply.STRAY
cdef Trace NO_TRACE = Trace(challenges=0, challenge=-1, upstream=-1, ttl=-1)


cdef struct AnswerSection:
    bint whole
    bint has_final
    bint has_other_address
    Trace trace


cdef Cursor _from_start(bytes data) noexcept:
    return cursor(<const uint8_t*>PyBytes_AS_STRING(data), len(data))


cdef void _note_challenge(Cursor name, Probe probe, Trace* trace) noexcept:
    """Keeps the longest of the challenges that go on from the probe."""
    cdef Chain chain
    cdef uint8_t[63] lower
    cdef Cursor label = confined(&name, u8(&name))
    cdef size_t i, size = min(left(&label), sizeof(lower))
    for i in range(size):
        lower[i] = u8(&label) | 0x20  # which leaves the digits as they are
    if read_chain(cursor(lower, size), &chain) and chain.count > trace.challenges:
        if chain.probe.target == probe.target and chain.probe.tag == probe.tag:
            trace.challenges, trace.challenge, trace.upstream = chain.count, chain.mac, chain.marks[0]


cdef Cursor _at_answers(Message reply) noexcept:
    cdef Cursor c = _from_start(reply.wire)
    cdef int i
    take(&c, HEADER)
    for i in range(reply.m.questions):
        skip_name(&c)
        take(&c, 4)  # type and class
    return c


cdef AnswerSection _read_answers(Message reply, Probe probe, uint32_t final) noexcept:
    cdef AnswerSection found = AnswerSection(whole=False, has_final=False, has_other_address=False, trace=NO_TRACE)
    cdef Cursor c = _at_answers(reply), data
    cdef int i, kind
    cdef uint32_t ttl
    for i in range(reply.m.answers):
        skip_name(&c)
        kind = u16(&c)
        take(&c, 2)  # class
        ttl = u32(&c)
        data = confined(&c, u16(&c))
        if c.failed:
            break
        if kind == TYPE_CNAME:
            _note_challenge(data, probe, &found.trace)
        elif kind == TYPE_A and left(&data) == 4:
            if u32(&data) == final:
                found.has_final, found.trace.ttl = True, ttl
            else:
                found.has_other_address = True
    found.whole = not c.failed
    return found


cdef int _outcome(Message reply, AnswerSection answers) except -1:
    if not reply.m.flags & FLAG_QR:
        return MALFORMED
    if reply.rcode:
        return ERROR if reply.m.well_formed or not reply.m.name.at else MALFORMED
    if answers.whole and answers.has_final and not answers.has_other_address:
        return ANSWER
    if reply.m.flags & FLAG_TC:
        return TRUNCATED
    if not reply.m.well_formed:
        return MALFORMED
    return CHANGED if answers.has_other_address else EMPTY


cdef bint _read_probe_name(Message reply, bytes zone, Probe* probe) except -1:
    """Whether the message's first name is a probe's: the question's or, with no question, the first record's."""
    cdef Cursor c = _from_start(reply.wire)
    cdef size_t size = 1 + PROBE_DIGITS + len(zone)
    take(&c, HEADER)
    cdef const uint8_t* start = take(&c, size)
    if not start:
        return False
    cdef bytes name = (<bytes>start[:size]).lower()
    c = _from_start(name)
    if u8(&c) != PROBE_DIGITS or not name.endswith(zone):
        return False
    probe[0] = read_probe(&c)
    return not c.failed


@cython.final
cdef class ReplyRule:
    def __init__(self, ProbeKey key not None, bytes zone not None, prefix=ANSWER_PREFIX):
        self.key, self.zone, self.prefix = key, zone, to_prefix(prefix)

    cdef Ruling judge(self, Message reply, uint32_t source) except *:
        cdef Ruling ruling = Ruling(outcome=STRAY, target=NO_TARGET, attempt=0, reached_server=False, trace=NO_TRACE)
        cdef Probe probe
        cdef uint16_t query_id
        cdef bint named = _read_probe_name(reply, self.zone, &probe)
        if named:
            ruling.attempt = self.key.attempt_of(probe)
            if ruling.attempt == NOT_OURS:
                ruling.outcome = STRAY if probe.tag >> 32 == self.key.number else OTHER_SCAN
                return ruling
        else:
            # Many servers send errors without the question. The ID then shows whose probe it was.
            self.key.probe(source, 0, &query_id)
            ruling.attempt = reply.m.id ^ query_id
            if reply.m.name.at or len(reply.wire) < 2 or ruling.attempt >= CHECK:
                return ruling
            probe = self.key.probe(source, ruling.attempt, &query_id)
        ruling.target = probe.target

        cdef AnswerSection answers = _read_answers(reply, probe, final_answer(probe, self.prefix))
        ruling.reached_server = answers.has_final or answers.trace.challenges
        ruling.trace = answers.trace
        ruling.outcome = _outcome(reply, answers)
        return ruling

    def outcome(self, Message reply not None, uint32_t target, int attempt):
        """Of a reply that is known to belong to this target and attempt."""
        cdef uint16_t query_id
        cdef Probe probe = self.key.probe(target, attempt, &query_id)
        return _outcome(reply, _read_answers(reply, probe, final_answer(probe, self.prefix)))

    def answered_target(self, bytes wire not None, uint32_t source):
        """The target for which this reply holds the server's final answer, or None."""
        cdef Ruling ruling = self.judge(Message.__new__(Message, wire), source)
        return ruling.target if ruling.outcome == ANSWER and ruling.attempt != CHECK else None

    def false_answers(self, bytes wire not None, uint32_t source):
        """The addresses in its answer section, as far as that can be read, other than the server's final answer."""
        cdef Message reply = Message.__new__(Message, wire)
        cdef Ruling ruling = self.judge(reply, source)
        cdef uint16_t query_id
        cdef uint32_t final = final_answer(self.key.probe(ruling.target, ruling.attempt & CHECK, &query_id), self.prefix)
        cdef Cursor c = _at_answers(reply), data
        cdef int i, kind
        found = []
        for i in range(reply.m.answers):
            skip_name(&c)
            kind = u16(&c)
            take(&c, 6)  # class and TTL
            data = confined(&c, u16(&c))
            if not c.failed and kind == TYPE_A and left(&data) == 4:
                found.append(u32(&data))
        return [address for address in found if address != final]
