"""Faults in the test's own namespace, and a look at what crosses it."""

import contextlib
import socket
import subprocess

from dnsurvey.lab.machine.namespace import require_isolation
from dnsurvey.lab.machine.programs import installed, running, wait_until

_MARKER, _MARKER_ADDRESS = b"the end of the capture", "127.0.0.253"


@contextlib.contextmanager
def dropping(match):
    require_isolation()
    rules = f"table inet faults {{ chain in {{ type filter hook input priority 0; {match} counter drop; }}; }}"
    subprocess.run([installed("nft"), "-f", "-"], input=rules, text=True, check=True)
    try:
        yield
        listing = subprocess.run([installed("nft"), "list", "ruleset"], capture_output=True, text=True).stdout
        assert "packets 0 " not in listing, "the fault never happened"
    finally:
        subprocess.run([installed("nft"), "delete", "table", "inet", "faults"], check=True)


@contextlib.contextmanager
def captured_queries(folder):
    """Fills a list with the time and destination of each UDP query and each TCP connection."""
    require_isolation()
    path, log, seen = folder / "queries.pcapng", folder / "dumpcap.log", []
    command = ["dumpcap", "-q", "-i", "lo", "-f", "ip and dst port 53 and (udp or tcp[13] == 2)", "-w", path]
    with running(command, log, lambda: b"File:" in log.read_bytes()):
        yield seen
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(_MARKER, (_MARKER_ADDRESS, 53))
        assert wait_until(lambda: _MARKER in path.read_bytes(), 30)
    fields = ["tshark", "-n", "-r", path, "-T", "fields", "-e", "frame.time_epoch", "-e", "ip.dst"]
    lines = subprocess.run(fields, capture_output=True, text=True, check=True).stdout.splitlines()
    seen += [(float(line.split()[0]), line.split()[1]) for line in lines if _MARKER_ADDRESS not in line]
