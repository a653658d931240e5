"""The paper's attacker, and honest resolvers, against the gate in memory."""

import itertools
import secrets

import dns.edns
import dns.flags
import dns.message
import dns.rcode
import dns.rrset
import dns.update
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsurvey.defense.cookies import Cookies
from dnsurvey.protocol.addresses import pack
from dnsurvey.protocol.wire import Message
from support.guard import InMemory

BIG, VICTIM = "t1000.large.lab.", "127.9.9.9"
BOTS = [f"127.{n}.0.1" for n in range(10, 30)]
MODES = [{}, {"pools": "explicit"}, {"pools": "implicit"}, {"count_both": True}, {"time_limit": 0.1}, {"remember": 60}]
MODES.append({"staged": True})


def answered(response):
    return response.size > response.sent + 40


def truncated(response):
    return bool(response.flags & dns.flags.TC) and not response.answer


def padding(size):
    return [dns.edns.GenericOption(dns.edns.OptionType.PADDING, bytes(size))]


@pytest.mark.parametrize("source", ["127.0.0.1", "::1"])
def test_one_resolver_needs_one_challenge_in_any_letter_case(source):
    guard = InMemory()
    first = guard.ask(BIG, source)
    final = guard.ask(first.challenge.upper(), source)
    assert first.size == first.sent + 40 and first.answer[0].ttl == 0
    assert str(final.answer[0].name) == first.challenge.upper()
    assert final.answer[0][0] == guard.ask(BIG, source, tcp=True).answer[0][0]
    assert int.from_bytes(first.options[0].data) == final.size


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow
def test_no_fresh_or_switched_query_is_amplified(mode):
    guard = InMemory(**mode)
    names = ["", "t1000.", "many.", "mail.", "x.wild.", "alias.", "nothing.", "link1.", f"{'n' * 57}." * 4]
    cookie = [dns.edns.GenericOption(10, b"12345678")]
    for name in names:
        for kind in ("A", "AAAA", "TXT", "MX", "NS", "SOA", "ANY", "CNAME"):
            for options in ({}, {"use_edns": False, "payload": None}, {"options": cookie}):
                for bots in range(3):
                    chain = guard.follow(f"{name}large.lab.", [*BOTS[:bots], VICTIM], kind=kind, **options)
                    paid = sum(r.sent for r in chain) + sum(r.size for r in chain[:-1]) * ("count_both" in mode)
                    assert len(chain) <= bots or chain[-1].size <= max(chain[-1].sent + 40, paid), (name, kind, bots)
    assert guard.gate.outcomes["truncated" if "staged" in mode else "challenged"] > 50


def test_forged_moved_and_expired_challenges_start_afresh():
    guard = InMemory()
    good = guard.ask(BIG, VICTIM).challenge
    changed = [good[:at] + ("b" if good[at] == "a" else "a") + good[at + 1 :] for at in range(2, 19)]
    foreign = InMemory(b"another 16 bytes").ask(BIG, VICTIM).challenge
    for name in [*changed, foreign, good.replace("t1000", "t400"), good[:20] + good]:
        reply = guard.ask(name, VICTIM)
        assert not answered(reply) and reply.challenge.count("0-") == 1
        assert answered(guard.ask(reply.challenge, VICTIM))
    began, valid = guard.now, []
    for tenth in range(-20, 400):
        guard.now = began + tenth / 10 + 0.01
        valid += [tenth] * answered(guard.ask(good, VICTIM))
    assert valid == list(range(-10, 90))  # issued as its key began, so three whole keys' time


def test_replicas_share_challenges():
    assert answered(InMemory().ask(InMemory().ask(BIG, VICTIM).challenge, VICTIM))


@pytest.mark.parametrize(
    ("options", "queries"), [({}, 5), ({"count_both": True}, 3), ({"threshold": 0.5}, 3), ({"threshold": 0}, 6)]
)
def test_nullification(options, queries):
    chain = InMemory(**options).follow("t200.large.lab.", BOTS)
    assert len(chain) == queries and answered(chain[-1]) == (queries < 6) != truncated(chain[-1])


def test_padding_pays_and_the_offer_says_how_much():
    guard = InMemory()
    assert guard.ask(BIG, VICTIM, options=padding(1100)).answer[0].rdtype == dns.rdatatype.TXT
    first = guard.ask(BIG, BOTS[0])
    owed = int.from_bytes(first.options[0].data) - 2 * first.sent - 20 - 4
    assert guard.ask(first.challenge, VICTIM, options=padding(owed - 1)).challenge
    assert not guard.ask(first.challenge, VICTIM, options=padding(owed)).challenge


