"""dnstap logs, against dnstap-read and what BIND writes."""

import subprocess
from collections import Counter

import dns.message
import dns.query
import pytest

from dnsurvey.base.errors import InputError
from dnsurvey.ingest.run import ingest
from dnsurvey.lab.machine.programs import wait_until
from support.captures import CLIENT, CLIENT6, counted, query
from support.commands import DATA, needs_data, refusal, run, run_json, saved
from support.dnstap import (
    AUTH_QUERY,
    AUTH_RESPONSE,
    CLIENT_QUERY,
    CLIENT_RESPONSE,
    FORWARDER_QUERY,
    HTTPS,
    QUIC,
    RESOLVER_QUERY,
    TCP,
    TIME,
    TLS,
    entry,
    log,
)


def by_dnstap_read(path):
    """The queries received by client, and the number of entries."""
    lines = subprocess.run(["dnstap-read", path], capture_output=True, text=True, check=True).stdout.splitlines()
    rows = [line.split() for line in lines]
    return Counter(row[3].rpartition(":")[0].strip("[]") for row in rows if row[2] in ("AQ", "CQ")), len(rows)


def by_us(path):
    found, capture = counted(path)
    return Counter(client for client, _ in found.elements()), sum(capture.packets.values())


@needs_data
@pytest.mark.parametrize(("name", "kinds"), [("compactor", {"udp": 5}), ("dsc_dotdoh", {"udp": 2, "tcp": 2})])
def test_real_logs(name, kinds):
    path = DATA / f"dnstap/{name}.dnstap"
    assert by_us(path) == by_dnstap_read(path)
    assert Counter(kind for _, kind in counted(path)[0].elements()) == kinds


def test_queries_received_are_counted_and_the_rest_accounted_for(tmp_path):
    entries = [entry(AUTH_RESPONSE), entry(AUTH_QUERY, wire=query()), entry(CLIENT_QUERY, CLIENT6, time=TIME + 9)]
    entries += [entry(CLIENT_QUERY, protocol=protocol) for protocol in (TCP, TLS, HTTPS, QUIC)]
    entries += [entry(kind) for kind in (CLIENT_RESPONSE, RESOLVER_QUERY, FORWARDER_QUERY)]
    found, capture = counted(path := saved(tmp_path, log(entries)))
    assert found == {(CLIENT, "udp"): 1, (CLIENT6, "cookie"): 1, (CLIENT, "tcp"): 4}
    assert capture.packets == {"udp_query": 2, "tcp_query": 4, "response": 2, "outgoing_entry": 2}
    assert (capture.first_time, capture.last_time, capture.cut_short) == (TIME, TIME + 9, False)
    assert by_us(path) == by_dnstap_read(path)


def test_odd_entries_in_logs_that_were_joined_and_cut(tmp_path):
    first = log([entry(AUTH_QUERY, "::ffff:192.0.2.1"), entry(AUTH_QUERY, None), b"\xff" * 20])
    found, capture = counted(saved(tmp_path, first + log([entry(AUTH_QUERY)] * 2)[:-20]))
    assert (found, capture.packets["bad_entry"], capture.cut_short) == ({(CLIENT, "cookie"): 2}, 2, True)
    with pytest.raises(InputError, match="a dnstap frame of 4,294,967,295 bytes"):
        counted(saved(tmp_path, first + b"\xff" * 12))


@pytest.mark.parametrize(
    "unknown",
    [entry(AUTH_QUERY, wire=None), entry(AUTH_QUERY, protocol=None), entry(AUTH_RESPONSE, server=b"another")],
    ids=["no bytes", "no transport", "only responses"],
)
@pytest.mark.slow
def test_unknown_cookies_never_give_a_cookie_policy(tmp_path, db, unknown):
    path = saved(tmp_path, log([entry(AUTH_QUERY), unknown]))
    for command in (("ingest", path), ("landscape",)):
        assert "cookies are unknown" in " ".join(run("dpar", *command, "--db", db).stdout.split())
    assert [r["text"] for r in run_json("dpar", "zone", "192.0.2.0/24", "--db", db)["records"]] == ["v=dpar1 udp"]


