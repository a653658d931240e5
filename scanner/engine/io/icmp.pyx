"""The ICMP errors that probes draw, read from the socket's error queue (ip(7), IP_RECVERR)."""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memset

from ....transport.linux cimport CMSG_DATA, CMSG_FIRSTHDR, MSG_DONTWAIT, MSG_ERRQUEUE, cmsghdr, mmsghdr, recvmmsg


cdef extern from "<linux/errqueue.h>" nogil:
    enum:
        SO_EE_ORIGIN_ICMP
    struct sock_extended_err:
        uint8_t ee_origin
        uint8_t ee_type
        uint8_t ee_code

cdef enum:
    BATCH = 64
    MOST_BATCHES = 16
    CONTROL_WORDS = 16
    UNREACHABLE = 3
    TIME_EXCEEDED = 11

# By code (RFC 792, RFC 1812).
_UNREACHABLE = {
    0: "icmp_network_unreachable", 1: "icmp_host_unreachable", 3: "icmp_port_unreachable",
    9: "icmp_prohibited", 10: "icmp_prohibited", 13: "icmp_prohibited",
}


def count_errors(int fd, counts):
    """Empties the queue, which would otherwise take the room that replies need."""
    cdef mmsghdr[BATCH] messages
    cdef uint64_t[BATCH][CONTROL_WORDS] controls
    cdef cmsghdr* control
    cdef int turn, i, count
    for turn in range(MOST_BATCHES):
        memset(messages, 0, sizeof(messages))
        for i in range(BATCH):
            messages[i].msg_hdr.msg_control, messages[i].msg_hdr.msg_controllen = controls[i], sizeof(controls[i])
        count = recvmmsg(fd, messages, BATCH, MSG_ERRQUEUE | MSG_DONTWAIT, NULL)
        for i in range(count):
            control = CMSG_FIRSTHDR(&messages[i].msg_hdr)
            if control and (<sock_extended_err*>CMSG_DATA(control)).ee_origin == SO_EE_ORIGIN_ICMP:
                counts[_kind(<sock_extended_err*>CMSG_DATA(control))] += 1
        if count < BATCH:
            break


cdef str _kind(const sock_extended_err* error):
    if error.ee_type == UNREACHABLE:
        return _UNREACHABLE.get(error.ee_code, "icmp_other")
    return "icmp_time_exceeded" if error.ee_type == TIME_EXCEEDED else "icmp_other"
