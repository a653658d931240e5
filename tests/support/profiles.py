"""Profiles of real programs, behind a signed root."""

import contextlib

from dnsurvey.analysis.profile.verdicts import TRAITS
from dnsurvey.lab.layout import BOGUS_DS, BOGUS_ZONE, PROBE_SERVER, PROBE_SERVER_IPV6, PROBE_ZONE
from dnsurvey.lab.machine.namespace import add_address
from dnsurvey.lab.real.resolvers import RealResolver
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.simulated.root_and_tlds import serve_hierarchy

from .commands import exported, run_json
from .real_survey import serving

LETTERS = dict(zip("TM6V", TRAITS, strict=True))


@contextlib.contextmanager
def signed_root():
    """Gives the trust anchor."""
    add_address(PROBE_SERVER_IPV6)
    with SimulatedNetwork() as network:
        yield serve_hierarchy(network, dict.fromkeys((PROBE_ZONE, BOGUS_ZONE), PROBE_SERVER), records=BOGUS_DS)


def profile_server(db):
    """Its zone names only the IPv4 address, so nothing comes over IPv6 but for the subzone."""
    return serving(db, PROBE_SERVER_IPV6, "--ns-address", PROBE_SERVER, "--bogus-zone", BOGUS_ZONE)


def profile_arguments(db, *options):
    return ["profile", "--zone", PROBE_ZONE, "--bogus-zone", BOGUS_ZONE, "--allow-reserved", "--db", db, *options]


def profile(db, *options):
    return run_json(*profile_arguments(db, *options))


def letters(row):
    """Such as "T-6?": a letter for true, a hyphen for false, and a question mark for null."""
    return "".join({True: letter, False: "-", None: "?"}[row[trait]] for letter, trait in LETTERS.items())


def verdicts(db, table="resolvers"):
    return {row["address"]: letters(row) for row in exported(table, db)}


def forwarders(addresses, upstream):
    """One dnsmasq that listens as many."""
    for address in addresses:
        add_address(address)
    more = "".join(f"listen-address={address}\n" for address in addresses[1:]) + "dns-forward-max=1000"
    return RealResolver("dnsmasq", addresses[0], settings=more, upstreams=[upstream])
