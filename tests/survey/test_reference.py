"""The derived tables beside a plain reading of docs/methods.md, on random logs."""

import math
import random
from collections import Counter, defaultdict

import dns.rdatatype
import pytest

from dnsurvey.protocol.addresses import ipv4_text
from support.commands import run_json, sql
from support.survey import Survey

CHALLENGED, EXHAUSTED, ANSWER, LAST_CREDITED = 1, 3, 1, 6


def reference_chains(steps, answered_at, named):
    """One target's distinct chains, each as its requesters and whether it began at the probe name."""
    steps = [step for step in steps if step["time"] <= max(min(s["time"] for s in steps), answered_at) + 300]
    chains, finished = [], {}
    for end in (step for step in steps if step["outcome"] != CHALLENGED):
        path = [end]
        while path[0] and path[0]["step"]:
            path.insert(0, next((step for step in steps if step["issued"] == path[0]["asked"]), None))
        if not path[0]:
            continue
        again = [at for at, step in enumerate(path) if step["id"] > finished.get(step["asked"], math.inf)]
        for step in path[1:]:
            finished.setdefault(step["asked"], end["id"])
        chain = path[max(again, default=0) :]
        if len(chain) > 1:
            chains.append((chain, not again))
    serving = [chain[-1]["time"] for chain, _ in chains if {None, chain[-1]["asked"]} & named]
    found, over = defaultdict(bool), max(min(serving, default=0), answered_at)
    for chain, from_probe_name in chains:
        if chain[0]["time"] <= over + 0.5:
            found[" ".join(dict.fromkeys(step["source"] for step in chain))] |= from_probe_name
    return found


def reference(db):
    """By open resolver: its kind, the chain for Table 1, and all its chains."""
    names = ("id", "time", "source", "target", "step", "asked", "issued", "outcome")
    steps = defaultdict(list)
    for row in sql(db, f"SELECT {', '.join(names)} FROM arrivals WHERE outcome <= {EXHAUSTED} ORDER BY id"):
        steps[row[3]].append(dict(zip(names, row, strict=True)))
    result = {}
    answers = sql(db, f"SELECT target, source, time, challenge FROM replies WHERE outcome = {ANSWER} ORDER BY id")
    for target, source, time, _ in answers:
        chains = reference_chains(steps[target], time, {answer[3] for answer in answers if answer[0] == target})
        deadline = max(min((step["time"] for step in steps[target]), default=0), time) + 300
        itself = any(step["source"] == ipv4_text(target) and step["time"] <= deadline for step in steps[target])
        kind = 3 if source != target else 1 if itself else 2 if chains else None
        eligible = sorted(egress for egress, from_probe_name in chains.items() if from_probe_name)
        chosen = eligible[target * 2654435761 % 2**32 // 2**16 % len(eligible)] if eligible else None
        result.setdefault(target, (kind, chosen, set(chains)))
    return result


def stored(db):
    chains = dict(sql(db, "SELECT id, egress FROM chains"))
    result = {
        address: (kind, chains.get(chain), {chains[chain]} if chain is not None else set())
        for address, kind, chain in sql(db, "SELECT address, kind, chain_id FROM resolvers")
    }
    for address, chain in sql(db, "SELECT address, chain_id FROM further_chains"):
        result[address][2].add(chains[chain])
    return result


def play(survey, draw, target):
    """Upstreams in parallel that retransmit, give up and ask again, and replies that repeat or get lost."""
    pools = [[target], ["127.1.0.1"], ["127.1.0.1", "127.1.0.2", "::1"], [f"127.2.0.{n}" for n in range(1, 30)]]
    pending = [(survey.name(target), draw.choice(pools), []) for _ in range(draw.choice((0, 1, 1, 2, 3)))]
    for _ in range(40):
        if not pending:
            break
        name, pool, records = pending.pop(draw.randrange(len(pending)))
        survey.now += draw.choices((0, 1, 6, 400), (78, 17, 4, 1))[0]
        if not (answer := survey.ask(name, draw.choice(pool), draw.choices(("A", "AAAA"), (30, 1))[0]).answer):
            continue
        if draw.random() < 0.15:
            pending.append((name, draw.choice([pool, *pools]), records))
        if answer[0].rdtype == dns.rdatatype.CNAME:
            pending += [(answer[0][0].target, pool, records + answer)] * (draw.random() < 0.95)
        else:
            for _ in range(draw.choice((0, 1, 1, 1, 2))):
                survey.reply(
                    target, records + answer * (draw.random() < 0.9), "127.3.0.1" if draw.random() < 0.1 else None
                )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_the_derived_tables_agree_and_the_accounts_close(db, seed):
    draw, survey = random.Random(seed), Survey(db)
    survey.now = float(int(survey.now))
    for host in range(300):
        play(survey, draw, f"127.9.{host // 200}.{host % 200}")
    survey.follow("aaaaaaaaaaaaaaaa.probe.example", ["127.1.0.1"] * 2)
    survey.save()
    sql(db, f"DELETE FROM arrivals WHERE (id + {seed}) % 41 = 0")
    if seed % 2:  # neighbours change places
        sql(db, "UPDATE arrivals SET id = -(id + CASE id % 7 WHEN 0 THEN 1 WHEN 1 THEN -1 ELSE 0 END)")
        sql(db, "UPDATE arrivals SET id = -id")
    found, expected = run_json("pools", "--db", db), reference(db)
    assert stored(db) == expected and found["several_chains"] > 20
    assert found["rdns_addresses"] == len({a for _, _, chains in expected.values() for c in chains for a in c.split()})
    assert run_json("pools", "--db", db) == found

    best = Counter(
        outcome
        for (outcome,) in sql(db, f"SELECT min(outcome) FROM replies WHERE outcome <= {LAST_CREDITED} GROUP BY target")
    )
    assert list(found["targets"].values())[:LAST_CREDITED] == [best[code] for code in range(1, LAST_CREDITED + 1)]
    assert found["targets"]["silent"] == 2**24 - best.total() and sum(found["targets"].values()) == 2**24
    assert sum(found["replies"].values()) == sql(db, "SELECT count(*) FROM replies")[0][0]
    reasons = found["arrival_accounts"]
    assert sum(reasons.values()) == sql(db, "SELECT count(*) FROM arrivals")[0][0]
    assert reasons["other_scans"] == 0 and min(reasons.values()) == 0
    assert all(
        reasons[name] for name in ("in_chains", "repeated", "unfinished", "without_answer", "foreign", "other_type")
    )
