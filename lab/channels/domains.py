"""The lab's domains and their servers, and the truth about the channels that they offer."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..simulated.signing import VALID

# By manner. Each is ns.MANNER-host.example. The first three are real programs, where they are installed.
SERVERS = {
    "nsd": "127.0.6.1",
    "knotd": "127.0.6.2",
    "named": "127.0.6.3",
    "plain": "127.0.7.1",
    "drops-tcp": "127.0.7.2",
    "resets-tcp": "127.0.7.3",
    "refuses-tcp": "127.0.7.4",
    "rotating": "127.0.7.5",
    "rotating-udp": "127.0.7.6",  # and refuses TCP
    "reordering": "127.0.7.7",
    "no-edns": "127.0.7.8",
    "lower-case": "127.0.7.9",
    "meddling": "127.0.7.10",  # adds records for zones that are not its own
    "lame": "127.0.7.11",
    "upward": "127.0.7.12",  # refers back to the root
    "silent": "127.0.7.13",
    "closed": "127.0.7.14",
    "denies-ns": "127.0.7.15",  # NXDOMAIN to an NS query
    "fails-below": "127.0.7.16",  # SERVFAIL to all but A, below the apex
    "no-aa": "127.0.7.17",
    "recursive": "127.0.7.18",
    "formerr-with-opt": "127.0.7.19",
    "garbles-edns": "127.0.7.20",
    "refuses-case": "127.0.7.21",
    "drops-cookies": "127.0.7.22",
    "mapped": "127.0.7.23",  # its AAAA record holds the same IPv4 address
    "empty-key": "127.0.7.24",
    "strips-signatures": "127.0.7.25",
    "verbose": "127.0.7.26",  # adds the zone's NS set to its answers
    **{f"only-a-{number}": f"127.0.7.{30 + number}" for number in range(1, 5)},  # they drop every other type
    **{f"silent-{number}": f"127.0.7.{40 + number}" for number in range(1, 5)},
    "ipv6": "::1",
}
REAL = ("nsd", "knotd", "named")
TCP_MANNERS = {"drops-tcp": "drop", "resets-tcp": "reset", "refuses-tcp": "refuse", "rotating-udp": "refuse"}
ROTATING = ("rotating", "rotating-udp")
ONLY_A, SILENT = ([manner for manner in SERVERS if manner.startswith(start)] for start in ("only-a-", "silent-"))
NOT_LIVE = ("lame", "upward", "silent", "closed", *SILENT)

# Besides its apex, every zone has these.
CONTENTS = """
www CNAME @
mail A 192.0.2.25
mail AAAA 2001:db8::25
@ MX 10 mail
*.wild TXT "from the wildcard"
deep.empty A 192.0.2.26
away CNAME www.on-knotd.example.
dangling CNAME nothing.on-nsd.example.
circle CNAME circle.on-named.example.
"""
ROUND_DAYS, LAPSE_DAY = (0, 14, 21, 28), 14
ADDRESSES = "@ A 192.0.2.1\n@ A 192.0.2.2\n"


@dataclass(frozen=True)
class Domain:
    """A zone of the lab, and how it is served and signed."""

    name: str
    servers: Sequence[str]
    signing: str | None = None
    apex: str = ADDRESSES
    moves_on: int | None = None  # the day when its addresses change
    parent_lists: Sequence[str] | None = None  # where the parent's NS set is not the zone's own
    own_server: bool = False  # its servers' names lie inside the zone, with glue
    lapse: str | None = None  # a manner that its simulated servers take on for LAPSE_DAY alone

    def has_moved_since(self, day: int) -> bool:
        return day < (self.moves_on or 0) or (day == LAPSE_DAY and self.lapse in ROTATING)


@dataclass(frozen=True)
class Listed:
    """A name on the lab's top list."""

    name: str
    domain: Domain | None  # None where no zone can be found
    has_a: bool = True

    def truth(self, day: int = 28) -> dict[Any, Any]:
        """The verdicts that the written definitions give, as `export domains` names them. LTS is that of day 28."""
        domain = self.domain
        live = {*domain.servers, *(domain.parent_lists or ())} - set(NOT_LIVE) if domain else set()
        if not (domain and live):
            return dict.fromkeys(("tcp", "dnssec", "udq", "chain", "lts_7", "lts_14", "lts_28"))
        live |= {domain.lapse} if domain.lapse and day == LAPSE_DAY else set()
        steady = not live & set(ROTATING) if self.has_a else None
        vouched = domain.signing not in (None, "no-ds") and domain.name.endswith(".example")
        is_valid = domain.signing in VALID and "empty-key" not in live and domain.lapse not in live
        return {
            "tcp": not live & set(TCP_MANNERS),
            "dnssec": domain.signing in (*VALID, "no-ds", "wrong-ds") and not live & {"empty-key", "strips-signatures"},
            "udq": steady,
            "chain": "insecure" if not vouched else "secure" if is_valid else "bogus",
            # The lab's rounds end on day 28, and each share looks back from there.
            **{f"lts_{days}": steady and not domain.has_moved_since(28 - days) for days in (7, 14, 28)},
        }


