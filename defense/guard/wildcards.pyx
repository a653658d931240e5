"""Saves the backend its second question in a flood of names that never repeat. The trick stays in here.

Such names get a large answer only from a wildcard, and a wildcard that covers a name covers the names below it too.
So once many new names under one parent have had answers of one shape, the next is asked with a label on top. A DNAME,
a delegation, another zone or a plain name there would each change that response. If it has the usual shape, the name
has room for a challenge, and its answer has the usual size. If not, the query goes the usual way.
"""

cimport cython

from ...protocol.wire cimport Message
from .relay cimport authority_size

cdef enum:
    SIBLINGS = 16  # new names in a row with one shape of answer
    COST_OF_A_MISS = 8  # in hits; where names are not a wildcard's, guessing only adds a question


cdef tuple _key(Message query):
    """The parent, and all else about the query on which its answer's size depends."""
    parent = query.name[1 + query.name[0]:]
    return parent, query.m.qtype, query.m.dnssec_ok, len(query.wire) - len(query.name)


cdef Shape _shape(Message response) noexcept:
    return Shape(
        size=len(response.wire) - len(response.name),
        zone_size=authority_size(response),
        flags=response.m.flags,
        answers=response.m.answers,
        authorities=response.m.authorities,
        additionals=response.m.additionals,
    )


cdef bint _are_same(Shape a, Shape b) noexcept:
    if a.size != b.size or a.zone_size != b.zone_size or a.flags != b.flags:
        return False
    return a.answers == b.answers and a.authorities == b.authorities and a.additionals == b.additionals


@cython.final
cdef class Wildcard:
    cdef bint answers(self, Message response) noexcept:
        """Whether the response for a name with a label on top is this wildcard's."""
        cdef bint is_plain = response.m.well_formed and not (response.m.has_alias or response.m.has_rrsig)
        cdef bint is_same = is_plain and _are_same(self.shape, _shape(response))
        self.credit += 1 if is_same else -COST_OF_A_MISS
        return is_same


@cython.final
cdef class Wildcards:
    """What seem to be wildcards. All are forgotten every so many seconds, as the zone may change."""

    def __init__(self, int capacity, double seconds):
        self.known, self.capacity, self.seconds = {}, capacity, seconds

    cdef note(self, Message query, Message response, int answer_size, double now):
        """Takes the answer for a new name that the backend has found to have room."""
        self.renew(now)
        cdef Shape shape = _shape(response)
        if not shape.zone_size:  # a response that does not name its zone could be a child zone's
            return
        key = _key(query)
        cdef Wildcard wildcard = self.known.get(key)
        if wildcard is None:
            if len(self.known) >= self.capacity:
                return
            wildcard = self.known[key] = Wildcard.__new__(Wildcard)
        if wildcard.siblings < SIBLINGS:
            wildcard.siblings = 1 + wildcard.siblings * _are_same(wildcard.shape, shape)
            wildcard.shape, wildcard.answer_size = shape, answer_size - len(query.name)

    cdef Wildcard over(self, Message query, double now):
        """The wildcard that is likely to answer this query, or None."""
        self.renew(now)
        cdef Wildcard wildcard = self.known.get(_key(query)) if self.known else None
        return wildcard if wildcard is not None and wildcard.siblings == SIBLINGS and wildcard.credit >= 0 else None

    cdef renew(self, double now):
        if not 0 <= now - self.since < self.seconds:
            self.known, self.since = {}, now
