"""The scanner on real sockets."""

import base64
import signal
import socket
import sys
import time
from collections import Counter

import dns.message
import dns.rcode
import dns.rrset
import pytest

from dnsurvey.lab.machine.programs import wait_until
from dnsurvey.protocol.address_set import AddressSet
from dnsurvey.protocol.addresses import ipv4_text, to_number
from dnsurvey.protocol.permutation import Permutation
from dnsurvey.protocol.probe import CHECK_ATTEMPT, ProbeKey
from dnsurvey.scanner.engine.io.outlet import query_template
from dnsurvey.scanner.engine.io.sender import Sender
from support.commands import counters, exported, refusal, run, run_json, saved, sql, started
from support.sink import PORT, Sink, busiest_second, scan_arguments

# dnsurvey, which also writes down each sleep that it asks for. When it really wakes is up to the machine.
SLEEPS_NOTED = """
import select, sys
from dnsurvey.cli.main import main
notes, real = open(sys.argv.pop(1), "w", buffering=1), select.select
select.select = lambda *arguments: (print(arguments[3], file=notes), real(*arguments))[1]
main()
"""


def sending_times(addresses, rate, subnet_rate, late=0.0002):
    """When each probe leaves, on a clock of our own that wakes a little late, as a real one does."""
    order = Permutation(AddressSet.of([(0x7F100000, 0x7F100000 + addresses - 1)]), 1)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        template, key = query_template("probe.example", True), ProbeKey(bytes(16))
        sender = Sender(sock.fileno(), template, None, PORT, order, key, 0, rate, subnet_rate, AddressSet())
        sender.sweep(0, 8000, 0, AddressSet())
        now, times = 1.0, []
        while not sender.finished:
            wait = sender.send_due(now)
            times += [now] * (sender.sent - len(times))
            now += wait + late
    return times, order.addresses(0, 8000).tolist()


@pytest.mark.parametrize(("rate", "addresses"), [(5, 100), (1000, 65536), (1000, 8192), (50000, 2**19)])
def test_the_rate_is_held_and_even(rate, addresses):
    times, _ = sending_times(addresses, rate, 100)
    assert (len(times) - 1) / (times[-1] - times[0]) == pytest.approx(rate, rel=0.02)
    if rate == 5:
        assert all(0.199 < later - earlier < 0.201 for earlier, later in zip(times, times[1:], strict=False))  # noqa: RUF007


def test_only_50_ms_of_a_stall_are_made_up_for():
    times, _ = sending_times(65536, 1000, 100, late=5)
    assert 50 <= max(Counter(times).values()) <= 52


@pytest.mark.parametrize(("cap", "addresses"), [(100, 256), (100, 1024), (7, 512)])
def test_no_second_exceeds_a_subnets_cap(cap, addresses):
    times, targets = sending_times(addresses, 0, cap)
    for subnet in {target >> 8 for target in targets}:
        own = [moment for moment, target in zip(times, targets, strict=True) if target >> 8 == subnet]
        assert 0.8 * cap <= busiest_second(own) <= cap


@pytest.mark.slow
def test_probes_leave_in_dry_run_order_at_the_default_rate(db, tmp_path):
    arguments = scan_arguments(db, "127.16.0.0/16", "--seed", 3, "--max-targets", 1500, "--cooldown", 0)
    with Sink() as sink:
        done = run(*arguments, program=[sys.executable, "-c", SLEEPS_NOTED, tmp_path / "sleeps"])
    assert sink.targets == run(*arguments, "--dry-run").stdout.split()
    assert sink.times[-1] - sink.times[0] > 1.44  # 1.5 s, less the 50 ms that a late first probe may make up for
    # However late it wakes, it sends at most 52 probes, and then sleeps only until the next is due.
    assert sum(float(sleep) < 0.0011 for sleep in (tmp_path / "sleeps").read_text().split()) >= 1500 // 52
    assert "hits" in done.stderr and "drops" in done.stderr
    assert counters(db, "scan") == [
        {"sent": 1500, "skipped": 0, "send_failures": 0, "kernel_drops": 0, "clock_steps": 0, "rows_dropped": 0}
    ]


