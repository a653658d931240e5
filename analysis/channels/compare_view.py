"""The changes between two rounds as findings and tables."""

from ..views.reading import CHANNELS
from ..views.sections import Section, Table, counted
from .compare import ChannelChange, RoundComparison
from .view import LAB_NOTE, LABELS, round_label

_PROVIDERS_SHOWN = 8
_METHOD = (
    "Only domains that both rounds have are compared, so a change of the list is no gain and no loss. A provider is "
    "judged by its own servers, for the domains that it hosted in both rounds.",
)


def _both_ways(change: ChannelChange) -> str | None:
    return f"+{change.gained:,} -{change.lost:,}" if change.gained or change.lost else None


def round_comparison_section(result: RoundComparison) -> Section:
    shown = {key: change for key, change in result.channels.items() if change.unknown < result.in_common}
    findings = [
        f"Rounds {round_label(result.old)} and {round_label(result.new)}, {abs(result.days):.1f} days apart, have "
        f"{counted(result.in_common, 'domain')} in common; {result.only_old:,} are only in the first, and "
        f"{result.only_new:,} only in the second."
    ]
    channels = Table(
        "Domains in common",
        ("", "Gained", "Lost", "Unknown", "Kept", "Never", "Noise", "Moved"),
        [(LABELS[key], *vars(change).values()) for key, change in shown.items()],
        "Of the gains and losses, Noise also varied within a round, and Moved came with a change of provider."
        + (" LTS is after {} and {} days.".format(*result.lts_days) if result.lts_days else ""),
    )
    header = ("Provider", "Domains", "Arrived", "Left", *(key.upper().replace("CHAIN", "Chain") for key in shown))
    rows = [
        (p.name, p.domains, p.arrived, p.left, *(_both_ways(p.channels[key]) for key in shown))
        for p in result.by_provider
    ]
    changed = [row for row in rows if any(row[2:])]
    is_lab = any(record.parameters["allow_reserved"] for record in (result.old, result.new))
    return Section(
        "Change in channel support",
        findings,
        [channels, Table("The providers with the most changes", header, changed[:_PROVIDERS_SHOWN])],
        notes=[LAB_NOTE] * is_lab
        + ["The first round is the later one, so a gain is a loss in time."] * (result.days < 0),
        method=_METHOD,
        guide=CHANNELS,
        cautions=result.cautions,
        details=[Table("Every provider", header, rows)],
        is_lab=is_lab,
    )
