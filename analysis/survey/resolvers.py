"""How many open resolvers there are, and of which kinds."""

from dataclasses import dataclass

from ...protocol.outcomes import Kind
from .derived import Tallies
from .population import Population


@dataclass(frozen=True)
class OpenResolvers:
    count: int
    kinds: dict[str, int]
    unknown_kind: int
    unconfirmed: dict[str, int]  # more targets, with a whole chain but a reply that was `truncated` or `empty`
    judged_again: int  # of the count, those whose reply the scanner had stored as no answer


def open_resolvers(population: Population, tallies: Tallies) -> OpenResolvers:
    kinds = dict(population.resolvers["kind"].value_counts().rows())
    return OpenResolvers(
        count=len(population.resolvers),
        kinds={kind.name.lower(): kinds.get(kind, 0) for kind in Kind},
        unknown_kind=kinds.get(None, 0),
        unconfirmed={name: tallies["unconfirmed"][name] for name in ("truncated", "empty")},
        judged_again=tallies["targets"]["judged_again"],
    )