@pytest.mark.slow
def test_every_kind_of_reply_is_stored_and_credited_rightly(db):
    def reply(target, wire):
        query = dns.message.from_wire(wire)
        name = query.question[0].name
        key = ProbeKey(sql(db, "SELECT key FROM scans")[0][0])

        def response(address=None, owner=name, rcode=0, flags=0, question=True, more=None):
            message = dns.message.make_response(dns.message.make_query(owner, "A", id=query.id))
            message.set_rcode(rcode)
            message.flags |= flags
            message.answer = [dns.rrset.from_text(owner, 1, "IN", "A", text) for text in (address, more) if text]
            message.question *= question
            return message.to_wire()

        right = ipv4_text(key.answer(to_number(target)))
        if name.to_text()[:16] != key.label(to_number(target)):  # a check, which has a serial number for its target
            serial = int.from_bytes(base64.b32decode(name[0], casefold=True)[:4])
            is_open = int(target.split(".")[3]) in (1, 2, 10, 12, 13, 14, 16)
            return [(target, response(ipv4_text(key.answer(serial, CHECK_ATTEMPT))))] * is_open
        tampered = name.to_text()[:14] + ("a" if name.to_text()[14] != "a" else "b") + name.to_text()[15:]
        return {
            1: [(target, response(right))] * 3,
            2: [("127.9.9.9", response(right, name.to_text().upper()))],
            3: [(target, response("192.0.2.1"))],
            4: [(target, wire[:2] + b"\x81\x85" + bytes(8))],
            5: [(target, response(flags=0x200))],
            6: [(target, response())],
            7: [(target, response(right)[:-2])],
            8: [(target, response(right, f"{ProbeKey(bytes(16)).label(to_number(target))}.probe.example."))],
            9: [(target, b"junk"), (target, b""), (target, response(right, tampered))],
            10: [(target, response(rcode=2)), (target, response(right))],
            11: [(target, wire)],
            12: [(target, response(right, question=False))],
            13: [("127.9.9.9", response(right, question=False))],
            14: [(target, response(right, more=right))],
            15: [(target, response(right, more="192.0.2.1"))],
            16: [(target, response(right, flags=0x200))],
            17: [(target, response(right, rcode=2))],
        }[int(target.split(".")[3])]

    with Sink(reply):
        summary = run_json(*scan_arguments(db, "127.16.0.1-127.16.0.17", "--cooldown", 1))
    expected = {"answer": 7, "changed": 2, "truncated": 1, "empty": 1, "error": 2, "malformed": 2}
    expected |= {"other_scan": 1, "stray": 3, "duplicate": 3}
    assert summary["replies"] == expected == run_json("pools", "--db", db)["replies"]
    outcomes = {}
    for row in exported("replies", db):
        outcomes.setdefault(row["outcome"], []).append(row["target"] and int(row["target"].split(".")[3]))
    assert {outcome: sorted(hosts, key=lambda host: host or 0) for outcome, hosts in outcomes.items()} == {
        "answer": [1, 1, 1, 2, 10, 12, 13, 14, 16],
        "changed": [3, 15],
        "error": [4, 10, 17],
        "truncated": [5],
        "empty": [6],
        "malformed": [7, 11],
        "other_scan": [None],
        "stray": [None] * 3,
    }
    kinds = {row["address"]: row["kind"] for row in exported("resolvers", db)}
    assert kinds == {f"127.16.0.{n}": "transparent_forwarder" if n in (2, 13) else None for n in outcomes["answer"]}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_resume_misses_nothing(db, number):
    arguments = scan_arguments(db, "127.16.0.0/18", "--max-targets", 5000, "--rate", 2000, "--cooldown", 0.2)
    with Sink(lambda target, wire: [(target, wire[:2] + b"\x81\x85" + bytes(8))]) as sink:
        with started(*arguments) as scan:
            assert wait_until(lambda: len(sink.targets) > 3000, 30)
            scan.send_signal(number)
            assert scan.wait() == (130 if number == signal.SIGINT else -9)
        assert "differs in its targets" in refusal(*scan_arguments(db, "127.17.0.0/18", "--resume"))
        summary = run_json(*arguments, "--resume")
        sent = len(sink.targets)
        run("scan", "--zone", "probe.example", "--db", db, "--resume")
    repeats = sent - len(set(sink.targets))
    assert len(set(sink.targets)) == 5000 == summary["replies"]["error"]
    assert repeats <= (0 if number == signal.SIGINT else 2000)
    assert len(sink.targets) == sent and sql(db, "SELECT count(*) FROM scans") == [(1,)]


