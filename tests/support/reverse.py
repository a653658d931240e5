"""Reverse zones that `dpar zone` wrote, on a real server."""

from dnsurvey.ingest.run import ingest
from dnsurvey.lab.dpar.captures import write_capture
from dnsurvey.lab.real.servers import RealServer

from .commands import run, saved

REVERSE_SERVER = "127.0.1.9"


ON_ANY_EVIDENCE = ["--min-hours", 0, "--min-queries", 1, "--allow-none"]


def zone_file(folder, queries, *prefixes):
    write_capture(folder / "traffic/x", queries)
    ingest([folder / "traffic"], folder / "traffic.db")
    options = ["--ns", "ns.example", "--db", folder / "traffic.db", *ON_ANY_EVIDENCE]
    return saved(folder, run("dpar", "zone", *prefixes, *options).stdout, "zone")


def serving(path):
    return RealServer("nsd", [REVERSE_SERVER], {path.read_text().split()[0]: path}).start(path.parent)
