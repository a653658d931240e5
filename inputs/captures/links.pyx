"""The first header of a frame, for each link type. Their numbers are tcpdump.org's."""

from libc.stdint cimport uint32_t

from ...protocol.cursor cimport Cursor, left, take, u8, u16, u32
from .layers cimport (
    ANY_IP, ETHERNET, FIRST_ETHER_TYPE, LLC, NOT_IP, PPP, PPPOE, UNKNOWN_ENCAPSULATION, UNKNOWN_LINK_TYPE, WIFI,
    ether_type,
)

cdef extern from *:
    uint32_t __builtin_bswap32(uint32_t) nogil

cdef enum:
    PPI = 192
    PKTAP = 258
    APPLE_PKTAP = 149  # the number that macOS itself writes


cdef inline size_t _little16(Cursor* c) noexcept:
    return __builtin_bswap32(u16(c)) >> 16


cdef inline size_t _little32(Cursor* c) noexcept:
    return __builtin_bswap32(u32(c))


cdef inline int _after(Cursor* c, size_t size, int layer) noexcept:
    take(c, size)
    return layer


cdef int after_link(Cursor* c, int link_type) noexcept:
    """Moves past the link's own header, and returns what follows it."""
    cdef size_t size
    while link_type in (PPI, PKTAP, APPLE_PKTAP) and not c.failed:  # these name the true link type
        if link_type == PPI:
            take(c, 2)
            size = _little16(c) - 8
        else:
            size = _little32(c) - 12
            take(c, 4)
        link_type = _little32(c) & 0xFFFF
        take(c, size)
    cdef Cursor peek = c[0]
    cdef int protocol, hardware
    if link_type == 1:
        return ETHERNET
    if link_type in (12, 14, 101, 228, 229):  # raw IP
        return ANY_IP
    if link_type == 113:  # Linux cooked
        hardware = u32(c) & 0xFFFF
        take(c, 10)
        return _cooked(c, hardware, u16(c))
    if link_type == 276:  # Linux cooked, version 2
        protocol = u16(c)
        take(c, 6)
        hardware = u16(c)
        take(c, 10)
        return _cooked(c, hardware, protocol)
    if link_type in (0, 108):  # BSD loopback, whose family numbers differ by system
        return PPP if u16(&peek) == 0xFF03 else _after(c, 4, ANY_IP)
    if link_type in (9, 50, 104, 112):  # PPP and Cisco HDLC, which are often labelled as each other
        return _serial(c)
    if link_type in (166, 204):  # PPP with a direction
        return _after(c, 2 if link_type == 166 else 1, PPP)
    if link_type == 51:
        return PPPOE
    if link_type == 8:  # SLIP
        return _after(c, 16, ANY_IP)
    if link_type == 10:  # FDDI
        return _after(c, 12, LLC) if u8(c) & 0x30 == 0x10 else <int>NOT_IP
    if link_type == 6:
        return _token_ring(c)
    if link_type in (11, 100, 106):  # IP over ATM
        return ANY_IP if u8(&peek) >> 4 in (4, 6) else LLC
    if link_type == 107:
        return _frame_relay(c)
    if link_type == 105:
        return WIFI
    if link_type == 127:  # radiotap
        take(c, 2)
        return _after(c, _little16(c) - 4, WIFI)
    if link_type in (119, 163):  # Prism and AVS
        return _after(c, <size_t>u32(c) - 8 if u32(c) >> 4 == 0x8021100 else 140, WIFI)
    if link_type == 239:
        return _nflog(c)
    if link_type == 117:  # PFLOG, whose length leaves out its padding
        return _after(c, u8(&peek) + 3 & ~3, ANY_IP)
    if link_type == 109:  # ENC, after IPsec has decrypted
        return _after(c, 12, ANY_IP)
    if link_type == 226:  # IPNET
        return _after(c, 24, ANY_IP)
    if link_type == 178:
        return _juniper(c)
    if link_type == 197:
        return _erf(c)
    return UNKNOWN_LINK_TYPE


cdef int _cooked(Cursor* c, int hardware, int protocol) noexcept:
    if hardware in (280, 824):  # CAN, netlink
        return NOT_IP
    if 801 <= hardware <= 803 and protocol < FIRST_ETHER_TYPE:  # a wireless card that monitors
        return after_link(c, 105 if hardware == 801 else 119 if hardware == 802 else 127)
    if protocol >= FIRST_ETHER_TYPE:
        return ETHERNET if protocol == 0x88BE else protocol
    if protocol == 3 and hardware in (1, 772):  # sent whole through a packet socket
        return ETHERNET
    return NOT_IP if protocol == 1 else <int>LLC if protocol == 4 else PPP if protocol == 7 else <int>ANY_IP


cdef int _serial(Cursor* c) noexcept:
    cdef Cursor peek = c[0]
    if u8(&peek) not in (0x0F, 0x8F):
        return PPP
    take(c, 2)
    return ether_type(c)


cdef int _token_ring(Cursor* c) noexcept:
    if u16(c) & 0xC0 != 0x40:
        return NOT_IP
    take(c, 6)
    cdef bint routed = u8(c) >> 7
    take(c, 5)
    return _after(c, <size_t>(u8(c) & 31) - 1 if routed else 0, LLC)


cdef int _frame_relay(Cursor* c) noexcept:
    """RFC 2427, or Cisco's form with an EtherType."""
    while not (u8(c) & 1 or c.failed):
        pass
    cdef int kind = u16(c)
    if kind in (0x03CC, 0x038E):
        return ANY_IP
    if kind == 0x0300 and u32(c) == 0x80000000U:  # SNAP
        return ether_type(c)
    if kind in (0x0308, 0x0309):  # the link's own signalling
        return NOT_IP
    return kind if kind >= FIRST_ETHER_TYPE else <int>UNKNOWN_ENCAPSULATION


cdef int _nflog(Cursor* c) noexcept:
    """Its attributes are in the byte order of the machine that logged them. The first has a small type."""
    if u32(c) >> 24 == 3:  # ARP
        return NOT_IP
    cdef Cursor peek = c[0]
    cdef bint little = u32(&peek) & 0x3F == 0
    cdef size_t size, kind
    while left(c):
        size = _little16(c) if little else u16(c)
        kind = _little16(c) if little else u16(c)
        if kind & 0x3FFF == 9:  # the packet
            return ANY_IP
        take(c, (size + 3 & ~3) - 4)
    return UNKNOWN_ENCAPSULATION


cdef int _juniper(Cursor* c) noexcept:
    cdef uint32_t start = u32(c)
    if start >> 8 != 0x4D4743:
        return UNKNOWN_ENCAPSULATION
    take(c, u16(c) if start & 0x80 else 0)
    return _after(c, 4, ANY_IP) if start & 2 else ETHERNET


cdef int _erf(Cursor* c) noexcept:
    take(c, 8)
    cdef int kind = u8(c)
    cdef bint extended = kind >> 7
    take(c, 7)
    while extended:
        extended = u8(c) >> 7
        take(c, 7)
    kind &= 0x7F
    if kind in (2, 11, 16, 20):
        return _after(c, 2, ETHERNET)
    if kind in (1, 10, 15, 19):
        return _serial(c)
    return ANY_IP if kind in (22, 23) else <int>NOT_IP if kind in (27, 48) else <int>UNKNOWN_ENCAPSULATION