def test_a_log_of_outgoing_queries_says_so(tmp_path, db):
    path = saved(tmp_path, log([entry(RESOLVER_QUERY)]))
    assert "only what the server itself asked" in run("dpar", "ingest", path, "--db", db).stdout
    assert "needs a packet capture" in refusal("simulate", "chains", path)


def test_a_log_is_counted_once_whatever_the_port_and_as_it_grows(tmp_path, db):
    data = log([entry(CLIENT_RESPONSE, time=TIME + n) for n in range(30)])
    results = [ingest([saved(tmp_path, part)], db, port) for part, port in ((data[:2000], 53), (data, 53), (data, 853))]
    assert sum(result.queries["udp"] for result in results) == 30 and results[2].already_counted == 1


def test_responses_of_a_kind_whose_queries_are_not_logged_are_reported(tmp_path, db):
    entries = [entry(AUTH_RESPONSE), entry(CLIENT_QUERY), entry(AUTH_RESPONSE), entry(AUTH_QUERY, server=b"another")]
    path = saved(tmp_path, log(entries))
    for command in (("ingest", path), ("landscape",)):
        said = " ".join(run("dpar", *command, "--db", db).stdout.split())
        assert "2 logged responses are to a kind of query" in said


def logged_by_bind(tmp_path, logged, recursion="no"):
    """The log of three queries: two that desire recursion, and one with a cookie that does not."""
    saved(tmp_path, "@ 60 SOA ns hostmaster 1 1 1 1 1\n@ NS ns\nns A 127.0.0.1\n", "zone")
    saved(tmp_path, ". 60 NS root.\nroot. 60 A 127.0.0.1\n", "hints")
    options = (
        f'directory "{tmp_path}"; pid-file none; session-keyfile none; listen-on port 5399 {{ 127.0.0.1; }}; '
        f"listen-on-v6 {{ none; }}; recursion {recursion}; notify no; dnssec-validation no; "
        f'dnstap {{ {logged}; }}; dnstap-output file "log";'
    )
    zones = 'zone "." { type hint; file "hints"; }; zone "example" { type primary; file "zone"; };'
    config = saved(tmp_path, f"options {{ {options} }}; controls {{ }}; {zones}", "named.conf")
    with open(tmp_path / "said", "w") as said, subprocess.Popen(["named", "-g", "-c", config], stderr=said) as named:
        try:
            assert wait_until(lambda: " running\n" in (tmp_path / "said").read_text(), 60)
            for ask, cookie in ((dns.query.udp, False), (dns.query.udp, True), (dns.query.tcp, False)):
                message = dns.message.from_wire(query(cookie))
                message.flags = 0 if cookie else message.flags
                ask(message, "127.0.0.1", 30, 5399, source="127.0.0.9")
        finally:
            named.terminate()
    return tmp_path / "log"


@pytest.mark.parametrize("logged", ["all", "auth response; client response"])
@pytest.mark.slow
def test_what_bind_writes(tmp_path, logged):
    found, capture = counted(path := logged_by_bind(tmp_path, logged))
    kinds = Counter({kind: count for (client, kind), count in found.items() if client == "127.0.0.9"})
    if logged == "all":
        assert kinds == {"udp": 1, "cookie": 1, "tcp": 1} and by_us(path) == by_dnstap_read(path)
    else:
        assert kinds == {"udp": 2, "tcp": 1} and capture.losses == {"unknown_cookies": 2}


@pytest.mark.parametrize(
    ("logged", "recursion", "missing"),
    [
        ("all", "no", 0),
        ("all", "yes", 0),
        ("auth query; client response", "no", 0),
        ("auth query; client response", "yes", 2),
        ("client query; auth response", "yes", 1),
    ],
)
@pytest.mark.slow
def test_queries_that_bind_answers_but_does_not_log_are_reported(tmp_path, logged, recursion, missing):
    found, capture = counted(logged_by_bind(tmp_path, logged, recursion))
    assert (found.total(), capture.losses.get("unlogged_queries", 0)) == (3 - missing, missing)
