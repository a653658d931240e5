from .challenges cimport ChallengeChain
from .keys cimport Keys
from .wildcards cimport Wildcard, Wildcards
from ...protocol.wire cimport Message


cdef class PendingQuery:
    cdef readonly Message query
    cdef bytes address, cookie
    cdef object proof
    cdef ChallengeChain chain
    cdef Message held  # the backend's response, while it is asked whether the name has room for a challenge
    cdef int answer_size
    cdef Wildcard wildcard  # while the backend is asked for the name with a label on top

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
    cdef Wildcards wildcards
    cdef list zones
    cdef set plain_names

    cpdef admit(self, bytes wire, bytes address, bint tcp, now)
    cpdef bytes fail(self, PendingQuery pending)
    cpdef release(self, PendingQuery pending, Message response, now)
    cdef bint is_guarded(self, Message query, int strip) except -1
    cdef bytes without_answer(self, PendingQuery pending, Message response)
    cdef int judge(self, PendingQuery pending, int answer_size, now) except -1
    cdef bytes accept(self, PendingQuery pending, int verdict, bytes answer, now)
    cdef Wildcard likely_wildcard(self, PendingQuery pending, now)
    cdef challenge_if_wildcard(self, PendingQuery pending, Message response, now)
    cdef note_aliases(self, Message response, now)
    cdef challenge_if_room(self, PendingQuery pending, Message response, int answer_size, now)
    cdef bytes challenge(self, PendingQuery pending, int answer_size, now)
    cdef bint is_overdue(self, ChallengeChain chain) except -1
    cdef bint may_alias(self, PendingQuery pending, Message response) except -1
    cdef prove(self, bytes address, now)
    cdef bytes truncated(self, PendingQuery pending)
    cdef bytes bare(self, str outcome, PendingQuery pending, int rcode, int flags=*)
    cdef bytes counted(self, str outcome, bytes reply)
