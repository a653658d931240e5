"""`channels measure` at its default settings, on a list of which five providers with limits host two thirds."""

import json
import random
from pathlib import Path
from typing import Any

from harness import CORES, Figures, compare, headline, sized, timed, verify

from dnsurvey.lab.channels.providers import NEW_CONNECTION, Provider, hosting
from dnsurvey.lab.machine.programs import DNSURVEY

DOMAINS, SMALL_PROVIDERS = sized(3000, 30), 10


def providers() -> list[Provider]:
    """Each has two addresses, which share its limits."""

    def provider(number: int, share: float, program: str = "nsd", **limits: Any) -> Provider:
        addresses = [f"127.0.{30 + number}.{host}" for host in (1, 2)]
        return Provider(f"host{number}x", addresses, round(share * DOMAINS), program, signed=number == 3, **limits)

    connections = f"{NEW_CONNECTION} limit rate over 5/second reject with tcp reset"
    return [
        provider(0, 0.30, "named", settings="rate-limit { responses-per-second 5; all-per-second 60; };"),
        provider(1, 0.15, dnsdist="addAction(MaxQPSIPRule(30), DropAction())"),
        provider(
            2, 0.10, "knotd", settings="mod-rrl:\n- id: default\n  rate-limit: 5\n  slip: 2", firewall=[connections]
        ),
        provider(3, 0.07, "named", settings="rate-limit { responses-per-second 5; all-per-second 20; };"),
        provider(4, 0.05, settings="rrl-ratelimit: 5\nrrl-slip: 2", firewall=[connections]),
        *(provider(5 + number, 0.33 / SMALL_PROVIDERS) for number in range(SMALL_PROVIDERS)),
    ]


def run(folder: Path) -> None:
    names = [name for provider in providers() for name in provider.names]
    random.Random(1).shuffle(names)
    (folder / "list").write_text("\n".join(names))

    def measure() -> Figures:
        db = folder / "channels.db"
        usage = timed([*DNSURVEY, "channels", "measure", folder / "list", *options, "--db", db, "--json"], *CORES)
        report = json.loads(timed([*DNSURVEY, "channels", "report", "--db", db, "--json"], *CORES).output)
        verify(report["support"]["tcp"] == report["support"]["udq"] == 1, "a limit became a verdict")
        sent = sum(json.loads(usage.output)["counters"][f"{way}_queries"] for way in ("udp", "tcp"))
        return {
            "seconds": usage.seconds,
            "queries/domain": sent / len(names),
            "with a verdict": report["by_domain"]["tcp"]["of"] / len(names),
            "hours/million": usage.seconds / len(names) * 1e6 / 3600,
        }

    with hosting(providers(), folder) as options:
        found = compare(f"Measuring {len(names):,} domains under limits", {"measure": measure}, repeats=1)["measure"]
    headline("share with a verdict", found["with a verdict"])
    headline("hours for a million domains", found["hours/million"])
