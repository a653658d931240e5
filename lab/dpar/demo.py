"""The demo's landscape, from two years of captures that the lab writes. The second has a flood."""

from ..checks import Check, Part, compared, result
from ..internet import Internet
from .captures import write_timed
from .traffic import NEXT_YEAR, a_year_later, make_clients, random_sources, timed, write_tree
from .truth import established, true_cost, true_landscape, true_totals, true_transitions

FLOOD_SOURCES = 5000
FLOOD_START, FLOOD_MINUTE = NEXT_YEAR + 9 * 3600, "2021-04-13 09:00"


def landscape(lab: Internet) -> Part:
    seed, folder = lab.layout.seed, lab.folder / "captures"
    first = make_clients(seed)
    real, forged = a_year_later(first, seed), random_sources(seed, FLOOD_SOURCES)
    second, flood_file = forged | real, folder / "2021/a-root/east/flood.pcap.gz"
    write_tree(folder / "2020", first, seed)
    write_tree(folder / "2021", real, seed, NEXT_YEAR)
    write_timed(flood_file, timed(forged, seed, FLOOD_START, 60))
    result(lab, "dpar", "ingest", folder, "--lab")
    found = {
        "2020": result(lab, "dpar", "landscape", "--until", "2020-12-31"),
        "2021": result(lab, "dpar", "landscape", "--since", "2021-01-01"),
        "compare": result(lab, "dpar", "compare", "2020", "2021"),
        "try": result(lab, "dpar", "try", "--learn", "2020", "--on", "2021"),
    }
    checks: list[Check] = []
    for version in (4, 6):
        true = {
            "2020": true_landscape(first, version) | {"established": true_totals(established(first), version)},
            "2021": true_landscape(second, version) | {"established": true_totals(established(real), version)},
            "compare": {"transitions": true_transitions(first, second, version)},
            "try": true_cost(first, second, version),
        }
        checks += compared(found, {part: {f"ipv{version}": figures} for part, figures in true.items()})
    floods = [(flood["first_minute"], *flood["files"]) for flood in found["2021"]["ipv4"]["floods"]]
    is_named = floods == [(FLOOD_MINUTE, str(flood_file.absolute()))]
    checks.append(Check("the flood's minute and file", len(floods), 1, is_named))
    checks += compared(len(found["2020"]["cautions"]), 0, "cautions without the flood")
    return Part("Captures", f"{len(real):,} clients in a second year, and a flood of {len(forged):,} sources", checks)
