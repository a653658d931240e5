"""The guard's DPAR enforcement, in front of the resolver. It has server cookies, which that needs."""

import time
from typing import NamedTuple

from ...protocol.wire import BADCOOKIE, RA, Message
from ..cookies import Cookies, asks_only_for_cookie, cookie_only_rcode
from ..enforcer import Enforcer, Proof, Ruling


class Stopped(NamedTuple):
    outcome: str
    reply: bytes  # empty for silence


class DparCheck:
    def __init__(self, enforcer: Enforcer, secret: bytes) -> None:
        self.enforcer, self._cookies = enforcer, Cookies(secret)

    def cookie_for(self, query: Message, address: bytes) -> bytes:
        """The EDNS option for its reply, if the query has a cookie."""
        return self._cookies.option(query.cookie, address, time.time()) if query.cookie else b""

    def stop(self, query: Message, rcode: int, address: bytes, tcp: bool) -> Stopped | None:
        """None if the query goes on to the resolver. `rcode` is what screening it gave."""
        now, only_cookie = time.time(), asks_only_for_cookie(query)
        offered = (query.cookie or b"") if only_cookie or not rcode else b""
        is_valid = self._cookies.is_valid(offered, address, now)
        by_udp = Proof.SERVER_COOKIE if is_valid else Proof.CLIENT_COOKIE if offered else Proof.NOTHING
        ruling = self.enforcer.rule_on(address, Proof.TCP if tcp else by_udp, now, offered)
        if ruling is Ruling.DROP:
            return Stopped("dropped_by_dpar", b"")
        if only_cookie or ruling is Ruling.BOOTSTRAP:
            rcode = cookie_only_rcode(offered, is_valid) if only_cookie else BADCOOKIE
            return Stopped("cookie_bootstrap", query.reply(rcode, RA, options=self.cookie_for(query, address)))
        return None