@pytest.mark.slow
def test_sighup_adds_opt_outs_and_they_outlast_the_run(tmp_path, db):
    opt_out = saved(tmp_path, "127.16.0.0/24\n")
    arguments = scan_arguments(db, "127.16.0.0/20", "--subnet-rate", 0, "--cooldown", 0)
    with Sink() as sink:
        with started(*arguments, "--blocklist", opt_out) as scan:
            assert wait_until(lambda: len(sink.targets) > 200, 30)
            opt_out.write_text("oops\n127.16.8.0/21\n")
            scan.send_signal(signal.SIGHUP)
            assert wait_until(lambda: counters(db, "scan")[0].get("skipped"), 10)
            reloaded = time.time()
            scan.send_signal(signal.SIGINT)
            scan.wait()
        opt_out.write_text("127.16.8.0/21\n")
        run(*arguments, "--resume", "--rate", 0)
    later = Counter(
        int(t.split(".")[2]) for t, moment in zip(sink.targets, sink.times, strict=True) if moment > reloaded
    )
    assert set(later) == set(range(1, 8))
    assert counters(db, "scan")[0]["unread_blocklist_lines"] == 1


def test_a_bad_blocklist_stops_the_scan_before_its_first_packet(tmp_path, db):
    with Sink() as sink:
        message = refusal(*scan_arguments(db, "127.16.0.0/24", "--blocklist", saved(tmp_path, "127.0.0.1\n127.0.0\n")))
    assert "list.txt:2" in message and not sink.targets and not db.exists()


def test_failed_sends_are_counted(db):
    summary = run_json(*scan_arguments(db, "127.255.255.254/31", "--cooldown", 0))
    assert (summary["counters"]["sent"], summary["counters"]["send_failures_EACCES"]) == (1, 1)
    assert "1 sends failed" in run("pools", "--db", db).stdout


def test_a_second_opt_out_list_never_becomes_targets(tmp_path):
    first, second = saved(tmp_path, "127.16.0.1", "a"), saved(tmp_path, "127.16.0.2", "b")
    scan = ["scan", "--zone", "probe.example", "--allow-reserved", "--dry-run"]
    assert "one more --blocklist" in refusal(*scan, "--blocklist", first, second, "127.16.0.1-127.16.0.3")
    assert run(*scan, "127.16.0.1-127.16.0.3", f"--blocklist={first}", second).stdout == "127.16.0.3\n"
    assert run(*scan, "--blocklist", first, "127.16.0.1-127.16.0.2").stdout == "127.16.0.2\n"


def test_resuming_keeps_the_earlier_lists_and_size(tmp_path, db):
    old, arguments = saved(tmp_path, "127.17.0.1", "old"), scan_arguments(db, "127.16.0.1-127.16.0.3")
    run(*arguments, "--blocklist", old, "--cooldown", 0)
    sql(db, "UPDATE scans SET position = 0")
    old.write_text("127.16.0.1")
    assert (
        run(*arguments, "--resume", "--dry-run", "--blocklist", saved(tmp_path, "127.16.0.2")).stdout == "127.16.0.3\n"
    )
    assert "cannot change" in refusal(*arguments, "--resume", "--max-targets", 1)
    assert "every send failed" in run(*scan_arguments(db, "127.255.255.255", "--cooldown", 0), status=1).stderr
