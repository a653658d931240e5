# Reading a header gives one number, which says what comes next: an Outcome, a Layer, or an EtherType.

from ...protocol.cursor cimport Cursor, u16


cdef enum Outcome:
    UDP_QUERY
    TCP_DATA
    FRAGMENT
    RESPONSE
    TCP_WITHOUT_DATA
    TCP_RETRANSMISSION
    OTHER_PORT
    ICMP
    OTHER_PROTOCOL
    NOT_IP
    UNKNOWN_LINK_TYPE
    BAD_HEADERS
    NOT_DNS
    ENCRYPTED
    UNKNOWN_ENCAPSULATION
    OUTCOMES


cdef enum Layer:  # the headers that have no EtherType
    ANY_IP = 100
    LLC
    WIFI
    WIFI_SWAPPED
    WIFI_AGGREGATE
    GRE


cdef enum:
    FIRST_ETHER_TYPE = 0x0600
    IPV4 = 0x0800
    IPV6 = 0x86DD
    ETHERNET = 0x6558
    PPP = 0x880B
    PPPOE = 0x8864
    MPLS = 0x8847
    NSH = 0x894F


cdef inline int ether_type(Cursor* c) noexcept:
    """Reads the field that holds an EtherType, or in IEEE 802.3 a length."""
    cdef int value = u16(c)
    return value if value >= FIRST_ETHER_TYPE else <int>LLC


cdef int peel(Cursor* c, int layer) noexcept
cdef int numbered_payload(int number) noexcept
cdef bint looks_like_ethernet(Cursor c, size_t offset) noexcept
