"""The traits that a profile finds out. Each is one record: its question, its evidence and its words."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from ...protocol.questions import Question
from ...protocol.wire import NXDOMAIN
from . import evidence
from .evidence import Evidence, Observed, among


class NotOffered(NamedTuple):
    """Why the probe server may not offer a trait's question."""

    reason: str
    applies: Callable[[Observed], pl.Expr]  # to which targets


@dataclass(frozen=True)
class Trait:
    question: Question
    evidence: Callable[[Observed], Evidence]
    label: str
    does: str  # what a share of the resolvers does
    meaning: str
    if_none: str | None = None  # what to check if no resolver has it
    not_offered: NotOffered | None = None


TRAITS = {
    "tcp_fallback": Trait(
        Question.TCP,
        evidence.tcp_fallback,
        label="Falls back to TCP",
        does="come back over TCP after a truncated answer",
        meaning="The others cannot get an answer that is too large for UDP, or that a defence withholds there.",
        if_none="No query came over TCP. Check that the probe server's TCP port is open.",
    ),
    "minimises": Trait(
        Question.CONTROL,  # though every question's name is deep enough to show it
        evidence.minimises,
        label="Minimises names",
        does="minimise the names that they ask for",
        meaning="They tell each server only as much of a name as it needs, which keeps the rest private.",
        not_offered=NotOffered("the probe zone has too many labels", lambda observed: pl.lit(observed.has_deep_zone)),
    ),
    "reaches_ipv6": Trait(
        Question.IPV6,
        evidence.reaches_ipv6,
        label="Reaches IPv6",
        does="can reach a server that has only IPv6",
        meaning="For the others, a domain whose servers lack IPv4 does not work.",
        if_none="No query came over IPv6. Check that the probe server's IPv6 address can be reached.",
        not_offered=NotOffered(
            "the probe server has no IPv6 address",
            lambda observed: among("target", observed.questions.filter(rcode=NXDOMAIN)["target"]),
        ),
    ),
    "validates": Trait(
        Question.BOGUS,
        evidence.validates,
        label="Validates DNSSEC",
        does="refuse an answer that fails DNSSEC",
        meaning="The clients of the others are not protected by a domain's signatures.",
        if_none="No resolver refused the bogus zone. Check its DS record with `dnsurvey doctor --bogus-zone`.",
        not_offered=NotOffered("no --bogus-zone was given", lambda observed: pl.lit(observed.questions.is_empty())),
    ),
}
