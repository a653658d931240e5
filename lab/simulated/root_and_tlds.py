"""The lab's signed root, its signed .example and its unsigned .lab, for whatever zones are delegated below."""

from collections.abc import Mapping

from ...protocol.addresses import Endpoint
from ..layout import ROOT, TLD
from .authority import Authority, zone_from_text
from .network import SimulatedNetwork
from .signing import sign


def soa(server: str) -> str:
    return f"@ SOA {server} hostmaster.example. 1 7200 3600 1209600 300\n"


def delegation(zone: str, address: str) -> str:
    return f"{zone}. NS ns1.{zone}.\nns1.{zone}. A {address}\n"


def serve_hierarchy(
    network: SimulatedNetwork, delegations: Mapping[str, str], port: int = 53, records: str = ""
) -> str:
    """Returns the trust anchor. `delegations` maps each zone to the address of its server, ns1.

    Each line of `records` starts with a full name, and goes into its TLD, or else into the root.
    """
    records += "".join(delegation(zone, address) for zone, address in delegations.items())
    texts = {tld: f"{soa('ns')}@ NS ns\nns A {TLD}\n" for tld in ("example", "lab")}
    root = f"{soa('a.root.')}@ NS a.root.\na.root. A {ROOT}\n"
    for line in records.splitlines(keepends=True):
        if (tld := line.split()[0].split(".")[-2]) in texts:
            texts[tld] += line
        else:
            root += line
    tlds = {tld: zone_from_text(tld, text) for tld, text in texts.items()}
    root += "".join(f"{tld}. NS ns.{tld}.\nns.{tld}. A {TLD}\n" for tld in tlds) + sign(tlds["example"], "ecdsa")
    root_zone = zone_from_text(".", root)
    anchor = sign(root_zone, "ecdsa")
    network.serve(Endpoint(ROOT, port), Authority([root_zone]).answer)
    network.serve(Endpoint(TLD, port), Authority(tlds.values()).answer)
    return anchor
