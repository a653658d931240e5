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
def captured(folder, wanted, *fields):
    """Fills a list with these fields of each wanted packet, as tshark reads them."""
    require_isolation()
    path, log, seen = folder / "packets.pcapng", folder / "dumpcap.log", []
    with running(["dumpcap", "-q", "-i", "lo", "-f", wanted, "-w", path], log, lambda: b"File:" in log.read_bytes()):
        yield seen
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.sendto(_MARKER, (_MARKER_ADDRESS, 53))
        assert wait_until(lambda: _MARKER in path.read_bytes(), 30)
    words = ["tshark", "-n", "-r", path, "-Y", f"ip.dst != {_MARKER_ADDRESS}", "-T", "fields"]
    words += [word for field in fields for word in ("-e", field)]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    seen += [line.split("\t") for line in lines]


@contextlib.contextmanager
def captured_queries(folder):
    """Fills a list with the time and destination of each UDP query and each TCP connection."""
    seen = []
    with captured(folder, "ip and dst port 53 and (udp or tcp[13] == 2)", "frame.time_epoch", "ip.dst") as packets:
        yield seen
    seen += [(float(time), address) for time, address in packets]
