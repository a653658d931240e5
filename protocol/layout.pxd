# Finds the parts of a DNS message (RFC 1035 section 4, RFC 6891) without copying it.

from libc.stdint cimport uint8_t, uint16_t, uint32_t

from .cursor cimport Cursor, confined, cursor, left, take, u8, u16, u32


cdef enum:
    HEADER = 12
    FLAG_QR = 0x8000
    MASK_OPCODE = 0x7800
    FLAG_AA = 0x0400
    FLAG_TC = 0x0200
    FLAG_RD = 0x0100
    FLAG_RA = 0x0080
    FLAG_CD = 0x0010
    TYPE_A = 1
    TYPE_CNAME = 5
    TYPE_SOA = 6
    TYPE_SIG = 24
    TYPE_DNAME = 39
    TYPE_OPT = 41
    TYPE_RRSIG = 46
    TYPE_TSIG = 250
    OPTION_SUBNET = 8
    OPTION_COOKIE = 10


cdef struct Span:
    uint32_t at  # 0 where the part is absent
    uint32_t size


cdef struct Layout:
    uint16_t id
    uint16_t flags
    uint16_t questions
    uint16_t answers
    uint16_t authorities
    uint16_t additionals
    uint16_t qtype
    uint16_t qclass
    uint16_t edns_size
    uint8_t edns_version
    uint8_t high_rcode
    bint dnssec_ok
    bint well_formed
    bint signed_message  # TSIG or SIG(0)
    bint has_rrsig
    bint has_alias
    bint has_soa
    Span name  # of the first question
    Span opt  # the whole record
    Span cookie  # the option's value
    Span subnet


cdef inline bint skip_name(Cursor* c) noexcept nogil:
    """Moves past a name. True if it ends in a compression pointer."""
    cdef size_t start = c.at
    cdef uint8_t size = u8(c)
    while size:
        if size >= 0xC0:
            if ((size & 0x3F) << 8 | u8(c)) >= start:
                c.failed = True
            return True
        if size > 63 or c.at + size - start > 254:
            c.failed = True
            return False
        take(c, size)
        size = u8(c)
    return False


cdef inline bint _read_options(Cursor* c, Layout* m) noexcept nogil:
    cdef uint16_t code
    cdef Cursor value
    while left(c):
        code = u16(c)
        value = confined(c, u16(c))
        if value.failed:
            return False
        if code == OPTION_COOKIE and not m.cookie.at:
            m.cookie = Span(value.at, left(&value))
        elif code == OPTION_SUBNET:
            m.subnet = Span(value.at, left(&value))
    return True


cdef inline bint _read_record(Cursor* c, Layout* m, uint32_t index) noexcept nogil:
    cdef size_t start = c.at
    skip_name(c)
    cdef bint at_root = c.at == start + 1
    cdef uint16_t kind = u16(c)
    cdef uint16_t rclass = u16(c)
    cdef uint32_t ttl = u32(c)
    cdef Cursor data = confined(c, u16(c))
    if c.failed:
        return False
    if kind == TYPE_OPT:
        if m.opt.at or not at_root or index < <uint32_t>m.answers + m.authorities:
            return False
        m.opt = Span(start, c.at - start)
        m.edns_size = rclass
        m.high_rcode = ttl >> 24
        m.edns_version = ttl >> 16 & 0xFF
        m.dnssec_ok = ttl & 0x8000 != 0
        return _read_options(&data, m)
    if index < m.answers:
        m.has_alias |= kind == TYPE_CNAME or kind == TYPE_DNAME
    else:
        m.signed_message |= kind == TYPE_TSIG or (kind == TYPE_SIG and at_root)
    m.has_soa |= kind == TYPE_SOA
    m.has_rrsig |= kind == TYPE_RRSIG
    return True


cdef inline void read_layout(const uint8_t* data, size_t size, Layout* m) noexcept nogil:
    """Fills a zeroed `m` as far as the message can be read."""
    cdef Cursor c = cursor(data, size)
    cdef uint32_t i
    cdef size_t name_end
    cdef bint compressed
    m.id = u16(&c)
    m.flags = u16(&c)
    m.questions = u16(&c)
    m.answers = u16(&c)
    m.authorities = u16(&c)
    m.additionals = u16(&c)
    for i in range(m.questions):
        compressed = skip_name(&c)
        name_end = c.at
        if i:
            take(&c, 4)
        else:
            m.qtype = u16(&c)
            m.qclass = u16(&c)
            if compressed:
                return
            if not c.failed:
                m.name = Span(HEADER, name_end - HEADER)
        if c.failed:
            return
    for i in range(<uint32_t>m.answers + m.authorities + m.additionals):
        if not _read_record(&c, m, i):
            return
    m.well_formed = not c.failed
