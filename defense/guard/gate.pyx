"""The guard's decisions, without I/O: which queries reach the backend, and how much of its answer leaves."""

cimport cython
from libc.stdint cimport uint8_t, uint16_t

from .challenges cimport STEP_SIZE, ChallengeChain
from ...protocol.cursor cimport put16
from ...protocol.layout cimport FLAG_AA, FLAG_QR, FLAG_RD, FLAG_TC
from .keys cimport Keys
from .relay cimport forwarded, opens_with_own_name, relayed
from .wildcards cimport Wildcard, Wildcards
from ...protocol.rule cimport CHALLENGE, EXHAUSTED, LUCKY, NULLIFIED, POOLED, REPEATED
from ...protocol.wire cimport CLASS_IN, FLAGS_AT, MAX_MESSAGE, MAX_NAME, Message

import random
import struct
from collections import defaultdict

from dns.flags import DO
from dns.rdatatype import AAAA, ANY, AXFR, CNAME, DNAME, DNSKEY, DS, IXFR, NS, NSEC, OPT, RRSIG, SOA, A

from ...base.expiring import Expiring
from ...protocol.known_pools import KnownPools
from ...protocol.names import name_to_wire, normal_name
from ...protocol.responses import alias_targets
from ...protocol.rule import Rule, Verdict
from ...protocol.wire import BADCOOKIE, EDNS_SIZE, NOERROR, REFUSED, SERVFAIL, SILENCE
from ..cookies import asks_only_for_cookie, cookie_only_rcode
from ..enforcer import Proof, Ruling
from .replays import Replays

cdef enum:
    MAX_GROWTH = 40  # of an unpaid reply over its query: the largest challenge
    MAX_UDP_QUERY = 4096
    FEWEST_ALIASES = 8  # that a resolver follows in all
    ROOM_SECONDS = 5  # for which the backend's word on a name's room is believed
    OPTION_SIZE_OFFER = 65001  # from the range for local use

# Resolvers do not follow an alias when they ask for these, or take it as a fact about the zone.
cdef frozenset NEVER_ALIASED = frozenset((NS, CNAME, SOA, DNAME, DS, DNSKEY, RRSIG, NSEC, ANY))
cdef bytes ONE_QUESTION_AND_OPT = struct.pack("!5H", 0, 1, 0, 0, 1)
cdef bytes FOR_DNAME_WITH_DO = struct.pack("!2Hx2HIH", DNAME, CLASS_IN, OPT, EDNS_SIZE, DO, 0)
cdef bytes LABEL_ON_TOP = b"\x130-aaaaaaaaaaaaaaaaa"  # of a challenge's shape, which no zone may use
cdef frozenset TRANSFERS = frozenset((AXFR, IXFR)), ADDRESSES = frozenset((A, AAAA))
cdef object NOTHING = Proof.NOTHING, BY_TCP = Proof.TCP, BY_COOKIE = Proof.SERVER_COOKIE
cdef object PASS = Ruling.PASS, DROP = Ruling.DROP


cdef bytes size_offer(int size):
    """The EDNS option that tells a requester how many bytes to pay: its code, its length and the size."""
    cdef uint8_t[6] option
    put16(option, OPTION_SIZE_OFFER)
    put16(option + 2, sizeof(uint16_t))
    put16(option + 4, min(size, <int>MAX_MESSAGE))
    return option[:sizeof(option)]


cdef bytes with_id(Message message, int message_id):
    """The message under another ID, which is all that TSIG lets the guard change."""
    return message_id.to_bytes(2) + message.wire[FLAGS_AT:]


cdef inline bytes empty_reply(Message query, int rcode, int flags, bytes options):
    # Cython makes this a C call only if no argument is skipped.
    return query.reply(rcode, flags, records=b"", answers=0, authorities=0, additionals=0, options=options)


cdef bint shows_room(Message response) except -1:
    """Whether the response to a DNAME question is a plain denial.

    If it is not, the name owns a DNAME, is a zone's apex or a delegation, or is in a signed zone. There the names below
    are rewritten, are someone else's, or may be denied from a cache (RFC 8198).
    """
    if response.rcode != NOERROR or not (response.m.well_formed and response.name) or response.m.flags & FLAG_TC:
        return False
    return not (response.m.answers or response.m.has_rrsig or response.is_referral or opens_with_own_name(response))


