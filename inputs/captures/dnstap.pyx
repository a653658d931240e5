"""Finds the queries that a server received in its dnstap log. Every entry has one outcome, as a packet has."""

cimport cython
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from ...protocol.cursor cimport Cursor, confined, cursor, left, take, u8, u16, u32
from ...protocol.layout cimport FLAG_RA, HEADER, Layout, read_layout
from .sinks cimport TCP, UDP, Flow, Sink

from collections import Counter, defaultdict

cdef extern from *:
    uint32_t __builtin_bswap32(uint32_t) nogil

cdef enum:  # kinds of entry; a response's number is its query's plus one
    AUTH_QUERY = 1
    AUTH_RESPONSE = 2
    CLIENT_QUERY = 5
    CLIENT_RESPONSE = 6
    LAST_OUTGOING = 12

cdef enum:  # what an entry shows of its query
    NO_COOKIE
    COOKIE
    NO_BYTES
    NO_TRANSPORT


cdef struct Field:
    uint64_t number
    uint64_t value
    Cursor data


cdef uint64_t _varint(Cursor* c) noexcept:
    cdef uint64_t value = 0, byte
    cdef int shift
    for shift in range(0, 70, 7):
        byte = u8(c)
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value
    take(c, left(c) + 1)
    return 0


cdef Field _field(Cursor* c) noexcept:
    """The next field of a protocol buffer. Damage fails the cursor."""
    cdef uint64_t key = _varint(c)
    cdef Field field = Field(key >> 3, 0, confined(c, 0))
    if key & 7 == 0:
        field.value = _varint(c)
    elif key & 7 == 2:
        field.data = confined(c, _varint(c))
    elif key & 7 == 5:
        field.value = __builtin_bswap32(u32(c))
    else:
        take(c, 8 if key & 7 == 1 else left(c) + 1)
    return field


cdef bint _read_entry(Cursor* c, Entry* entry) noexcept:
    """Fills a zeroed entry. False if it is damaged."""
    cdef Cursor message = confined(c, 0)
    cdef Field field
    cdef uint64_t answered = 0, answered_nanoseconds = 0
    entry.server = entry.address = entry.query = entry.response = message
    while left(c):
        field = _field(c)
        if field.number == 1:
            entry.server = field.data
        elif field.number == 14:
            message = field.data
    while left(&message):
        field = _field(&message)
        if field.number == 1:
            entry.kind = field.value
        elif field.number == 3:
            entry.protocol = field.value
        elif field.number == 4:
            entry.address = field.data
        elif field.number == 8:
            entry.seconds = field.value
        elif field.number == 9:
            entry.nanoseconds = field.value
        elif field.number == 10:
            entry.query = field.data
        elif field.number == 12:
            answered = field.value
        elif field.number == 13:
            answered_nanoseconds = field.value
        elif field.number == 14:
            entry.response = field.data
    if not entry.seconds:
        entry.seconds, entry.nanoseconds = answered, answered_nanoseconds
    return entry.kind and not (c.failed or message.failed)


cdef bint _set_source(Flow* flow, Cursor address) noexcept:
    """False if it is no address. A socket of both families logs IPv4 clients as IPv6 ones."""
    if left(&address) == 16 and memcmp(address.data + address.at, b"\0\0\0\0\0\0\0\0\0\0\xff\xff", 12) == 0:
        take(&address, 12)
    cdef size_t size = left(&address)
    if size not in (4, 16):
        return False
    flow.family = 4 if size == 4 else 6
    memcpy(flow.source, take(&address, size), size)
    return True


cdef int _evidence(Entry* entry) noexcept:
    if not 1 <= entry.protocol <= 7:
        return NO_TRANSPORT
    if left(&entry.query) < HEADER:
        return NO_BYTES
    cdef Layout message
    memset(&message, 0, sizeof(message))
    read_layout(entry.query.data + entry.query.at, left(&entry.query), &message)
    return COOKIE if message.cookie.at else NO_COOKIE


cdef int _kind_answered(Entry* entry) noexcept:
    """The kind of query that a response answers. Without recursion on offer it may be either, which is 0."""
    if entry.kind == AUTH_RESPONSE:
        return AUTH_QUERY
    cdef Cursor response = entry.response
    take(&response, 2)  # the ID
    cdef int flags = u16(&response)
    return CLIENT_QUERY if flags & FLAG_RA or response.failed else 0


