"""The guard challenging, beside dnsdist forwarding to the same NSD; and each mode's amplification."""

import socket
from collections.abc import Sequence
from pathlib import Path

import dns.message
from harness import LOAD, SUBJECT, Figures, compare, dnsperf, headline, pinned, sized, verify

from dnsurvey.analysis.views.sections import Table, table_text
from dnsurvey.lab.machine.programs import DNSURVEY, Running, answers, running
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.protocol.addresses import Endpoint
from support.large_zone import large_zone

FRONT, BACKEND, VICTIM = "127.0.0.1", "127.0.0.2", "127.9.9.9"
BIG, CHAINS, REPLAYS = "t1000.large.lab", sized(1000, 3), 100
PADDED = 1052  # too short to be answered at once, but long enough to pay for the next step
MODES = [
    "",
    "--pools implicit",
    "--pools explicit",
    "--count both",
    "--probabilistic basic",
    "--probabilistic aggressive",
    "--max-replays 2",
    "--staged",
]


def guard(folder: Path, options: Sequence[str] = ()) -> Running:
    arguments = ["guard", "large.lab", "--backend", BACKEND, "--listen", FRONT, *options]
    log = folder / "guard.log"
    return running(pinned([*DNSURVEY, *arguments]), log, lambda: "listening on" in log.read_text())


def exchange(server: str, name: str, source: str, padding: int = 0) -> tuple[int, int, str | None]:
    """Bytes sent, bytes received, and the challenge."""
    wire = dns.message.make_query(name, "TXT", use_edns=0, payload=1232, pad=padding).to_wire()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind((source, 0))
        sock.settimeout(5)
        sock.sendto(wire, (server, 53))
        reply = sock.recv(65535)
    aliases = [str(rrset[0]) for rrset in dns.message.from_wire(reply).answer if rrset.rdtype == dns.rdatatype.CNAME]
    return len(wire), len(reply), aliases[0] if aliases else None


def switching(server: str, bots: int) -> float:
    """Bytes that reach the victim's address for each byte sent, when it takes over after so many challenges."""
    spent = reflected = 0
    for _ in range(CHAINS):
        name: str | None = BIG
        for source in [*(f"127.{10 + n}.0.1" for n in range(bots)), VICTIM]:
            if name:
                sent, received, name = exchange(server, name, source)
                spent, reflected = spent + sent, reflected + received * (source == VICTIM)
    return reflected / spent


def replaying(server: str, challenges: bool) -> float:
    """One padded query pays for a challenge, which is then replayed."""
    spent, _, challenge = exchange(server, BIG, "127.10.0.1", padding=PADDED)
    verify(bool(challenge) == challenges, "the padded query must get a challenge, except under --staged")
    replays = [exchange(server, challenge or BIG, VICTIM) for _ in range(REPLAYS)]
    return sum(r[1] for r in replays) / (spent + sum(r[0] for r in replays))


def amplification(folder: Path) -> None:
    fresh = switching(BACKEND, 0)
    rows: list[tuple[object, ...]] = [("NSD alone", fresh, fresh, fresh)]
    for mode in MODES[: sized(len(MODES), 1)]:
        with guard(folder, mode.split()):
            challenges = mode != "--staged"
            best = max(switching(FRONT, bots) for bots in range(1, 6)) if challenges else None
            rows.append((f"guard {mode}", switching(FRONT, 0), best, replaying(FRONT, challenges)))
    header = ("", "Fresh query", "Best switch", f"{REPLAYS} replays")
    print(f"\n{table_text(Table('Amplification of a 1,000-byte record, in DNS bytes', header, rows))}")


def run(folder: Path) -> None:
    zone, queries, config = folder / "zone", folder / "queries", folder / "dnsdist.conf"
    zone.write_text(large_zone(FRONT) + f'*.short TXT "{"x" * 200}"\n')
    queries.write_text("".join(f"n{n}.short.large.lab TXT\n" for n in range(sized(1_000_000, 2000))))
    config.write_text(
        f'setLocal("{FRONT}:53")\nsetSecurityPollSuffix("")\nnewServer({{address="{BACKEND}"}}):setUp()\n'
    )

    def ours() -> Figures:
        with guard(folder) as process:
            figures = dnsperf(FRONT, queries, process.pid, outstanding=100)
        log = (folder / "guard.log").read_text()
        verify(f"queries: challenged {figures['answered']:,.0f}\n" in log, f"not every query was challenged: {log}")
        return figures

    def dnsdist() -> Figures:
        arguments = pinned(["dnsdist", "--supervised", "--disable-syslog", "-C", config])
        with running(arguments, folder / "dnsdist.log", answers(Endpoint(FRONT), "large.lab")) as process:
            return dnsperf(FRONT, queries, process.pid, outstanding=100)

    def backend(core: int) -> Running:
        return RealServer("nsd", [BACKEND], {"large.lab": zone}, launcher=pinned([], core)).start(folder)

    contenders = {"guard": ours, "dnsdist": dnsdist}
    # Beside dnsperf, NSD fills that core, which then limits both contenders.
    for place, core in {"the same core": SUBJECT, "dnsperf's core": LOAD}.items():
        with backend(core):
            result = compare(f"Unique names with 200-byte answers, NSD on {place}", contenders)
        headline("guard / dnsdist", result["guard"]["queries/s"] / result["dnsdist"]["queries/s"])
    queries.write_text("".join(f"n{n % 1000}.short.large.lab TXT\n" for n in range(sized(1_000_000, 2000))))
    with backend(LOAD):
        result = compare("The same, with 1,000 names", contenders)
        headline("guard / dnsdist", result["guard"]["queries/s"] / result["dnsdist"]["queries/s"])
        amplification(folder)
