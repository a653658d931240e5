"""Finds the queries in the client's side of TCP connections, in bounded memory."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.string cimport memset

from ...protocol.cursor cimport Cursor, confined, cursor, left, u16
from ...protocol.layout cimport FLAG_QR, HEADER, Layout, read_layout
from .sinks cimport FLOW_KEY, Flow, Sink

import re

cdef enum:
    GENERATION = 1 << 16  # connections; two generations are kept
    MAX_HELD = 16 << 20  # bytes, in one generation
    MAX_EARLY = 64  # segments waiting behind a gap
    WINDOW = 1 << 20  # further off than this, a segment belongs to another connection
    OVERHEAD = 128

# Where the framing is unknown: a length, an ID, and the header of an ordinary query.
cdef object QUERY_START = re.compile(rb"[\0-\x0f]...[\0-\x07].\0\x01\0\0\0[\0\x01]\0[\0-\x02]", re.S)


@cython.final
@cython.no_gc
cdef class Stream:
    """One connection, from client to server."""


@cython.final
cdef class Streams:
    def __cinit__(self, Sink sink not None, losses):
        self.sink, self.losses, self.recent, self.older = sink, losses, {}, {}

    cdef bint add(self, const Flow* flow, uint32_t sequence, bint syn, bytes data, Py_ssize_t size) except -1:
        """False if the segment holds nothing new. It had `size` bytes, of which `data` was captured."""
        sequence += syn  # data on a SYN is Fast Open
        cdef Stream stream = self.find(flow, sequence, syn)
        cdef int32_t ahead = <int32_t>(sequence - stream.next)
        if not size or ahead + size <= 0:
            return False
        stream.flow.seconds = flow.seconds
        if ahead <= 0:
            self.extend(stream, data, size, -ahead)
        else:
            stream.early = stream.early or {}
            if sequence in stream.early and stream.early[sequence][1] >= size:
                return False
            stream.early[sequence] = data, size
            self.held += len(data) + OVERHEAD
        if stream.early:
            self.catch_up(stream, len(stream.early) > MAX_EARLY)
        return True

    cdef Stream find(self, const Flow* flow, uint32_t sequence, bint syn):
        key = (<const char*>flow)[:FLOW_KEY]
        if len(self.recent) >= GENERATION or self.held > MAX_HELD:
            self.age()
        cdef Stream stream = self.recent.get(key)
        if stream is None:
            stream = self.older.pop(key, None)
            if stream is not None:
                self.recent[key] = stream
                self.held += len(stream.partial) + sum([len(data) for data, _ in (stream.early or {}).values()])
        if stream is not None:
            if sequence == stream.first if syn else -WINDOW < <int32_t>(sequence - stream.next) < WINDOW:
                return stream
            self.close(stream)
        stream = self.recent[key] = Stream.__new__(Stream)
        stream.flow = flow[0]
        stream.first = stream.next = sequence
        stream.framed, stream.partial = syn, b""
        return stream

    cdef age(self):
        """Forgets the connections that were silent for a whole generation."""
        for stream in self.older.values():
            self.close(stream)
        self.older, self.recent, self.held = self.recent, {}, 0

    cdef finish(self):
        self.age()
        self.age()

    cdef close(self, Stream stream):
        if stream.early:
            self.catch_up(stream, True)
        if stream.partial:
            self.losses["tcp_unread_bytes"] += len(stream.partial)

    cdef catch_up(self, Stream stream, bint across_gaps):
        cdef int32_t ahead
        for ahead, sequence in sorted([(<int32_t>(<uint32_t>at - stream.next), at) for at in stream.early]):
            ahead = <int32_t>(<uint32_t>sequence - stream.next)
            if ahead > 0:
                if not across_gaps:
                    return
                self.losses["tcp_gaps"] += 1
                self.losses["tcp_unread_bytes"] += len(stream.partial)
                stream.next, stream.framed, stream.partial, ahead = sequence, False, b"", 0
                stream.counted = 0
            data, size = stream.early.pop(sequence)
            self.extend(stream, data, size, -ahead)

    cdef extend(self, Stream stream, bytes data, Py_ssize_t size, Py_ssize_t seen):
        """Takes in the next segment, whose first `seen` bytes came before."""
        if seen >= size:
            return
        cdef Py_ssize_t counted = min(stream.counted, size - seen)
        stream.counted -= counted
        stream.next += counted
        seen += counted
        if seen < len(data):
            self.append(stream, data[seen:] if seen else data)
        if size > max(seen, len(data)):
            self.cut(stream, size - max(seen, len(data)))

    cdef cut(self, Stream stream, Py_ssize_t missing):
        """Passes over bytes that the snap length cut off. The query that they belong to counts if its flags show."""
        cdef bytes start = stream.partial
        cdef Cursor c = cursor(<const uint8_t*>PyBytes_AS_STRING(start), len(start))
        cdef Py_ssize_t size = u16(&c), lacking = size - <Py_ssize_t>left(&c)
        cdef Layout message
        memset(&message, 0, sizeof(message))
        read_layout(c.data + c.at, left(&c), &message)
        stream.next += missing
        self.held -= len(start)
        stream.partial = b""
        cdef bint is_message = left(&c) >= 4 and size >= HEADER and (lacking == missing or QUERY_START.match(start))
        if is_message and not message.flags & FLAG_QR:
            self.losses["tcp_queries_cut_by_snap_length"] += 1
            self.sink.receive(&stream.flow, &message, size)
        stream.framed = is_message and lacking >= missing
        if stream.framed:
            stream.counted = lacking - missing
        else:
            self.losses["tcp_segments_cut_by_snap_length"] += 1
            self.losses["tcp_unread_bytes"] += missing - max(lacking, 0) if is_message else missing + len(start)

    cdef append(self, Stream stream, bytes data):
        cdef Cursor rest, body
        cdef Layout message
        cdef size_t start, skipped = 0
        stream.next += len(data)
        self.held -= len(stream.partial)
        if stream.partial:
            data = stream.partial + data
        rest = cursor(<const uint8_t*>PyBytes_AS_STRING(data), len(data))
        while left(&rest):
            start = rest.at
            if not stream.framed:
                found = QUERY_START.search(data, start)
                # The last bytes may be the beginning of a header.
                rest.at = found.start() if found else max(<Py_ssize_t>start, len(data) - HEADER - 1)
                skipped += rest.at - start
                if not found:
                    break
                start, stream.framed = rest.at, True
            body = confined(&rest, u16(&rest))
            if body.failed:
                rest.at = start
                break
            memset(&message, 0, sizeof(message))
            read_layout(body.data + body.at, left(&body), &message)
            if not message.well_formed:
                rest.at, stream.framed = start + 1, False
                skipped += 1
            elif not message.flags & FLAG_QR:
                self.sink.receive(&stream.flow, &message, left(&body))
        stream.partial = data[rest.at:]
        self.held += len(stream.partial)
        if skipped:
            self.losses["tcp_unread_bytes"] += skipped
