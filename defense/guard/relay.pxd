from libc.stdint cimport uint16_t

from ...protocol.wire cimport Message


cdef bytes forwarded(Message query, size_t strip, uint16_t query_id, bytes label=*)
cpdef bytes relayed(Message query, Message response, bytes options, bint answers_only=*)
cdef bint opens_with_own_name(Message response) noexcept
cdef int authority_size(Message response) noexcept
