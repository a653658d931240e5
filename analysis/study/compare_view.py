"""A comparison's findings and tables."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from ..profile.view import change_table, extra_figures
from ..survey.harm_view import harm_figures
from ..survey.owners import TOP
from ..survey.view import LAB_NOTE, LENGTHS
from ..views.cautions import Caution
from ..views.drawing import chart
from ..views.reading import COMPARISON
from ..views.sections import Picture, Section, Table, finding, moment, percent, share
from .compare import Comparison, GroupChange
from .looks import are_from_different_places, joint_cautions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AT_ONE_TIME = 86400  # seconds between the starts of two looks that differ in place alone
_METHOD = (
    "Only addresses that both surveys probed are compared, so a new opt-out or a smaller sample does not look like "
    "change. An open resolver is known by its address: one that got a new address has both gone and appeared, and so "
    "may one whose probe was lost.",
)


def comparison_section(result: Comparison) -> Section:
    old, new = result.old, result.new
    findings: list[str] = [
        finding(
            f"From {old.name} to {new.name}, {result.stayed:,} open resolvers stayed, {result.appeared:,} appeared and "
            f"{result.gone:,} went.",
            f"The count went from {old.open_resolvers:,} to {new.open_resolvers:,}, among the addresses that both "
            "probed. A machine that only changed its address has both gone and appeared.",
        )
    ]
    if _is_between_places(result):
        here, there = (" and ".join(side.vantages) for side in (old, new))
        findings.append(
            f"These are two vantage points: {result.gone:,} answered only {here}, and {result.appeared:,} only {there}."
        )
    if old.open_resolvers:
        findings.append(
            f"{percent(share(result.stayed, old.open_resolvers))} of the {old.open_resolvers:,} earlier ones are still "
            f"open, and {result.changed_kind:,} of those changed their kind."
        )
    findings += _explained_by_misses(result)
    if new.is_follow_up:
        findings.append(f"{new.name} asked only addresses that were picked out before, so few can have appeared.")
    if result.not_compared:
        findings.append(f"{result.not_compared:,} more are at addresses that only one of the two probed.")
    tables = [_totals(result), _groups("AS", result.by_as), _groups("Operator", result.by_operator)]
    details = [_exposures(result), _table_1(result), _kinds(result), _groups("Country", result.by_country)]
    tables += [change_table(result.profile, old.name, new.name)] if result.profile else []
    provenances = [standing.provenance for standing in result.standings]
    is_lab = any(provenance.is_lab for provenance in provenances)
    is_erased_elsewhere = bool(result.erased) and not any(provenance.has_lost_rows for provenance in provenances)
    return Section(
        "Change between two surveys",
        findings,
        tables,
        notes=[LAB_NOTE] * is_lab + [str(result.erased)] * is_erased_elsewhere,
        pictures=[Picture("Open resolvers at the addresses that both surveys probed.", lambda: churn_figure(result))],
        method=_METHOD,
        guide=COMPARISON,
        cautions=list(comparison_cautions(result)),
        details=details,
        is_lab=is_lab,
    )


def _is_between_places(result: Comparison) -> bool:
    old, new = (standing.places for standing in result.standings)
    return None not in old | new and not old & new and abs(result.new.started - result.old.started) < AT_ONE_TIME


def _explained_by_misses(result: Comparison) -> list[str]:
    parts = [
        f"{missed.value:,} ({missed.low:,} to {missed.high:,}) of those that {did}"
        for key, did in (("gone", "went"), ("appeared", "appeared"))
        if (missed := result.missed[key]) and missed.high
    ]
    sentences = [f"The surveys' own misses could explain {' and '.join(parts)}."] * bool(parts)
    if unmeasured := [side.name for side in (result.old, result.new) if not side.recall]:
        sentences.append(f"The misses of {' and '.join(unmeasured)} were not measured, and may explain some change.")
    return sentences


def comparison_json(result: Comparison) -> dict[str, Any]:
    """The keys of `compare --json`."""
    keys = {name: value for name, value in asdict(result).items() if name != "standings"}
    return keys | {"cautions": list(map(asdict, comparison_cautions(result)))}


def comparison_cautions(result: Comparison) -> Iterator[Caution]:
    if not _is_between_places(result):
        if result.old.started > result.new.started:
            yield Caution("backwards", f"{result.old.name} is the later survey, so this reads backwards in time.")
        if are_from_different_places(result.standings):
            text = "These surveys are from different vantage points, so a change may be one of place or one of time."
            yield Caution("mixed_vantages", f"{text} NAME@VANTAGE chooses one place's part of a survey.")
    yield from joint_cautions(result.standings)


def _totals(result: Comparison) -> Table:
    columns = [
        (moment(s.started), s.open_resolvers, s.rdns_addresses, s.pools, percent(s.pooled_share), s.not_compared)
        for s in (result.old, result.new)
    ]
    names = ("Started (UTC)", "Open resolvers", "RDNS addresses", "Pools", "Pooled share", "Not compared")
    note = "Of the pools, {stayed:,} stayed, {appeared:,} appeared and {gone:,} went.".format(**result.pools)
    header = ("", result.old.name, result.new.name)
    return Table("Among the addresses that both probed", header, list(zip(names, *columns, strict=True)), note)


def _exposures(result: Comparison) -> Table:
    extras = extra_figures([(result.software[when], result.large_answers[when]) for when in ("old", "new")])
    old, new = (
        harm_figures(side.harm, side.pools_within) | own
        for side, own in zip((result.old, result.new), extras, strict=True)
    )
    rows = [(name, old.get(name), new.get(name)) for name in old | new]
    return Table("What they expose", ("", result.old.name, result.new.name), rows)


def _table_1(result: Comparison) -> Table:
    rows = [
        (scheme, side.name, *map(percent, side.chain_cdf[scheme]))
        for scheme in result.old.chain_cdf
        for side in (result.old, result.new)
    ]
    return Table("Accepted within so many challenges", ("Rule", "Survey", *LENGTHS), rows)


def _kinds(result: Comparison) -> Table:
    rows = [
        (old.replace("_", " "), new.replace("_", " "), count)
        for old, changes in result.kind_changes.items()
        for new, count in changes.items()
        if count
    ]
    return Table("Changes of kind", ("Was", "Is", "Count"), rows)


def _groups(kind: str, changes: Mapping[str, GroupChange] | None) -> Table:
    rows = [
        (
            *(c.name, c.stayed, c.appeared, c.gone, f"{c.old.pools:,} to {c.new.pools:,}"),
            *(f"{percent(c.old.one_challenge[s])} to {percent(c.new.one_challenge[s])}" for s in ("basic", "/24")),
        )
        for c in list((changes or {}).values())[:TOP]
    ]
    header = (kind, "Stayed", "Appeared", "Gone", "Pools", "One challenge", "With /24")
    return Table(f"Most change, by {kind if kind == 'AS' else kind.lower()}", header, rows)


def churn_figure(result: Comparison) -> "Figure":
    figure, axes = chart("Open resolvers", "")
    names = [result.new.name, result.old.name]
    axes.barh([0, 1], result.stayed, label="stayed")
    axes.barh([1], result.gone, left=result.stayed, label="went", hatch="//", edgecolor="white")
    axes.barh([0], result.appeared, left=result.stayed, label="appeared")
    axes.set_yticks([0, 1], [name[:18] for name in names], parse_math=False)
    figure.legend(frameon=False, ncols=3, loc="outside upper center")
    return figure
