"""The demo's landscape, from captures that the lab writes."""

from ..checks import Part, compared, result
from ..internet import Internet
from .captures import make_clients, true_landscape, write_tree


def landscape(lab: Internet) -> Part:
    clients = make_clients(lab.layout.seed)
    write_tree(lab.folder / "captures", clients, lab.layout.seed)
    result(lab, "dpar", "ingest", lab.folder / "captures")
    found = result(lab, "dpar", "landscape")
    checks = compared(found, {"ipv4": true_landscape(clients, 4), "ipv6": true_landscape(clients, 6)})
    subnets = found["ipv4"]["active_subnets"] + found["ipv6"]["active_subnets"]
    return Part("Captures", f"{len(clients):,} clients send queries from {subnets:,} subnets", list(checks))
