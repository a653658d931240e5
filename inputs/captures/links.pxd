from ...protocol.cursor cimport Cursor


cdef int after_link(Cursor* c, int link_type) noexcept
