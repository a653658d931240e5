"""The guard's UDP path: batches from clients to the backend, and back, through the gate."""

cimport cython

from ...protocol.wire cimport Message
from ...transport.datagrams cimport Datagrams, Peer
from .gate cimport Gate, PendingQuery

import random
from collections import deque
from time import monotonic, time

cdef enum:
    MAX_WAITING = 16384
    TURNS = 16  # before the event loop's other work gets its own


@cython.final
@cython.no_gc
@cython.freelist(256)
cdef class Forwarded:
    """A query at the backend, and where its reply must go."""

    cdef PendingQuery pending
    cdef Datagrams listener
    cdef Peer peer
    cdef double asked


@cython.final
cdef class Pump:
    """Carries UDP queries to the backend and replies to the clients, and counts their bytes."""

    cdef readonly Datagrams backend
    cdef readonly long long bytes_in, bytes_out, strays
    cdef Gate gate
    cdef list listeners
    cdef double timeout
    cdef object free_ids
    cdef dict waiting

    def __init__(self, Gate gate not None, list listeners, Datagrams backend not None, double timeout):
        self.gate, self.listeners, self.backend, self.timeout = gate, listeners, backend, timeout
        self.free_ids = deque(random.SystemRandom().sample(range(65536), 65536))
        self.waiting = {}

    def turn(self, Datagrams listener):
        """Handles what waits at `listener`, if one is given, and at the backend."""
        cdef int handled
        for _ in range(TURNS):
            handled = self.forward(listener) if listener is not None else 0
            handled += self.release()
            self.flush()
            if not handled:
                break

    def fail_overdue(self):
        """Sends SERVFAIL for each query that the backend has left unanswered for the timeout."""
        cdef double deadline = monotonic() - self.timeout
        cdef Forwarded entry
        for query_id in [query_id for query_id, entry in self.waiting.items() if entry.asked <= deadline]:
            entry = self.waiting.pop(query_id)
            self.free_ids.append(query_id)
            self.reply(entry.listener, entry.peer, self.gate.fail(entry.pending))
        self.flush()

    cdef int forward(self, Datagrams listener) except -1:
        cdef Peer peer
        cdef bytes wire
        cdef Forwarded entry
        batch, now, asked = listener.receive(), time(), monotonic()
        for wire, peer in batch:
            self.bytes_in += len(wire)
            outcome = self.gate.admit(wire, peer.address, tcp=False, now=now)
            if not isinstance(outcome, PendingQuery):
                self.reply(listener, peer, outcome)
            elif len(self.waiting) >= MAX_WAITING:
                self.reply(listener, peer, self.gate.fail(outcome))
            else:
                query_id = self.free_ids.popleft()
                entry = self.waiting[query_id] = Forwarded.__new__(Forwarded)
                entry.pending, entry.listener, entry.peer, entry.asked = outcome, listener, peer, asked
                self.backend.send(entry.pending.question(query_id), None)
        self.backend.flush()
        return len(batch)

    cdef int release(self) except -1:
        cdef Message response
        cdef Forwarded entry
        batch, now = self.backend.receive(), time()
        for wire, _ in batch:
            response = Message.__new__(Message, wire)
            entry = self.waiting.get(response.m.id)
            if entry is None or not entry.pending.is_answered_by(response):
                self.strays += 1
                continue
            outcome = self.gate.release(entry.pending, response, now)
            if outcome is entry.pending:
                self.backend.send(entry.pending.question(response.m.id), None)
                continue
            del self.waiting[response.m.id]
            self.free_ids.append(response.m.id)
            self.reply(entry.listener, entry.peer, outcome)
        self.backend.flush()
        return len(batch)

    cdef reply(self, Datagrams listener, Peer peer, bytes wire):
        if wire is not None:
            self.bytes_out += len(wire)
            listener.send(wire, peer)

    cdef flush(self):
        for listener in self.listeners:
            (<Datagrams>listener).flush()
