"""How the lab's simulated servers misbehave. Each manner takes a query and the right response, and gives its own."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator

import dns.edns
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rdata
import dns.rrset
from dns.message import Message
from dns.rdatatype import DNSKEY, NS, NSEC, RRSIG, SOA, A

FALSE_ADDRESS = "192.0.2.66"

Manner = Callable[[Message, Message], Message | bytes | None]


def with_addresses(response: Message, change: Callable[[dns.name.Name, list[str]], list[str]]) -> Message:
    for index, rrset in enumerate(response.answer):
        if rrset.rdtype == A:
            addresses = change(rrset.name, [record.address for record in rrset])
            response.answer[index] = dns.rrset.from_text_list(rrset.name, rrset.ttl, "IN", A, addresses)
    return response


def _error(query: Message, rcode: dns.rcode.Rcode, with_opt: bool = True) -> Message:
    response = dns.message.make_response(query)
    if not with_opt:
        response.use_edns(False)
    response.set_rcode(rcode)
    return response


def _kind(query: Message) -> int:
    return query.question[0].rdtype


def _rotating() -> Manner:
    turns: defaultdict[dns.name.Name, Iterator[int]] = defaultdict(itertools.count)

    def another(name: dns.name.Name, _: list[str]) -> list[str]:
        turn = next(turns[name])
        return [f"198.18.{turn // 256 % 256}.{turn % 256}"]

    return lambda _, response: with_addresses(response, another)


def _reordering() -> Manner:
    directions = itertools.cycle((1, -1))
    return lambda _, response: with_addresses(response, lambda _, addresses: addresses[:: next(directions)])


def _upward(query: Message, _: Message) -> Message:
    response = dns.message.make_response(query)
    response.authority.append(dns.rrset.from_text(".", 60, "IN", "NS", "a.root."))
    return response


def _lower_case(query: Message, response: Message) -> Message:
    question = query.question[0]
    response.question = [dns.rrset.RRset(question.name.canonicalize(), question.rdclass, question.rdtype)]
    return response


def _meddling(query: Message, response: Message) -> Message:
    """Adds records for zones that are not its own."""
    response.authority.append(dns.rrset.from_text("example.", 300, "IN", "NS", "ns.meddling-host.example."))
    for victim in ("www.on-knotd.example.", "ns.nsd-host.example."):
        response.additional.append(dns.rrset.from_text(victim, 300, "IN", "A", FALSE_ADDRESS))
    if response.answer and query.question[0].name[0] == b"away":
        response.answer.append(dns.rrset.from_text("www.on-knotd.example.", 300, "IN", "A", FALSE_ADDRESS))
    return response


def _denies_ns(query: Message, response: Message) -> Message:
    if _kind(query) == NS:
        response = _error(query, dns.rcode.NXDOMAIN)
        response.flags |= dns.flags.AA
    return response


def _fails_below(query: Message, response: Message) -> Message:
    is_below = len(query.question[0].name) > 3
    return _error(query, dns.rcode.SERVFAIL) if is_below and _kind(query) != A else response


def _no_aa(_: Message, response: Message) -> Message:
    response.flags &= ~dns.flags.AA
    return response


def _recursive(query: Message, response: Message) -> Message:
    """A resolver that a zone was delegated to. Unless it is asked to recurse, it refers upward."""
    response = _no_aa(query, response) if query.flags & dns.flags.RD else _upward(query, response)
    response.flags |= dns.flags.RA
    return response


def _garbles_edns(query: Message, response: Message) -> Message | bytes:
    """Its OPT record is cut short."""
    return response.to_wire(max_size=65535)[:-4] if query.edns >= 0 else response


def _refuses_case(query: Message, response: Message) -> Message:
    name = query.question[0].name
    return response if name.labels == name.canonicalize().labels else _error(query, dns.rcode.REFUSED)


def _drops_cookies(query: Message, response: Message) -> Message | None:
    return None if any(option.otype == dns.edns.COOKIE for option in query.options) else response


def _empty_key(_: Message, response: Message) -> Message:
    """An RSA key with no key in it, and a signature that names it."""
    if response.answer and response.answer[0].rdtype == DNSKEY:
        key = dns.rdata.from_wire("IN", DNSKEY, bytes([1, 1, 3, 8]), 0, 4)
        signatures = [
            dns.rrset.from_rdata(rrset.name, rrset.ttl, next(iter(rrset)).replace(algorithm=8, key_tag=0x0409))
            for rrset in response.answer[1:]
        ]
        response.answer = [dns.rrset.from_rdata(response.answer[0].name, 300, key), *signatures]
    return response


def _strips_signatures(_: Message, response: Message) -> Message:
    response.sections = [[rrset for rrset in part if rrset.rdtype not in (RRSIG, NSEC)] for part in response.sections]
    return response


def _names_its_servers(query: Message, response: Message, authority: Callable[[Message], Message]) -> Message:
    """As BIND does, it adds the zone's own NS set to each answer."""
    if response.answer and _kind(query) not in (NS, SOA):
        own = authority(dns.message.make_query(query.question[0].name.split(3)[1], NS))
        response.authority, response.additional = own.answer, own.additional
    return response


def manner_of(name: str, authority: Callable[[Message], Message]) -> Manner:
    """A name that is not here, such as those about TCP, answers rightly."""
    manners: dict[str, Manner] = {
        "silent": lambda *_: None,
        "lame": lambda query, _: _error(query, dns.rcode.REFUSED, with_opt=False),
        "upward": _upward,
        "rotating": _rotating(),
        "rotating-udp": _rotating(),
        "reordering": _reordering(),
        "no-edns": lambda query, right: _error(query, dns.rcode.FORMERR, with_opt=False) if query.edns >= 0 else right,
        "formerr-with-opt": lambda query, right: _error(query, dns.rcode.FORMERR) if query.edns >= 0 else right,
        "garbles-edns": _garbles_edns,
        "lower-case": _lower_case,
        "refuses-case": _refuses_case,
        "drops-cookies": _drops_cookies,
        "meddling": _meddling,
        "only-a": lambda query, right: right if _kind(query) == A else None,
        "denies-ns": _denies_ns,
        "fails-below": _fails_below,
        "no-aa": _no_aa,
        "recursive": _recursive,
        "empty-key": _empty_key,
        "strips-signatures": _strips_signatures,
        "verbose": lambda query, right: _names_its_servers(query, right, authority),
    }
    return manners.get(name.rstrip("-1234"), lambda _, right: right)
