"""Runs the commands that the manual and the help show, in their order, with the lab for the outside world."""

import contextlib
import gzip
import ipaddress
import re
import shlex
import subprocess
import zipfile

import dns.message
import pytest
import typer.main
from scapy.layers.inet import IP, UDP

from dnsurvey.cli.main import app
from dnsurvey.lab.dpar.captures import write_capture
from dnsurvey.lab.dpar.traffic import NEXT_YEAR
from dnsurvey.lab.internet import internet
from dnsurvey.lab.layout import SIMULATED_RESOLVERS, Layout
from dnsurvey.lab.machine.programs import DNSURVEY, own_server, wait_until
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.root_and_tlds import soa
from support import captures
from support.commands import ROOT, run, run_json, saved, started
from support.forked import forked
from support.manual import PAGES, blocks

TESTED_APART = (["demo"], ["simulate", "poisoning"], ["lab"])
SPELLED_OUT = {
    "RDNS": "recursive DNS server",
    "UDQ": "double query",
    "LTS": "long-term stability",
    "DITL": "Day in the Life of the Internet",
    "DPAR": "advertisement record",
}


def commands(group=None, path=()):
    for name, command in (group or typer.main.get_command(app)).commands.items():
        yield from commands(command, (*path, name)) if hasattr(command, "commands") else [((*path, name), command)]


def write_inputs(folder, lab):
    saved(folder, "127.16.0.9 # asked to be left out\n", "opt-out.txt")
    saved(folder, "ab" * 16, "guard.secret")
    saved(folder, bytes(32), "share.key")
    saved(folder, '{"prefixes": [{"ipv4Prefix": "127.40.0.0/15"}]}', "publicdns.json")
    saved(folder, gzip.compress(lab.as_table.read_bytes()), "ip2asn-combined.tsv.gz")
    with zipfile.ZipFile(folder / "tranco.zip", "w") as archive:
        archive.writestr("top-1m.csv", "1,rsa.example\n2,on-nsd.example\n")
    for index, path in enumerate(
        ["outgoing.pcap", "next-week.pcap", *(f"ditl-2020/{letter}-root/1.pcap.gz" for letter in "ail")]
    ):
        write_capture(folder / path, [(f"10.4.{index}.1", "cookie")])
    write_capture(folder / "ditl-2020/a-root/next-year.pcap.gz", [("10.4.2.1", "udp")], NEXT_YEAR)
    response = dns.message.make_response(dns.message.from_wire(captures.query())).to_wire()
    back = IP(src=captures.SERVER, dst=captures.CLIENT) / UDP(sport=53, dport=4000) / response
    captures.written(folder / "traffic.pcap", [captures.udp(), back], 101)
    ends = '{"ts": 1, "id.orig_h": "h", "id.resp_h": "192.0.2.1", '
    saved(folder, ends + '"rtt": 0, "answers": ["192.0.2.1"], "TTLs": [9]}', "dns.log")
    saved(folder, ends + '"proto": "tcp", "conn_state": "SF"}', "conn.log")


def in_the_lab(line, lab):
    line = line.replace("0.0.0.0/0", SIMULATED_RESOLVERS).replace("192.0.2.", "127.0.8.")
    line = line.replace("2001:db8::53", "[::1]:5353")
    line = line.replace("resolver 127.0.0.1", "resolver 127.0.2.1")
    line = line.replace("0.1%", "20%")  # enough to meet some of the lab's open resolvers
    words = shlex.split(line.replace("/usr/share/dns/root.key", str(lab.name_servers.trust_anchor)))[1:]
    if words[0] == "scan":
        words += ["--allow-reserved", "--cooldown", "0.3", *["--dry-run"] * ("--interface" in words)]
    if words[0] == "profile":
        words += ["--allow-reserved"]
    if words[0] == "cguard" or words[:2] == ["channels", "measure"]:
        words += ["--root-hints", str(lab.name_servers.root_hints), "--allow-reserved"]
    # So that no later edit of the manual can aim this test elsewhere.
    if words[0] == "doctor" or "--address" in words:
        assert "--resolver" in words
    if words[0] != "dpar":
        assert all(ipaddress.ip_address(found).is_loopback for found in re.findall(r"\b\d+\.\d+\.\d+\.\d+", line))
    return words


