"""A query as the guard passes it on, and the backend's response as the guard passes it back.

The backend is asked for the name without its challenge labels, so the response must be moved under
the name that the client asked for. Every compression pointer behind the question moves with it.
"""

from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcpy, memset

from ...protocol.cursor cimport Cursor, confined, cursor, left, put16, take, u8, u16
from ...protocol.layout cimport FLAG_RD, HEADER, OPTION_COOKIE, TYPE_OPT, skip_name
from ...protocol.wire cimport Message

cdef enum:
    REACH = 0x4000  # of a compression pointer
    OPTION_KEEPALIVE = 11
    OPTION_PADDING = 12
    FLAG_RA = 0x0080


cdef struct Writer:
    uint8_t[65535] data
    size_t at
    bint failed
    uint16_t[REACH] moved  # where each label of the source now stands, or 0


cdef Cursor _reading(Message message, size_t at) noexcept:
    cdef Cursor c = cursor(<const uint8_t*>PyBytes_AS_STRING(message.wire), len(message.wire))
    take(&c, at)
    return c


cdef void _put(Writer* w, const void* data, size_t size) noexcept:
    if data == NULL or size > sizeof(w.data) - w.at:
        w.failed = True
    else:
        memcpy(w.data + w.at, data, size)
        w.at += size


cdef void _copy(Writer* w, Cursor* c, size_t size) noexcept:
    _put(w, take(c, size), size)


cdef void _put_pointer(Writer* w, size_t offset) noexcept:
    cdef uint8_t[2] pointer
    put16(pointer, 0xC000 | offset)
    _put(w, pointer, 2)


cdef void _close_record(Writer* w, size_t data_at) noexcept:
    if not w.failed:
        put16(w.data + data_at - 2, w.at - data_at)


cdef void _copy_opt(Writer* w, Message message, bytes more) noexcept:
    """Without the options that belong to one hop."""
    cdef Cursor whole = _reading(message, message.m.opt.at)
    cdef Cursor c = confined(&whole, message.m.opt.size)
    _copy(w, &c, 11)
    cdef size_t data_at = w.at, start
    cdef uint16_t code
    while left(&c):
        start = c.at
        code = u16(&c)
        take(&c, u16(&c))
        if code not in (OPTION_COOKIE, OPTION_KEEPALIVE, OPTION_PADDING):
            _put(w, c.data + start, c.at - start)
    _put(w, PyBytes_AS_STRING(more), len(more))
    _close_record(w, data_at)


cdef int _next_label(Cursor* c) noexcept:
    """Follows pointers, backward only, and stands on the label's text. -1 where there is none."""
    cdef size_t target
    cdef int size = u8(c)
    while size >= 0xC0:
        target = (size & 0x3F) << 8 | u8(c)
        if c.failed or target >= c.at - 2:
            return -1
        c.at = target
        size = u8(c)
    return -1 if c.failed or size > 63 else size


cdef bint _is_name(Cursor c, bytes lowered) noexcept:
    cdef Cursor wanted = cursor(<const uint8_t*>PyBytes_AS_STRING(lowered), len(lowered))
    cdef int size = 1, i
    cdef uint8_t letter
    while size:
        size = _next_label(&c)
        if size != u8(&wanted):
            return False
        for i in range(size):
            letter = u8(&c)
            if (letter | 0x20 if c'A' <= letter <= c'Z' else letter) != u8(&wanted):
                return False
    return not wanted.failed


cdef void _copy_name(Writer* w, Cursor* c) noexcept:
    cdef Cursor name = c[0]
    cdef size_t own_start = c.at, began = w.at
    cdef int size = 1
    skip_name(c)
    while size and not w.failed:
        size = _next_label(&name)
        if size < 0 or w.at - began + size > 254:
            w.failed = True
            return
        name.at -= 1
        if size and name.at < REACH:
            if w.moved[name.at] and name.at < own_start:
                _put_pointer(w, w.moved[name.at])
                return
            w.moved[name.at] = w.at if w.at < REACH else 0
        _copy(w, &name, size + 1)


