"""The questions of --software and --amplification, as packets, and what their replies mean."""

from collections.abc import Callable, Iterator

import dns.exception
import dns.flags
import dns.message
import dns.rdataclass as classes
import dns.rdatatype as types

from ...protocol.outcomes import Reply
from ...protocol.questions import LIMITS, VERSION_NAME, Question, large_record_size
from ...protocol.wire import Message
from ..engine.io.outlet import a_query

_LONGEST_TEXT = 255


def in_turn(software: bool, amplification: bool, is_answered: Callable[[Question], bool]) -> Iterator[Question]:
    """Each is settled before the next is drawn. Most resolvers stop at 1,232 bytes, so the search begins there."""
    if software:
        yield Question.VERSION
    if amplification:
        yield from (Question.ANY, Question.UP_TO_1232)
        yield Question.UP_TO_4096 if is_answered(Question.UP_TO_1232) else Question.UP_TO_512
        if is_answered(Question.UP_TO_1232) and not is_answered(Question.UP_TO_4096):
            yield Question.UP_TO_1472


def version_query(query_id: int) -> bytes:
    return a_query(query_id, VERSION_NAME, False, types.TXT, classes.CH)


def amplification_query(query_id: int, name: bytes, question: Question) -> bytes:
    kind = types.ANY if question is Question.ANY else types.TXT
    return a_query(query_id, name, True, kind, size=max(LIMITS.values()))


def meaning(reply: Message, question: Question) -> tuple[Reply, str]:
    """Its outcome, and the text that it claims as its version."""
    if reply.rcode:
        return Reply.ERROR, ""
    if reply.flags & dns.flags.TC:
        return Reply.TRUNCATED, ""
    try:
        answers = dns.message.from_wire(reply.wire, ignore_trailing=True).answer
    except (dns.exception.DNSException, ValueError):
        return Reply.MALFORMED, ""
    texts = [record for rrset in answers if rrset.rdtype == types.TXT for record in rrset]
    if not texts:
        return Reply.EMPTY, ""
    if question is Question.VERSION:
        claim = b"".join(texts[0].strings)[:_LONGEST_TEXT]
        return Reply.ANSWER, claim.decode("latin-1").encode("unicode_escape").decode()
    if question is Question.ANY:
        return Reply.ANSWER if any(rrset.rdtype == types.MX for rrset in answers) else Reply.EMPTY, ""
    return Reply.ANSWER if len(texts[0].to_wire()) == large_record_size(question, reply.name) else Reply.CHANGED, ""
