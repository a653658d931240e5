import json
import subprocess
from collections import Counter

import pytest

from dnsurvey import api
from support.commands import DATA, needs_data, refusal, run, run_json, saved
from support.guard import InMemory

DNS_FIELDS = ["ts", "id.orig_h", "id.resp_h", "rtt", "query", "qtype", "answers", "TTLs"]
CONN_FIELDS = ["ts", "id.orig_h", "id.resp_h", "proto", "conn_state"]


def test_rounds_gives_the_appendix(tmp_path):
    found = run_json("simulate", "rounds", "--query-size", 33, "--answer-size", 3587, "--figure", tmp_path / "f.svg")
    lead = [round(100 * (a - b)) for a, b in zip(found["aggressive"], found["basic"], strict=True)]
    assert (found["nullification"], found["aggressive"].index(1) + 1, round(found["basic"][32], 3)) == (108, 16, 0.997)
    assert (lead.index(max(lead)) + 1, max(lead), lead[10], lead[20]) == (15, 27, 10, 10)
    assert "<svg" in (tmp_path / "f.svg").read_text()
    assert run_json("simulate", "rounds", "--query-size", 50, "--answer-size", 50)["nullification"] == 0
    assert (
        run_json("simulate", "rounds", "--query-size", 50, "--answer-size", 250, "--count", "both")["nullification"]
        == 2
    )


@pytest.mark.slow
@needs_data
def test_chains_agrees_with_the_sizes_that_tshark_pairs(tmp_path):
    capture = DATA / "captures/compactor_nsd-live.raw.pcap.xz"
    found = run_json("simulate", "chains", capture, "--figure", tmp_path / "f.png")
    plain = saved(tmp_path, subprocess.run(["xz", "-dc", capture], capture_output=True, check=True).stdout)
    fields = [word for name in ("frame.number", "udp.length", "dns.response_to") for word in ("-e", name)]
    command = ["tshark", "-n", "-r", plain, "-Y", "udp && dns.flags.truncated == 0 && !icmp && !icmpv6", "-T", "fields"]
    rows = [line.split("\t") for line in subprocess.check_output([*command, *fields], text=True).splitlines()]
    sizes = {number: int(length) - 8 for number, length, _ in rows}
    pairs = Counter((sizes[query], sizes[number]) for number, _, query in rows if query)
    assert found["pairs"] == pytest.approx(pairs.total(), rel=0.003)  # tshark leaves repeated queries unpaired
    for n, share in enumerate(found["chain_cdf"]["nullification"][:7], 1):
        assert share == pytest.approx(
            sum(c for (q, a), c in pairs.items() if q * (n + 1) >= a) / pairs.total(), abs=0.003
        )
    assert (tmp_path / "f-2.png").exists()


def logs(folder, lookups, connections, form):
    def text(fields, rows):
        if form == "json":
            return "".join(json.dumps(dict(zip(fields, row, strict=True))) + "\n" for row in rows)
        cells = [[",".join(map(str, v)) if isinstance(v, list) else str(v) for v in row] for row in rows]
        return "".join("\t".join(row) + "\n" for row in [["#fields", *fields], *cells])

    return [
        "--dns",
        saved(folder, text(DNS_FIELDS, lookups), "dns"),
        "--conn",
        saved(folder, text(CONN_FIELDS, connections), "conn"),
    ]


