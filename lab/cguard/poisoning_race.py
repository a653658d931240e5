"""Table 1 of CGuard's paper, in the lab: the lab's own server races its own true answers.

The resolver here has 10-bit IDs and one fixed port. Both ends have fixed loopback addresses.
"""

import logging
import random
import socket
from collections.abc import Callable
from typing import Any

import dns.name
from dns.name import Name
from dns.rdatatype import NS, A

from ...analysis.views.sections import Section, Table
from ...defense.cguard.attacks import Attacks, Detection
from ...defense.cguard.failed_channels import FailedChannels
from ...defense.cguard.protection import TRIES, Protected
from ...protocol.addresses import Endpoint, pack
from ...protocol.channels import PREFERENCE
from ...protocol.names import name_to_wire
from ...protocol.wire import AA, NOERROR, Message
from ...recursion.cache import Cache
from ...recursion.iterator import IterativeFinder
from ...transport.client import Client, Query
from ..layout import ROOT, Layout
from ..simulated.authority import Authority, zone_from_text
from ..simulated.network import SimulatedNetwork
from ..simulated.root_and_tlds import serve_hierarchy, soa

ZONE = "victim.example"
RACER, IMPOSTOR, RESOLVER = "127.0.9.1", "127.0.9.66", "127.0.9.53"
ID_BITS = 10
NAMES = 3 << ID_BITS
DEFENCES = ("off", "per-query", "cguard")
PAPER = {"off": (2266, 1331, None, 1884, 2519, 1674), "cguard": (None,) * 6}


class _Weakened(Client):
    def __init__(self, port: int, seed: str) -> None:
        super().__init__(port=port)
        self._ids = random.Random(seed)

    def new_id(self) -> int:
        return self._ids.getrandbits(ID_BITS)

    def udp_socket(self, address: str) -> socket.socket:
        sock = super().udp_socket(address)
        if address == RACER:
            sock.bind((RESOLVER, 15354))
        return sock


class _PerQuery(Attacks):
    def targets(self, query: Query, response: bytes) -> set[Name]:
        return {query.name}


def _record(owner: str, kind: int, data: bytes) -> bytes:
    return name_to_wire(owner) + kind.to_bytes(2) + b"\0\1\0\0\x0e\x10" + len(data).to_bytes(2) + data


def forgery(query: Message, guess: int, zone: str = ZONE, server: str = "ns2") -> bytes:
    """A wrong answer that also gives the zone a server at the impostor's address."""
    server = f"{server}.{zone}"
    records = _record(query.name_text().lower(), A, pack(IMPOSTOR)) + _record(zone, NS, name_to_wire(server))
    records += _record(server, A, pack(IMPOSTOR))
    return guess.to_bytes(2) + query.reply(NOERROR, AA, records, answers=1, authorities=1, additionals=1)[2:]


class Race:
    """A zone whose server sends one forgery ahead of each true answer."""

    def __init__(self, network: SimulatedNetwork, port: int = 53) -> None:
        self._network, self._port = network, port
        self._guess: Callable[[], int] | None = None
        serve_hierarchy(network, {ZONE: RACER}, port)
        authority = Authority([zone_from_text(ZONE, f"{soa('ns1')}@ NS ns1\nns1 A {RACER}\n")])
        network.serve(Endpoint(RACER, port), authority.answer, ahead=self._race)

    def _race(self, wire: bytes) -> list[bytes]:
        return [forgery(Message(wire), self._guess())] if self._guess else []

    def run(self, defence: str, seed: int) -> int | None:
        """The name, counted from 1, at which the cache was poisoned."""
        return self._network.run(self._run(defence, seed))

    async def _run(self, defence: str, seed: int) -> int | None:
        client, cache = _Weakened(self._port, f"ids {seed}"), Cache([ROOT], 10_000)
        if defence == "off":
            resolver = IterativeFinder(client, cache, TRIES, trusts_children=True)
        else:
            never_global = Detection(threshold=NAMES + 1, sets=NAMES, ways=NAMES)
            attacks = Attacks(Detection(), cache) if defence == "cguard" else _PerQuery(never_global, cache)
            resolver = Protected(client, cache, attacks, FailedChannels(900, cache.clock), PREFERENCE)
        zone, guesses = dns.name.from_text(ZONE), random.Random(f"guesses {seed}")
        self._guess = None
        await resolver.resolve(zone, A)
        self._guess = lambda: guesses.getrandbits(ID_BITS)
        for number in range(1, NAMES + 1):
            steps = await resolver.resolve(dns.name.from_text(f"n{number}", zone), A)
            if steps[-1].records or any(IMPOSTOR in glue for glue in cache.closest_cut(zone).servers.values()):
                return number
        return None


def run_races(layout: Layout) -> tuple[dict[str, Any], Section]:
    """Six runs of each defence, from the layout's seed on."""
    seeds = range(layout.seed, layout.seed + 6)
    logging.getLogger("dnsurvey.defense").setLevel(logging.ERROR)
    with SimulatedNetwork() as network:
        race = Race(network, layout.port)
        found = {defence: [race.run(defence, seed) for seed in seeds] for defence in DEFENCES}
    rows = [(defence, *runs) for defence, runs in found.items()] + [(f"paper, {k}", *v) for k, v in PAPER.items()]
    counts = ", ".join(f"{defence} {sum(at is not None for at in runs)}" for defence, runs in found.items())
    note = f"Each run asks for up to {NAMES:,} names. A dash is a run that was not poisoned."
    table = Table(
        "The name at which the cache was poisoned", ("Defence", *(f"Run {n}" for n in range(1, 7))), rows, note
    )
    data = {"names": NAMES, "id_bits": ID_BITS, "seeds": list(seeds), "poisoned_at": found}
    return data, Section("Poisoning", [f"Lab result. Of six runs, these were poisoned: {counts}."], [table])
