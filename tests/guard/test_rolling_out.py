"""Generated zones give four real resolvers the same records through guards as without, at each stage of a roll-out."""

import contextlib
import dataclasses
import os
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import dns.flags
import dns.rdatatype
import pytest

from dnsurvey.lab.layout import ROOT
from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.lab.real.resolvers import CAST, RealResolver
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.authority import Authority, zone_from_text
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.simulated.root_and_tlds import delegation, soa
from dnsurvey.lab.simulated.signing import sign
from dnsurvey.protocol.addresses import Endpoint
from support.commands import run, run_json, saved
from support.guard import BACKEND, CHALLENGE, GUARD, guard, metrics
from support.hierarchy import ask

pytestmark = pytest.mark.slow

SECOND, ELSEWHERE = "127.0.8.4", "127.0.8.5"
ZONES = ["plain.lab", "signed.lab"]
KINDS = ["A", "AAAA", "MX", "TXT", "NS", "SOA", "CNAME", "DNAME", "DS"]
NAME_SERVERS = f"@ NS ns1\n@ NS ns2\nns1 A {GUARD}\nns2 A {SECOND}\n"


def records(draw, owner):
    """Large enough to be challenged, and different for each owner."""
    mark = draw.randrange(10**6)
    choices = [
        f'{owner} TXT "{str(mark) * 30}"\n',
        "".join(f"{owner} MX {n} mail-{mark}-{n}.elsewhere.example.\n" for n in range(4)),
        "".join(f"{owner} A 192.0.{mark % 256}.{n}\n" for n in range(6)),
    ]
    return "".join(draw.sample(choices, draw.randint(2, 3)))


def generated(draw):
    """A zone's text, and names in it, below those and beside them."""
    text, names = soa("ns1") + NAME_SERVERS, ["@", "ns1", "absent", "below.absent"]
    for owner in ("host", "target", "leaf.target", "deep.empty", "*.wild", "own.wild", "wild", "moved", "moved.empty"):
        text += records(draw, owner)
        names += [owner.replace("*", "any"), draw.choice((f"leaf.{owner}", owner.partition(".")[2] or "empty"))]
    text += "moved DNAME target\nmoved.empty DNAME wild\nalias CNAME host\n"
    text += f"away NS ns.away\nns.away A {ELSEWHERE}\nhere NS ns1\nhere NS ns2\n"
    return text, sorted({*names, "leaf.moved", "x.moved.empty", "alias", "away", "host.away", "here", "host.here"})


def final(response):
    """Knot keeps a challenge for 5 s, and shows it to a CNAME question."""
    kept = {(CHALLENGE.sub("", str(rrset.name).lower()), record) for rrset in response.answer for record in rrset}
    kept = {(name, r) for name, r in kept if not (r.rdtype == dns.rdatatype.CNAME and CHALLENGE.match(str(r)))}
    return response.rcode(), kept, bool(response.flags & dns.flags.AD)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder, draw = tmp_path_factory.mktemp("zones"), random.Random(1)
    zones, children, questions = {}, [], []
    root = f"{soa('a.root.')}@ NS a.root.\na.root. A {ROOT}\n"
    for name in ZONES:
        text, labels = generated(draw)
        zones[name] = zone_from_text(name, text)
        below = records(draw, "@") + records(draw, "host")
        zones[f"here.{name}"] = zone_from_text(
            f"here.{name}", f"{soa('ns1')}@ NS ns1.{name}.\n@ NS ns2.{name}.\n{below}"
        )
        children.append(zone_from_text(f"away.{name}", f"{soa('ns')}@ NS ns\nns A {ELSEWHERE}\n{below}"))
        root += delegation(name, GUARD) + f"{name}. NS ns2.{name}.\nns2.{name}. A {SECOND}\n"
        questions += [(f"{label}.{name}.".removeprefix("@."), kind) for label in labels for kind in KINDS]
    root_zone = zone_from_text(".", root + sign(zones["signed.lab"], "ecdsa"))
    anchor = saved(folder, sign(root_zone, "ecdsa"), "root.key")
    files = {name: saved(folder, zone.to_text(relativize=False), name) for name, zone in zones.items()}
    cast = [CAST[name] for name in ("Unbound", "Knot Resolver", "PowerDNS Recursor")]
    cast.append(RealResolver("unbound", "127.0.2.7", settings=f'trust-anchor-file: "{anchor}"\naggressive-nsec: yes'))
    cast += [CAST["BIND"], dataclasses.replace(CAST["BIND"], address="127.0.2.8", settings="send-cookie no;")]
    draw.shuffle(questions)

    def of(resolver):
        with resolver.start(folder):
            flags = dns.flags.RD | dns.flags.AD
            return {(resolver.address, *q): final(ask(resolver.address, *q, flags=flags)) for q in questions}

    def outcomes():
        with ThreadPoolExecutor(len(cast)) as pool:
            return {key: value for part in pool.map(of, cast) for key, value in part.items()}

    def served(*addresses):
        return RealServer("nsd", addresses, files).start(folder)

    with SimulatedNetwork() as network:
        network.serve(Endpoint(ROOT), Authority([root_zone]).answer)
        network.serve(Endpoint(ELSEWHERE), Authority(children).answer)
        with served(GUARD, SECOND):
            expected = outcomes()
        assert expected["127.0.2.7", "leaf.moved.signed.lab.", "MX"][2], "Unbound did not validate"
        yield served, outcomes, expected


