# The one way that compiled code reads foreign bytes. A read past the end sets `failed`
# and gives zero, so a parser may read a whole header and check once.

from libc.stdint cimport uint8_t, uint16_t, uint32_t


cdef struct Cursor:
    const uint8_t* data
    size_t at
    size_t end
    bint failed


cdef inline Cursor cursor(const uint8_t* data, size_t size) noexcept nogil:
    return Cursor(data, 0, size, False)


cdef inline size_t left(const Cursor* c) noexcept nogil:
    return c.end - c.at


cdef inline const uint8_t* take(Cursor* c, size_t size) noexcept nogil:
    """The next `size` bytes, or NULL."""
    if size > c.end - c.at:
        c.failed = True
        c.at = c.end
        return NULL
    c.at += size
    return c.data + c.at - size


cdef inline Cursor confined(Cursor* c, size_t size) noexcept nogil:
    """Takes `size` bytes, and gives a cursor that can read those alone."""
    cdef size_t start = c.at
    take(c, size)
    return Cursor(c.data, start, c.at, c.failed)


cdef inline uint8_t u8(Cursor* c) noexcept nogil:
    cdef const uint8_t* p = take(c, 1)
    return p[0] if p else 0


cdef inline uint16_t u16(Cursor* c) noexcept nogil:
    cdef const uint8_t* p = take(c, 2)
    return p[0] << 8 | p[1] if p else 0


cdef inline uint32_t u32(Cursor* c) noexcept nogil:
    cdef const uint8_t* p = take(c, 4)
    return <uint32_t>p[0] << 24 | p[1] << 16 | p[2] << 8 | p[3] if p else 0


cdef inline void put16(uint8_t* p, uint16_t value) noexcept nogil:
    p[0] = value >> 8
    p[1] = value & 0xFF


cdef inline void put32(uint8_t* p, uint32_t value) noexcept nogil:
    put16(p, value >> 16)
    put16(p + 2, value & 0xFFFF)
