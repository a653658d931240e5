"""The challenge rule: when a chain ends. Servers, the replay and the simulations all ask here.

A chain is the marks of the requesters challenged so far. It ends when a requester is already in it,
or in its first address's known pool. Failing that, with a query of Sq bytes, an answer of Sa, and B
bytes paid by the chain's earlier queries, it ends once B + Sq >= Sa, or with a chance that an
attacker cannot gain from:

    P = B / (Sa - Sq)

The basic scheme hands B + Sq on to the next step. The aggressive one hands on (B + Sq) / (1 - P),
since each chain that gets there stands for that many that were paid for. Where all queries have
one size, these are equations 2 and 3 of the paper.
"""

cimport cython
from libc.stdint cimport uint8_t, uint32_t

MAX_CHAIN = LONGEST
GUARD_CHAIN = 5  # the guard's default, since some resolvers follow only 8 aliases in all
PROBABILISTIC = ("off", "basic", "aggressive")


@cython.final
cdef class Rule:
    """`threshold` is the share of the answer that must be paid for; 0 turns nullification off."""

    def __init__(self, int max_chain=LONGEST, double threshold=0, str probabilistic="off", pools=None):
        if probabilistic not in PROBABILISTIC:
            raise ValueError(f"unknown scheme {probabilistic!r}")
        self.max_chain = max_chain
        self.threshold = threshold
        self.probabilistic = probabilistic
        self.pools = pools

    cdef int judge(
        self, const uint32_t* marks, int count, uint32_t mark, double now, double paid=0, double query=0,
        double answer=0, double draw=1,
    ) except -1:
        cdef int i
        # Only challenged addresses are learned: the present requester may be forged.
        if self.pools is not None and count > 1:
            self.pools.learn(marks[0], marks[count - 1], now)
        for i in range(count):
            if marks[i] == mark:
                return REPEATED
        if self.pools is not None and count and self.pools.holds(marks[0], mark, now):
            return POOLED
        if self.threshold:
            if paid >= self.threshold * answer:
                return NULLIFIED
            if draw < self.chance(paid, query, answer):
                return LUCKY
        return EXHAUSTED if count >= self.max_chain else CHALLENGE

    cpdef double chance(self, double paid, double query, double answer) noexcept:
        """Of an answer to an unknown requester who has paid so much, this query included."""
        if not self.threshold:
            return 0
        if paid >= self.threshold * answer:
            return 1
        return 0 if self.probabilistic == "off" else (paid - query) / (self.threshold * answer - query)

    cpdef double carried(self, double paid, double query, double answer) noexcept:
        """What the next step counts as paid, if this one is challenged."""
        cdef double chance = self.chance(paid, query, answer)
        return paid / (1 - chance) if self.probabilistic == "aggressive" and chance < 1 else paid

    def replay(self, const uint32_t[:, ::1] marks, const uint8_t[::1] sizes):
        """Runs recorded chains again, in order, and gives the length of each; 8 is "8 or more".

        Row r holds the `sizes[r]` distinct requesters of a chain. One that ends there by a repeat
        was `sizes[r]` challenges long, so only an earlier acceptance can shorten it.
        """
        cdef bytearray result = bytearray(sizes.shape[0])
        cdef uint8_t* lengths = result
        cdef Py_ssize_t row
        cdef int count, size, verdict
        for row in range(sizes.shape[0]):
            size = sizes[row]
            if not 1 <= size <= min(marks.shape[1], LONGEST + 1):
                raise ValueError("a chain does not fit its row")
            for count in range(1, size + 1):
                verdict = self.judge(&marks[row, 0], count, marks[row, count if count < size else 0], 0)
                if verdict != CHALLENGE:
                    break
            lengths[row] = count + (verdict == EXHAUSTED)
        return result
