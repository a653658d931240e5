"""The lab's root and its .example, for whatever zones are delegated below."""

from collections.abc import Mapping

from ..protocol.addresses import Endpoint
from .authority import Authority, zone_from_text
from .layout import ROOT, TLD
from .stations import Stations


def soa(server: str) -> str:
    return f"@ SOA {server} hostmaster.example. 1 7200 3600 1209600 300\n"


def serve_hierarchy(stations: Stations, delegations: Mapping[str, str], port: int = 53) -> None:
    """`delegations` maps each zone under .example to the address of its server, ns1."""
    root = soa("a.root.") + f"@ NS a.root.\na.root. A {ROOT}\nexample. NS ns.example.\nns.example. A {TLD}\n"
    tld = soa("ns") + f"@ NS ns\nns A {TLD}\n"
    tld += "".join(f"{zone}. NS ns1.{zone}.\nns1.{zone}. A {address}\n" for zone, address in delegations.items())
    stations.serve(Endpoint(ROOT, port), Authority([zone_from_text(".", root)]).answer)
    stations.serve(Endpoint(TLD, port), Authority([zone_from_text("example.", tld)]).answer)