cdef const char* _fields(int kind) noexcept:
    """Up to the last name that may be compressed (RFC 3597 section 4): n a name, 2 two bytes, s a string."""
    if kind in (2, 3, 4, 5, 7, 8, 9, 12, 30):  # NS, MD, MF, CNAME, MB, MG, MR, PTR, NXT
        return "n"
    if kind in (6, 14, 17):  # SOA, MINFO, RP
        return "nn"
    if kind in (15, 18, 21):  # MX, AFSDB, RT
        return "2n"
    if kind == 24:  # SIG
        return "222222222n"
    if kind == 26:  # PX
        return "2nn"
    if kind == 33:  # SRV
        return "222n"
    return "22sssn" if kind == 35 else ""  # NAPTR


cdef void _copy_data(Writer* w, Cursor* c, int kind) noexcept:
    cdef const char* field = _fields(kind)
    cdef Cursor ahead
    while field[0] and left(c):
        if field[0] == c'n':
            _copy_name(w, c)
        else:
            ahead = c[0]
            _copy(w, c, 2 if field[0] == c'2' else 1 + u8(&ahead))
        field += 1
    _copy(w, c, left(c))


cdef bytes forwarded(Message query, size_t strip, uint16_t query_id):
    """A well-formed query, less the first `strip` bytes of its name. It never asks for recursion."""
    if not query.m.well_formed or strip >= query.m.name.size:
        raise ValueError("no such query can be made")
    cdef Writer w
    cdef Cursor c = _reading(query, HEADER + strip)
    memset(w.data, 0, HEADER)
    put16(w.data, query_id)
    put16(w.data + 2, query.m.flags & ~FLAG_RD)
    put16(w.data + 4, 1)
    put16(w.data + 10, query.m.opt.at != 0)
    w.at, w.failed = HEADER, False
    _copy(&w, &c, query.m.name.size - strip + 4)
    if query.m.opt.at:
        _copy_opt(&w, query, b"")
    return w.data[:w.at]


cpdef bytes relayed(Message query, Message response, bytes options, bint answers_only=False):
    """The response, for the query's own name and with more EDNS `options`. None if it cannot be read or held."""
    cdef int strip = <int>query.m.name.size - <int>response.m.name.size
    if not response.m.well_formed or response.m.questions != 1 or strip < 0:
        return None
    cdef Writer w
    cdef Cursor c = _reading(response, 0), asked = _reading(query, HEADER), data, ahead
    cdef size_t data_at
    cdef int index, kind, additionals = 0
    cdef int before_additional = response.m.answers + response.m.authorities
    w.at, w.failed = 0, False
    memset(w.moved, 0, 2 * min(<size_t>REACH, left(&c)))
    _copy(&w, &c, HEADER)
    _copy(&w, &asked, query.m.name.size + 4)
    while c.at < HEADER + response.m.name.size:
        w.moved[c.at] = c.at + strip
        take(&c, u8(&c))
    take(&c, 4)
    for index in range(response.m.answers if answers_only else before_additional + response.m.additionals):
        ahead = c
        skip_name(&ahead)
        kind = u16(&ahead)
        if kind == TYPE_OPT:
            take(&c, response.m.opt.size)
            continue
        if index < response.m.answers and _is_name(c, response.name):
            skip_name(&c)
            _put_pointer(&w, HEADER)
        else:
            _copy_name(&w, &c)
        _copy(&w, &c, 8)
        ahead = c
        _copy(&w, &ahead, 2)
        data, data_at = confined(&c, u16(&c)), w.at
        _copy_data(&w, &data, kind)
        _close_record(&w, data_at)
        w.failed |= data.failed
        additionals += index >= before_additional
    if response.m.opt.at:
        _copy_opt(&w, response, options)
    put16(w.data, query.m.id)
    put16(w.data + 2, response.m.flags & ~(FLAG_RD | FLAG_RA) | query.m.flags & FLAG_RD)
    put16(w.data + 8, 0 if answers_only else response.m.authorities)
    put16(w.data + 10, additionals + (response.m.opt.at != 0))
    return None if w.failed or c.failed else w.data[:w.at]
