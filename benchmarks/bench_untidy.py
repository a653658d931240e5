"""`channels measure` at its default settings, on a clean list and on one in which every tenth domain is untidy."""

import json
from pathlib import Path

from harness import CORES, Figures, compare, headline, sized, timed, verify

from dnsurvey.lab.channels.domains import ONLY_A, REAL, Domain
from dnsurvey.lab.channels.name_servers import hosted
from dnsurvey.lab.machine.programs import DNSURVEY
from dnsurvey.lab.simulated.network import SimulatedNetwork

DOMAINS = sized(150, 10)  # a short list is the harder case, as no other work hides a wait
UNTIDY = [ONLY_A, *([manner] for manner in ("denies-ns", "no-aa", "garbles-edns", "drops-cookies")), ONLY_A]


def run(folder: Path) -> None:
    clean = [Domain(f"clean{n}.example", [REAL[n % 3], REAL[(n + 1) % 3]]) for n in range(DOMAINS)]
    untidy = [Domain(f"odd{n}.example", UNTIDY[n % 6], own_server=n % 2 == 1) for n in range(DOMAINS // 10)]
    mixed = [untidy[n // 10] if n % 10 == 9 else domain for n, domain in enumerate(clean)]
    with SimulatedNetwork() as network, hosted(network, clean + untidy, folder) as lab:

        def measure(listed: list[Domain]) -> Figures:
            (folder / "list").write_text("".join(f"{domain.name}\n" for domain in listed))
            (db := folder / "channels.db").unlink(missing_ok=True)
            options = ["--root-hints", lab.root_hints, "--trust-anchor", lab.trust_anchor, "--allow-reserved"]
            usage = timed([*DNSURVEY, "channels", "measure", folder / "list", *options, "--db", db], *CORES)
            report = json.loads(timed([*DNSURVEY, "channels", "report", "--db", db, "--json"], *CORES).output)
            verify(report["measured"] == DOMAINS, str(report["unmeasured"]))
            return {"seconds": usage.seconds}

        found = compare(f"{DOMAINS} domains", {"clean": lambda: measure(clean), "untidy": lambda: measure(mixed)})
    headline("untidy / clean", found["untidy"]["seconds"] / found["clean"]["seconds"])
