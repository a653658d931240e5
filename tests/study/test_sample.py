"""--sample: membership depends on the address, the share and the seed alone."""

import random
from ipaddress import IPv4Network

import numpy as np
import pytest

from dnsurvey import api
from dnsurvey.db.targets import Targets
from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.sample import LastingSample
from support.commands import refusal, run, saved
from support.survey import Survey, analysed


def listed(*options):
    return run("scan", *options, "--zone", "probe.example", "--allow-reserved", "--dry-run").stdout.split()


def test_an_opt_out_a_smaller_range_or_a_larger_share_keeps_the_members(tmp_path):
    whole = listed("127.16.0.0/14", "--sample", "1%", "--seed", 7)
    assert len(whole) == len(set(whole)) and 2619 <= len(whole) <= 2624
    subnet = whole[0].rpartition(".")[0] + "."
    rest = listed("127.16.0.0/14", "--sample", "1%", "--seed", 7, "--blocklist", saved(tmp_path, f"{subnet}0/24"))
    assert set(rest) == {address for address in whole if not address.startswith(subnet)}
    assert set(listed("127.17.0.0/16", "--sample", "1%", "--seed", 7)) == {a for a in whole if a.startswith("127.17.")}
    assert set(listed("127.16.0.0/14", "--sample", "0.3%", "--seed", 7)) < set(whole)
    assert len(set(listed("127.16.0.0/14", "--sample", "1%", "--seed", 8)) & set(whole)) < 60
    shards = [listed("127.16.0.0/14", "--sample", "1%", "--seed", 7, "--shard", f"{n}/3") for n in (1, 2, 3)]
    assert sorted(address for shard in shards for address in shard) == sorted(whole)
    assert "share above 0%" in refusal("scan", "127.0.0.1", "--zone", "probe.example", "--sample", "1", "--dry-run")


@pytest.mark.parametrize("seed", range(12))
def test_any_range_gives_exactly_its_members_also_after_an_erasure(seed):
    draw = random.Random(seed)
    starts = [2**24 + draw.randrange(2**19) for _ in range(draw.choice([1, 5, 300]))]
    allowed = AddressSet.of((start, start + draw.choice([0, 200, 5000, 140_000 // len(starts)])) for start in starts)
    sample = LastingSample(draw.choice([0.002, 0.1, 0.7, 1]), seed)
    scan = type("Scan", (), {"seed": seed, "shard": 1, "shards": 1})
    every = np.concatenate(list(allowed.addresses()))
    order = (targets := Targets(allowed, sample=sample)).order(scan)
    before = order.addresses(0, order.size)
    assert sorted(before) == sorted(every[sample.holds(every)])
    assert ((order.positions(every) >= 0) == sample.holds(every)).all()
    erased = AddressSet([starts[0]], [starts[0] + 3000])
    for rest in (targets.without(erased), targets.with_holes(targets.without(erased).holes)):
        assert (rest.order(scan).addresses(0, order.size) == np.where(erased.holds(before), 0, before)).all()


def test_every_address_has_the_same_chance_and_neighbours_are_independent():
    addresses = np.arange(2**24, 2**24 + 2**17, dtype=np.uint32)
    drawn = np.array([LastingSample(0.25, seed).holds(addresses) for seed in range(64)])
    assert drawn.mean() == pytest.approx(0.25, abs=1e-4) and drawn.sum(axis=0).var() == pytest.approx(12, rel=0.05)
    for apart in (1, 2, 256, 65536):
        assert (drawn[:, apart:] & drawn[:, :-apart]).mean() == pytest.approx(0.25**2, rel=0.02)
    # A share below one address in a /16 is still met, by lot.
    assert len(LastingSample(1e-6, 1).places_in(~AddressSet())) == pytest.approx(4295, rel=0.05)


def test_it_scales_to_the_range_and_nested_samples_count_once(db):
    opened = {str(address) for address in list(IPv4Network("127.16.0.0/18"))[::16]}
    for share in ("10%", "20%"):
        survey = Survey(db, targets="127.16.0.0/18", sample=share, seed=3, survey="one")
        targets = b"".join(survey.plan.remaining()).decode().split()
        for target in opened.intersection(targets):
            survey.resolve(target, ["127.1.0.1"] * 2)
        survey.save()
        estimate = analysed(db).estimate
        assert estimate["sampled"] == pytest.approx(len(targets) / 2**14) and estimate["range_size"] == 2**14
        assert estimate["open_resolvers"]["low"] < 1024 < estimate["open_resolvers"]["high"]
    outside = min(opened.difference(targets))
    assert [visit["reason"] for visit in api.lookup(outside, db).data["scans"]] == ["not in the sample"] * 2
