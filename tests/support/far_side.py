"""A second namespace, behind a veth pair, that owns a whole range of targets."""

import contextlib
import json
import os
import subprocess
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from dnsurvey.lab.machine.namespace import require_isolation
from dnsurvey.lab.machine.programs import installed, running

NEAR, FAR = "near0", "far0"
NEAR_ADDRESS, FAR_ADDRESS = "192.168.77.1", "192.168.77.2"
FAR_MAC = "02:00:00:00:00:02"
TARGETS = "10.0.0.0/8"


def _run(words: Sequence[str]) -> str:
    return subprocess.run(
        [installed(words[0]) or words[0], *words[1:]], check=True, capture_output=True, text=True
    ).stdout


@dataclass(frozen=True)
class FarSide:
    pid: int

    @property
    def launcher(self) -> list[str]:
        """Put before a command to run it over there."""
        return ["nsenter", "--net", "-t", str(self.pid)]

    def run(self, command: str) -> str:
        return _run([*self.launcher, "sh", "-c", f"PATH=$PATH:/usr/sbin:/sbin; {command}"])

    def swallow_probes(self) -> None:
        """Counts and drops DNS queries as they come in, from zero."""
        chain = f"chain in {{ type filter hook ingress device {FAR} priority 0; udp dport 53 counter drop; }}"
        self.run(f"nft flush ruleset; echo 'table netdev sink {{ {chain}; }}' | nft -f -")

    def swallowed(self) -> int:
        rule = json.loads(self.run("nft -j list ruleset"))["nftables"][-1]["rule"]
        return next(part["counter"]["packets"] for part in rule["expr"] if "counter" in part)

    def frames(self) -> int:
        """All that its interface has received; cheap enough to poll."""
        return int(Path(f"/proc/{self.pid}/net/dev").read_text().partition(f"{FAR}:")[2].split()[1])


@contextlib.contextmanager
def far_side(folder: Path) -> Iterator[FarSide]:
    require_isolation()
    log = folder / "far-side.log"
    holder = ["unshare", "--net", "sh", "-c", "echo ready; exec sleep 7200"]
    with running(holder, log, log.read_text) as process:
        far = FarSide(process.pid)
        if os.readlink(f"/proc/{far.pid}/ns/net") == os.readlink("/proc/thread-self/ns/net"):
            raise RuntimeError("the far side has no namespace of its own")
        _run(f"ip link add {NEAR} type veth peer name {FAR} address {FAR_MAC} netns {far.pid}".split())
        try:
            far.run(f"ip link set lo up; ip address add {FAR_ADDRESS}/24 dev {FAR}; ip link set {FAR} up")
            far.run(f"ip route add local {TARGETS} dev lo")
            _run(f"ip address add {NEAR_ADDRESS}/24 dev {NEAR}".split())
            _run(f"ip link set {NEAR} up".split())
            _run(f"ip route add {TARGETS} via {FAR_ADDRESS}".split())
            yield far
        finally:
            _run(["ip", "link", "del", NEAR])
