"""Where every target and every arrival ends up."""

from collections import Counter
from collections.abc import Sequence

from ...protocol.outcomes import STEPS, Arrival, Reply
from .provenance import ScanRecord

_STEP_REASONS = ("in_chains", "repeated", "unfinished", "without_answer", "late", "checks", "foreign")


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
