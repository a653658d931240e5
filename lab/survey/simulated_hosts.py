"""Plays the simulated hosts, each on a socket of its own."""

import asyncio
import copy
import functools
import socket
from collections.abc import Sequence
from typing import Any

import dns.asyncquery
import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rdatatype
import dns.rrset
from dns.rdatatype import RdataType

from ...base.errors import DnsurveyError
from ...protocol.addresses import Endpoint
from ...transport.sockets import allow_many_sockets
from ..layout import PROBE_SERVER_IPV6
from ..simulated.network import SimulatedNetwork
from .population import Host, features_of

_FRONT_DOOR = "127.40.255.1"  # the public resolver that transparent forwarders hand their queries to
_TRIES = 4


class SimulatedHosts:
    """Whatever the name, a host asks `upstream`: it does not iterate."""

    def __init__(self, network: SimulatedNetwork, hosts: Sequence[Host], port: int, upstream: Endpoint) -> None:
        self._network, self._port, self._upstream = network, port, upstream
        self._turns = asyncio.Semaphore(64)
        self._front_door = network.on_udp(Endpoint(_FRONT_DOOR, port), lambda *_: None)
        self._bound: set[str] = set()
        self.become(hosts)

    def become(self, hosts: Sequence[Host]) -> None:
        """From now on these are the hosts, and any earlier one is silent."""
        self._hosts = {host.address: host for host in hosts}
        if (limit := allow_many_sockets()) < (needed := len(self._bound | set(self._hosts)) + 500):
            raise DnsurveyError(f"the lab needs {needed:,} open files and may have {limit:,}; lower --resolvers")
        for address in self._hosts.keys() - self._bound:
            self._network.on_udp(Endpoint(address, self._port), functools.partial(self._receive, address))
            self._bound.add(address)

    def _receive(self, address: str, sock: socket.socket, wire: bytes, peer: Any) -> None:
        if host := self._hosts.get(address):
            outlet = self._front_door if host.role == "transparent_forwarder" else sock
            self._network.spawn(self._reply(host, outlet, wire, peer))

    async def _reply(self, host: Host, sock: socket.socket, wire: bytes, peer: Any) -> None:
        try:
            response = dns.message.make_response(dns.message.from_wire(wire), recursion_available=True)
            question = response.question[0]
        except (dns.exception.DNSException, IndexError):
            return
        if host.role == "refuser":
            response.set_rcode(dns.rcode.REFUSED)
        elif host.role == "liar":
            response.answer.append(dns.rrset.from_text(question.name, 60, "IN", "A", "192.0.2.66"))
        elif host.role == "referrer":
            response.authority.append(dns.rrset.from_text(".", 60, "IN", "NS", "a.root."))
        elif host.role != "babbler":
            async with self._turns:
                response.set_rcode(await self._forward(host, question, response.answer))
        for _ in range(host.replies):
            sock.sendto(_as_sent_by(host, response), peer)

    async def _forward(self, host: Host, question: dns.rrset.RRset, records: list[dns.rrset.RRset]) -> dns.rcode.Rcode:
        name, kind = question.name, question.rdtype
        if host.habit == "randomises_case":
            name = dns.name.Name([label.title() for label in name])
        if host.false_start:
            await self._ask(host, host.false_start, name, kind)
        resolving = [self._resolve(host, host.askers, name, kind, records)]
        if host.habit == "asks_two_at_once":
            resolving.append(self._resolve(host, host.other_askers, name, kind, []))
        rcode = (await asyncio.gather(*resolving))[0]
        if host.habit == "asks_again_elsewhere" and len(records) > 1:
            await self._resolve(host, host.other_askers, next(iter(records[0])).target, kind, [])
        return rcode

    async def _resolve(
        self, host: Host, askers: Sequence[str], name: dns.name.Name, kind: RdataType, records: list[dns.rrset.RRset]
    ) -> dns.rcode.Rcode:
        for asker in askers:
            response = await self._ask(host, asker, name, kind)
            if response is None or host.role == "quitter":
                break
            records += response.answer
            if not response.answer or response.answer[0].rdtype != dns.rdatatype.CNAME:
                return response.rcode()
            name = next(iter(response.answer[0])).target
        records.clear()
        return dns.rcode.SERVFAIL

    async def _ask(self, host: Host, source: str, name: dns.name.Name, kind: RdataType) -> dns.message.Message | None:
        features = features_of(source)
        options: list[dns.edns.Option] = []
        if features["cookie"]:
            options.append(dns.edns.GenericOption(dns.edns.OptionType.COOKIE, b"labcooky"))
        if features["client_subnet"] or host.habit == "adds_subnet":
            options.append(dns.edns.ECSOption(host.address if features["client_subnet"] else "127.0.0.1", 24))
        if features["mixed_case"]:
            name = dns.name.Name([name[0].upper(), *name[1:]])
        query = dns.message.make_query(name, kind, use_edns=0, want_dnssec=features["dnssec_ok"], options=options)
        server = PROBE_SERVER_IPV6 if ":" in source else self._upstream.address
        for _ in range(_TRIES):
            try:
                response = await dns.asyncquery.udp(query, server, 3, self._upstream.port, source)
            except (dns.exception.DNSException, OSError):
                continue
            if not self._network.loses():
                return response
        return None


def _as_sent_by(host: Host, response: dns.message.Message) -> bytes:
    response = copy.copy(response)
    response.sections = [list(section) for section in response.sections]
    if host.role in ("filter", "cutter"):
        response.answer = [rrset for rrset in response.answer if rrset.rdtype != dns.rdatatype.A]
    if host.role == "cutter":
        response.flags |= dns.flags.TC
    if host.habit == "drops_question":
        response.question = []
    if host.habit == "doubles_address":
        response.answer += response.answer[-1:]
    wire = response.to_wire(max_size=512 if host.habit == "passes_512_bytes" else 65535, prefer_truncation=True)
    return wire[:-3] if host.role == "babbler" else wire
