from ...protocol.cursor cimport Cursor


cdef int inside_ip(Cursor* c, int protocol) noexcept
cdef int inside_udp(Cursor* c, int port) noexcept
