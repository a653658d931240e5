"""The lab's domains, up for a whole test module."""

import contextlib
import subprocess

import dns.message
import dns.query

from dnsurvey.lab.channels.domains import CONTENTS, ONLY_A, SILENT, make_domains
from dnsurvey.lab.channels.name_servers import hosted
from dnsurvey.lab.machine.namespace import has_ipv6
from dnsurvey.lab.real.resolvers import RealResolver
from dnsurvey.lab.real.servers import RealServer
from dnsurvey.lab.simulated.network import SimulatedNetwork
from dnsurvey.lab.simulated.root_and_tlds import delegation, soa

BIND_SIGNED, BELOW = "127.0.6.4", "127.0.6.5"
SIGNED_BY_BIND = {"nsec.example": [], "nsec3.example": ["-3", "ab12", "-H", "2"], "opt-out.example": ["-3", "-", "-A"]}


def _signed_by_bind(folder, zone, text, options):
    """The signed file and the DS line."""
    (folder / zone).write_text(text)
    for command in (["dnssec-keygen", "-a", "ED25519", "-fk"], ["dnssec-signzone", "-S", "-z", *options]):
        subprocess.run([*command, "-q", zone], cwd=folder, check=True, capture_output=True)
    return folder / f"{zone}.signed", (folder / f"dsset-{zone}.").read_text()


@contextlib.contextmanager
def whole_hierarchy(folder):
    """With zones that BIND's tools signed, each with a signed and an unsigned child, and DNAMEs."""

    def text(address):
        return f"$TTL 300\n{soa('ns1')}@ NS ns1\nns1 A {address}\n@ A 192.0.2.1\n{CONTENTS}old DNAME on-nsd.example.\n"

    parents, children, records = {}, {}, ""
    for zone, options in SIGNED_BY_BIND.items():
        children[f"signed.{zone}"], ds = _signed_by_bind(folder, f"signed.{zone}", text(BELOW), [])
        children[f"unsigned.{zone}"] = folder / f"unsigned.{zone}"
        children[f"unsigned.{zone}"].write_text(text(BELOW))
        below = ds + delegation(f"signed.{zone}", BELOW) + delegation(f"unsigned.{zone}", BELOW)
        parents[zone], ds = _signed_by_bind(folder, zone, text(BIND_SIGNED) + below, options)
        records += delegation(zone, BIND_SIGNED) + ds
    with (
        SimulatedNetwork() as network,
        hosted(network, make_domains(ipv6=has_ipv6()), folder, records=records) as name_servers,
        RealServer("nsd", [BIND_SIGNED], parents).start(folder),
        RealServer("knotd", [BELOW], children).start(folder),
    ):
        yield name_servers


def slow_or_beyond_unbound(name_servers):
    """The zones with a server that Unbound waits long for, or that only we get along with."""
    manners = {"silent", "garbles-edns", "recursive", *SILENT, *ONLY_A}
    return {domain.name for domain in name_servers.domains if manners & set(domain.servers)}


def unbound(name_servers, address, validating):
    settings = "do-ip6: yes\noutgoing-interface: ::1\nrrset-roundrobin: no\naggressive-nsec: no\nlog-servfail: yes\n"
    settings += f'trust-anchor-file: "{name_servers.trust_anchor}"' if validating else 'module-config: "iterator"'
    return RealResolver("unbound", address, settings=settings).start(name_servers.root_hints.parent)


def ask(address, name, kind="A", timeout=20, **options):
    query = dns.message.make_query(name, kind, **options)
    return dns.query.udp_with_fallback(query, address, timeout)[0]


def outcome(response):
    """The response code and the answer's records, without order or TTLs."""
    return response.rcode(), {(str(rrset.name).lower(), record) for rrset in response.answer for record in rrset}