LOOPING = {"loop-a.example": "ns.loop-b.example", "loop-b.example": "ns.loop-a.example", "loop.lab": "ns.loop.lab"}


def make_domains(seed: int = 1, ordinary: int = 0, ipv6: bool = True) -> list[Domain]:
    """One for each case, and `ordinary` more."""
    alone = (manner for manner in SERVERS if manner not in (*ONLY_A, *SILENT) and (ipv6 or manner != "ipv6"))
    domains = [Domain(f"on-{m}.example", [m], lapse="rotating" if m == "reordering" else None) for m in alone]
    for index, manner in enumerate((*VALID, "expired", "wrong", "wrong-ds", "no-ds")):
        domains.append(Domain(f"{manner}.example", [REAL[index % 3], REAL[(index + 1) % 3]], manner))
    domains += [
        Domain("island.lab", REAL, "ecdsa"),
        Domain("signed-udp.example", ["refuses-tcp"], "ed25519", lapse="strips-signatures"),
        Domain("half-lame.example", ["nsd", "lame"]),
        Domain("half-dead.lab", ["knotd", "silent", "closed"]),
        Domain("half-tcp.example", ["named", "resets-tcp"]),
        Domain("child-knows-more.example", ["nsd", "refuses-tcp"], parent_lists=["nsd"]),
        Domain("parent-knows-more.example", ["nsd"], parent_lists=["nsd", "refuses-tcp"]),
        Domain("glued.example", ["knotd"], own_server=True),
        Domain("balanced.example", ONLY_A),
        Domain("balanced-glued.example", ONLY_A, own_server=True),
        Domain("child-lists-dead.example", SILENT, parent_lists=["verbose"], own_server=True),
        Domain("keyless.example", ["empty-key"], "rsa"),
        Domain("half-signed.example", ["strips-signatures", "nsd"], "ecdsa"),
        Domain("glueless.lab", ["named"]),
        Domain("no-address.example", ["nsd"], apex=""),
        Domain("large.example", ["knotd"], apex="".join(f"@ A 192.0.2.{host}\n" for host in range(1, 101))),
        *(Domain(f"moves-on-{day}.example", ["plain"], moves_on=day) for day in (3, 16, 25)),
    ]
    draw = random.Random(seed)
    for index in range(ordinary):
        signing = draw.choices((None, "ecdsa"), (9, 1))[0]
        domains.append(
            Domain(f"site{index}.{draw.choice(('example', 'example', 'lab'))}", draw.sample(REAL, 2), signing)
        )
    return domains


_WITH_A_NAME_BELOW = ("on-fails-below.example", "on-denies-ns.example", "on-no-aa.example", "balanced.example")


def make_list(domains: Sequence[Domain], seed: int = 1) -> list[Listed]:
    by_name = {domain.name: domain for domain in domains}
    listed = [Listed(domain.name, domain, bool(domain.apex)) for domain in domains]
    listed += [
        Listed("www.rsa.example", by_name["rsa.example"]),
        Listed("deep.empty.on-knotd.example", by_name["on-knotd.example"]),
        Listed("away.on-refuses-tcp.example", by_name["on-refuses-tcp.example"]),
        *(Listed(f"mail.{zone}", by_name[zone]) for zone in _WITH_A_NAME_BELOW),
        Listed("unregistered.example", None),
        *(Listed(name, None) for name in LOOPING),
    ]
    random.Random(seed).shuffle(listed)
    return listed


def list_text(listed: Sequence[Listed]) -> str:
    return "".join(f"{rank},{entry.name}\n" for rank, entry in enumerate(listed, 1))