@cython.final
cdef class Dnstap:
    """Responses stand in for queries where a server logs only them, so they are held until a query is seen."""

    def __cinit__(self, Sink sink not None):
        self.sink, self.outcomes, self.losses = sink, defaultdict(int), defaultdict(int)
        self.logs_queries, self.stand_ins = set(), {}
        self.logged_kinds, self.answered_kinds = set(), defaultdict(int)

    cdef double read(self, Cursor* frame) except -1:
        """Returns the entry's time, or 0."""
        cdef Entry entry
        memset(&entry, 0, sizeof(entry))
        if not _read_entry(frame, &entry) or entry.seconds >> 32:
            self.outcomes["bad_entry"] += 1
            return 0
        self.seconds = entry.seconds or self.seconds
        self.outcomes[self.judge(&entry)] += 1
        return entry.seconds + 1e-9 * (entry.nanoseconds % 1000000000) if entry.seconds else 0

    cdef str judge(self, Entry* entry):
        if entry.kind not in (AUTH_QUERY, AUTH_RESPONSE, CLIENT_QUERY, CLIENT_RESPONSE):
            return "outgoing_entry" if entry.kind <= LAST_OUTGOING else "other_entry"
        cdef bint is_query = entry.kind in (AUTH_QUERY, CLIENT_QUERY)
        server = entry.server.data[entry.server.at:entry.server.end]
        if is_query:
            self.logged_kinds.add((server, entry.kind))
        elif kind := _kind_answered(entry):
            self.answered_kinds[server, kind] += 1
        # A query of either kind rules out stand-ins, since BIND may answer an AUTH_QUERY with a CLIENT_RESPONSE.
        if not is_query and server in self.logs_queries:
            return "response"
        cdef Flow flow
        memset(&flow, 0, sizeof(flow))
        if not _set_source(&flow, entry.address):
            return "bad_entry"
        flow.protocol = TCP if entry.protocol in (2, 3, 4, 6, 7) else UDP  # TCP, TLS, HTTPS, DNSCrypt's TCP, QUIC
        if not is_query:
            held = self.stand_ins.setdefault(server, {})
            key = ((<char*>&flow)[:sizeof(flow)], _evidence(entry), self.seconds // 86400)
            times, first, last = held.get(key, (0, self.seconds, self.seconds))
            held[key] = times + 1, min(first, self.seconds), max(last, self.seconds)
            return "response"
        self.logs_queries.add(server)
        self.stand_ins.pop(server, None)
        flow.seconds = self.seconds
        self.count(&flow, _evidence(entry))
        return "tcp_query" if flow.protocol == TCP else "udp_query"

    cdef count(self, const Flow* flow, int evidence):
        """What is unknown counts as UDP without a cookie, which no policy that follows from it can lock out."""
        cdef Layout message
        memset(&message, 0, sizeof(message))
        message.cookie.at = evidence == COOKIE
        if evidence == NO_TRANSPORT:
            self.losses["unknown_transports"] += 1
        elif evidence == NO_BYTES and flow.protocol == UDP:
            self.losses["unknown_cookies"] += 1
        self.sink.receive(flow, &message, 0)

    cdef tuple take(self):
        """Entries by outcome, and losses by kind. Counting then starts again."""
        cdef Flow flow
        cdef bytes packed
        for held in self.stand_ins.values():
            for (packed, evidence, _), (times, first, last) in held.items():
                memcpy(&flow, <const char*>packed, sizeof(flow))
                for turn in range(times):
                    flow.seconds = last if turn else first
                    self.count(&flow, evidence)
                self.outcomes["response"] -= times
                self.outcomes["response_for_query"] += times
        for (server, kind), times in self.answered_kinds.items():
            if server in self.logs_queries and (server, kind) not in self.logged_kinds:
                self.losses["unlogged_queries"] += times
        result = +Counter(self.outcomes), Counter(self.losses)
        for table in (self.stand_ins, self.answered_kinds, self.outcomes, self.losses):
            table.clear()
        return result
