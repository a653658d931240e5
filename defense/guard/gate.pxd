from .challenges cimport Chain
from .keys cimport Keys
from ...protocol.wire cimport Message


cdef class Ticket:
    cdef readonly Message query
    cdef bytes address, cookie
    cdef object proof
    cdef Chain chain
    cdef Message held  # the backend's response, while it is asked whether the name has room for a challenge
    cdef int answer_size

    cpdef bytes question(self, int query_id)
    cpdef bint is_answered_by(self, Message response) except -1
    cdef bytes answer_from(self, Message response)
    cdef bytes addresses_from(self, Message response)
    cdef bint is_small(self, bytes answer) except -1


cdef class Gate:
    cdef int spare_aliases
    cdef readonly object outcomes, restarts
    cdef public object draw
    cdef object options, enforcer, pools, proven, room, replays
    cdef readonly Keys keys
    cdef list zones
    cdef set plain_names

    cpdef admit(self, bytes wire, bytes address, bint tcp, now)
    cpdef bytes fail(self, Ticket ticket)
    cpdef release(self, Ticket ticket, Message response, now)
    cdef bint is_guarded(self, Message query, int strip) except -1
    cdef bytes without_answer(self, Ticket ticket, Message response)
    cdef int judge(self, Ticket ticket, int answer_size, now) except -1
    cdef bytes accept(self, Ticket ticket, int verdict, bytes answer, now)
    cdef note_aliases(self, Message response, now)
    cdef challenge_if_room(self, Ticket ticket, Message response, int answer_size, now)
    cdef bytes challenge(self, Ticket ticket, int answer_size, now)
    cdef bint is_overdue(self, Chain chain) except -1
    cdef bint may_alias(self, Ticket ticket, Message response) except -1
    cdef prove(self, bytes address, now)
    cdef bytes truncated(self, Ticket ticket)
    cdef bytes bare(self, str outcome, Ticket ticket, int rcode, int flags=*)
    cdef bytes counted(self, str outcome, bytes reply)