@contextlib.contextmanager
def guards_at(addresses, folder):
    zone = saved(folder, f"$TTL 60\n{soa('ns1')}@ NS ns1\nns1 A {addresses[0]}\n", "example.zone")
    options = ["--backend", "127.0.8.99", "--listen", *addresses, "--secret-file", folder / "guard.secret"]
    backend = RealServer("nsd", ["127.0.8.99"], {"example.org": zone})
    with backend.start(folder), own_server(["guard", "example.org", *options], folder / "guard.log"):
        yield


@pytest.mark.slow
def test_every_command_shown_works(tmp_path, monkeypatch):
    shown = [line for block in blocks("sh") for line in block.splitlines() if line.startswith("dnsurvey ")]
    shown += [command.epilog.splitlines()[-1].strip() for _, command in commands()]
    assert len(shown) > 50
    monkeypatch.chdir(tmp_path)
    with internet(Layout(100), tmp_path / "lab", tmp_path / "server.db") as lab:
        write_inputs(tmp_path, lab)
        for words in (in_the_lab(line, lab) for line in shown):
            if "demo/dnsurvey.db" in words or any(words[: len(start)] == start for start in TESTED_APART):
                run(*words, "--help")
            elif words[0] in ("serve", "guard", "cguard"):
                with forked(words, errors=(log := saved(tmp_path, "", "log"))) as server:
                    assert wait_until(lambda log=log: "listening" in log.read_text(), 30), log.read_text()
                    server.terminate()
                    server.join(10)
                    assert server.exitcode == 0
            elif words[0] == "guard-check":
                with guards_at(words[words.index("--server") + 1 :], tmp_path):
                    run(*words)
            elif words[-2:-1] == [">"]:
                saved(tmp_path, run(*words[:-2]).stdout, words[-1])
            else:
                run(*words)
    assert run_json("pools", "--db", "survey.db")["open_resolvers"] > 0
    exec("\n".join(blocks("python")), {})


@pytest.mark.slow
def test_the_lab_stays_up_and_what_it_suggests_works(tmp_path):
    with started("lab", "--resolvers", 100, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as lab:
        with contextlib.ExitStack() as stack:
            stack.callback(lab.wait, 60)
            stack.callback(lab.terminate)
            lines = []
            while "listening" not in (line := lab.stdout.readline() or "listening"):
                lines.append(line.split())
            enter = next(words for words in lines if words[:1] == ["nsenter"])
            doctor = next(words for words in lines if words[:2] == ["dnsurvey", "doctor"])
            subprocess.run([*enter, *DNSURVEY, *doctor[1:]], check=True, capture_output=True, timeout=60)
        assert lab.returncode == 0


def test_the_manual_names_every_command_and_only_real_options_and_files():
    options = {name for _, command in commands() for p in command.params for name in [*p.opts, *p.secondary_opts]}
    options |= {"--help", "--version", "--install-completion"}
    assert all(f"`{' '.join(path)}`" in (ROOT / "docs/commands.md").read_text() for path, _ in commands())
    for page in PAGES:
        assert set(re.findall(r"`(--[a-z][a-z0-9-]*)", page.read_text())) <= options, page
        assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())), (
            page
        )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_spells_out_its_abbreviations(page):
    text = " ".join(page.read_text().split())
    assert not [
        short
        for short, long in SPELLED_OUT.items()
        if re.search(rf"\b{short}\b", text) and long.lower() not in text.lower()
    ]


def test_help_lists_every_command_once_with_its_whole_summary():
    shown = " ".join(run("--help").stdout.split())
    assert all(shown.count(f"{' '.join(path)} {command.help}") == 1 for path, command in commands())
    assert shown.index("serve Run") < shown.index("scan Send") < shown.index("pools Show")


def test_completion():
    asked = {"_DNSURVEY_COMPLETE": "complete_bash", "COMP_WORDS": "dnsurvey dpar la", "COMP_CWORD": "2"}
    assert run(env=asked).stdout.split() == ["landscape"]
