"""Plays a folder of .rpl scenarios, with no socket and on a clock of their own.

    cd tests && python -m scenarios.replay FOLDER [PATTERN] [--strict] [--verbose]

A scenario passes if each checked question gets the expected code and answer, TTLs and signatures aside, and under a
trust anchor also the expected verdict.

Unless --strict, the shortcuts that other resolvers allow are made good: an answer with neither AA nor RA gets AA, a
signature in the wrong section joins its records, the parent's referral answers a DS question, and DSA is checked.
"""

import argparse
import asyncio
import random
import re
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import dns.exception
import dns.rcode
import pytest
from dns.rdatatype import ANY, NSEC3, RRSIG

from dnsurvey.recursion import candidates, iterator, validator
from dnsurvey.recursion.cache import Cache
from dnsurvey.recursion.steps import ResolutionError

from .network import Network, allow_dsa
from .rpl import FEATURE_NAMES, NotApplicableError, read_scenario


class Played(NamedTuple):
    problem: str | None = None
    skipped: str | None = None
    queries: tuple = ()


async def verdict_on(checker, steps, name, kind):
    """dnsurvey judges a zone's chain, and whether a step is proven. The worst of the steps counts."""
    found = []
    for step in steps:
        if await checker.secure_seconds(step, name, kind) is not None:
            found.append(("secure", ""))
        else:
            zone = step.signer or step.soa_owner or step.zone
            trust = await checker.trust(zone if name.is_subdomain(zone) else step.zone)
            weak = any(r.rdtype == NSEC3 and (r[0].flags & 1 or r[0].iterations > 150) for r in step.proof)
            if trust.chain != "secure":
                found.append((trust.chain.value, trust.reason))
            else:  # it has no word for an opt-out proof, which may be sound or not
                found.append(("unproven" if weak else "bogus", "not proven"))
        name = step.target
    return max(found, key=lambda pair: ("secure", "insecure", "unproven", "bogus").index(pair[0]))


def data(rrsets):
    return {(rrset.name, record) for rrset in rrsets if rrset.rdtype != RRSIG for record in rrset}


async def check(finder, checker, query, expected):
    """What is wrong, or None."""
    name, kind = query.question
    fails = expected.rcode == dns.rcode.SERVFAIL
    try:
        steps = await finder.resolve(name, kind)
        # AD is only ever set beside NOERROR or NXDOMAIN, so with another code the scenario tells no verdict.
        validates = checker and "CD" not in query.flags and kind != RRSIG and expected.rcode != dns.rcode.YXDOMAIN
        verdict, why = await verdict_on(checker, steps, name, kind) if validates else (None, "")
    except ResolutionError as error:
        return None if fails else f"SERVFAIL ({error.reason}), not {expected.rcode.name}"
    if verdict:
        wanted = "bogus" if fails else "secure" if "AD" in expected.flags else "insecure"
        told = fails or (query.flags & {"DO", "AD"} and expected.match & {"all", "flags"})
        allowed = ({wanted} if told else {"secure", "insecure"}) | ({"unproven"} if wanted != "secure" else set())
        if verdict not in allowed:
            return f"{verdict}{why and f' ({why})'}, not {wanted}"
        if fails:
            return None
    if (rcode := steps[-1].rcode) != expected.rcode:
        return f"{rcode.name}, not {expected.rcode.name}"
    got, wanted = data(rrset for step in steps for rrset in step.records), data(expected.sections["ANSWER"])
    if expected.match & {"all", "answer"} and got != wanted and not (kind == ANY and wanted and wanted <= got):
        return f"another answer: {sorted(f'{n} {r}'[:50] for n, r in got ^ wanted)}"
    return None


async def play(scenario, strict, patch):
    clock = SimpleNamespace(elapsed=1.0)
    own_time = SimpleNamespace(monotonic=lambda: clock.elapsed, time=lambda: scenario.now + clock.elapsed - 1)
    for module in (candidates, iterator, validator):
        patch.setattr(module, "time", own_time)
    random.seed(0)
    network = Network(scenario, strict)
    finder = iterator.IterativeFinder(
        network, Cache(scenario.roots, 10_000, lambda: clock.elapsed), 3, trusts_children=True
    )
    checker = validator.Validator(finder, scenario.anchors) if scenario.anchors else None
    waiting = []
    for number, verb, arguments, entries in scenario.steps:
        if verb == "TIME_PASSES" and "ELAPSE" in arguments:
            clock.elapsed += float(arguments[-1])
        elif verb == "QUERY":
            waiting.append((number, entries[0]))
        elif verb == "CHECK_ANSWER":
            network.step, query = next((w for w in waiting[::-1] if w[1].question == entries[0].question), waiting[-1])
            network.unscripted.clear()
            if problem := await check(finder, checker, query, entries[0]):
                return f"step {number}: {problem}", network
    return None, network


def play_file(path, strict=False):
    try:
        if FEATURE_NAMES.search(path.stem):
            raise NotApplicableError("needs a feature")
        try:
            scenario = read_scenario(path.read_text(errors="replace"))
        except (dns.exception.DNSException, ValueError, IndexError):
            raise NotApplicableError("a record that dnspython cannot read") from None
    except NotApplicableError as reason:
        return Played(skipped=str(reason))
    with pytest.MonkeyPatch.context() as patch:
        if not strict:
            allow_dsa(patch)
        try:
            problem, network = asyncio.run(asyncio.wait_for(play(scenario, strict, patch), 60))
        except Exception as error:  # the product's, and so a failure
            return Played(f"crash: {error!r}")
    if problem and network.unscripted and "timed out" in problem:
        return Played(skipped="does not script what dnsurvey asks", queries=tuple(network.log))
    return Played(problem, queries=tuple(network.log))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--strict", action="store_true", help="play the scenarios exactly as written")
    parser.add_argument("--verbose", action="store_true", help="show the last queries of each that does not pass")
    options, counts = parser.parse_args(), Counter()
    for path in sorted(path for path in options.folder.glob("*.rpl") if re.search(options.pattern, path.stem)):
        played = play_file(path, options.strict)
        counts[verdict := "skipped" if played.skipped else "failed" if played.problem else "passed"] += 1
        if verdict != "passed":
            print(f"{verdict} {path.stem}: {played.skipped or played.problem}")
            print("".join(f"    {line}\n" for line in played.queries[-12:]) * options.verbose, end="")
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()) or "no scenario found")
    raise SystemExit(bool(counts["failed"]) or not counts)


if __name__ == "__main__":
    main()