@cython.final
@cython.no_gc
@cython.freelist(256)
cdef class PendingQuery:
    """A query that waits for the backend."""

    cpdef bytes question(self, int query_id):
        """The query as the backend gets it; or, while a response is held, the question whether the name has room."""
        if self.held is not None:
            return query_id.to_bytes(2) + ONE_QUESTION_AND_OPT + self.held.name + FOR_DNAME_WITH_DO
        if self.query.m.signed_message:
            return with_id(self.query, query_id)
        return forwarded(self.query, self.chain.strip, query_id, b"" if self.wildcard is None else LABEL_ON_TOP)

    cpdef bint is_answered_by(self, Message response) except -1:
        if not response.m.flags & FLAG_QR:
            return False
        if not response.name:  # an error may leave the question out
            return response.rcode != NOERROR
        cdef int kind = self.query.m.qtype if self.held is None else DNAME
        name = self.query.name[self.chain.strip:] if self.wildcard is None else LABEL_ON_TOP + self.query.name
        return response.name == name and response.m.qtype == kind

    cdef bytes answer_from(self, Message response):
        """The backend's whole answer, under the name that the client asked for. None if the response holds none."""
        if response.m.flags & FLAG_TC or not response.name:
            return None
        return relayed(self.query, response, self.cookie)

    cdef bytes addresses_from(self, Message response):
        """A plain A or AAAA answer without its other sections. None for any other response."""
        # Most name servers' addresses are small this way. They must be: BIND skips a server whose name is an alias.
        cdef bint is_plain = not (response.m.has_rrsig or response.m.has_alias)
        if self.query.m.qtype in ADDRESSES and response.m.answers and is_plain:
            return relayed(self.query, response, self.cookie, answers_only=True)
        return None

    cdef bint is_small(self, bytes answer) except -1:
        return len(answer) <= len(self.query.wire) + MAX_GROWTH


