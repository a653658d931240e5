"""The client against seeded providers with limits, in simulated time. Its rule: a failure that it reports is real."""

import asyncio
import math
import random
import selectors
import time
from collections import Counter, defaultdict

import dns.message
import dns.name
import dns.rcode
import pytest
from dns.rdatatype import DNSKEY, NS, A

from dnsurvey.base.errors import IncompleteError
from dnsurvey.protocol.addresses import family_of
from dnsurvey.protocol.known_names import known_name
from dnsurvey.scanner.channels.limits import PatientClient
from dnsurvey.scanner.channels.slots import for_each
from dnsurvey.transport.client import Failure, NoAnswerError, Query, Response
from dnsurvey.transport.pacing import Pacer

ROOT = "127.0.1.1"
ANSWER, REFUSAL = dns.message.Message(0), dns.message.Message(0)
REFUSAL.set_rcode(dns.rcode.REFUSED)
QUESTIONS = ((NS, False), (A, False), (A, True), (DNSKEY, False))


@pytest.fixture
def run_simulated(monkeypatch):
    now = 0.0

    class Skipping(selectors.SelectSelector):
        def select(self, timeout=None):
            nonlocal now
            now += timeout + 1e-6
            assert now < 5000
            return []

    def run(work):
        nonlocal now
        now = 0.0
        with (
            monkeypatch.context() as patch,
            asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(Skipping())) as runner,
        ):
            patch.setattr(time, "monotonic", lambda: now)
            return runner.run(work)

    return run


class Bucket:
    """With `debt`, refused queries count too, as in BIND. With `ban`, one too many shuts us out for so long."""

    def __init__(self, rate=math.inf, debt=0, ban=0):
        self.rate, self.debt, self.ban, self.tokens, self.at, self.until = rate, debt, ban, max(1, rate), 0, 0
        self.excesses = 0

    def admits(self, now):
        self.tokens, self.at = min(max(1, self.rate), self.tokens + self.rate * (now - self.at + 1e-9)), now
        if now < self.until:
            return False
        is_admitted = self.tokens >= 1
        self.tokens = max(self.tokens - (is_admitted or bool(self.debt)), -self.debt * self.rate if self.debt else 0)
        self.until, self.excesses = now + self.ban * (not is_admitted), self.excesses + (not is_admitted)
        return is_admitted


class Host:
    """A provider. Its addresses share its limits, of which `equal` is for each response. `lacks` really fails."""

    def __init__(self, number, addresses=1, udp=None, tcp=None, refuses=False, lacks=lambda *_: False, equal=math.inf):
        self.equal = defaultdict(lambda: Bucket(equal, debt=15))
        self.name, self.addresses = f"p{number}", [f"127.{10 + number}.{n}.1" for n in range(addresses)]
        self.buckets, self.refuses, self.lacks = {False: udp or Bucket(), True: tcp or Bucket()}, refuses, lacks


class Simulated(PatientClient):
    def __init__(self, hosts, loss=0, is_down=lambda now: False, seed=0):
        super().__init__((), 2, 53, Pacer(200, 50))
        self.hosts, self.loss, self.is_down, self.draw = hosts, loss, is_down, random.Random(seed)
        self.by_address = {address: host for host in hosts for address in host.addresses} | {ROOT: Host(0)}
        self.sent, self.ended, self.outcomes = Counter(), {}, Counter()

    async def try_once(self, address, query, tcp, tls=False):
        self.vet(address)
        self.sent[address] += 1
        host, now = self.by_address[address], time.monotonic()
        is_lost = self.is_down(now) or (not tcp and self.draw.random() < self.loss)
        is_lost = is_lost or not (tcp or host.equal[query.name, query.kind].admits(now))
        if not is_lost and host.buckets[tcp].admits(now) and not host.lacks(address, query, tcp):
            message = ANSWER
        elif is_lost or not host.refuses:
            await asyncio.sleep(self.patience(address) if query.hurried else self.timeout * (1 + tcp))
            raise NoAnswerError(Failure.SILENT)
        else:
            message = REFUSAL
        await asyncio.sleep(0.02)
        if tcp and message is REFUSAL:
            raise NoAnswerError(Failure.REFUSED)
        self.working.add(family_of(address))
        return Response(message, b"", 0.02)

    async def ask_all(self, text):
        name, host = known_name((*text.encode().split(b"."), b"")), next(h for h in self.hosts if text.endswith(h.name))

        async def ask(address):
            self.assign(address, host.name)
            for kind, tcp in QUESTIONS:
                query = Query(name, kind, zone=name, hurried=kind != A)
                try:
                    works = (await (self.tcp if tcp else self.udp)(address, query, 5)).message is ANSWER
                except NoAnswerError as error:
                    works = None if error.failure in (Failure.LIMITED, Failure.BLOCKED) else False
                is_right = works != host.lacks(address, query, tcp)
                self.outcomes["unclear" if works is None else "right" if is_right else "wrong"] += 1

        await asyncio.gather(*map(ask, host.addresses))
        self.ended[host.name] = time.monotonic()

    async def measure(self, each):
        await self.vantage.begin([ROOT], 5)
        await for_each((f"d{n}.{host.name}" for host in self.hosts for n in range(each)), self.ask_all, 100, 10_000)
        return self


