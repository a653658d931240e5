"""A query as the guard passes it on, and the backend's response as the guard passes it back.

The backend is asked for the name without its challenge labels, so the response must be moved under
the name that the client asked for. Every compression pointer behind the question moves with it.
"""

from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcpy, memset

from ...protocol.cursor cimport Cursor, confined, cursor, left, put16, take, u8, u16
from ...protocol.layout cimport (
    FLAG_RA, FLAG_RD, HEADER, OPTION_COOKIE, TYPE_CNAME, TYPE_OPT, TYPE_SIG, TYPE_SOA, skip_name,
)
from ...protocol.wire cimport (
    ARCOUNT_AT, FLAGS_AT, ID_AT, MAX_LABEL, MAX_MESSAGE, MAX_NAME, NSCOUNT_AT, OPT_HEAD, POINTER, POINTER_SIZE,
    QDCOUNT_AT, TYPE_AND_CLASS, Message,
)

cdef enum:
    REACH = 0x4000  # of a compression pointer
    POINTER_START = 0xC0  # the least first byte of one
    TTL_SIZE = 4
    RDLENGTH_SIZE = 2
    OPTION_KEEPALIVE = 11
    OPTION_PADDING = 12

cdef enum:
    TYPE_NS = 2
    TYPE_MD = 3
    TYPE_MF = 4
    TYPE_MB = 7
    TYPE_MG = 8
    TYPE_MR = 9
    TYPE_PTR = 12
    TYPE_MINFO = 14
    TYPE_MX = 15
    TYPE_RP = 17
    TYPE_AFSDB = 18
    TYPE_RT = 21
    TYPE_PX = 26
    TYPE_NXT = 30
    TYPE_SRV = 33
    TYPE_NAPTR = 35


cdef struct Writer:
    uint8_t[MAX_MESSAGE] data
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
    cdef uint8_t[POINTER_SIZE] pointer
    put16(pointer, POINTER | offset)
    _put(w, pointer, POINTER_SIZE)


cdef void _close_record(Writer* w, size_t data_at) noexcept:
    """Fills in the length of the record whose data was written from `data_at` on."""
    if not w.failed:
        put16(w.data + data_at - RDLENGTH_SIZE, w.at - data_at)


cdef void _copy_opt(Writer* w, Message message, bytes more) noexcept:
    """Copies the OPT record without the options that belong to one hop, and adds `more`."""
    cdef Cursor whole = _reading(message, message.m.opt.at)
    cdef Cursor c = confined(&whole, message.m.opt.size)
    _copy(w, &c, OPT_HEAD)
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
    """The next label's size, or -1. Follows pointers, backward only, and stands on the label's text."""
    cdef size_t target
    cdef int size = u8(c)
    while size >= POINTER_START:
        target = (size << 8 | u8(c)) - POINTER
        if c.failed or target >= c.at - POINTER_SIZE:
            return -1
        c.at = target
        size = u8(c)
    return -1 if c.failed or size > MAX_LABEL else size


cdef inline uint8_t _lower(uint8_t letter) noexcept:
    return letter - c'A' + c'a' if c'A' <= letter <= c'Z' else letter


cdef bint _is_name(Cursor c, bytes lowered) noexcept:
    """Whether the name at the cursor is `lowered`, in any letter case."""
    cdef Cursor wanted = cursor(<const uint8_t*>PyBytes_AS_STRING(lowered), len(lowered))
    cdef int size = 1, i
    while size:
        size = _next_label(&c)
        if size != u8(&wanted):
            return False
        for i in range(size):
            if _lower(u8(&c)) != u8(&wanted):
                return False
    return not wanted.failed


cdef bint opens_with_own_name(Message response) noexcept:
    """Whether the first record belongs to the question's name."""
    return _is_name(_reading(response, HEADER + response.m.name.size + TYPE_AND_CLASS), response.name)


cdef int authority_size(Message response) noexcept:
    """The size of the name that owns the first authority record, or 0 if there is none."""
    cdef Cursor c = _reading(response, HEADER + response.m.name.size + TYPE_AND_CLASS)
    cdef int size = 1, total = 0
    for _ in range(response.m.answers):
        skip_name(&c)
        take(&c, TYPE_AND_CLASS + TTL_SIZE)
        take(&c, u16(&c))
    while size > 0 and total < MAX_NAME:
        size = _next_label(&c)
        take(&c, max(size, 0))
        total += 1 + size
    return total if response.m.authorities and size == 0 else 0


cdef void _copy_name(Writer* w, Cursor* c) noexcept:
    """Copies labels up to the first that is written already, and points to that one."""
    cdef Cursor name = c[0]
    cdef size_t own_start = c.at, began = w.at
    cdef int size = 1
    skip_name(c)
    while size and not w.failed:
        size = _next_label(&name)
        if size < 0 or w.at - began + size >= MAX_NAME:
            w.failed = True
            return
        name.at -= 1  # back onto the length byte
        if size and name.at < REACH:
            if w.moved[name.at] and name.at < own_start:
                _put_pointer(w, w.moved[name.at])
                return
            w.moved[name.at] = w.at if w.at < REACH else 0
        _copy(w, &name, size + 1)


