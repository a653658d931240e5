# cython: boundscheck=False, wraparound=False, initializedcheck=False
"""A packet socket's transmit ring, which spares the kernel the checks that sendmmsg makes on every frame."""

cimport cython
from libc.errno cimport EAGAIN, errno
from libc.stdint cimport uint16_t, uint32_t
from libc.string cimport memcpy

from ....transport.linux cimport MSG_DONTWAIT, send

import mmap
import struct


cdef extern from "<linux/if_packet.h>" nogil:
    enum:
        PACKET_QDISC_BYPASS
        PACKET_TX_RING
        PACKET_VERSION
        PACKET_VNET_HDR
        TPACKET_V2
        TP_STATUS_AVAILABLE
        TP_STATUS_SEND_REQUEST
        TP_STATUS_WRONG_FORMAT
    struct tpacket2_hdr:
        uint32_t tp_status
        uint32_t tp_len

cdef extern from "<linux/virtio_net.h>" nogil:
    struct virtio_net_hdr:
        uint16_t hdr_len

cdef extern from "<sys/socket.h>" nogil:
    enum:
        SOL_PACKET

cdef enum:
    SLOTS = 4096
    SLOT_SIZE = 512


cdef struct Slot:
    tpacket2_hdr header
    virtio_net_hdr offload
    uint8_t[SLOT_SIZE - 64] frame


@cython.final
cdef class Ring:
    def __init__(self, sock):
        sock.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, 1)
        sock.setsockopt(SOL_PACKET, PACKET_VERSION, TPACKET_V2)
        sock.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        sock.setsockopt(SOL_PACKET, PACKET_TX_RING, struct.pack("4I", SLOTS * SLOT_SIZE // 32, 32, SLOT_SIZE, SLOTS))
        self.fd, self.slots = sock.fileno(), mmap.mmap(sock.fileno(), SLOTS * SLOT_SIZE)

    cdef int send(self, const iovec* frames, int count) noexcept nogil:
        """Like sendmmsg: how many frames left, or -1 and errno for the first. Each must fit a slot."""
        cdef Slot* slot
        cdef int offered = 0, taken = 0, i
        while offered < count and _slot(self, offered).header.tp_status == TP_STATUS_AVAILABLE:
            slot = _slot(self, offered)
            memcpy(slot.frame, frames[offered].iov_base, frames[offered].iov_len)
            # Calling it all header makes the kernel copy it, which is cheaper than lending it the page.
            slot.offload.hdr_len = frames[offered].iov_len
            slot.header.tp_len = sizeof(virtio_net_hdr) + frames[offered].iov_len
            slot.header.tp_status = TP_STATUS_SEND_REQUEST
            offered += 1
        if send(self.fd, NULL, 0, MSG_DONTWAIT) >= 0:
            (&errno)[0] = EAGAIN
        while taken < offered and not _slot(self, taken).header.tp_status & (
            TP_STATUS_SEND_REQUEST | TP_STATUS_WRONG_FORMAT
        ):
            taken += 1
        # The rest are taken back, so that nothing leaves later unless the caller offers it again.
        for i in range(taken, offered):
            _slot(self, i).header.tp_status = TP_STATUS_AVAILABLE
        self.head += taken
        return taken or -1


cdef inline Slot* _slot(Ring ring, int ahead) noexcept nogil:
    return <Slot*>&ring.slots[(ring.head + ahead) % SLOTS * SLOT_SIZE]
