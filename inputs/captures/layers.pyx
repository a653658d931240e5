"""The headers that stand between a link and IP: tags, labels and framings."""

from libc.stdint cimport uint32_t

from ...protocol.cursor cimport Cursor, left, take, u8, u16, u32


cdef int peel(Cursor* c, int layer) noexcept:
    """Moves past one header, and returns what follows it."""
    cdef unsigned int word
    if layer in (0x8100, 0x88A8, 0x9100, 0x9200, 0x9300):  # VLAN tags
        return _tag(c, 2)
    if layer == ETHERNET:
        return _ethernet(c)
    if layer in (0x8926, 0x892F, 0xF1C1):  # VN-Tag, HSR, IEEE 802.1CB
        return _tag(c, 4)
    if layer in (0x893F, 0x8909):  # IEEE 802.1BR, Cisco MetaData
        return _tag(c, 6)
    if layer == 0xD28B:  # Arista's timestamp, of 64 or 48 bits
        return _tag(c, 8 if u32(c) & 0xF0 == 0x10 else 6)
    if layer == 0x88E7:  # IEEE 802.1ah
        take(c, 4)
        return ETHERNET
    if layer == 0x8903:  # FabricPath
        take(c, 2)
        return ETHERNET
    if layer == 0x22F3:  # TRILL (RFC 6325)
        take(c, 4 + 4 * (u16(c) >> 6 & 31))
        return ETHERNET
    if layer == 0x88E5:  # MACsec
        word = u8(c)
        return ENCRYPTED if word & 0x08 else _tag(c, 13 if word & 0x20 else 5)
    if layer == NSH:  # RFC 8300
        word = u32(c)
        take(c, 4 * <size_t>(word >> 16 & 63) - 4)
        return numbered_payload(word & 0xFF)
    if layer == PPPOE:
        take(c, 6)
        return PPP
    if layer == PPP:
        return _ppp(c)
    if layer in (MPLS, 0x8848):
        return _mpls(c)
    if layer in (LLC, 0x8870):
        return _llc(c)
    if layer in (WIFI, WIFI_SWAPPED):
        return _wifi(c, layer == WIFI_SWAPPED)
    if layer == GRE:
        return _gre(c)
    return NOT_IP if _carries_no_packets(layer) else UNKNOWN_ENCAPSULATION


cdef bint _carries_no_packets(int kind) noexcept:
    return kind in (
        0x0806, 0x8035, 0x0842, 0x2000, 0x2001, 0x88CC, 0x88D9, 0x893A,  # ARP, waking and discovery
        0x8808, 0x8809, 0x8863, 0x8902, 0x9000, 0x88F7, 0x888E, 0x88C7, 0x890D,  # the link's own control
        0x22EA, 0x22F4, 0x88E3, 0x88F5, 0x88F6, 0x88FB, 0xFEFE,  # bridging and routing
        0x886D, 0x886F, 0x8874, 0x887B, 0x8899, 0x88E1, 0x8912,  # vendors' heartbeats
        0x0600, 0x0BAD, 0x6001, 0x6002, 0x6003, 0x6004, 0x809B, 0x80F3, 0x8137,  # networks older than IP's rise
        0x22F0, 0x8892, 0x88A2, 0x88A4, 0x88AB, 0x88B8, 0x88BA, 0x8906, 0x8914, 0x8915,  # storage and industry
    )


cdef int numbered_payload(int number) noexcept:
    """What a "next protocol" of NSH or VXLAN-GPE stands for."""
    if number in (1, 2):
        return ANY_IP
    return ETHERNET if number == 3 else NSH if number == 4 else MPLS if number == 5 else <int>UNKNOWN_ENCAPSULATION


cdef inline int _tag(Cursor* c, size_t size) noexcept:
    take(c, size)
    return ether_type(c)


