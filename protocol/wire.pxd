from libc.stdint cimport uint8_t

from .layout cimport Layout, Span


cdef enum:  # where the header's fields stand
    ID_AT = 0
    FLAGS_AT = 2
    QDCOUNT_AT = 4
    ANCOUNT_AT = 6
    NSCOUNT_AT = 8
    ARCOUNT_AT = 10


cdef enum:  # sizes in bytes
    MAX_LABEL = 63
    MAX_NAME = 255
    MAX_MESSAGE = 65535
    POINTER_SIZE = 2
    TYPE_AND_CLASS = 4
    RECORD_HEAD = 12  # before the data of a record whose owner is a pointer
    OPT_HEAD = 11  # before the options of an OPT record


cdef enum:
    CLASS_IN = 1
    POINTER = 0xC000  # the bits that make an offset a compression pointer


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
