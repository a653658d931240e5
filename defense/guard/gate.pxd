from .challenges cimport Chain, Challenges
from ...protocol.wire cimport Message


cdef class Ticket:
    cdef readonly Message query
    cdef bytes address, cookie
    cdef object proof
    cdef Chain chain

    cpdef bytes question(self, int query_id)
    cpdef bint is_answered_by(self, Message response) except -1
    cdef bytes answer_from(self, Message response)
    cdef bytes addresses_from(self, Message response)
    cdef bint is_small(self, bytes answer) except -1


cdef class Gate:
    cdef readonly object outcomes, restarts
    cdef public object draw
    cdef object options, enforcer, pools, cookies, proven, replays
    cdef Challenges challenges
    cdef list zones
    cdef set plain_names

    cpdef admit(self, bytes wire, bytes address, bint tcp, now)
    cpdef bytes fail(self, Ticket ticket)
    cpdef bytes release(self, Ticket ticket, Message response, now)
    cdef bint is_guarded(self, Message query, int strip) except -1
    cdef bytes without_answer(self, Ticket ticket, Message response)
    cdef int judge(self, Ticket ticket, int answer_size, now) except -1
    cdef bytes accept(self, Ticket ticket, int verdict, bytes answer, now)
    cdef bytes challenge(self, Ticket ticket, int answer_size, now)
    cdef bint is_overdue(self, Chain chain) except -1
    cdef bint may_alias(self, Ticket ticket, Message response) except -1
    cdef prove(self, bytes address, now)
    cdef bytes truncated(self, Ticket ticket)
    cdef bytes bare(self, str outcome, Ticket ticket, int rcode, int flags=*)
    cdef bytes counted(self, str outcome, bytes reply)
