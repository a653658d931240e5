"""The tunnels that are known by an IP protocol or a UDP port. Each function returns what follows its header."""

from libc.stdint cimport uint32_t

from ...protocol.cursor cimport Cursor, left, take, u8, u16, u32
from .layers cimport (
    ANY_IP, ENCRYPTED, ETHERNET, GRE, ICMP, MPLS, NSH, OTHER_PORT, OTHER_PROTOCOL, PPP, UNKNOWN_ENCAPSULATION, WIFI,
    WIFI_SWAPPED, ether_type, looks_like_ethernet, numbered_payload,
)
from .links cimport after_link


cdef int inside_ip(Cursor* c, int protocol) noexcept:
    if protocol in (1, 58):
        return ICMP
    if protocol in (4, 41, 94):
        return ANY_IP
    if protocol == 47:
        return GRE
    if protocol in (97, 143):  # EtherIP has two bytes of its own
        take(c, 2 if protocol == 97 else 0)
        return ETHERNET
    if protocol == 137:
        return MPLS
    if protocol == 145:
        return NSH
    if protocol == 115:  # L2TPv3, whose session 0 is for control
        return _pseudowire(c) if u32(c) else <int>OTHER_PROTOCOL
    if protocol == 50:  # ESP
        return ENCRYPTED
    if protocol in (53, 55, 98, 108, 141, 142):  # rarer tunnels, and compression
        return UNKNOWN_ENCAPSULATION
    return OTHER_PROTOCOL


cdef int inside_udp(Cursor* c, int port) noexcept:
    """OTHER_PORT if the port is no tunnel's, or this datagram carries no packet."""
    cdef uint32_t word
    if port in (4789, 4790, 8472):  # VXLAN, its generic extension, and Linux's older port
        word = u32(c)
        take(c, 4)
        return numbered_payload(word & 0xFF) if port != 8472 and word & 0x04000000 else ETHERNET
    if port == 6081:
        return _geneve(c)
    if port in (2152, 2123, 3386):
        return _gtp(c)
    if port == 1701:
        return _l2tp(c)
    if port == 3544:
        return _teredo(c)
    if port == 5072:
        return _ayiya(c)
    if port == 5247:
        return _capwap(c)
    if port == 37008:
        return _tzsp(c)
    if port == 6635:
        return MPLS
    if port == 4754:
        return GRE
    if port == 4341:  # LISP
        take(c, 8)
        return ANY_IP
    if port == 4500:  # ESP, unless it is a keepalive or the key exchange
        return ENCRYPTED if left(c) > 4 and u32(c) else OTHER_PORT
    if port == 1194:  # OpenVPN's data
        return ENCRYPTED if left(c) and u8(c) >> 3 in (6, 9) else OTHER_PORT
    if port in (6343, 12222):  # sFlow's samples, LWAPP
        return UNKNOWN_ENCAPSULATION
    # WireGuard has no port of its own. Its data has a fixed start, and comes in blocks of 16 bytes.
    return ENCRYPTED if left(c) > 32 and (port == 51820 or not left(c) % 16) and u32(c) == 0x04000000 else OTHER_PORT


cdef int _geneve(Cursor* c) noexcept:
    """RFC 8926."""
    cdef unsigned int start = u16(c)
    cdef int layer = ether_type(c)
    take(c, 4 + 4 * (start >> 8 & 63))
    return UNKNOWN_ENCAPSULATION if start >> 14 else layer


cdef int _gtp(Cursor* c) noexcept:
    cdef unsigned int flags = u8(c), more
    if u8(c) != 255 or flags >> 5 > 1:  # not a user's packet
        return OTHER_PORT
    take(c, 6 if flags >> 5 else 18)
    if flags >> 5 and flags & 7:
        more = u32(c) & 0xFF
        while more and flags & 4:  # extension headers
            take(c, 4 * <size_t>u8(c) - 2)
            more = u8(c)
    cdef Cursor peek = c[0]
    cdef int first = u8(&peek)
    if first >> 4 in (4, 6):
        return ANY_IP
    return ETHERNET if looks_like_ethernet(c[0], 0) else PPP if first == 0xFF else <int>UNKNOWN_ENCAPSULATION


cdef int _l2tp(Cursor* c) noexcept:
    """RFC 2661 and RFC 3931."""
    cdef unsigned int flags = u16(c)
    if flags & 0x8000 or flags & 15 not in (2, 3):  # control
        return OTHER_PORT
    if flags & 15 == 3:
        take(c, 6)
        return _pseudowire(c)
    take(c, 4 + (2 if flags & 0x4000 else 0) + (4 if flags & 0x0800 else 0))
    take(c, u16(c) if flags & 0x0200 else 0)
    return PPP


cdef int _pseudowire(Cursor* c) noexcept:
    """In L2TPv3 only the two ends know how long the cookie and the sublayer are."""
    cdef size_t offset
    for offset in range(0, 16, 4):
        if looks_like_ethernet(c[0], offset):
            take(c, offset)
            return ETHERNET
    return UNKNOWN_ENCAPSULATION


cdef int _teredo(Cursor* c) noexcept:
    """RFC 4380 section 5.1.1."""
    cdef Cursor peek = c[0]
    cdef uint32_t start = u32(&peek)
    if start >> 16 == 1:  # authentication
        take(c, 13 + (start >> 8 & 0xFF) + (start & 0xFF))
        peek = c[0]
        start = u32(&peek)
    if start >> 16 == 0:  # origin
        take(c, 8)
    return ANY_IP


cdef int _ayiya(Cursor* c) noexcept:
    cdef uint32_t word = u32(c)
    take(c, 4 + (1 << (word >> 28)) + 4 * (word >> 20 & 15))
    return ANY_IP if word & 0xFF in (4, 41) else <int>OTHER_PORT


cdef int _capwap(Cursor* c) noexcept:
    """RFC 5415 section 4.3."""
    cdef uint32_t word = u32(c)
    if word >> 24:
        return ENCRYPTED if word >> 24 == 1 else OTHER_PORT
    if word & 0x08:  # a keepalive
        return OTHER_PORT
    take(c, 4 * <size_t>(word >> 19 & 31) - 4)
    if word & 0x80:  # a fragment
        return UNKNOWN_ENCAPSULATION
    return WIFI_SWAPPED if word & 0x100 else <int>ETHERNET


cdef int _tzsp(Cursor* c) noexcept:
    if u16(c) not in (0x0100, 0x0101):  # a packet, received or to be sent
        return OTHER_PORT
    cdef int medium = u16(c), tag = u8(c)
    while tag != 1 and not c.failed:
        take(c, u8(c) if tag else 0)
        tag = u8(c)
    if medium in (119, 126, 127):  # Prism, radiotap, AVS
        return after_link(c, 127 if medium == 126 else 119)
    return ETHERNET if medium == 1 else <int>WIFI if medium == 18 else <int>UNKNOWN_ENCAPSULATION
