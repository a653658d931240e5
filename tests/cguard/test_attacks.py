"""An attacker who can guess right at will, against detection and each channel. The clock is the test's."""

import itertools
from unittest import mock

import dns.message
import dns.name
import dns.rrset
import pytest
from dns.rdatatype import A

from dnsurvey.defense.cguard.attacks import Attacks, Detection
from dnsurvey.defense.cguard.failed_channels import FailedChannels
from dnsurvey.defense.cguard.protection import Protected
from dnsurvey.inputs.anchors import read_trust_anchors
from dnsurvey.lab.cguard.poisoning_race import IMPOSTOR, RACER, forgery
from dnsurvey.lab.layout import ROOT
from dnsurvey.lab.real.resolvers import CAST
from dnsurvey.lab.simulated.authority import Authority, zone_from_text
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy, soa
from dnsurvey.lab.simulated.signing import sign
from dnsurvey.protocol.addresses import Endpoint
from dnsurvey.protocol.channels import PREFERENCE
from dnsurvey.protocol.wire import Message
from dnsurvey.recursion.cache import Cache
from dnsurvey.recursion.steps import Cut, ResolutionError, addresses_in
from dnsurvey.transport.client import Client, Query
from support.commands import saved

pytestmark = pytest.mark.slow

ZONES = ["victim.example", "signed.example", *(f"z{n}.example" for n in range(30))]
TRUE = {"192.0.2.1"}


class World:
    """`guesses` says of each coming UDP query to the zones' server whether the forgery ahead of it matches."""

    def __init__(
        self, network, folder, tcp="answer", rotating=False, order=PREFERENCE, public=None, timeout=10, **detection
    ):
        self.network, self.now, self.guesses, self.claimed = network, 1000.0, iter(()), None
        zones = [zone_from_text(name, f"{soa('ns1')}@ NS ns1\nns1 A {RACER}\n* A 192.0.2.1\n") for name in ZONES]
        anchor = serve_hierarchy(network, dict.fromkeys(ZONES, RACER), records=sign(zones[1], "ed25519"))
        authority, turns = Authority(zones), itertools.count(1)

        def answer(query):
            response = authority.answer(query)
            if rotating and response.answer and query.question[0].name[0] != b"ns1":
                response.answer = [dns.rrset.from_text(query.question[0].name, 300, 1, A, f"198.18.0.{next(turns)}")]
            return response

        network.serve(Endpoint(RACER), answer, tcp, self.forge)
        self.cache = Cache([ROOT], 1000, lambda: self.now)
        self.attacks, self.client = Attacks(Detection(**detection), self.cache), Client(timeout=timeout)
        anchors, failed = read_trust_anchors(saved(folder, anchor)), FailedChannels(900, self.cache.clock)
        self.resolver = Protected(self.client, self.cache, self.attacks, failed, order, anchors, public)

    def forge(self, wire):
        query, right = Message(wire), next(self.guesses, None)
        zone = self.claimed or ".".join(query.name_text().split(".")[-2:])
        hits = right if isinstance(right, list) else [] if right is None else [right]
        return [forgery(query, query.id ^ (not hit), zone, "ns2" if hit else "ns1") for hit in hits]

    def resolve(self, name, *guesses):
        self.guesses = iter(guesses)
        steps = self.network.run(self.resolver.resolve(dns.name.from_text(name), A))
        return set(addresses_in(steps[-1].records))

    def chosen(self, name, *guesses):
        before = self.resolver.choices.copy()
        return self.resolve(name, *guesses), set(self.resolver.choices - before) - {"plain_answer_dropped"}

    def servers(self, zone):
        return set().union(*self.cache.closest_cut(dns.name.from_text(zone)).servers.values())


@pytest.fixture
def world(network, tmp_path):
    return lambda **options: World(network, tmp_path, **options)


def test_a_first_guess_that_lands_does_poison(world):
    w = world()
    assert w.resolve("a.victim.example", True) == w.servers("victim.example") == {IMPOSTOR}


def test_a_new_name_server_cannot_follow_a_mismatch(world):
    w = world()
    assert w.resolve("a.victim.example", [False, True]) == TRUE  # the match came after the mark
    assert w.resolver.choices["plain_answer_dropped"] == 1
    assert w.resolve("b.victim.example", True, True) == TRUE and w.servers("victim.example") == {RACER}
    assert w.chosen("a.z1.example") == (TRUE, set())


def test_a_mismatch_marks_the_zone_that_was_asked_whatever_it_claims(world):
    w = world()
    w.claimed = "z1.example"
    w.resolve("a.victim.example", False)
    w.claimed = None
    assert w.resolve("b.victim.example", True) == TRUE and w.chosen("a.z2.example") == (TRUE, set())