@pytest.mark.parametrize("stage", [pytest.param("alone", marks=pytest.mark.soak), "two replicas", "staged"])
def test_the_same_records_at_every_stage(world, tmp_path, stage):
    served, outcomes, expected = world
    options = ["--secret-file", saved(tmp_path, "ab" * 16), *["--staged"] * (stage == "staged")]
    with contextlib.ExitStack() as stack:
        stack.enter_context(served(BACKEND, *[SECOND] * (stage == "staged")))
        stack.enter_context(guard(tmp_path, ZONES, *options, listen=[GUARD, *[SECOND] * (stage == "alone")]))
        if stage == "two replicas":
            stack.enter_context(guard(tmp_path, ZONES, *options, listen=[SECOND], log="second.log"))
        found, counts = outcomes(), metrics(tmp_path / "guard.log")["queries"]
    assert {key: (found[key], value) for key, value in expected.items() if found[key] != value} == {}
    assert counts["truncated"] > 20 and (counts.get("challenged", 0) > 20) == (stage != "staged")
    assert ("ns2.plain.lab" in (tmp_path / "guard.log").read_text()) == (stage == "two replicas")


def test_the_check_tells_when_the_roll_out_and_a_change_of_secret_are_done(world, tmp_path):
    def verdicts(status):
        found = run_json("guard-check", "plain.lab", "--resolver", BACKEND, status=status)
        return [(server["guarded"], server["same_secret"]) for server in found["servers"]]

    def reload(process, log, secret):
        path.write_text(secret)
        before = (tmp_path / log).read_text().count("secret")
        os.kill(process.pid, signal.SIGHUP)
        assert wait_until(lambda: (tmp_path / log).read_text().count("secret") > before, 20)

    served, options = world[0], ["--secret-file", path := saved(tmp_path, "ab" * 16), "--staged"]
    with served(BACKEND), guard(tmp_path, ZONES, *options) as first:
        assert verdicts(1) == [(True, True), (None, None)]
        with served(SECOND):
            assert verdicts(1) == [(True, True), (False, None)]
        with guard(tmp_path, ZONES, *options, listen=[SECOND], log="second.log") as second:
            assert "--staged may go" in run("guard-check", "signed.lab", "--server", GUARD, SECOND).stdout
            reload(first, "guard.log", "short")
            assert verdicts(0) == [(True, True)] * 2
            reload(first, "guard.log", "cd" * 16)
            assert verdicts(1) == [(True, True), (True, False)]
            reload(second, "second.log", "cd" * 16)
            assert verdicts(0) == [(True, True)] * 2