@pytest.mark.parametrize("scheme", ["basic", "aggressive"])
@pytest.mark.slow
def test_chance_gains_an_attacker_nothing(scheme):
    """In expectation, over an even grid of draws, wherever in the chain the attacker turns to the victim."""
    guard, name, still_going, spent = InMemory(probabilistic=scheme), BIG, 1, 0
    for bot in BOTS[:5]:
        guard.gate.draw = iter([*((n + 0.5) / 100 for n in range(100)), 1]).__next__
        replies = [guard.ask(name, VICTIM) for _ in range(100)]
        spent += still_going * replies[0].sent
        # A challenge's own 34 or 40 bytes are allowed apart from the budget.
        reflected = still_going * sum(r.size if answered(r) else r.sent for r in replies) / 100
        assert reflected <= 1.02 * spent
        still_going *= 1 - sum(map(answered, replies)) / 100
        name = guard.ask(name, bot).challenge
    assert still_going < 0.7


@pytest.mark.parametrize("scheme", ["basic", "aggressive"])
def test_the_chance_is_the_manuals_when_query_sizes_differ(scheme):
    def ask(draw):
        guard.gate.draw = lambda: draw
        return guard.ask(name, bot, options=padding(extra))

    guard, name, paid = InMemory(probabilistic=scheme), BIG, 0
    for bot, extra in zip(BOTS, (150, 0, 90, 20), strict=False):
        whole = guard.ask(name, bot, tcp=True, options=padding(extra))
        chance = paid / (whole.size - whole.sent)
        # A challenge carries whole bytes, each about 0.001 of the chance.
        assert not paid or answered(ask(chance - 0.003))
        name = ask(chance + 0.0001).challenge
        assert name
        paid = (paid + whole.sent) / (1 - chance if scheme == "aggressive" else 1)


def test_each_challenge_adds_one_label_and_34_bytes():
    chain = InMemory(threshold=0).follow(BIG, BOTS[:5])
    assert [response.size - response.sent for response in chain] == [40, 34, 34, 34, 34]
    names = [BIG, *(response.challenge for response in chain)]
    assert [name.partition(".")[2] for name in names[1:]] == names[:-1]


def test_pools():
    implicit = InMemory(pools="implicit", prefix4=20, prefix6=64)
    for first, near, far in (
        ("127.1.0.1", "127.1.15.9", "127.1.16.1"),
        ("2001:db8::1", "2001:db8::9", "2001:db8:0:1::"),
    ):
        assert [answered(implicit.follow(BIG, [first, second])[-1]) for second in (near, far)] == [True, False]

    explicit, (a, b) = InMemory(pools="explicit", pool_seconds=100, capacity=5), BOTS[:2]
    for _ in range(2):  # a forged second address is never learned
        assert not answered(explicit.follow(BIG, [a, VICTIM])[-1])
    assert [len(explicit.follow(BIG, [a, b, a])) for _ in range(2)] == [3, 2]
    assert len(explicit.follow(BIG, [b, a, b])) == 3
    explicit.now += 101
    assert len(explicit.follow(BIG, [a, b, a])) == 3
    for bot in BOTS:
        explicit.follow(BIG, [a, bot, a])
    assert explicit.gate.sizes()["pool_pairs"] == 5


def test_time_limit_and_remembering():
    guard = InMemory(time_limit=1, remember=60)
    challenge = guard.follow(BIG, BOTS[:2])[-1].challenge
    assert guard.ask(challenge, BOTS[2]).challenge
    guard.now += 1.05
    assert truncated(guard.ask(challenge, BOTS[2])) and answered(guard.ask(challenge, BOTS[1]))
    assert [answered(guard.ask(BIG, bot)) for bot in BOTS[:3]] == [False, True, False]
    guard.now += 61
    assert not answered(guard.ask(BIG, BOTS[1]))


@pytest.mark.parametrize(("limit", "answers"), [(None, 20), (2, 2)])
def test_replay(limit, answers, caplog):
    guard = InMemory(max_replays=limit)
    paid_for = guard.follow("t200.large.lab.", BOTS[:4])[-1].challenge
    assert sum(answered(guard.ask(paid_for, VICTIM)) for _ in range(20)) == answers
    assert [record.message.split(" to ")[1] for record in caplog.records] == [", ".join(BOTS[:4])] * bool(limit)