cdef int _ethernet(Cursor* c) noexcept:
    cdef uint32_t start = u32(c)
    cdef bint to_isl = u8(c) == 0 and start in (0x01000C00, 0x03000C00, 0x0C000C00)
    cdef int layer = _tag(c, 7)
    if to_isl and layer == LLC:  # Cisco's Inter-Switch Link wraps a whole frame
        take(c, 12)
        return ETHERNET
    return layer


cdef int _llc(Cursor* c) noexcept:
    cdef unsigned int access_points = u16(c), organisation
    if access_points != 0xAAAA:
        take(c, 1)
        return ANY_IP if access_points == 0x0606 else <int>NOT_IP
    organisation = u32(c) & 0xFFFFFF
    cdef int kind = u16(c)
    if organisation == 0x0080C2 and kind in (1, 7):  # bridged (RFC 2684)
        take(c, 2)
        return ETHERNET
    return kind if organisation in (0, 0xF8) and kind >= FIRST_ETHER_TYPE else <int>NOT_IP


cdef int _ppp(Cursor* c) noexcept:
    cdef unsigned int protocol = u8(c)
    if protocol == 0xFF:  # the address and control bytes, which may be left out
        protocol = u16(c) & 0xFF
    if not protocol & 1:  # as may a leading zero
        protocol = protocol << 8 | u8(c)
    if protocol in (0x21, 0x57, IPV4, IPV6):
        return ANY_IP
    if protocol in (0x281, 0x283):
        return MPLS
    if protocol == 0x3D:  # multilink (RFC 1990), if this piece is both the first and the last
        return PPP if u32(c) >> 30 == 3 else <int>UNKNOWN_ENCAPSULATION
    if protocol == 0x31:  # bridged (RFC 3518)
        return ETHERNET if u16(c) & 0xFF == 1 else <int>UNKNOWN_ENCAPSULATION
    if protocol in (0x53, 0xFD):
        return ENCRYPTED
    return NOT_IP if protocol >= 0x4000 or protocol in (0x23, 0x29, 0x2B, 0x201, 0x207) else UNKNOWN_ENCAPSULATION


cdef bint looks_like_ethernet(Cursor c, size_t offset) noexcept:
    """Whether a frame starts `offset` bytes on, going by its EtherType and the first bytes after it."""
    cdef int kind = _tag(&c, offset + 12)
    while kind in (0x8100, 0x88A8, 0x9100):
        kind = _tag(&c, 2)
    cdef unsigned int start = u16(&c)
    if kind in (IPV4, IPV6):
        return start >> 12 == (4 if kind == IPV4 else 6)
    return (kind == 0x0806 and start == 1) or (kind == PPPOE and start == 0x1100) or kind == MPLS


cdef bint _looks_like_ip(Cursor c) noexcept:
    """Whether an IP header starts here that could lead to a query, and whose length leaves no more than padding."""
    cdef size_t present = left(&c)
    cdef uint32_t first = u32(&c), second = u32(&c), third = u32(&c)
    cdef size_t size = first & 0xFFFF if first >> 28 == 4 else 40 + (second >> 16)
    cdef int protocol = (third >> 16 if first >> 28 == 4 else second >> 8) & 0xFF
    if first >> 28 not in (4, 6) or protocol not in (4, 6, 17, 41, 44, 47):
        return False
    return 20 <= size <= present <= max(size + 8, <size_t>50)


cdef int _mpls(Cursor* c) noexcept:
    """Labels do not say what they carry, and a pseudowire's first MAC address may start like anything (RFC 4928)."""
    while not (u32(c) & 0x100 or c.failed):
        pass
    if _looks_like_ip(c[0]):
        return ANY_IP
    cdef Cursor peek = c[0]
    cdef int first = u8(&peek) >> 4
    if looks_like_ethernet(c[0], 0) and not (first == 0 and looks_like_ethernet(c[0], 4)):
        return ETHERNET
    if first == 0:  # a control word (RFC 4385)
        take(c, 4)
    elif first == 1:  # the associated channel
        return ANY_IP if u32(c) & 0xFFFF in (0x21, 0x57) else <int>NOT_IP
    return ANY_IP if first in (4, 6) else <int>ETHERNET


