"""What resolvers say of their software in version.bind. It is only a claim: anyone can set that text."""

from dataclasses import dataclass

import polars as pl

from ...db.frames import ipv4_number
from ...protocol.outcomes import Kind
from ...protocol.questions import Question
from ..survey.population import Population

_NUMBER = r"(\d{1,4}(?:\.\d{1,5}){1,3})"
# By family, how its text begins. The group is the version.
FAMILIES = {
    "dnsmasq": rf"dnsmasq\b(?:-(?:pi-hole-v?)?{_NUMBER})?",
    "Unbound": rf"unbound\b(?: {_NUMBER})?",
    "BIND": r"(?:BIND )?([489]\.\d{1,2}\.\d{1,2})(?:$|[^.\d])",  # and not an address, such as 9.9.9.9
    "Knot Resolver": rf"Knot Resolver(?: {_NUMBER})?",
    "PowerDNS Recursor": rf"PowerDNS Recursor(?: {_NUMBER})?",
    "PowerDNS Authoritative": rf"PowerDNS Authoritative Server(?: {_NUMBER})?",
    "Microsoft DNS": rf"Microsoft DNS(?: {_NUMBER})?",
    "Vantio": rf"(?:Nominum|Akamai) Vantio(?: CacheServe)?(?: {_NUMBER})?",
    "CoreDNS": rf"CoreDNS(?:-{_NUMBER})?",
    "Technitium": rf"Technitium DNS Server(?: v?{_NUMBER})?",
}
ONLY_FORWARDS = ["dnsmasq"]
COLUMNS = dict.fromkeys(("software", "version", "version_text", "answered_by"), pl.String)


@dataclass(frozen=True)
class Software:
    asked: int
    families: dict[str, int]  # the commonest first
    versions: dict[str, dict[str, int]]  # by family
    other_text: int
    no_text: int
    answered_by: dict[str, int]  # of those with a text


def claims(questions: pl.DataFrame, population: Population) -> pl.DataFrame:
    """One row for each open resolver that was asked: address, and COLUMNS."""
    text = pl.col("version_text")
    rows = questions.filter(question=int(Question.VERSION)).group_by(address="target")
    rows = rows.agg(version_text=pl.col("text").drop_nulls().first()).join(population.resolvers, on="address")
    patterns = {family: f"(?i)^{pattern}" for family, pattern in FAMILIES.items()}
    rows = rows.with_columns(
        software=pl.coalesce(pl.when(text.str.contains(own)).then(pl.lit(name)) for name, own in patterns.items()),
        version=pl.coalesce(text.str.extract(own) for own in patterns.values()),
    )
    return rows.with_columns(answered_by=_answered_by(rows, population)).select("address", *COLUMNS)


def _answered_by(rows: pl.DataFrame, population: Population) -> pl.Expr:
    """A forwarder may pass the question on. It has not if its text is one that its upstream cannot have given."""
    first = population.sources.gather(pl.Series(population.egress[:, 0]).gather(rows["chain_id"]))
    upstreams = first.to_frame("text").select(address=ipv4_number(pl.col("text")))
    theirs = upstreams.join(rows, on="address", how="left", maintain_order="left")["version_text"]
    is_own = pl.col("software").is_in(ONLY_FORWARDS) | (pl.col("version_text") != theirs)
    return (
        pl.when(pl.col("version_text").is_null())
        .then(None)
        .when(pl.col("kind") == Kind.RESOLVER)
        .then(pl.lit("resolver"))
        .when(pl.col("kind") == Kind.TRANSPARENT_FORWARDER)
        .then(pl.lit("upstream"))
        .when(is_own)
        .then(pl.lit("forwarder"))
    )


def software(rows: pl.DataFrame) -> Software | None:
    def counts(column: pl.Series) -> dict[str, int]:
        return dict(sorted(column.drop_nulls().value_counts().rows(), key=lambda row: (-row[1], row[0])))

    if rows.is_empty():
        return None
    families, with_text = counts(rows["software"]), rows.drop_nulls("version_text")
    return Software(
        asked=len(rows),
        families=families,
        versions={family: counts(rows.filter(software=family)["version"]) for family in families},
        other_text=with_text["software"].null_count(),
        no_text=len(rows) - len(with_text),
        answered_by=counts(with_text["answered_by"].fill_null("unknown")),
    )
