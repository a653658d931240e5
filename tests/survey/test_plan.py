"""What a scan would send. Nothing is sent here."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.permutation import Permutation
from support.commands import refusal, run, saved

ranges = st.lists(st.tuples(st.integers(0, 2**32 - 300), st.integers(0, 299)), min_size=1, max_size=6)


@given(ranges, st.integers(0, 2**63), st.integers(1, 7))
def test_shards_visit_each_address_exactly_once(spans, seed, shards):
    allowed = AddressSet.of((first, first + more) for first, more in spans)
    parts = [Permutation(allowed, seed, shard + 1, shards).addresses(0, 2**32).tolist() for shard in range(shards)]
    visited = [address for part in parts for address in part]
    assert sorted(visited) == sorted({first + step for first, more in spans for step in range(more + 1)})


@given(ranges, st.integers(0, 2**63), st.integers(1, 3))
def test_an_address_gives_back_its_position(spans, seed, shards):
    allowed = AddressSet.of((first, first + more) for first, more in spans)
    own, other = Permutation(allowed, seed, shards, shards), Permutation(allowed, seed, 1, shards)
    assert own.positions(own.addresses(0, 2**32)).tolist() == list(range(own.size))
    assert shards == 1 or set(own.positions(other.addresses(0, 2**32))) == {-1}
    assert set(own.positions((~allowed).firsts)) == {-1}


def test_all_of_ipv4_is_spread_evenly():
    order = Permutation(AddressSet.of([(0, 2**32 - 1)]), 1)
    sample = order.addresses(2**32 - 256_000, 2**32)
    assert order.size == 2**32 and len(np.unique(sample)) == 256_000
    for shift in (0, 8, 16, 24):
        counts = np.bincount(sample >> shift & 255)
        assert counts.min() > 850 and counts.max() < 1150


def dry_run(*arguments):
    return run("scan", "--zone", "probe.example", "--dry-run", *arguments).stdout.split()


def test_dry_run_honours_seed_limit_and_blocklists(tmp_path, db):
    lists = [saved(tmp_path, "127.0.0.0/25\n", "a"), saved(tmp_path, "127.0.0.128/26\n", "b")]
    common = ["127.0.0.0/24", "--allow-reserved", "--db", db, "--blocklist", *lists]
    first = dry_run(*common, "--seed", 1)
    assert set(first) == {f"127.0.0.{host}" for host in range(192, 256)} and len(first) == 64
    assert first != dry_run(*common, "--seed", 2)
    assert dry_run(*common, "--seed", 1, "--max-targets", "25%") == first[:16]
    assert dry_run(*common, "--seed", 1, "--shard", "2/4", "--max-targets", 3) == first[1::4][:3]
    assert not db.exists()


def test_reserved_space_is_left_out_by_default():
    assert sorted(dry_run("126.255.255.254-127.0.0.9")) == ["126.255.255.254", "126.255.255.255"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "no target"),
        (["127.0.0.0/24"], "--allow-reserved"),
        (["::1"], "only IPv4"),
        (["host.example"], "not an address"),
        (["127.0.0.1", "--allow-reserved", "--shard", "1/2"], "--seed"),
        (["127.0.0.1", "--allow-reserved", "--shard", "0/2", "--seed", "1"], "K from 1"),
        (["127.0.0.1", "--allow-reserved", "--max-targets", "200%"], "--max-targets"),
        (["127.0.0.1", "--allow-reserved", "--rate", "inf"], "finite"),
        (["127.0.0.1", "--blocklist", "missing.txt"], "missing.txt: No such file"),
    ],
)
def test_mistakes(arguments, message):
    assert message in refusal("scan", "--zone", "probe.example", "--dry-run", *arguments)
