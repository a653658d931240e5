"""How many open resolvers there are, and of which kinds."""

from collections import Counter
from dataclasses import dataclass

from ...protocol.outcomes import Kind
from .population import Population


@dataclass(frozen=True)
class OpenResolvers:
    count: int
    kinds: dict[str, int]
    unknown_kind: int
    unconfirmed: dict[str, int]  # more targets, with a whole chain but a reply that was `truncated` or `empty`


def open_resolvers(population: Population, unconfirmed: Counter[str]) -> OpenResolvers:
    kinds = dict(population.resolvers["kind"].value_counts().rows())
    return OpenResolvers(
        count=len(population.resolvers),
        kinds={kind.name.lower(): kinds.get(kind, 0) for kind in Kind},
        unknown_kind=kinds.get(None, 0),
        unconfirmed={name: unconfirmed[name] for name in ("truncated", "empty")},
    )
