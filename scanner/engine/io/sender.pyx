# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""Sends a sweep's probes: one template, patched for each target, in paced batches."""

cimport cython
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.errno cimport EAGAIN, EINTR, ENOBUFS, errno
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from ....protocol.cursor cimport put16, put32
from ....protocol.layout cimport HEADER
from ....protocol.probe cimport PROBE_DIGITS, ProbeKey, put_probe
from ....transport.linux cimport AF_INET, MSG_DONTWAIT, htonl, htons, iovec, mmsghdr, sendmmsg, sockaddr_in
from .rates cimport SUBNET_SLOTS, Pacer, admit, refund, set_rates
from ....protocol.permutation cimport Permutation, last_at_most
from .ring cimport Ring

cdef enum:
    BATCH = 256
    SPARE_SLOT = BATCH
    SLOTS = BATCH + 1
    SLOT = 384
    TRIES = 3
    # Offsets in an Ethernet frame with a plain IPv4 header.
    IP_CHECKSUM = 24
    IP_DESTINATION = 30
    UDP_CHECKSUM = 40
    FRAME_HEADERS = 42

cdef double FULL_QUEUE_WAIT = 0.0002
cdef double FULL_QUEUE_PATIENCE = 1


@cython.final
cdef class Sender:
    """`template` is a query with a zero ID, or with a `ring` a frame around one.

    A frame's checksums must be right for destination 0.0.0.0 and a label of zero bytes.
    """

    cdef readonly uint64_t position  # every target before it is sent, unsent or skipped
    cdef readonly int attempt
    cdef readonly uint64_t sent
    cdef readonly uint64_t skipped
    cdef readonly uint64_t queue_drops
    cdef readonly int64_t last_target  # of the latest probe that left, or -1
    cdef readonly list unsent  # the position, target and errno of each failed send, for the caller to take
    cdef Permutation order
    cdef ProbeKey key
    cdef Ring ring
    cdef Pacer pacer
    cdef const uint32_t[::1] blocked_firsts
    cdef const uint32_t[::1] blocked_lasts
    cdef const uint32_t[::1] left_out_firsts
    cdef const uint32_t[::1] left_out_lasts
    cdef uint64_t stop
    cdef uint64_t built  # the position after the last probe in the batch
    cdef uint64_t furthest
    cdef int fd
    cdef int query_at
    cdef uint16_t ip_sum
    cdef uint16_t udp_sum
    cdef int count
    cdef int done
    cdef double full_since
    cdef uint64_t[BATCH] positions
    cdef uint32_t[BATCH] targets
    cdef uint8_t[SLOTS][SLOT] packets
    cdef sockaddr_in[SLOTS] destinations
    cdef iovec[SLOTS] data
    cdef mmsghdr[SLOTS] messages

    def __init__(
        self, int fd, bytes template, Ring ring, int port, Permutation order not None, ProbeKey key not None,
        uint64_t start, double rate, double subnet_rate, blocked,
    ):
        self.query_at = FRAME_HEADERS if ring else 0
        if not self.query_at + HEADER + 1 + PROBE_DIGITS < len(template) <= SLOT:
            raise ValueError("the template is no probe")
        self.fd, self.ring, self.order, self.key = fd, ring, order, key
        self.position = self.built = self.stop = start
        self.left_out_firsts = self.left_out_lasts = blocked.firsts[:0]
        self.unsent, self.last_target = [], -1
        self.block(blocked)
        set_rates(&self.pacer, rate, subnet_rate)
        self.pacer.subnet_due = <double*>PyMem_Calloc(SUBNET_SLOTS, sizeof(double))
        if not self.pacer.subnet_due:
            raise MemoryError
        if ring:
            self.ip_sum = 0xFFFF - int.from_bytes(template[IP_CHECKSUM:IP_CHECKSUM + 2])
            self.udp_sum = 0xFFFF - int.from_bytes(template[UDP_CHECKSUM:UDP_CHECKSUM + 2])
        cdef int i
        for i in range(SLOTS):
            memcpy(self.packets[i], <char*>template, len(template))
            self.data[i] = iovec(&self.packets[i][0], len(template))
            if not ring:
                self.messages[i].msg_hdr.msg_iov = &self.data[i]
                self.messages[i].msg_hdr.msg_iovlen = 1
                self.destinations[i].sin_family = AF_INET
                self.destinations[i].sin_port = htons(port)
                self.messages[i].msg_hdr.msg_name = &self.destinations[i]
                self.messages[i].msg_hdr.msg_namelen = sizeof(sockaddr_in)

    def __dealloc__(self):
        PyMem_Free(self.pacer.subnet_due)

    @property
    def finished(self):
        return self.position >= self.stop

    def block(self, addresses):
        """Skips these addresses from now on, even those already in the batch."""
        self.blocked_firsts, self.blocked_lasts = addresses.firsts, addresses.lasts
        self.built, self.count, self.done = self.position, 0, 0

    def sweep(self, uint64_t start, uint64_t stop, int attempt, left_out):
        """Goes on with these positions, under this attempt's names."""
        self.left_out_firsts, self.left_out_lasts = left_out.firsts, left_out.lasts
        self.position = self.built = start
        self.stop, self.attempt, self.count, self.done = min(stop, self.order.size), attempt, 0, 0

    def set_rate(self, double rate):
        self.pacer.gap = 1 / rate if rate else 0

    def send_due(self, double now):
        """Sends up to one batch, and returns the seconds until there is more to send."""
        cdef double wait = self.fill(now) if self.done == self.count else 0
        cdef int sent
        while self.done < self.count:
            sent = self.transmit(self.done, self.count - self.done)
            if sent > 0:
                self.done += sent
                self.sent += sent
                self.last_target, self.full_since = self.targets[self.done - 1], 0
                continue
            if -sent in (EAGAIN, ENOBUFS, EINTR):
                self.queue_drops += -sent == ENOBUFS
                self.full_since = self.full_since or now
                if now - self.full_since < FULL_QUEUE_PATIENCE:
                    self.position = self.positions[self.done]
                    return FULL_QUEUE_WAIT
                self.full_since = 0
            self.unsent.append((self.positions[self.done], self.targets[self.done], -sent))
            self.done += 1
        self.position = self.built
        return wait

    def may_send(self, uint32_t address, double now):
        """Whether the rates let one more packet go to this address now. If so, it is booked."""
        return not admit(&self.pacer, address, now)

    def take_back(self, uint32_t address):
        """The booking of a packet that could not leave."""
        refund(&self.pacer, address)

    def send_one(self, uint32_t address, uint32_t named, int attempt):
        """Sends the name of target `named` out of turn, once `may_send` allows. Returns 0, or why it failed."""
        if self.is_blocked(address):
            raise ValueError("the address is blocked")
        self.patch(SPARE_SLOT, address, named, attempt)
        cdef int sent = self.transmit(SPARE_SLOT, 1)
        if sent < 0:
            refund(&self.pacer, address)
        return max(0, -sent)

    cdef int transmit(self, int first, int count) noexcept:
        """How many of these slots left, or the first one's errno, negated."""
        cdef int sent = 0, error = 0, tries
        with nogil:
            # With IP_RECVERR, an ICMP error for an earlier probe fails the next send, once.
            for tries in range(TRIES):
                if self.ring is None:
                    sent = sendmmsg(self.fd, self.messages + first, count, MSG_DONTWAIT)
                else:
                    sent = self.ring.send(self.data + first, count)
                error = errno
                if sent > 0 or error in (EAGAIN, ENOBUFS):
                    break
        return sent if sent > 0 else -error

    cdef double fill(self, double now) noexcept:
        cdef uint32_t target
        cdef double wait
        cdef uint64_t stop = min(self.stop, self.built + BATCH)
        self.count = self.done = 0
        while self.built < stop:
            target = self.order.address(self.built)
            if self.is_blocked(target):
                self.skipped += self.built >= self.furthest
            elif not self.is_left_out(target):
                wait = admit(&self.pacer, target, now)
                if wait:
                    return wait
                self.patch(self.count, target, target, self.attempt)
                self.positions[self.count], self.targets[self.count] = self.built, target
                self.count += 1
            self.built += 1
            self.furthest = max(self.furthest, self.built)
        return 0

    cdef bint is_blocked(self, uint32_t target) noexcept:
        return _holds(&self.blocked_firsts[0], &self.blocked_lasts[0], self.blocked_firsts.shape[0], target)

    cdef bint is_left_out(self, uint32_t target) noexcept:
        return _holds(&self.left_out_firsts[0], &self.left_out_lasts[0], self.left_out_firsts.shape[0], target)

    cdef void patch(self, int slot, uint32_t target, uint32_t named, int attempt) noexcept:
        cdef uint8_t* packet = self.packets[slot]
        cdef uint8_t* query = packet + self.query_at
        cdef uint16_t query_id
        put_probe(query + HEADER + 1, self.key.probe(named, attempt, &query_id))
        put16(query, query_id)
        if not self.query_at:
            self.destinations[slot].sin_addr.s_addr = htonl(target)
            return
        # RFC 1624: add only the words that the template left at zero. The label starts on an odd byte.
        cdef uint32_t added = (target >> 16) + (target & 0xFFFF)
        put32(packet + IP_DESTINATION, target)
        put16(packet + IP_CHECKSUM, _checksum(self.ip_sum + added))
        cdef int i
        for i in range(HEADER + 1, HEADER + 1 + PROBE_DIGITS, 2):
            added += query[i] | query[i + 1] << 8
        put16(packet + UDP_CHECKSUM, _checksum(self.udp_sum + added + query_id) or 0xFFFF)


cdef inline bint _holds(const uint32_t* firsts, const uint32_t* lasts, Py_ssize_t runs, uint32_t address) noexcept:
    cdef Py_ssize_t run = last_at_most(firsts, runs, address)
    return run >= 0 and address <= lasts[run]


cdef inline uint16_t _checksum(uint32_t total) noexcept:
    total = (total >> 16) + (total & 0xFFFF)
    return ~(total + (total >> 16)) & 0xFFFF