def no_tcp(address, query, tcp):
    return tcp


def seeded_host(draw):
    def bucket(*rates):
        return Bucket(draw.choice((*rates, math.inf)), **draw.choice(({}, {}, {"debt": 15}, {"ban": 30})))

    lacks = draw.choice(
        [
            lambda *_: False,
            no_tcp,
            lambda address, query, tcp: tcp and address.endswith(".1.1"),
            lambda address, query, tcp: query.name[0].endswith(b"7"),  # stale delegations
            lambda address, query, tcp: query.kind == DNSKEY,
        ]
    )
    return Host(1, draw.choice((1, 2, 4)), bucket(10, 30), bucket(3, 10), draw.random() < 0.5, lacks)


@pytest.mark.parametrize("seed", range(20))
def test_no_limit_becomes_a_verdict(run_simulated, seed):
    draw = random.Random(seed)
    found = run_simulated(Simulated([seeded_host(draw)], draw.choice((0, 0.03)), seed=seed).measure(40))
    assert not found.outcomes["wrong"] and found.outcomes["unclear"] <= 0.02 * found.outcomes.total()


def test_the_others_are_not_held_up_and_a_lack_of_tcp_is_quick(run_simulated):
    hosts = [Host(1, udp=Bucket(5)), Host(2, lacks=no_tcp), Host(3)]
    found = run_simulated(Simulated(hosts).measure(150))
    assert set(found.outcomes) == {"right"} and found.ended["p1"] > 90
    assert found.ended["p2"] < 30 and found.ended["p3"] < 30
    assert found.sent[hosts[0].addresses[0]] < 1.5 * 150 * len(QUESTIONS)


def test_a_limit_on_equal_responses_holds_over_many_addresses(run_simulated):
    found = run_simulated(Simulated([Host(1, 8, equal=1)]).measure(10))
    assert set(found.outcomes) == {"right"} and found.sent.total() < 4 * found.outcomes.total()


def test_a_ban_is_not_run_into_again_and_again(run_simulated):
    host = Host(1, udp=Bucket(20, ban=60))
    found = run_simulated(Simulated([host]).measure(700))
    assert set(found.outcomes) == {"right"} and host.buckets[False].excesses <= 2


def test_a_limit_of_connections_by_the_minute_is_not_hammered(run_simulated):
    host = Host(1, 2, tcp=Bucket(20 / 60), refuses=True)
    found = run_simulated(Simulated([host]).measure(20))
    assert set(found.outcomes) == {"right"} and host.buckets[True].excesses < 400


def test_a_server_that_never_comes_back_is_unclear_and_not_waited_for_without_end(run_simulated):
    found = run_simulated(Simulated([Host(1, udp=Bucket(20, ban=1e6))]).measure(100))
    assert not found.outcomes["wrong"] and found.outcomes["unclear"] > 100 and found.ended["p1"] < 400


def test_our_own_outage_is_waited_out_and_one_that_lasts_stops_the_round(run_simulated):
    found = run_simulated(Simulated([Host(1, 2), Host(2)], is_down=lambda now: 2 < now < 300).measure(60))
    assert set(found.outcomes) == {"right"} and found.vantage.outages == 1 and found.ended["p2"] < 330
    with pytest.raises(IncompleteError, match="IPv4 stayed down"):
        run_simulated(Simulated([Host(1)], is_down=lambda now: now > 2).measure(60))


def test_a_blocklist_that_grows_binds_the_queries_that_are_waiting(run_simulated):
    async def blocked_after_a_second(client):
        measuring = asyncio.create_task(client.measure(60))
        await asyncio.sleep(1)
        client.set_blocklist(client.hosts[0].addresses)
        before = client.sent.total()
        await measuring
        return before, client.sent.total()

    before, after = run_simulated(blocked_after_a_second(Simulated([Host(1)])))
    assert 10 < before == after
