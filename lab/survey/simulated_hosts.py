"""Plays the simulated hosts, each on a socket of its own."""

import asyncio
import functools
import socket
from collections.abc import Sequence
from typing import Any

import dns.asyncquery
import dns.edns
import dns.exception
import dns.message
import dns.name
import dns.rcode
import dns.rdatatype
import dns.rrset

from ...base.errors import DnsurveyError
from ...protocol.addresses import Endpoint
from ...transport.sockets import allow_many_sockets
from ..simulated.network import SimulatedNetwork
from .population import Host, features_of

_FRONT_DOOR = "127.40.255.1"  # the public resolver that transparent forwarders hand their queries to
_TRIES = 4


class SimulatedHosts:
    """Whatever the name, a host asks `upstream`: it does not iterate."""

    def __init__(self, network: SimulatedNetwork, hosts: Sequence[Host], port: int, upstream: Endpoint) -> None:
        if (limit := allow_many_sockets()) < len(hosts) + 500:
            raise DnsurveyError(
                f"the lab needs {len(hosts) + 500:,} open files and may have {limit:,}; lower --resolvers"
            )
        self._network, self._upstream = network, upstream
        self._turns = asyncio.Semaphore(64)
        self._front_door = network.on_udp(Endpoint(_FRONT_DOOR, port), lambda *_: None)
        for host in hosts:
            network.on_udp(Endpoint(host.address, port), functools.partial(self._receive, host))

    def _receive(self, host: Host, sock: socket.socket, wire: bytes, peer: Any) -> None:
        self._network.spawn(
            self._reply(host, self._front_door if host.role == "transparent_forwarder" else sock, wire, peer)
        )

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
                response.set_rcode(await self._resolve(host, question.name, question.rdtype, response.answer))
        reply = response.to_wire(max_size=65535)
        for _ in range(host.replies):
            sock.sendto(reply[:-3] if host.role == "babbler" else reply, peer)

    async def _resolve(
        self, host: Host, name: dns.name.Name, kind: dns.rdatatype.RdataType, records: list[dns.rrset.RRset]
    ) -> dns.rcode.Rcode:
        if host.false_start:
            await self._ask(host.false_start, name, kind)
        for asker in host.askers:
            response = await self._ask(asker, name, kind)
            if response is None or host.role == "quitter":
                break
            records += response.answer
            if not response.answer or response.answer[0].rdtype != dns.rdatatype.CNAME:
                return response.rcode()
            name = next(iter(response.answer[0])).target
        records.clear()
        return dns.rcode.SERVFAIL

    async def _ask(self, source: str, name: dns.name.Name, kind: dns.rdatatype.RdataType) -> dns.message.Message | None:
        features = features_of(source)
        options: list[dns.edns.Option] = []
        if features["cookie"]:
            options.append(dns.edns.GenericOption(dns.edns.OptionType.COOKIE, b"labcooky"))
        if features["client_subnet"]:
            options.append(dns.edns.ECSOption("127.16.0.0", 24))
        if features["mixed_case"]:
            name = dns.name.Name([name[0].upper(), *name[1:]])
        query = dns.message.make_query(name, kind, use_edns=0, want_dnssec=features["dnssec_ok"], options=options)
        for _ in range(_TRIES):
            try:
                response = await dns.asyncquery.udp(query, self._upstream.address, 3, self._upstream.port, source)
            except (dns.exception.DNSException, OSError):
                continue
            if not self._network.loses():
                return response
        return None
