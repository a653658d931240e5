# Numbers inside labels, five bits a character, in an alphabet that survives random letter case.

from libc.stdint cimport uint8_t, uint64_t

from .cursor cimport Cursor, u8


cdef inline void put_digits(uint8_t* out, uint64_t value, int count) noexcept nogil:
    cdef const char* alphabet = b"abcdefghijklmnopqrstuvwxyz234567"
    cdef int i
    for i in range(count):
        out[i] = alphabet[value >> 5 * (count - 1 - i) & 31]


cdef inline uint64_t digits(Cursor* c, int count) noexcept nogil:
    """Reads lower-case text; any other character fails the cursor."""
    cdef uint64_t value = 0
    cdef uint8_t character
    cdef int i
    for i in range(count):
        character = u8(c)
        if c'a' <= character <= c'z':
            value = value << 5 | character - c'a'
        elif c'2' <= character <= c'7':
            value = value << 5 | character - c'2' + 26
        else:
            c.failed = True
    return value
