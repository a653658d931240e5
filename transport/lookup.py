"""Single look-ups through a recursive resolver, for the commands that check one thing."""

import socket
from collections.abc import Sequence

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.query
import dns.resolver

from ..base.errors import DnsurveyError
from ..protocol.addresses import Endpoint
from ..protocol.wire import EDNS_SIZE


class NoReplyError(DnsurveyError):
    """The resolver gave nothing that could be read."""


def system_resolver() -> Endpoint:
    try:
        return Endpoint.from_text(str(dns.resolver.Resolver().nameservers[0]))
    except (dns.exception.DNSException, IndexError):
        raise DnsurveyError("this machine has no resolver configured; name one with --resolver") from None


def look_up(
    resolver: Endpoint,
    name: str,
    kind: str,
    timeout: float = 3,
    tries: int = 2,
    options: Sequence[dns.edns.Option] = (),
    source: str | None = None,
    flags: int = 0,
    want_dnssec: bool = False,
    recurse: bool = True,
) -> dns.message.Message:
    """The resolver's response, whatever its code, and over TCP if it is truncated."""
    query = dns.message.make_query(name, kind, use_edns=0, payload=EDNS_SIZE, options=list(options))
    query.want_dnssec(want_dnssec)
    query.flags = dns.flags.Flag(flags | dns.flags.RD * recurse)
    cause: object = None
    for _ in range(tries):
        try:
            with socket.socket(resolver.family, socket.SOCK_DGRAM) as sock:
                sock.setblocking(False)
                if source:
                    sock.bind((source, 0))
                sock.connect(resolver)  # so that a closed port is noticed at once
                return dns.query.udp_with_fallback(
                    query, resolver.address, timeout, resolver.port, source, udp_sock=sock
                )[0]
        except (dns.exception.DNSException, OSError, EOFError) as error:
            cause = "timed out" if isinstance(error, dns.exception.Timeout) else error
    raise NoReplyError(f"no reply from {resolver} ({cause})")