@pytest.mark.parametrize("form", ["tsv", "json"])
def test_delay_on_a_case_worked_by_hand(tmp_path, form):
    many = [f"192.0.2.{host}" for host in range(10, 16)]  # 38 + 96 bytes: three challenges
    lookups = [
        (100, "h", "r", 0.010, "a.example", 1, ["192.0.2.1"], [600]),
        (200, "h", "r", 0.050, "b.example", 1, many, [600] * 6),
        (250, "h", "r", 0.500, "c.example", 1, ["x.example", many[1]], [1, 600]),
        (260, "h", "r", 0.050, "d.example", 48, ["key"], [60]),
    ]
    connections = [
        (100.010, "h", "192.0.2.1", "tcp", "SF"),  # after a cache hit
        (200.060, "h", many[0], "tcp", "SF"),  # waits 30 ms, or 110
        (300.000, "h", many[1], "tcp", "SF"),  # the later answer has expired; the earlier has not
        (200.060, "other", many[0], "tcp", "SF"),
        (900.000, "h", many[0], "tcp", "SF"),
        (200.060, "h", many[0], "tcp", "S0"),
    ]
    found = run_json("simulate", "delay", *logs(tmp_path, lookups, connections, form))
    assert found["connections"] == {"tcp": 6, "established": 5, "after_a_lookup": 3}
    assert (found["lookups"]["dnssec"], found["lookups"]["used"], found["lookups"]["used_cache_misses"]) == (1, 2, 1)
    assert found["median_added_ms"] == pytest.approx({"best": 40, "worst": 120})
    assert [found["delay_ms"][case][100] for case in ("best", "worst")] == pytest.approx([30, 110])
    assert (found["not_delayed"]["worst"], found["over_65_ms"]) == (2 / 3, {"best": 0, "worst": 1 / 3})
    parts = []
    for number, some in enumerate((slice(2), slice(2, None))):
        (folder := tmp_path / str(number)).mkdir()
        parts += logs(folder, lookups[some], connections[some], form)
    (folder / "dns").write_text((folder / "dns").read_text().replace("id.", "id_"))
    assert run_json("simulate", "delay", *parts, *parts[:2]) == found
    damaged = logs(tmp_path, [lookups[0], ("soon", *lookups[1][1:])], connections, form)
    assert f"dns:{2 + (form == 'tsv')}: cannot read ts 'soon'" in refusal("simulate", "delay", *damaged)


@pytest.mark.parametrize(("addresses", "best", "worst"), [(2, 0, 0), (3, 80, 120), (20, 80, 320)])
def test_a_cache_hit_pays_for_the_answers_that_the_guard_challenges(tmp_path, addresses, best, worst):
    answers = [f"192.0.2.{host}" for host in range(addresses)]
    lookups = [
        (time, "h", "r", rtt, "a.example", 1, answers, [600] * addresses) for time, rtt in ((1, 0.05), (9, 0.01))
    ]
    found = api.simulate_delay(*logs(tmp_path, lookups, [(9.01, "h", answers[0], "tcp", "SF")], "json")[1::2]).data
    assert [found["delay_ms"][case][100] for case in ("best", "worst")] == pytest.approx([best, worst])
    assert found["paper_scheme"]["not_delayed"]["worst"] == 1
    guard = InMemory(more="".join(f"a A {address}\n" for address in answers))
    assert bool(guard.ask("a.large.lab.", "127.0.0.9", "A").challenge) == bool(best)


@needs_data
@pytest.mark.parametrize(("ending", "lookups"), [("log", 172), ("json.log", 2)])
@pytest.mark.slow
def test_delay_on_real_logs(tmp_path, ending, lookups):
    dns, conn = DATA / f"zeek/dns.{ending}", DATA / f"zeek/conn.{ending}"
    found = run_json("simulate", "delay", "--dns", dns, "--conn", conn, "--figure", tmp_path / "f.pdf")
    assert found["lookups"]["logged"] == lookups and found["not_delayed"]["best"] >= found["not_delayed"]["worst"] > 0
    assert str(dns) in refusal("simulate", "delay", "--dns", conn, "--conn", dns)


def test_latency_with_the_papers_parameters():
    found = run_json("simulate", "latency")
    after_lts = 300 + 0.99 * (60 + 0.15 * (40 + 0.15 * 55))
    assert (found["mean_ms"][0], found["mean_ms"][-1]) == pytest.approx((30, 30 + 0.15 * after_lts))
    # As the paper finds: far quicker than always DNSSEC, and quicker than TCP only while attacks are rare.
    assert [mean < 60 for mean in found["mean_ms"]] == [share < found["break_even"] for share in found["attacked"]]
    assert found["break_even"] == pytest.approx(0.546, abs=0.001)
    rest = 0.01 * 300 + 0.99 * (0.85 * 60 + 0.15 * (0.85 * 40 + 0.15 * 55))
    assert found["remembered_ms"][-1] == pytest.approx(0.85 * 30 + 0.15 * rest)
    assert "68.2 ms" in run("simulate", "latency", "--channels", "tcp").stdout
    assert "no channel" in refusal("simulate", "latency", "--channels", "tls")
