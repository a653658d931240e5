"""DNS messages on the hot paths: what a query holds, and the reply to it."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.unicode cimport PyUnicode_DecodeASCII
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy

from .cursor cimport put16, put32
from .layout cimport (
    FLAG_AA, FLAG_CD, FLAG_QR, FLAG_RA, FLAG_RD, FLAG_TC, HEADER, MASK_OPCODE, TYPE_CNAME, TYPE_OPT, Layout, Span,
    read_layout,
)

cdef enum:
    _EDNS_SIZE = 1232  # fits the smallest IPv6 MTU
    MIN_UDP_SIZE = 512
    RCODE_BITS = 4  # in the header; the OPT record holds the rest
    MASK_RCODE = 0x000F
    FLAG_DO = 0x8000
    CLIENT_COOKIE = 8  # bytes
    MIN_SERVER_COOKIE = 8
    MAX_SERVER_COOKIE = 32

EDNS_SIZE = _EDNS_SIZE
AA, TC, RD, RA = FLAG_AA, FLAG_TC, FLAG_RD, FLAG_RA
SILENCE, NOERROR, FORMERR, SERVFAIL, NXDOMAIN, NOTIMP, REFUSED, BADVERS, BADCOOKIE = -1, 0, 1, 2, 3, 4, 5, 16, 23


cdef bytes _lowered(const uint8_t* name, size_t size):
    cdef bytes lowered = PyBytes_FromStringAndSize(NULL, size)
    cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(lowered)
    cdef size_t at
    for at in range(size):
        out[at] = name[at] | 0x20 if c'A' <= name[at] <= c'Z' else name[at]
    return lowered


@cython.final
@cython.freelist(64)
cdef class Message:
    """A DNS message, read in place. It takes any bytes at all: a malformed message is data, not an error."""

    def __cinit__(self, bytes wire not None):
        self.wire = wire
        read_layout(<const uint8_t*>PyBytes_AS_STRING(wire), len(wire), &self.m)
        cdef size_t size = self.m.name.size if self.m.name.at else 0
        self.name = _lowered(<const uint8_t*>PyBytes_AS_STRING(wire) + self.m.name.at, size)

    cdef bytes part(self, Span span):
        return self.wire[span.at:span.at + span.size] if span.at else None

    cpdef int screen(self) noexcept:
        """The response code that any server owes this message before it looks at the name."""
        if len(self.wire) < HEADER or self.m.flags & FLAG_QR:
            return SILENCE
        if self.m.flags & MASK_OPCODE:
            return NOTIMP
        if not self.m.well_formed or self.m.questions != 1:
            return FORMERR
        if self.m.edns_version:
            return BADVERS
        cdef int server_cookie = <int>self.m.cookie.size - CLIENT_COOKIE
        if self.m.cookie.at and server_cookie and not MIN_SERVER_COOKIE <= server_cookie <= MAX_SERVER_COOKIE:
            return FORMERR  # RFC 7873 section 5.2.2
        return 0

    cpdef int offset_of(self, bytes zone) noexcept:
        """Where in `name` the lower-case wire name `zone` starts, or -1 for a name outside it."""
        cdef const uint8_t* name = <const uint8_t*>PyBytes_AS_STRING(self.name)
        cdef int wanted = len(self.name) - len(zone)
        cdef int at = 0
        while at < wanted:
            at += name[at] + 1
        return at if at == wanted and memcmp(name + at, PyBytes_AS_STRING(zone), len(zone)) == 0 else -1

    cpdef int udp_limit(self) noexcept:
        """The size of the largest reply that this query's sender takes over UDP."""
        return max(<int>MIN_UDP_SIZE, self.m.edns_size)

    cpdef str name_text(self):
        """The name as asked, without the last dot, and with anything unusual escaped as \\DDD."""
        cdef const uint8_t* name = <const uint8_t*>PyBytes_AS_STRING(self.wire) + self.m.name.at
        cdef char[1024] text
        cdef int size = 0, at, next_label = 0
        cdef uint8_t c
        for at in range(<int>self.m.name.size - 1):
            c = name[at]
            if at == next_label:
                next_label += c + 1
                if at:
                    text[size] = c'.'
                    size += 1
            elif c'a' <= c | 0x20 <= c'z' or c'0' <= c <= c'9' or c == c'-' or c == c'_' or c == c'*':
                text[size] = c
                size += 1
            else:
                text[size] = c'\\'
                text[size + 1] = c'0' + c // 100
                text[size + 2] = c'0' + c // 10 % 10
                text[size + 3] = c'0' + c % 10
                size += 4
        return "." if self.m.name.size == 1 else PyUnicode_DecodeASCII(text, size, NULL)

    cpdef bytes reply(
        self, int rcode, int flags=0, bytes records=b"", int answers=0, int authorities=0, int additionals=0,
        bytes options=b"",
    ):
        """A response that echoes the question as it was written, and has EDNS if the query had."""
        cdef size_t question = self.m.name.size + TYPE_AND_CLASS if self.m.name.at else 0
        cdef bint edns = self.m.opt.at != 0
        cdef size_t body = HEADER + question + len(records)
        cdef bytes wire = PyBytes_FromStringAndSize(NULL, body + (OPT_HEAD + len(options) if edns else 0))
        cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(wire)
        put16(out + ID_AT, self.m.id)
        put16(out + FLAGS_AT, FLAG_QR | self.m.flags & (MASK_OPCODE | FLAG_RD | FLAG_CD) | flags | rcode & MASK_RCODE)
        put16(out + QDCOUNT_AT, question != 0)
        put16(out + ANCOUNT_AT, answers)
        put16(out + NSCOUNT_AT, authorities)
        put16(out + ARCOUNT_AT, additionals + edns)
        memcpy(out + HEADER, PyBytes_AS_STRING(self.wire) + self.m.name.at, question)
        memcpy(out + HEADER + question, PyBytes_AS_STRING(records), len(records))
        if edns:
            out += body
            out[0] = 0
            put16(out + 1, TYPE_OPT)
            put16(out + 3, _EDNS_SIZE)
            put32(out + 5, <unsigned int>(rcode >> RCODE_BITS) << 24 | (FLAG_DO if self.m.dnssec_ok else 0))
            put16(out + 9, len(options))
            memcpy(out + OPT_HEAD, PyBytes_AS_STRING(options), len(options))
        return wire

    @property
    def id(self):
        return self.m.id

    @property
    def flags(self):
        return self.m.flags

    @property
    def is_response(self):
        return self.m.flags & FLAG_QR != 0

    @property
    def rcode(self):
        return self.m.high_rcode << RCODE_BITS | self.m.flags & MASK_RCODE

    @property
    def well_formed(self):
        return self.m.well_formed

    @property
    def qtype(self):
        return self.m.qtype

    @property
    def qclass(self):
        return self.m.qclass

    @property
    def has_edns(self):
        return self.m.opt.at != 0

    @property
    def dnssec_ok(self):
        return self.m.dnssec_ok

    @property
    def cookie(self):
        return self.part(self.m.cookie)

    @property
    def is_referral(self):
        return self.m.authorities and not (self.m.answers or self.m.has_soa)


cdef bytes record(int owner, int kind, unsigned int ttl, const uint8_t* data, size_t size):
    """A record whose owner is the question's name from offset `owner` on."""
    cdef bytes wire = PyBytes_FromStringAndSize(NULL, RECORD_HEAD + size)
    cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(wire)
    put16(out, POINTER | HEADER + owner)
    put16(out + 2, kind)
    put16(out + 4, CLASS_IN)
    put32(out + 6, ttl)
    put16(out + 10, size)
    memcpy(out + RECORD_HEAD, data, size)
    return wire


cpdef bytes alias(bytes label, int parent, unsigned int ttl):
    """A CNAME from the question's name to `label` under that name's part from offset `parent` on."""
    cdef uint8_t[1 + MAX_LABEL + POINTER_SIZE] target
    cdef size_t size = len(label)
    if size > MAX_LABEL:
        raise ValueError("a label has at most 63 bytes")
    target[0] = size
    memcpy(target + 1, PyBytes_AS_STRING(label), size)
    put16(target + 1 + size, POINTER | HEADER + parent)
    return record(0, TYPE_CNAME, ttl, target, 1 + size + POINTER_SIZE)
