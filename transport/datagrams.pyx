"""A UDP socket that receives and sends in batches, and replies from the address that was asked."""

cimport cython
from cpython.bytes cimport PyBytes_AS_STRING
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.errno cimport EINTR, errno
from libc.stdint cimport uint16_t
from libc.string cimport memset

from .linux cimport (
    AF_INET, CMSG_DATA, CMSG_FIRSTHDR, CMSG_LEN, CMSG_SPACE, MSG_DONTWAIT, SOL_UDP, UDP_SEGMENT, cmsghdr, in_pktinfo,
    msghdr, ntohs, recvmmsg, sendmmsg, sockaddr_in,
)

from contextlib import suppress
from ipaddress import ip_address
from time import time

# Pages that no datagram reaches are never touched, so the largest size costs nothing.
cdef size_t SLOT = 65536 + 320
cdef size_t LARGEST_JOINED = 512  # so that a whole batch fits one message


@cython.final
@cython.freelist(64)
cdef class Peer:
    """Where a datagram came from, and so where its reply goes."""


cdef Peer _peer(msghdr* header, Route* route):
    cdef Peer peer = Peer.__new__(Peer)
    route.remote_size = header.msg_namelen
    route.control_size = header.msg_controllen
    if route.remote.sin6_family == AF_INET:
        peer.address = (<char*>&(<sockaddr_in*>&route.remote).sin_addr)[:4]
        if route.control_size:
            # Keep the local address, but let routing pick the way out.
            (<in_pktinfo*>CMSG_DATA(CMSG_FIRSTHDR(header))).ipi_ifindex = 0
    else:
        peer.address = (<char*>&route.remote.sin6_addr)[:16]
    peer.port = ntohs(route.remote.sin6_port)
    peer.route = route[0]
    return peer


cdef bint _can_join(socket) except -1:
    """Whether the kernel can cut one message into datagrams. Other devices than loopback may refuse to."""
    with suppress(OSError):
        socket.getsockopt(SOL_UDP, UDP_SEGMENT)
        return ip_address(socket.getpeername()[0]).is_loopback
    return False


cdef void _join(msghdr* header, uint64_t* control) noexcept:
    """Adds the next buffer, of the same size, as a datagram that shares the message's trip through the kernel."""
    header.msg_iovlen += 1
    header.msg_control, header.msg_controllen = control, CMSG_SPACE(sizeof(uint16_t))
    cdef cmsghdr* option = CMSG_FIRSTHDR(header)
    option.cmsg_len, option.cmsg_level, option.cmsg_type = CMSG_LEN(sizeof(uint16_t)), SOL_UDP, UDP_SEGMENT
    (<uint16_t*>CMSG_DATA(option))[0] = header.msg_iov.iov_len


@cython.final
cdef class Datagrams:
    def __cinit__(self, socket):
        self.socket = socket
        self.fd = socket.fileno()
        self.joins = _can_join(socket)
        self.space = <char*>PyMem_Malloc(BATCH * SLOT)
        if not self.space:
            raise MemoryError
        self.outbox = []
        cdef int i
        for i in range(BATCH):
            self.incoming_data[i].iov_base = self.space + i * SLOT
            self.incoming_data[i].iov_len = SLOT
            self.incoming[i].msg_hdr.msg_iov = &self.incoming_data[i]
            self.incoming[i].msg_hdr.msg_iovlen = 1
            self.incoming[i].msg_hdr.msg_name = &self.routes[i].remote
            self.incoming[i].msg_hdr.msg_control = self.routes[i].control

    def __dealloc__(self):
        PyMem_Free(self.space)

    cpdef list receive(self):
        """The waiting datagrams, up to one batch, each with its peer."""
        cdef int i
        for i in range(BATCH):
            self.incoming[i].msg_hdr.msg_namelen = sizeof(self.routes[i].remote)
            self.incoming[i].msg_hdr.msg_controllen = sizeof(self.routes[i].control)
        # The only errors are "nothing waits" and an ICMP report on a connected socket.
        cdef int count = recvmmsg(self.fd, self.incoming, BATCH, MSG_DONTWAIT, NULL)
        return [
            (
                (<char*>self.incoming_data[i].iov_base)[:self.incoming[i].msg_len],
                _peer(&self.incoming[i].msg_hdr, &self.routes[i]),
            )
            for i in range(count)
        ]

    cpdef send(self, bytes wire, Peer peer):
        """Queues a datagram until `flush`. A connected socket takes no peer."""
        self.outbox.append((wire, peer))
        if len(self.outbox) == BATCH:
            self.flush()

    cpdef flush(self):
        cdef mmsghdr[BATCH] messages
        cdef iovec[BATCH] data
        cdef uint64_t[BATCH][CONTROL_WORDS] controls
        cdef iovec* piece = data
        cdef msghdr* header = NULL
        cdef bytes wire
        cdef Peer peer
        cdef int count = 0, done = 0, sent
        memset(messages, 0, len(self.outbox) * sizeof(mmsghdr))
        for wire, peer in self.outbox:
            piece[0] = iovec(PyBytes_AS_STRING(wire), len(wire))
            if self.joins and count and 0 < piece.iov_len == header.msg_iov.iov_len <= LARGEST_JOINED:
                _join(header, controls[count - 1])
            else:
                header = &messages[count].msg_hdr
                header.msg_iov, header.msg_iovlen = piece, 1
                count += 1
            if peer is not None:
                header.msg_name = &peer.route.remote
                header.msg_namelen = peer.route.remote_size
                header.msg_control = peer.route.control
                header.msg_controllen = peer.route.control_size
            piece += 1
        while done < count:
            sent = sendmmsg(self.fd, messages + done, count - done, MSG_DONTWAIT)
            if sent > 0:
                done += sent
            elif errno != EINTR:
                # The error belongs to the first message alone.
                self.send_failures += messages[done].msg_hdr.msg_iovlen
                done += 1
        self.outbox.clear()

    def serve(self, answer):
        """Replies to what waits with `answer(wire, address, port, tcp, now)`; None stays silent.

        It returns after a few batches, so that the caller's other sockets get their turn.
        """
        cdef Peer peer
        cdef int turn
        for turn in range(8):
            batch = self.receive()
            now = time()
            for wire, peer in batch:
                reply = answer(wire, peer.address, peer.port, False, now)
                if reply is not None:
                    self.send(reply, peer)
            self.flush()
            if len(batch) < BATCH:
                break
