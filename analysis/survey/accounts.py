"""Where every target and every arrival ends up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ...protocol.outcomes import STEPS, Arrival, Reply
from .derived import Tallies
from .provenance import Provenance, ScanRecord

_STEP_REASONS = ("in_chains", "repeated", "onlookers", "unfinished", "without_answer", "late", "checks", "foreign")


@dataclass(frozen=True)
class Losses:
    foreign_steps: int
    late_steps: int
    incomplete_chains: int
    chains_without_answer: int
    resolvers_without_chain: int
    server_gap_seconds: float


@dataclass(frozen=True)
class Accounts:
    targets: dict[str, int]
    replies: dict[str, int]
    arrivals: dict[str, int]  # by what the server made of them
    arrival_accounts: dict[str, int]  # by what the analysis made of them
    losses: Losses
    lost_answers: int  # targets whose probe reached the server but brought no answer back, nor an unconfirmed one
    possibly_watched: int  # open resolvers with a chain that may be an onlooker's


def accounts(
    tallies: Tallies, outcomes: Counter[str], provenance: Provenance, left_out: Counter[str], without_chain: int
) -> Accounts:
    return Accounts(
        targets=target_accounts(provenance.scans, tallies["replies"], left_out),
        replies=dict(sorted(tallies["replies"].items())),
        arrivals=dict(sorted(outcomes.items())),
        arrival_accounts=arrival_accounts(outcomes, tallies["steps"]),
        lost_answers=tallies["targets"]["unanswered"] - tallies["unconfirmed"].total(),
        possibly_watched=tallies["targets"]["possibly_watched"],
        losses=Losses(
            foreign_steps=tallies["steps"]["foreign"],
            late_steps=tallies["steps"]["late"],
            incomplete_chains=tallies["losses"]["incomplete_chains"],
            chains_without_answer=tallies["losses"]["chains_without_answer"],
            resolvers_without_chain=without_chain,
            server_gap_seconds=provenance.server_gap_seconds,
        ),
    )


def target_accounts(scans: Sequence[ScanRecord], replies: Counter[str], left_out: Counter[str]) -> dict[str, int]:
    """Each target of each scan once: under its best reply, or under why it has none."""
    found = {reply.name.lower(): replies[reply.name.lower()] for reply in Reply if reply < Reply.OTHER_SCAN}
    unreplied = sum(scan.targets for scan in scans) - sum(found.values())
    # Replies from beyond a checkpoint, or from before a repeat, are already counted.
    for reason, count in {"not_yet_probed": sum(scan.targets - scan.done for scan in scans), **left_out}.items():
        found[reason] = min(unreplied, count)
        unreplied -= found[reason]
    return found | {"silent": unreplied}


def arrival_accounts(outcomes: Counter[str], steps: Counter[str]) -> dict[str, int]:
    """Each arrival once: in a chain, or under why it is in none."""
    own = {reason: steps[reason] for reason in _STEP_REASONS}
    all_steps = sum(outcomes[Arrival(code).name.lower()] for code in STEPS)
    no_steps = {arrival.name.lower(): outcomes[arrival.name.lower()] for arrival in Arrival if arrival not in STEPS}
    return own | {"other_scans": all_steps - sum(own.values())} | no_steps
