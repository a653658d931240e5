# SipHash-2-4, the keyed function behind probe tags, challenge MACs and RFC 9018 cookies.
# It is written out because a call into a library costs more than the hash of a short name.

from libc.stdint cimport uint8_t, uint64_t


cdef struct Key:
    uint64_t low
    uint64_t high


cdef inline uint64_t little_endian(const uint8_t* data, size_t size) noexcept nogil:
    cdef uint64_t word = 0
    cdef size_t i
    for i in range(size):
        word |= <uint64_t>data[i] << 8 * i
    return word


cdef inline Key to_key(bytes secret) except *:
    if secret is None or len(secret) != 16:
        raise ValueError("a key has 16 bytes")
    cdef const uint8_t* data = secret
    return Key(little_endian(data, 8), little_endian(data + 8, 8))


cdef inline uint64_t _rotated(uint64_t word, int bits) noexcept nogil:
    return word << bits | word >> (64 - bits)


cdef inline void _rounds(uint64_t* v, int count) noexcept nogil:
    cdef int i
    for i in range(count):
        v[0] += v[1]
        v[2] += v[3]
        v[1] = _rotated(v[1], 13) ^ v[0]
        v[3] = _rotated(v[3], 16) ^ v[2]
        v[0] = _rotated(v[0], 32)
        v[2] += v[1]
        v[0] += v[3]
        v[1] = _rotated(v[1], 17) ^ v[2]
        v[3] = _rotated(v[3], 21) ^ v[0]
        v[2] = _rotated(v[2], 32)


cdef inline void _absorb(uint64_t* v, uint64_t word) noexcept nogil:
    v[3] ^= word
    _rounds(v, 2)
    v[0] ^= word


cdef inline uint64_t siphash(Key key, const uint8_t* data, size_t size) noexcept nogil:
    cdef uint64_t[4] v
    cdef size_t at = 0
    v[0] = key.low ^ 0x736F6D6570736575ULL
    v[1] = key.high ^ 0x646F72616E646F6DULL
    v[2] = key.low ^ 0x6C7967656E657261ULL
    v[3] = key.high ^ 0x7465646279746573ULL
    while size - at >= 8:
        _absorb(v, little_endian(data + at, 8))
        at += 8
    _absorb(v, little_endian(data + at, size - at) | <uint64_t>size << 56)
    v[2] ^= 0xFF
    _rounds(v, 4)
    return v[0] ^ v[1] ^ v[2] ^ v[3]