def test_additional_records_mark_their_zone(world):
    w = world()
    w.claimed = "victim.example"
    w.resolve("a.z1.example", False)
    assert w.resolve("a.victim.example", True) == TRUE and w.chosen("a.z2.example") == (TRUE, set())


def test_a_spray_protects_everything_for_its_window(world):
    w = world()
    for number in range(10):
        assert not w.attacks.everywhere
        w.resolve(f"a.z{number}.example", False)
    assert all(w.resolve(f"a.z{number}.example", True) == TRUE for number in range(10, 20))
    w.now += 599
    assert w.chosen("a.z20.example")[1] >= {"tcp"}
    w.now += 2
    assert w.chosen("a.z21.example")[1] == set() and w.chosen("b.z1.example")[1] >= {"tcp"}
    w.now += 298
    assert w.chosen("c.z1.example")[1] == {"tcp"}
    w.now += 2
    assert w.chosen("d.z1.example")[1] == set()


def test_flushing_the_marks_gains_nothing(world):
    w = world(threshold=1000, sets=1, ways=4)
    w.resolve("a.victim.example", False)
    for number in range(8):
        w.resolve(f"a.z{number}.example", False)
    assert not w.attacks.marks.holds(dns.name.from_text("victim.example"), w.now)
    assert w.resolve("b.victim.example", True) == TRUE


def test_tcp_alone(world):
    w = world(rotating=True)
    assert w.chosen("a.victim.example", False)[1] == {"tcp"}


def test_dnssec_alone(world):
    w = world(tcp="refuse", order=["dnssec", "tcp"])
    assert w.chosen("a.signed.example", False) == (TRUE, {"dnssec"})
    with pytest.raises(ResolutionError):
        w.resolve("b.signed.example", True)
    assert w.chosen("c.signed.example") == (TRUE, {"dnssec"}) and w.servers("signed.example") == {RACER}


def test_udq_alone_and_a_lack_is_remembered(world):
    w = world(tcp="refuse")
    assert w.chosen("a.victim.example", False) == (TRUE, {"udq"})
    assert w.chosen("b.victim.example", False, False) == (TRUE, {"udq"}) and w.client.counts["tcp_queries"] == 1
    for name, guesses in (("c", (True,)), ("d", ([False, False, True], [False, True]))):
        with pytest.raises(ResolutionError, match="no channel"):
            w.resolve(f"{name}.victim.example", *guesses)
    assert w.servers("victim.example") == {RACER}


def test_lts_alone(world):
    w = world(tcp="refuse", order=["lts", "tcp"])
    assert w.resolve("a.victim.example") == w.resolve("b.victim.example") == TRUE
    w.now += 301
    assert w.chosen("a.victim.example", False) == (TRUE, {"lts"})
    for name, guesses in (("b", (True,)), ("never-seen", ())):
        with pytest.raises(ResolutionError):
            w.resolve(f"{name}.victim.example", *guesses)


@pytest.mark.parametrize("public", [None, Endpoint(CAST["Unbound"].address)])
def test_with_no_channel_only_a_public_resolver_helps(world, tmp_path, public):
    w = world(tcp="refuse", rotating=True, public=public)
    with CAST["Unbound"].start(tmp_path):
        if public:
            assert w.chosen("a.victim.example", False)[1] == {"public"}
        else:
            with pytest.raises(ResolutionError):
                w.resolve("a.victim.example", False)
            assert w.resolver.choices["none"] == 1


def test_a_late_answer_is_no_attack(world, network):
    w, earlier = world(timeout=0.3), []

    def slow(sock, wire, peer):
        earlier.append(dns.message.make_response(dns.message.from_wire(wire)).to_wire())
        for response in earlier if len(earlier) > 1 else ():
            sock.sendto(response, peer)

    network.on_udp(Endpoint("127.0.9.2"), slow)
    network.run(w.client.udp("127.0.9.2", Query(dns.name.from_text("a.example"), A), tries=2))
    assert w.client.counts["late"] == 1 and not w.attacks.counts


def test_servers_that_only_name_each_other_cost_little(world):
    w, zone = world(), dns.name.from_text("victim.example")
    w.cache.put_referral(Cut(zone, {dns.name.from_text(f"n{n}", zone): frozenset() for n in range(20)}, 300))
    with mock.patch.object(w.resolver, "consult", wraps=w.resolver.consult) as consult, pytest.raises(ResolutionError):
        w.resolve("a.victim.example")
    assert consult.call_count < 400


def test_an_answer_with_one_family_of_glue_leaves_the_other():
    cache, zone = Cache([ROOT], 100), dns.name.from_text("victim.example")
    cache.put_referral(Cut(zone, {zone: frozenset({RACER, "::2"})}, 300))
    cache.put_own_word(Cut(zone, {zone: frozenset({"::1"})}, 300))
    assert cache.closest_cut(zone).servers == {zone: {RACER, "::1"}}