@cython.final
cdef class Gate:
    """Decides what each query gets: `admit` before the backend is asked, and `release` after."""

    def __init__(self, options, bytes secret, enforcer=None):
        self.outcomes, self.restarts = defaultdict(int), defaultdict(int)
        self.draw = random.Random().random
        self.options, self.enforcer = options, enforcer
        self.zones = [name_to_wire("" if zone == "." else normal_name(zone)) for zone in options.zones]
        self.plain_names = {*self.zones, *(name_to_wire(normal_name(name)) for name in options.never_alias)}
        self.pools = KnownPools(options.capacity, options.pool_seconds) if options.pools == "explicit" else None
        rule = Rule(options.max_chain, options.threshold, options.probabilistic, self.pools)
        prefixes = (options.prefix4, options.prefix6) if options.pools == "implicit" else (32, 128)
        self.keys = Keys(secret, rule, prefixes)
        self.proven, self.room = Expiring(options.capacity), Expiring(options.capacity)
        self.wildcards = Wildcards(options.capacity, ROOM_SECONDS)
        self.spare_aliases = max(2, FEWEST_ALIASES - options.max_chain)
        self.replays = Replays(options.max_replays, options.capacity) if options.max_replays else None

    def never_alias(self, names):
        self.plain_names.update(names)

    def sizes(self):
        """The entries in each table that a flood could fill."""
        return {"pool_pairs": len(self.pools or ()), "proven": len(self.proven), "names": len(self.room)}

    cpdef admit(self, bytes wire, bytes address, bint tcp, now):
        """A query for the backend, a reply of the guard's own, or silence."""
        cdef Message query = Message.__new__(Message, wire)
        cdef int rcode = query.screen()
        if rcode == SILENCE:
            return self.counted("ignored", None)
        proof, offered, cookie = BY_TCP if tcp else NOTHING, b"", b""
        cdef bint only_cookie = rcode and asks_only_for_cookie(query), is_valid = False
        if only_cookie or (not rcode and query.m.cookie.at):
            offered = query.cookie
            cookie = self.keys.cookies.option(offered, address, now)
            is_valid = self.keys.accepts_cookie(offered, address, now)
            if not tcp:
                proof = BY_COOKIE if is_valid else Proof.CLIENT_COOKIE
        ruling = self.enforcer.rule_on(address, proof, now, offered) if self.enforcer else PASS
        if ruling is DROP:
            return self.counted("dropped_by_dpar", None)
        if only_cookie or ruling is not PASS:
            rcode = cookie_only_rcode(offered, is_valid) if only_cookie else BADCOOKIE
            return self.counted("cookie_bootstrap", empty_reply(query, rcode, flags=0, options=cookie))
        if rcode:
            return self.counted("rejected", query.reply(rcode))
        cdef PendingQuery pending = PendingQuery.__new__(PendingQuery)
        pending.query, pending.address, pending.proof, pending.cookie = query, address, proof, cookie
        pending.chain = self.keys.read_chain(query, now)
        # The backend would take a transfer, or a question about its other zones, as the guard's own.
        if query.m.qtype in TRANSFERS or query.m.qclass != CLASS_IN or not self.is_guarded(query, pending.chain.strip):
            return self.bare("refused", pending, REFUSED)
        if query.m.signed_message and query.m.flags & FLAG_RD:  # which cannot be cleared under a signature
            return self.bare("refused", pending, REFUSED)
        if not tcp and (query.m.signed_message or len(wire) > MAX_UDP_QUERY):
            return self.truncated(pending)
        pending.wildcard = self.likely_wildcard(pending, now)
        return pending

    cdef Wildcard likely_wildcard(self, PendingQuery pending, now):
        """One that would answer a new name, where nothing but that answer stands between the query and a challenge."""
        cdef Message query = pending.query
        if pending.proof is not NOTHING or pending.chain.strip or len(query.name) > MAX_NAME - STEP_SIZE:
            return None
        cdef Wildcard wildcard = self.wildcards.over(query, now)
        if wildcard is None or query.m.qtype in ADDRESSES or query.name in self.plain_names:
            return None
        if self.room.get(query.name, now) is not None or (self.options.remember and self.proven.get(pending.address, now)):
            return None
        return wildcard if wildcard.answer_size + len(query.name) <= query.udp_limit() else None

    cdef bint is_guarded(self, Message query, int strip) except -1:
        """Whether the name, less its first `strip` bytes, lies in one of the guard's zones."""
        for zone in self.zones:
            if query.offset_of(zone) >= strip:
                return True
        return False

    cpdef bytes fail(self, PendingQuery pending):
        """The reply for a query that the backend did not answer."""
        return self.bare("backend_failed", pending, SERVFAIL) if pending.held is None else self.truncated(pending)

    cpdef release(self, PendingQuery pending, Message response, now):
        """What a query gets, given the backend's response; or the pending query, if the backend must be asked once more.

        The comments are the rows of the table in docs/guard.md.
        """
        cdef Message query = pending.query
        if pending.wildcard is not None:
            return self.challenge_if_wildcard(pending, response, now)
        if pending.held is not None:
            # Meanwhile another query may have shown the name to end a long chain of aliases.
            has_room = shows_room(response) and self.room.get(pending.held.name, now) is not False
            response, pending.held = pending.held, None
            self.room.put(response.name, has_room, now + ROOM_SECONDS)
            if has_room and not pending.chain.strip:
                self.wildcards.note(query, response, pending.answer_size, now)
            return self.challenge_if_room(pending, response, pending.answer_size, now)
        if query.m.signed_message:
            return self.counted("tcp", with_id(response, query.m.id))
        if response.m.has_alias and response.m.answers > self.spare_aliases:
            self.note_aliases(response, now)
        cdef bytes answer = pending.answer_from(response)
        if answer is None:
            return self.without_answer(pending, response)
        if pending.proof is not BY_TCP and len(answer) > query.udp_limit():
            return self.truncated(pending)

        # TCP, or a valid server cookie
        if pending.proof is BY_TCP:
            self.prove(pending.address, now)
            return self.counted("tcp", answer)
        if pending.proof is BY_COOKIE:
            return self.counted("cookie", answer)
        if not self.options.challenges:
            return self.counted("unchallenged", answer)

        # The answer is at most 40 bytes over the query; for A and AAAA, without its other sections
        if pending.is_small(answer):
            return self.counted("small", answer)
        if self.options.remember and self.proven.get(pending.address, now):
            return self.counted("remembered", answer)
        cdef bytes addresses = pending.addresses_from(response)
        if addresses is not None and pending.is_small(addresses):
            return self.counted("small", addresses)

        # The requester was challenged earlier in this chain, or is in the same pool, or has paid
        cdef int verdict = self.judge(pending, len(answer), now)
        if verdict in (REPEATED, POOLED, NULLIFIED, LUCKY):
            return self.accept(pending, verdict, answer, now)

        # A client cookie without a valid server cookie
        if pending.cookie:
            return self.bare("cookie_bootstrap", pending, BADCOOKIE)

        # --staged, or a CNAME cannot work
        if verdict == EXHAUSTED or self.is_overdue(pending.chain) or not self.may_alias(pending, response):
            return self.truncated(pending)

        # Otherwise
        return self.challenge_if_room(pending, response, len(answer), now)

    cdef challenge_if_wildcard(self, PendingQuery pending, Message response, now):
        """A challenge, if the name's answer is the wildcard's and is not paid for; else the name itself is asked."""
        cdef Wildcard wildcard = pending.wildcard
        cdef int answer_size = wildcard.answer_size + len(pending.query.name)
        pending.wildcard = None
        if wildcard.answers(response) and self.judge(pending, answer_size, now) == CHALLENGE:
            return self.challenge(pending, answer_size, now)
        return pending

    cdef note_aliases(self, Message response, now):
        """A resolver may ask again for each name in the zone's own long chain, and has few links left for challenges."""
        targets = alias_targets(response.wire)
        for target in targets if len(targets) > self.spare_aliases else ():
            self.room.put(target, False, now + ROOM_SECONDS)

    cdef challenge_if_room(self, PendingQuery pending, Message response, int answer_size, now):
        """A challenge is a name below the one asked for, so nothing else may give such names a meaning."""
        has_room = pending.chain.count or self.room.get(response.name, now)
        if has_room is None:
            pending.held, pending.answer_size = response, answer_size
            return pending
        return self.challenge(pending, answer_size, now) if has_room else self.truncated(pending)

    cdef bytes without_answer(self, PendingQuery pending, Message response):
        """The reply where the backend's response is truncated, is a bare error, or cannot be read."""
        if response.m.flags & FLAG_TC:
            return self.truncated(pending)
        if not response.name:
            return self.bare("small", pending, response.rcode)
        return self.fail(pending)

    cdef int judge(self, PendingQuery pending, int answer_size, now) except -1:
        """The challenge rule's verdict. A chain that has to start afresh is counted."""
        if pending.chain.strip and not pending.chain.count:
            self.restarts["expired_or_forged"] += 1
        cdef int query_size = len(pending.query.wire)
        return pending.chain.reader.judge(pending.chain, pending.address, now, query_size, answer_size, self.draw())

    cdef bytes accept(self, PendingQuery pending, int verdict, bytes answer, now):
        """The answer, unless its chain has been replayed too often."""
        cdef bint proven = verdict == REPEATED
        if self.replays and pending.chain.count and not self.replays.allows(pending.chain, proven, now):
            return self.bare("replayed", pending, NOERROR, FLAG_AA | FLAG_TC)
        if proven:
            self.prove(pending.address, now)
        return self.counted(Verdict(verdict).name.lower(), answer)

    cdef bytes challenge(self, PendingQuery pending, int answer_size, now):
        """A reply with the chain's next challenge; a truncated one if the name has no room for that."""
        cdef ChallengeChain chain = pending.chain
        record = chain.reader.issue(pending.query, chain, pending.address, now, answer_size, self.options.count_both)
        if record is None:
            return self.truncated(pending)
        if self.replays:
            self.replays.challenged(chain, chain.reader.mark(pending.address), pending.address, now)
        offer = b"" if chain.count else size_offer(answer_size + STEP_SIZE - chain.strip)
        reply = pending.query.reply(NOERROR, FLAG_AA, record, answers=1, authorities=0, additionals=0, options=offer)
        return self.counted("challenged", reply)

    cdef bint is_overdue(self, ChallengeChain chain) except -1:
        return chain.count and self.options.time_limit is not None and chain.age >= self.options.time_limit

    cdef bint may_alias(self, PendingQuery pending, Message response) except -1:
        """Whether a resolver that follows a CNAME would end up with this response."""
        # An alias of the zone's own would start a second chain, and resolvers follow few links in all.
        # One for an absent name would say that it exists, against any denial in the resolver's cache.
        return not (
            self.options.staged
            or response.m.has_rrsig
            or response.m.has_alias
            or response.is_referral
            or response.rcode != NOERROR
            or pending.query.m.qtype in NEVER_ALIASED
            or response.name in self.plain_names
        )

    cdef prove(self, bytes address, now):
        if self.options.remember:
            self.proven.put(address, True, now + self.options.remember)

    cdef bytes truncated(self, PendingQuery pending):
        return self.bare("truncated", pending, NOERROR, FLAG_AA | FLAG_TC)

    cdef bytes bare(self, str outcome, PendingQuery pending, int rcode, int flags=0):
        """A counted reply without records, and with a fresh cookie if the query had one."""
        return self.counted(outcome, empty_reply(pending.query, rcode, flags, pending.cookie))

    cdef bytes counted(self, str outcome, bytes reply):
        self.outcomes[outcome] += 1
        return reply
