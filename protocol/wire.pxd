from libc.stdint cimport uint8_t

from .layout cimport Layout, Span


cdef class Message:
    cdef Layout m
    cdef readonly bytes wire
    cdef readonly bytes name

    cdef bytes part(self, Span span)
    cpdef int screen(self) noexcept
    cpdef int offset_of(self, bytes zone) noexcept
    cpdef int udp_limit(self) noexcept
    cpdef str name_text(self)
    cpdef bytes reply(
        self, int rcode, int flags=*, bytes records=*, int answers=*, int authorities=*, int additionals=*,
        bytes options=*,
    )


cdef bytes record(int owner, int kind, unsigned int ttl, const uint8_t* data, size_t size)
cpdef bytes alias(bytes label, int parent, unsigned int ttl)