cdef const char* _fields(int kind) noexcept:
    """A type's fields up to its last compressible name (RFC 3597 section 4): n a name, 2 two bytes, s a string."""
    if kind in (TYPE_NS, TYPE_MD, TYPE_MF, TYPE_CNAME, TYPE_MB, TYPE_MG, TYPE_MR, TYPE_PTR, TYPE_NXT):
        return "n"
    if kind in (TYPE_SOA, TYPE_MINFO, TYPE_RP):
        return "nn"
    if kind in (TYPE_MX, TYPE_AFSDB, TYPE_RT):
        return "2n"
    if kind == TYPE_SIG:
        return "222222222n"
    if kind == TYPE_PX:
        return "2nn"
    if kind == TYPE_SRV:
        return "222n"
    if kind == TYPE_NAPTR:
        return "22sssn"
    return ""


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


cdef inline int _type_of_record(Cursor c) noexcept:
    skip_name(&c)
    return u16(&c)


cdef inline void _copy_after_owner(Writer* w, Cursor* c, int kind) noexcept:
    """Copies the rest of a record. Its length may change, as the names in its data do."""
    _copy(w, c, TYPE_AND_CLASS + TTL_SIZE)
    cdef Cursor old_length = c[0]
    _copy(w, &old_length, RDLENGTH_SIZE)
    cdef Cursor data = confined(c, u16(c))
    cdef size_t data_at = w.at
    _copy_data(w, &data, kind)
    _close_record(w, data_at)
    w.failed |= data.failed


cdef inline void _replace_question(Writer* w, Cursor* c, Message query, Message response) noexcept:
    """Writes the query's question in place of the response's, whose labels move behind the challenges."""
    cdef Cursor asked = _reading(query, HEADER)
    cdef size_t challenges_size = query.m.name.size - response.m.name.size
    _copy(w, &asked, query.m.name.size + TYPE_AND_CLASS)
    while c.at < HEADER + response.m.name.size:
        w.moved[c.at] = c.at + challenges_size
        take(c, u8(c))
    take(c, TYPE_AND_CLASS)


cdef bytes forwarded(Message query, size_t strip, uint16_t query_id, bytes label=b""):
    """A well-formed query, with `label` in place of the first `strip` bytes of its name. It never asks for recursion."""
    if not query.m.well_formed or strip >= query.m.name.size:
        raise ValueError("no such query can be made")
    cdef Writer w
    cdef Cursor c = _reading(query, HEADER + strip)
    memset(w.data, 0, HEADER)
    put16(w.data + ID_AT, query_id)
    put16(w.data + FLAGS_AT, query.m.flags & ~FLAG_RD)
    put16(w.data + QDCOUNT_AT, 1)
    put16(w.data + ARCOUNT_AT, query.m.opt.at != 0)
    w.at, w.failed = HEADER, False
    _put(&w, PyBytes_AS_STRING(label), len(label))
    _copy(&w, &c, query.m.name.size - strip + TYPE_AND_CLASS)
    if query.m.opt.at:
        _copy_opt(&w, query, b"")
    return w.data[:w.at]


cpdef bytes relayed(Message query, Message response, bytes options, bint answers_only=False):
    """The response, for the query's own name and with more EDNS `options`. None if it cannot be read or held."""
    if not response.m.well_formed or response.m.questions != 1 or not query.name.endswith(response.name):
        return None
    cdef Writer w
    cdef Cursor c = _reading(response, 0)
    cdef int index, kind, additionals = 0
    cdef int before_additional = response.m.answers + response.m.authorities
    w.at, w.failed = 0, False
    memset(w.moved, 0, sizeof(w.moved[0]) * min(<size_t>REACH, left(&c)))
    _copy(&w, &c, HEADER)
    _replace_question(&w, &c, query, response)
    for index in range(response.m.answers if answers_only else before_additional + response.m.additionals):
        kind = _type_of_record(c)
        if kind == TYPE_OPT:
            take(&c, response.m.opt.size)
            continue
        if index < response.m.answers and _is_name(c, response.name):
            skip_name(&c)
            _put_pointer(&w, HEADER)  # to the client's own name
        else:
            _copy_name(&w, &c)
        _copy_after_owner(&w, &c, kind)
        additionals += index >= before_additional
    if response.m.opt.at:
        _copy_opt(&w, response, options)
    put16(w.data + ID_AT, query.m.id)
    put16(w.data + FLAGS_AT, (response.m.flags & ~(FLAG_RD | FLAG_RA)) | (query.m.flags & FLAG_RD))
    put16(w.data + NSCOUNT_AT, 0 if answers_only else response.m.authorities)
    put16(w.data + ARCOUNT_AT, additionals + (response.m.opt.at != 0))
    return None if w.failed or c.failed else w.data[:w.at]
