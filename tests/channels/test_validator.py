"""Answers and denials from zones that BIND's tools signed, against Unbound's verdicts."""

import asyncio

import dns.flags
import dns.name
import dns.rdatatype
import dns.rrset
import pytest

from dnsurvey.inputs.anchors import read_root_hints, read_trust_anchors
from dnsurvey.recursion.cache import Cache
from dnsurvey.recursion.iterator import IterativeFinder
from dnsurvey.recursion.steps import StepKind
from dnsurvey.recursion.validator import Validator
from dnsurvey.transport.client import Client
from support.hierarchy import SIGNED_BY_BIND, ask, unbound, whole_hierarchy

pytestmark = pytest.mark.slow

QUESTIONS = ["mail A", "mail TXT", "nothing A", "a.b.nothing A", "empty A", "x.wild TXT", "x.y.wild A", "www CNAME"]
QUESTIONS += ["signed DS", "unsigned DS", "mail.signed A", "mail.unsigned A", "zzz A", "old DNAME", "*.wild TXT"]


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with whole_hierarchy(tmp_path_factory.mktemp("hierarchy")) as name_servers:
        yield name_servers


def is_secure(lab, name, kind, change=lambda step: step, claimed=None):
    async def check():
        iterator = IterativeFinder(Client(), Cache(read_root_hints(lab.root_hints), 100), 2)
        question = dns.name.from_text(name), dns.rdatatype.from_text(kind)
        step = change(await iterator.step(*question))
        if claimed:
            question = dns.name.from_text(claimed[0]), dns.rdatatype.from_text(claimed[1])
        return await Validator(iterator, read_trust_anchors(lab.trust_anchor)).secure_seconds(step, *question)

    return asyncio.run(check()) is not None


def test_verdicts_agree_with_unbound(lab):
    questions = [(f"{q.split()[0]}.{zone}", q.split()[1]) for zone in SIGNED_BY_BIND for q in QUESTIONS]
    questions += [(f"{zone}.example", "A") for zone in ("rsa", "expired", "wrong", "wrong-ds", "no-ds")]
    with unbound(lab, "127.0.2.1", validating=True):
        theirs = {q: bool(ask("127.0.2.1", *q, want_dnssec=True).flags & dns.flags.AD) for q in questions}
    assert {question: is_secure(lab, *question) for question in questions} == theirs
    assert set(theirs.values()) == {True, False}


@pytest.mark.parametrize("zone", ["nsec.example", "nsec3.example"])
def test_altered_and_replayed_answers_fail(lab, zone):
    def other_address(step):
        forged = dns.rrset.from_text(step.records[0].name, 60, "IN", "A", "192.0.2.66")
        return step._replace(records=(forged, *step.records[1:]))

    assert not is_secure(lab, f"mail.{zone}", "A", other_address)
    assert not is_secure(lab, f"x.wild.{zone}", "TXT", lambda step: step._replace(proof=()))
    assert not is_secure(lab, f"nothing.{zone}", "A", claimed=(f"mail.{zone}", "A"))
    assert not is_secure(lab, f"mail.{zone}", "TXT", claimed=(f"mail.{zone}", "A"))
    assert not is_secure(lab, f"unsigned.{zone}", "DS", claimed=(f"unsigned.{zone}", "A"))
    for name, kind, below in (
        ("mail", "TXT", ""),
        ("empty", "A", ""),
        ("unsigned", "DS", "mail."),
        ("x.wild", "A", ""),
    ):
        denied = (f"{below}{name}.{zone}", "A")
        assert not is_secure(lab, f"{name}.{zone}", kind, lambda s: s._replace(outcome=StepKind.NXDOMAIN), denied)
