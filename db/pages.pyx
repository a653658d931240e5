# cython: boundscheck=False, wraparound=False
"""Reads columns of a table from the pages of an SQLite file. Only resting.py calls it, and says when that is safe."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memchr, memcpy
from posix.unistd cimport pread

from ..protocol.cursor cimport Cursor, confined, cursor, take, u8, u16, u32

import numpy as np

cdef extern from *:
    """
    #define be64toh_(bits) (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? __builtin_bswap64(bits) : (bits))
    """
    uint64_t be64toh "be64toh_" (uint64_t) nogil

cdef enum:
    INTERIOR = 5
    LEAF = 13
    DEEPEST = 8
    MOST_COLUMNS = 32
    FLOAT = 7  # serial types
    ZERO = 8
    ONE = 9
    FIRST_OF_ANY_SIZE = 12
    END = 0x1E

cdef uint8_t[12] SIZES = [0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0]


cdef struct Column:
    char kind  # the first letter of int, float or str; 0 if it is not wanted
    int64_t* values
    uint8_t* is_present
    uint8_t* text
    size_t text_size
    size_t text_room


cdef inline uint64_t varint(Cursor* c) noexcept nogil:
    cdef uint8_t byte = u8(c)
    if byte < 0x80:
        return byte
    cdef uint64_t value = byte & 0x7F
    cdef int i
    for i in range(7):
        byte = u8(c)
        value = value << 7 | byte & 0x7F
        if byte < 0x80:
            return value
    return value << 8 | u8(c)


cdef inline uint64_t wide(const uint8_t* data) noexcept nogil:
    """Eight bytes as a big-endian number. Each page has room for them behind it."""
    cdef uint64_t bits
    memcpy(&bits, data, 8)
    return be64toh(bits)


def read_rows(int descriptor, int page_size, uint32_t root, ids, dict kinds):
    """By place in the row, for the rows with these ids: the values, and whether each is not NULL.

    `kinds` gives int, float or str for each place. Texts come as one string of bytes, each followed by 0x1E.
    A ValueError means that the pages hold something else, such as a row that overflows its page.
    """
    cdef _Reader reader = _Reader(descriptor, page_size, ids.start, ids.stop, kinds)
    cdef bint is_sound
    with nogil:
        is_sound = reader.walk(root, 0)
    if not is_sound:
        raise ValueError("the pages are not as expected")
    return {place: reader.column(place) for place in kinds}


@cython.final
cdef class _Reader:
    cdef int descriptor, page_size, places
    cdef int64_t start, stop, last_id
    cdef Py_ssize_t rows, pages_left
    cdef Column[MOST_COLUMNS] columns
    cdef dict arrays
    cdef uint8_t[:, ::1] pages

    def __init__(self, int descriptor, int page_size, int64_t start, int64_t stop, dict kinds):
        if not (0 <= min(kinds) <= max(kinds) < MOST_COLUMNS and start < stop):
            raise ValueError("too many columns, or no rows")
        self.descriptor, self.page_size, self.start, self.stop = descriptor, page_size, start, stop
        self.places, self.last_id, self.pages_left = max(kinds) + 1, start - 1, 2 * (stop - start + DEEPEST)
        self.pages, self.arrays = np.zeros((DEEPEST, page_size + 8), np.uint8), {}
        cdef uint8_t[::1] data, is_present
        for place, kind in kinds.items():
            data = np.empty((stop - start) * (300 if kind is str else 8), np.uint8)  # untouched pages cost nothing
            is_present = np.zeros(stop - start, np.uint8)
            self.arrays[place] = data.base, is_present.base
            self.columns[place] = Column(ord(kind.__name__[0]), <int64_t*>&data[0], &is_present[0], &data[0], 0, len(data))

    def column(self, int place):
        (data, is_present), kind = self.arrays[place], self.columns[place].kind
        if kind == ord("s"):
            return data[:self.columns[place].text_size].tobytes(), is_present[:self.rows].view(bool)
        return data.view(np.float64 if kind == ord("f") else np.int64)[:self.rows], is_present[:self.rows].view(bool)

    cdef bint walk(self, uint32_t number, int depth) noexcept nogil:
        """In the order of the ids. An interior cell holds a page, and the highest id below that page."""
        self.pages_left -= 1
        if depth == DEEPEST or number < 2 or self.pages_left < 0:
            return False
        cdef uint8_t* page = &self.pages[depth, 0]
        if pread(self.descriptor, page, self.page_size, <int64_t>(number - 1) * self.page_size) != self.page_size:
            return False
        cdef Cursor header = cursor(page, self.page_size), cell
        cdef int kind = u8(&header), cells, i
        take(&header, 2)
        cells = u16(&header)
        take(&header, 3)
        cdef uint32_t child, rightmost = u32(&header) if kind == INTERIOR else 0
        cdef int64_t highest
        for i in range(cells):
            cell = cursor(page, self.page_size)
            take(&cell, u16(&header))
            if header.failed or (kind != INTERIOR and not (kind == LEAF and self.read_row(&cell))):
                return False
            if kind == INTERIOR:
                child = u32(&cell)
                highest = varint(&cell)
                if cell.failed or (highest >= self.start and not self.walk(child, depth + 1)):
                    return False
                if highest >= self.stop - 1:
                    return True
        return kind == LEAF or (kind == INTERIOR and self.walk(rightmost, depth + 1))

    cdef bint read_row(self, Cursor* cell) noexcept nogil:
        """A record begins with its columns' types. Those of columns that were added later may be missing."""
        cdef uint64_t size = varint(cell), serial
        cdef int64_t row_id = varint(cell)
        if not self.start <= row_id < self.stop:
            return not cell.failed
        cdef Cursor body = confined(cell, size)
        cdef size_t began = body.at, types_size = varint(&body)
        cdef Cursor types = confined(&body, types_size - (body.at - began))
        if row_id <= self.last_id or size > <uint64_t>self.page_size - 35:
            return False
        cdef const uint8_t* data
        cdef Column* column = self.columns
        cdef Column* after_last = column + self.places
        cdef Py_ssize_t row = self.rows
        while column < after_last and types.at < types.end:
            serial = varint(&types)
            size = SIZES[serial] if serial < FIRST_OF_ANY_SIZE else (serial - FIRST_OF_ANY_SIZE) // 2
            data = take(&body, size)
            if column.kind and serial and (body.failed or not put(column, row, serial, data, size)):
                return False
            column += 1
        self.last_id, self.rows = row_id, row + 1
        return not (body.failed or types.failed)


cdef inline bint put(Column* column, Py_ssize_t row, uint64_t serial, const uint8_t* data, size_t size) noexcept nogil:
    cdef char kind = column.kind
    column.is_present[row] = 1
    if kind == b"s":
        if serial <= FIRST_OF_ANY_SIZE + 1 or not serial & 1 or column.text_size + size >= column.text_room:
            return False
        memcpy(column.text + column.text_size, data, size)
        column.text_size += size + 1
        column.text[column.text_size - 1] = END
        return not memchr(data, END, size)
    if serial > ONE:
        return False
    cdef uint64_t bits = <int64_t>wide(data) >> 64 - 8 * size if size else serial == ONE
    cdef double whole
    if kind == b"f" and serial != FLOAT:  # SQLite stores a float that is a whole number as an integer
        whole = <int64_t>bits
        memcpy(&bits, &whole, 8)
    column.values[row] = bits
    return serial != FLOAT or kind == b"f"
