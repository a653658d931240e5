"""From clients to the policies of subnets and bases, as docs/methods.md defines them."""

from dataclasses import dataclass

import polars as pl

from ...base.errors import DnsurveyError
from ...db.schema.captures import TRANSPORTS
from ...protocol.dpar import SUBNETS

STRATEGIES = ("dominant", "least-secure")
POLICIES = ("none", "udp", "cookie")  # captures can justify no other

_udp, _cookie, _tcp = map(pl.col, TRANSPORTS)


@dataclass(frozen=True)
class Totals:
    clients: int
    active_bases: int
    active_subnets: int
    delegations: int


def check_strategy(strategy: str) -> None:
    if strategy not in STRATEGIES:
        raise DnsurveyError(f"the strategy is {' or '.join(STRATEGIES)}")


def subnets_of(clients: pl.DataFrame) -> pl.DataFrame:
    """One row for each active subnet: its clients in each class, and what a cookie policy would drop.

    A plain query is one over UDP without a cookie, and a plain client has sent one, whatever its class.
    """
    classes = {"udp": (_cookie == 0) & (_udp > 0), "cookie": _cookie > 0, "tcp": (_cookie == 0) & (_udp == 0)}
    marked = clients.select(
        "subnet",
        **classes,
        clients=pl.lit(True),
        queries=_udp + _cookie + _tcp,
        plain_clients=_udp > 0,
        plain_queries=_udp,
    )
    return marked.group_by("subnet").sum()


def is_cookie(strategy: str) -> pl.Expr:
    """Whether an active subnet's policy is `cookie`, from its clients in each class. Otherwise it is `udp`."""
    return (_cookie > _udp) & (_udp == 0) if strategy == "least-secure" else _cookie > _udp


def subnet_policy(strategy: str) -> pl.Expr:
    return pl.when(is_cookie(strategy)).then(_policy("cookie")).otherwise(_policy("udp"))


def bases_of(subnets: pl.DataFrame, strategy: str) -> pl.DataFrame:
    """One row for each active base. Its policy is its subnets' commonest, and a tie goes to the less strict."""
    marked = subnets.select("clients", base=pl.col("subnet") // SUBNETS, strict=is_cookie(strategy))
    counted = marked.group_by("base").agg(
        pl.sum("clients"), udp=(~pl.col("strict")).sum(), cookie=pl.sum("strict"), none=SUBNETS - pl.len()
    )
    most = pl.max_horizontal("udp", "cookie", "none")
    policy = pl.when(_udp == most).then(_policy("udp")).when(_cookie == most).then(_policy("cookie"))
    return counted.with_columns(policy=policy.otherwise(_policy("none")), delegations=SUBNETS - most)


def totals_of(subnets: pl.DataFrame, strategy: str) -> Totals:
    bases = bases_of(subnets, strategy)
    return Totals(int(bases["clients"].sum()), len(bases), len(subnets), int(bases["delegations"].sum()))


def uniformity_of(subnets: pl.DataFrame) -> dict[str, int]:
    """The active subnets, by how alike their clients are."""
    total, most = _udp + _cookie + _tcp, pl.max_horizontal(TRANSPORTS)
    tied = pl.sum_horizontal(pl.col(name) == most for name in TRANSPORTS) > 1
    kinds = {
        "one_client": total == 1,
        **{f"all_{name}": (total > 1) & (pl.col(name) == total) for name in TRANSPORTS},
        **{f"favor_{name}": (most < total) & ~tied & (pl.col(name) == most) for name in TRANSPORTS},
        "no_favor": tied,
    }
    return subnets.select(**{name: holds.sum() for name, holds in kinds.items()}).row(0, named=True)


def or_none(column: str) -> pl.Expr:
    """A joined column of policies, in which a subnet without clients is null."""
    return pl.col(column).fill_null(_policy("none"))


def _policy(name: str) -> pl.Expr:
    return pl.lit(name, pl.Enum(POLICIES))