cdef int _gre(Cursor* c) noexcept:
    """RFC 1701 and RFC 2890; version 1 is PPTP's (RFC 2637)."""
    cdef unsigned int flags = u16(c)
    cdef int kind = u16(c), version = flags & 7
    if version > 1:
        return UNKNOWN_ENCAPSULATION
    cdef bint sequenced = flags & 0x1000 != 0, acknowledges = version == 1 and flags & 0x80 != 0
    take(c, 4 * ((flags & 0xC000 != 0) + (flags & 0x2000 != 0) + sequenced + acknowledges))
    cdef size_t size = flags & 0x4000
    while size:  # source routes
        size = u32(c) & 0xFF
        take(c, size)
    if kind in (0, 0xFE) or (acknowledges and not sequenced and not left(c)):  # a keepalive, OSI, or no payload
        return OTHER_PROTOCOL
    if kind == 0x88BE and not sequenced:  # ERSPAN I has no header
        return ETHERNET
    if kind in (0x88BE, 0x22EB):
        return _erspan(c)
    cdef Cursor peek = c[0]
    if kind == 0x883E:  # WCCP, whose second version adds a word
        take(c, 0 if u8(&peek) >> 4 == 4 else 4)
        return ANY_IP
    if kind == 0x8909:  # Cisco MetaData, whose EtherType comes first here
        kind = ether_type(c)
        take(c, 6)
        return kind
    if 0x8200 <= kind <= 0x8370 and not kind & 15:  # Aruba's access points
        return WIFI
    return ETHERNET if kind == 0x6400 else kind if kind >= FIRST_ETHER_TYPE else <int>UNKNOWN_ENCAPSULATION


cdef int _erspan(Cursor* c) noexcept:
    cdef int version = u32(c) >> 28
    take(c, 4)
    if version != 2:
        return ETHERNET if version == 1 else <int>UNKNOWN_ENCAPSULATION
    cdef uint32_t word = u32(c)  # of type III
    take(c, 8 * (word & 1))
    cdef int frame_type = word >> 10 & 31
    return ETHERNET if frame_type == 0 else ANY_IP if frame_type == 2 else <int>UNKNOWN_ENCAPSULATION


cdef int _wifi(Cursor* c, bint may_be_swapped) noexcept:
    """IEEE 802.11. Some access points swap its first two bytes."""
    cdef unsigned int kind = u8(c), flags = u8(c), quality = 0
    if may_be_swapped and flags & 15 == 8 and kind & 15 != 8:
        kind, flags = flags, kind
    if kind & 0x4F != 0x08:  # no data
        return NOT_IP
    take(c, 20)
    cdef bint is_piece = u16(c) & 0x0F00 or flags & 4
    take(c, 6 if flags & 3 == 3 else 0)
    if kind & 0x80:
        quality = u16(c)
        take(c, 4 if flags & 0x80 else 0)
    cdef bint protected = flags & 0x40 != 0
    if is_piece:
        return ENCRYPTED if protected else UNKNOWN_ENCAPSULATION
    # Before the LLC header may stand a driver's padding, a mesh header, or the IV of a frame already decrypted.
    cdef size_t gap, subframe = 14 if quality & 0x8000 else 0
    cdef Cursor peek
    for gap in range(0, 22, 2):
        peek = c[0]
        take(&peek, gap + subframe)
        if u32(&peek) == 0xAAAA0300U:
            take(c, gap)
            return WIFI_AGGREGATE if subframe else LLC
    if protected:
        return ENCRYPTED
    if subframe or left(c) < 8:
        return UNKNOWN_ENCAPSULATION
    return ETHERNET if looks_like_ethernet(c[0], 0) else <int>LLC
