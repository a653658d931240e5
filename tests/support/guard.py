"""The guard in memory, with the lab's small authority behind it; and the guard as a process."""

import re
import urllib.request

import dns.message
from prometheus_client.parser import text_string_to_metric_families

from dnsurvey.defense.guard.gate import Gate, PendingQuery
from dnsurvey.defense.guard.options import GuardOptions
from dnsurvey.lab.simulated.authority import Authority, zone_from_text
from dnsurvey.protocol.addresses import pack
from dnsurvey.protocol.wire import Message
from support.large_zone import large_zone

from .commands import forked_server

GUARD, BACKEND = "127.0.8.1", "127.0.8.2"
SECRET = b"sixteen byte key"
CHALLENGE = re.compile(r"^(0-[a-z2-7]{17}\.)+", re.IGNORECASE)

_AUTHORITY = Authority([zone_from_text("large.lab", large_zone(GUARD))])


class InMemory:
    def __init__(self, secret=SECRET, enforcer=None, more="", **options):
        self.authority = Authority([zone_from_text("large.lab", large_zone(GUARD) + more)]) if more else _AUTHORITY
        self.gate = Gate(GuardOptions(["large.lab"], **options), secret, enforcer)
        self.now = 1_800_000_000.0

    def exchange(self, wire, source, tcp=False):
        reply = self.gate.admit(wire, pack(source), tcp, self.now)
        while isinstance(reply, PendingQuery):
            reply = self.step(reply)
        return reply

    def step(self, pending):
        """Asks the backend once."""
        response = self.authority.answer(dns.message.from_wire(pending.question(7)))
        return self.gate.release(pending, Message(response.to_wire(max_size=65535, want_shuffle=False)), self.now)

    def ask(self, name, source, kind="TXT", tcp=False, **options):
        """The response, with `sent` and `size` in bytes and the challenge that it holds."""
        wire = dns.message.make_query(name, kind, **{"use_edns": 0, "payload": 4096, **options}).to_wire()
        reply = self.exchange(wire, source, tcp)
        response = dns.message.from_wire(reply)
        response.sent, response.size, response.challenge = len(wire), len(reply), challenge_in(response)
        return response

    def follow(self, name, sources, **options):
        responses = []
        for source in sources:
            responses.append(self.ask(name, source, **options))
            if not (name := responses[-1].challenge):
                break
        return responses


def challenge_in(response):
    targets = [str(rrset[0].target) for rrset in response.answer if rrset.rdtype == dns.rdatatype.CNAME]
    return next(filter(CHALLENGE.match, targets), None)


def guard(folder, zones, *options, listen=(GUARD,), log="guard.log"):
    return forked_server(["guard", *zones, "--backend", BACKEND, "--listen", *listen, *options], folder / log)


def metrics(log):
    """As Prometheus's own parser reads them, from where the server's log says they are."""
    url = re.search(r"counters at (\S+)", log.read_text())[1]
    text = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=5).read().decode()
    return {
        family.name.split("_", 2)[2]: {next(iter(sample.labels.values())): sample.value for sample in family.samples}
        for family in text_string_to_metric_families(text)
    }
