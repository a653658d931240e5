from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t

from ...protocol.layout cimport Layout


cdef struct Flow:
    uint8_t[16] source  # an IPv4 address takes the first four bytes; the rest are zero
    uint8_t[16] destination
    uint16_t source_port
    uint16_t destination_port
    uint8_t family
    uint8_t protocol
    int64_t seconds


cdef enum:
    UDP = 17
    TCP = 6
    FLOW_KEY = 38  # the bytes before `seconds`
    QUEUE = 128


cdef class Sink:
    cdef readonly bint wants_responses

    cdef int receive(self, const Flow* flow, const Layout* message, size_t size) except -1


cdef struct Client:
    uint64_t high
    uint64_t low
    uint32_t label  # day, then family; 0 is an empty slot
    uint32_t[3] queries
    uint16_t first_minute  # of the day
    uint16_t last_minute


cdef struct RecentClient:  # of IPv4; four fill a cache line
    uint32_t address
    uint16_t day  # plus one; 0 is an empty slot
    uint16_t[3] queries
    uint16_t first_minute
    uint16_t last_minute


cdef struct Ipv4Query:
    RecentClient* bucket
    uint32_t address
    uint16_t day
    uint16_t minute
    int kind


cdef class ClientCounter(Sink):
    cdef object space, recent_space
    cdef Client* slots
    cdef RecentClient* recent
    cdef size_t mask, used, evictions
    cdef uint64_t salt
    cdef Client[QUEUE] queue
    cdef uint64_t[QUEUE] hashes
    cdef Ipv4Query[QUEUE] ipv4_queue
    cdef size_t queued, ipv4_queued

    cdef int settle_ipv4(self) except -1
    cdef RecentClient* admit(self, const Ipv4Query* query) except NULL
    cdef int evict(self, RecentClient* slot) except -1
    cdef inline int add(self, const Client* counts) except -1
    cdef int settle(self) except -1
    cdef inline int enter(self, const Client* counts, uint64_t hashed) except -1
    cdef int resize(self, size_t size) except -1