def test_a_replay_past_the_limit_is_sent_to_tcp():
    guard = InMemory(max_replays=1)
    challenge = guard.ask(BIG, VICTIM).challenge
    assert answered(guard.ask(challenge, VICTIM)) and truncated(guard.ask(challenge, VICTIM))


def test_the_replay_limit_spares_a_busy_resolver_but_not_a_reused_payment(caplog):
    guard = InMemory(max_replays=2)
    assert all(answered(guard.follow(BIG, [VICTIM] * 2)[-1]) for _ in range(9)) and not caplog.records
    nearly_paid = guard.follow("t200.large.lab.", BOTS[:3])[-1].challenge
    assert sum(answered(guard.follow(nearly_paid, [bot, VICTIM])[-1]) for bot in BOTS[3:]) == 2


def test_what_passes_at_once_and_what_is_sent_to_tcp():
    guard = InMemory(never_alias=["many.large.lab"])
    assert guard.ask("small.large.lab.", VICTIM, "A").answer[0][0].address == "192.0.2.1"
    for name, kind in (("", "TXT"), ("many.", "A"), ("t1000.", "ANY"), ("t1000.", "NS"), (f"{'n' * 57}." * 4, "TXT")):
        assert truncated(guard.ask(f"{name}large.lab.", VICTIM, kind))
    assert truncated(guard.ask(BIG, VICTIM, payload=512))


@pytest.mark.parametrize("case", ["plain", "signed", "alias", "referral"])
def test_signed_answers_aliases_and_referrals_are_sent_to_tcp(case):
    def records(name, kind, *texts):
        return dns.rrset.from_text(name, 300, "IN", kind, *texts)

    guard, text = InMemory(), "x" * 200
    ticket = guard.gate.admit(dns.message.make_query(BIG, "TXT", want_dnssec=True).to_wire(), pack(VICTIM), False, 0)
    response = dns.message.make_response(dns.message.from_wire(ticket.question(1)))
    if case == "referral":
        response.authority = [records(BIG, "NS", *(f"ns{n}.elsewhere.lab." for n in range(9)))]
    else:
        response.flags |= dns.flags.AA
        response.answer = {
            "plain": [records(BIG, "TXT", text)],
            "signed": [records(BIG, "TXT", text), records(BIG, "RRSIG", "TXT 13 3 300 2 1 7 large.lab. AAAA")],
            "alias": [records(BIG, "CNAME", "other.large.lab."), records("other.large.lab.", "TXT", text)],
        }[case]
    reply = guard.gate.release(ticket, Message(response.to_wire()), 0)
    assert reply is ticket if case == "plain" else truncated(dns.message.from_wire(reply))
    if case == "plain":  # and so is a query whose name the backend will not vouch for
        assert truncated(dns.message.from_wire(guard.gate.fail(ticket)))


def test_staged_issues_no_alias_and_still_takes_one_off():
    staged, challenge = InMemory(staged=True), InMemory().ask(BIG, VICTIM).challenge
    assert truncated(staged.ask(BIG, VICTIM)) and answered(staged.ask(challenge, VICTIM))
    assert truncated(InMemory().ask("nothing.large.lab.", VICTIM))


def test_the_old_secret_holds_for_an_hour():
    def cookie(value):
        return {"options": [dns.edns.GenericOption(10, value)]}

    guard = InMemory()
    old, begun = guard.ask(BIG, VICTIM, **cookie(b"12345678")).options[0].to_wire(), guard.ask(BIG, VICTIM).challenge
    assert guard.gate.keys.change(b"another 16 bytes", guard.now - 3000)
    assert answered(guard.follow(begun, [BOTS[0], VICTIM])[-1]) and answered(
        reply := guard.ask(BIG, VICTIM, **cookie(old))
    )
    assert answered(InMemory(b"another 16 bytes").ask(BIG, VICTIM, **cookie(reply.options[0].to_wire())))
    guard.now += 601
    assert not answered(guard.ask(BIG, VICTIM, **cookie(old)))


def test_a_slow_chain_meets_its_time_limit():
    guard = InMemory(time_limit=6)
    name = BIG
    for bot, wait in zip(BOTS, (0, 5.9, 6), strict=False):
        guard.now += wait
        name = (reply := guard.ask(name, bot)).challenge
    assert truncated(reply)


