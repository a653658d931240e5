"""Checks every address that the zone is delegated to, and that the servers there act as one."""

import contextlib
import errno
import itertools
import socket
from collections.abc import Iterator

import dns.flags
import dns.message
import dns.rcode
from dns.rdatatype import AAAA, CNAME, NS, SOA, A

from ..protocol.addresses import Endpoint
from ..protocol.probe import ProbeKey
from ..protocol.rule import MAX_CHAIN
from ..transport.lookup import NoReplyError, look_up
from .diagnosis import Diagnosis, answers, verdict

NameServers = dict[str, list[str]]  # by name, the addresses

_ATTEMPT = 1  # for names of its own, apart from the chain through the resolver
_SERVE_THERE = "start `dnsurvey serve` for this zone there and open its port, or take it out of the delegation"


def examine_servers(zone: str, resolver: Endpoint, port: int, key: ProbeKey) -> Iterator[Diagnosis]:
    own = {name.lower(): _addresses(resolver, name) for name in answers(look_up(resolver, zone, "NS"), NS)}
    delegated = _delegated(zone, resolver, port)
    both = {name: sorted({*own.get(name, ()), *delegated.get(name, ())}) for name in sorted({*own, *delegated})}
    text = "; ".join(f"{name} {' '.join(addresses) or 'has no address'}" for name, addresses in both.items())
    fix = "give `serve` the --ns-name and --ns-address that the parent zone has, and each other server as a --peer"
    unlisted = sorted({*itertools.chain(*delegated.values())} - {*itertools.chain(*own.values())})
    if not (own and all(own.values()) and all(both.values())):
        yield Diagnosis("name servers", False, text or "no NS record", fix)
    elif unlisted:
        yield Diagnosis("name servers", True, f"{text}; the zone itself does not list {', '.join(unlisted)}", fix)
    else:
        yield Diagnosis("name servers", True, text)
    servers = {Endpoint(address, port): name for name, addresses in both.items() for address in addresses}
    yield from _ask_each(servers, f"{key.label(0, _ATTEMPT)}.{zone}")


def _ask_each(servers: dict[Endpoint, str], probe_name: str) -> Iterator[Diagnosis]:
    """`servers` gives each address's name. One that is silent over just one IP version only slows resolvers down."""
    responses: dict[Endpoint, dns.message.Message] = {}
    for server in filter(_has_route, servers):
        with contextlib.suppress(NoReplyError):
            responses[server] = look_up(server, probe_name, "A", recurse=False)
    challenges: dict[Endpoint, str] = {}
    for server in servers:
        name, response = f"server {server.address}", responses.get(server)
        if not (responses and _has_route(server)):  # the resolver reached some server, so this host is cut off
            yield Diagnosis(name, None, "this host cannot reach it; run doctor on one that can")
        elif response is None:
            has_other = any(servers[other] == servers[server] and other.family != server.family for other in responses)
            yield Diagnosis(name, has_other, "no reply", _SERVE_THERE)
        elif response.flags & dns.flags.AA and (aliases := answers(response, CNAME)):
            challenges[server] = aliases[0]
            if not _takes_tcp(server):
                yield Diagnosis(name, True, "no TCP", "open its TCP port too, or resolvers may seem to lack TCP")
        else:
            yield Diagnosis(name, False, f"{dns.rcode.to_text(response.rcode())}, and no challenge", _SERVE_THERE)
    if len(challenges) > 1:
        yield _shared_key(challenges)


def _addresses(resolver: Endpoint, name: str) -> list[str]:
    return [address for kind in (A, AAAA) for address in answers(look_up(resolver, name, kind.name), kind)]


def _delegated(zone: str, resolver: Endpoint, port: int) -> NameServers:
    """As the first of the parent's servers to reply has them. A resolver would give the zone's own records."""
    response = look_up(resolver, zone.partition(".")[2] or ".", "SOA")
    parents = [rrset.name for rrset in (*response.answer, *response.authority) if rrset.rdtype == SOA]
    names = answers(look_up(resolver, str(parents[0]), "NS"), NS) if parents else []
    for address in (address for name in names for address in _addresses(resolver, name)):
        with contextlib.suppress(NoReplyError):
            referral = look_up(Endpoint(address, port), zone, "NS", tries=1, recurse=False)
            if found := _referred_to(referral, zone):
                return {name: glue or _addresses(resolver, name) for name, glue in found.items()}
    return {}


def _referred_to(referral: dns.message.Message, zone: str) -> NameServers:
    records = [rrset for rrset in referral.authority if rrset.rdtype == NS and str(rrset.name).lower() == f"{zone}."]
    glue = [rrset for rrset in referral.additional if rrset.rdtype in (A, AAAA)]
    return {
        str(server.target).lower(): [str(one) for rrset in glue if rrset.name == server.target for one in rrset]
        for server in itertools.chain(*records)
    }


def _has_route(server: Endpoint) -> bool:
    """Connecting a UDP socket sends nothing."""
    try:
        with socket.socket(server.family, socket.SOCK_DGRAM) as sock:
            sock.connect(server)
    except OSError as error:
        return error.errno not in (errno.ENETUNREACH, errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
    return True


def _takes_tcp(server: Endpoint) -> bool:
    try:
        socket.create_connection(server, timeout=3).close()
    except OSError:
        return False
    return True


def _shared_key(challenges: dict[Endpoint, str]) -> Diagnosis:
    """Each server must follow each one's challenge to the same final answer."""
    finals = {
        (issuer, server): _final_answer(server, challenge)
        for issuer, challenge in challenges.items()
        for server in challenges
    }
    for issuer, server in (pair for pair, final in finals.items() if final is None):
        found = f"{server.address} refuses the challenges of {issuer.address}"
        fix = "start every server with --key and a copy of one key file, and set their clocks to within a day"
        return Diagnosis("shared key", False, found, fix)
    is_alike = len(set(finals.values())) == 1
    found = f"all {len(challenges)} addresses take each other's challenges"
    found += "" if is_alike else ", but their final answers differ"
    return verdict("shared key", is_alike, found, "give every server the same --answer-prefix")


def _final_answer(server: Endpoint, name: str) -> str | None:
    for _ in range(MAX_CHAIN + 1):  # this host may come from another address each time
        response = look_up(server, name, "A", recurse=False)
        if not (aliases := answers(response, CNAME)):
            return next(iter(answers(response, A)), None)
        name = aliases[0]
    return None
