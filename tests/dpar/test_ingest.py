import gzip
import lzma
import os
import signal
import time

import numpy as np
import polars as pl
import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.db.merge import merge
from dnsurvey.ingest.run import ingest
from dnsurvey.inputs.captures.reader import read_capture
from dnsurvey.inputs.captures.sinks import ClientCounter
from dnsurvey.lab.dpar.captures import PCAP_HEADER, START, pcap_record, query_frame, write_capture
from dnsurvey.lab.machine.programs import wait_until
from support.commands import exported, run, run_json, saved, sql, started


def tree(folder, files=4):
    for index in range(files):
        queries = [(f"10.0.{n % 7}.{n % 50 + 1}", ("udp", "cookie", "tcp")[n % 3]) for n in range(index, index + 300)]
        queries.append((f"2001:db8::{index + 1}", "udp"))
        write_capture(folder / f"{'ab'[index % 2]}-root/site/{index}.pcap.gz", queries, START + 86400 * (index % 3))
    return folder


def contents(db):
    return sql(
        db,
        "SELECT source, day, family, high, low, sum(udp), sum(cookie), sum(tcp), min(first_minute), max(last_minute) "
        "FROM clients "
        "JOIN tallies ON tally_id = id GROUP BY 1, 2, 3, 4, 5",
    ), sql(db, "SELECT digest, source, fates FROM captures ORDER BY 1")


def total(db):
    return sql(db, "SELECT sum(udp + cookie + tcp) FROM clients")[0][0]


def test_a_tree_is_labelled_by_source_and_day(tmp_path, db):
    result = run_json("dpar", "ingest", tree(tmp_path / "ditl"), "--db", db)
    assert result["sources"] == {"a-root": 2, "b-root": 2} and sum(result["packets"].values()) == 4 * 301
    landscape = run_json("dpar", "landscape", "--db", db, "--exclude-source", "b-root")
    assert [(day["day"], day["queries"]) for day in landscape["ipv4"]["days"]] == [
        ("2020-05-05", 300),
        ("2020-05-07", 300),
    ]
    assert {"address": "2001:db8::4", "udp": 1, "cookie": 0, "tcp": 0} in exported("clients", db)


def test_counts_survive_a_full_bucket_and_a_full_count(tmp_path):
    """More clients than the table of recent ones can hold without moving some on, and one with over 65,535 queries."""
    draw = np.random.default_rng(1)
    clients = draw.permutation(np.concatenate([np.tile(np.arange(1, 300_001) * 4099, 2), np.zeros(140_000, int)]))
    minutes = draw.integers(0, 1440, len(clients))
    record = pcap_record(query_frame(bytes(4), "udp", 0), 0)
    records = np.tile(np.frombuffer(record, np.uint8), (len(clients), 1))
    records[:, :4] = (START + 60 * minutes).astype("<u4")[:, None].view(np.uint8)
    records[:, 42:46] = clients.astype(">u4")[:, None].view(np.uint8)
    read_capture(saved(tmp_path, PCAP_HEADER + records.tobytes()), counter := ClientCounter())
    found = pl.DataFrame(counter.take()).select("high", "udp", "first_minute", "last_minute").sort("high")
    queries = pl.DataFrame({"high": clients, "minute": minutes}).group_by("high")
    expected = queries.agg(udp=pl.len().cast(pl.Int64), first_minute=pl.min("minute"), last_minute=pl.max("minute"))
    assert found.equals(expected.sort("high"))


def test_nothing_is_counted_twice(tmp_path, db):
    folder = tree(tmp_path / "ditl")
    ingest([folder], db)
    before = contents(db)
    plain = gzip.decompress((folder / "a-root/site/0.pcap.gz").read_bytes())
    saved(folder, lzma.compress(plain), "renamed.xz")
    saved(folder, plain[:5000], "start-of-it")
    result = ingest([folder], db)
    with open(saved(tmp_path, plain), "rb") as file:
        assert run_json("dpar", "ingest", "-", "--db", db, stdin=file)["already_counted"] == 1
    assert (result.files, result.already_counted) == (0, 6) and contents(db) == before


def test_a_file_that_grew_adds_only_its_new_packets(tmp_path, db):
    plain = gzip.decompress((tree(tmp_path, 1) / "a-root/site/0.pcap.gz").read_bytes())
    for size in (500, 9000):
        assert ingest([saved(tmp_path, plain[:size])], db).cut_short
    ingest([saved(tmp_path, plain, "finished")], db)
    assert total(db) == 301


def test_a_bad_file_is_named_at_the_end_and_commits_nothing(tmp_path, db):
    folder = tree(tmp_path / "ditl")
    first = folder / "a-root/site/0.pcap.gz"
    first.write_bytes(gzip.decompress(first.read_bytes()) + b"\xff" * 40)
    saved(folder, "notes that are no capture", "README")
    done = run("dpar", "ingest", folder, "--db", db, status=2)
    assert "0.pcap.gz: damaged at byte" in done.stderr.splitlines()[-1] and "README is not a capture" in done.stdout
    assert total(db) == 3 * 301


def test_masked_addresses_are_pointed_out(tmp_path, db):
    write_capture(tmp_path / "i-root/x", [(f"10.1.{n}.0", "udp") for n in range(50)])
    assert "--exclude-source i-root" in run("dpar", "ingest", tmp_path, "--db", db).stderr
    assert "look masked" in run("dpar", "landscape", "--db", db).stdout
    assert not ingest([tree(tmp_path / "plain")], db).masked_sources


def test_merge_adds_ingests_once_and_refuses_a_partial_overlap(tmp_path, db):
    folder = tree(tmp_path / "ditl")
    for name, part in (("a", "a-root"), ("again", "a-root"), ("b", "b-root"), ("all", "")):
        ingest([folder / part], tmp_path / f"{name}.db")
    merge([tmp_path / f"{name}.db" for name in ("a", "again", "a")], db)
    with pytest.raises(InputError, match="counted in both"):
        merge([tmp_path / "all.db"], db)
    merge([tmp_path / "b.db"], db)
    assert contents(db) == contents(tmp_path / "all.db")


@pytest.fixture
def many(tmp_path):
    folder = tree(tmp_path / "ditl", 40)
    saved(folder / "b-root", (folder / "a-root/site/2.pcap.gz").read_bytes(), "copy")
    ingest([folder], tmp_path / "one.db")
    return folder, contents(tmp_path / "one.db")


def test_jobs_give_the_same_database(many, db):
    run("dpar", "ingest", many[0], "--db", db, "--jobs", 2)
    assert contents(db) == many[1]


@pytest.mark.parametrize("kill", [pytest.param(False, marks=pytest.mark.soak), True])
@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_database(many, db, tmp_path, kill):
    from distributed import Client, LocalCluster

    def slow_down():
        from dnsurvey.ingest import counting

        read = counting.read_capture
        counting.read_capture = lambda *arguments: time.sleep(0.1) or read(*arguments)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        client.run(slow_down)
        worker, pid = min(client.run(os.getpid).items())
        assert pid != os.getpid()
        with started("dpar", "ingest", many[0], "--db", db, "--scheduler", cluster.scheduler_address) as process:
            assert wait_until(lambda: client.processing().get(worker), 60)
            if kill:
                os.kill(pid, signal.SIGKILL)
            assert process.wait(120) == 0
        assert (pid in client.run(os.getpid).values()) != kill
    assert contents(db) == many[1]