def test_cookies_pass_for_their_address_and_hour():
    def ask(cookie, source=VICTIM):
        return guard.ask(BIG, source, options=[dns.edns.GenericOption(10, cookie)])

    guard = InMemory()
    offer = ask(b"12345678")
    cookie = offer.options[0].to_wire()
    assert offer.rcode() == dns.rcode.BADCOOKIE and answered(ask(cookie))
    assert not answered(ask(cookie, BOTS[0])) and not answered(ask(b"x" + cookie[1:]))
    guard.now += 3601
    assert not answered(ask(cookie))


def test_the_cookie_of_rfc_9018_appendix_a1():
    cookies = Cookies(bytes.fromhex("e5e973e5a6b2a43f48e7dc849e37bfcf"))
    option = cookies.option(bytes.fromhex("2464c4abcf10c957"), pack("198.51.100.100"), 1559731985)
    assert option[4:].hex() == "2464c4abcf10c957010000005cf79f111f8130c3eee29480"


def test_the_guard_lends_nobody_its_address():
    guard = InMemory()
    for name, kind in (("large.lab.", "AXFR"), ("large.lab.", "IXFR"), ("internal.lab.", "A")):
        assert guard.ask(name, VICTIM, kind, tcp=True).rcode() == dns.rcode.REFUSED
    assert guard.exchange(dns.update.UpdateMessage("large.lab.").to_wire(), VICTIM, True)[3] == dns.rcode.NOTIMP
    ticket = guard.gate.admit(dns.message.make_query(BIG, "A").to_wire(), secrets.token_bytes(4), False, 0)
    assert not dns.message.from_wire(ticket.question(1)).flags & dns.flags.RD


@given(st.binary(max_size=60), st.integers(0, 70))
def test_damaged_queries_are_never_amplified(noise, at):
    wire = dns.message.make_query(BIG, "TXT", use_edns=0, payload=4096).to_wire()
    wire = wire[:at] + noise + wire[at + len(noise) :]
    reply = InMemory().gate.admit(wire, pack(VICTIM), False, 0)
    if hasattr(reply, "question"):
        reply = InMemory().exchange(wire, VICTIM)
    assert len(reply or b"") <= len(wire) + 40


def test_the_end_of_a_long_chain_of_the_zones_own_aliases_gets_no_challenge():
    """Unbound asks again for each link, and follows eleven in all."""
    guard = InMemory()

    def relay_a_chain_of(links):
        names = [*(f"link{n}.large.lab." for n in range(links)), BIG]
        query = dns.message.make_query(names[0], "TXT")
        response = dns.message.make_response(query)
        response.answer = [dns.rrset.from_text(a, 60, "IN", "CNAME", b) for a, b in itertools.pairwise(names)]
        ticket = guard.gate.admit(query.to_wire(), pack(VICTIM), True, guard.now)
        guard.gate.release(ticket, Message(response.to_wire()), guard.now)

    relay_a_chain_of(3)
    assert guard.ask(BIG, VICTIM).challenge
    relay_a_chain_of(4)
    assert truncated(guard.ask(BIG, VICTIM))
    guard.now += 6
    assert guard.ask(BIG, VICTIM).challenge

    guard.now += 6  # and so while the backend is still being asked whether the name has room
    pending = guard.gate.admit(
        dns.message.make_query(BIG, "TXT", payload=4096).to_wire(), pack(VICTIM), False, guard.now
    )
    assert guard.step(pending) is pending
    relay_a_chain_of(4)
    assert truncated(dns.message.from_wire(guard.step(pending))) and truncated(guard.ask(BIG, VICTIM))


@pytest.mark.parametrize("tcp", [False, True])
def test_a_query_with_only_a_cookie_gets_a_server_cookie(tcp):
    def ask(*cookies, source=VICTIM):
        query = dns.message.Message()
        query.use_edns(options=[dns.edns.GenericOption(10, cookie) for cookie in cookies])
        wire = guard.exchange(query.to_wire(), source, tcp)
        assert len(wire) <= len(query.to_wire()) + 16
        return dns.message.from_wire(wire)

    guard = InMemory()
    first = ask(b"12345678")
    cookie = first.options[0].to_wire()
    assert (first.rcode(), first.question, cookie[:8]) == (dns.rcode.NOERROR, [], b"12345678")
    assert answered(guard.ask(BIG, VICTIM, options=[dns.edns.GenericOption(10, cookie)]))
    replies = [ask(cookie), ask(cookie, source=BOTS[0]), ask(cookie[:16]), ask(cookie[:9]), ask()]
    assert [dns.rcode.to_text(r.rcode()) for r in replies] == ["NOERROR", *["BADCOOKIE"] * 2, *["FORMERR"] * 2]
