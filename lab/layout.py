"""Where things are in the lab. Every address is on loopback."""

from dataclasses import dataclass

PROBE_ZONE = "probe.example"  # not .test: Unbound and Knot answer for that themselves
BOGUS_ZONE = "bogus.example"
BOGUS_DS = f"{BOGUS_ZONE}. DS 1 13 2 {'0' * 64}\n"  # it matches no key

ROOT = "127.0.1.1"
TLD = "127.0.1.2"
PROBE_SERVER = "127.0.1.53"
PROBE_SERVER_IPV6 = "fd00::53"  # only in a namespace of the lab's own
OWN_RESOLVER = "127.0.2.53"  # simulated, and there whatever is installed
REAL_RESOLVERS = "127.0.2.0/28"
SIMULATED_RESOLVERS = "127.16.0.0/17"


@dataclass(frozen=True)
class Layout:
    resolvers: int = 5000
    seed: int = 1
    loss: float = 0
    isolated: bool = True  # in a network namespace of its own
    with_server: bool = True  # the probe server

    @property
    def port(self) -> int:
        """Outside a namespace, port 53 needs root and may be taken."""
        return 53 if self.isolated else 15353


def root_hints(address: str = ROOT) -> str:
    return f". 3600000 NS a.root.\na.root. 3600000 A {address}\n"
