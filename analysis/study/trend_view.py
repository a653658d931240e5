"""A trend's findings, tables and figures, and its JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import polars as pl

from ..profile.traits import TRAITS
from ..profile.view import extra_figures, share_text
from ..survey.estimate_view import count_text
from ..survey.harm_view import harm_figures
from ..survey.owners import TOP
from ..survey.view import LAB_NOTE
from ..views.cautions import Caution
from ..views.drawing import chart
from ..views.reading import TREND
from ..views.sections import Picture, Section, Table, counted, finding, moment, percent, share, with_interval
from .looks import are_from_different_places, joint_cautions
from .trend import GROUPINGS, Point, Trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 20  # of the main table; the details have the rest
LITTLE_IN_COMMON = 0.5  # of the smallest count
SMALL_RANGE = 0.1  # of the largest
_METHOD = (
    "All figures but each survey's own count are of the addresses that every survey probed, so a new opt-out or a "
    "smaller sample does not look like change. An open resolver is known by its address. One that a survey missed has "
    "gone and then returned, and is no survivor.",
)
_TITLES = dict[str, str](zip(GROUPINGS, ("AS", "Country", "Operator"), strict=True))


def trend_json(result: Trend) -> dict[str, Any]:
    """The keys of `trend --json`."""
    keys: dict[str, Any] = {"surveys": list(map(_point_json, result.surveys))}
    keys |= {"half_life_days": result.half_life_days, "open_in": result.open_in, "follow_ups": result.follow_ups}
    for name in GROUPINGS:
        groups = result.groups[name].partition_by("group", as_dict=True) if name in result.groups else None
        keys[name] = groups and {
            group: {"name": rows["name"][-1], "surveys": rows.drop("group", "name").to_dicts()}
            for (group,), rows in groups.items()
        }
    return keys | {"cautions": list(map(asdict, trend_cautions(result)))}


def _point_json(point: Point) -> dict[str, Any]:
    keys = asdict(replace(point, standing=None))
    return {name: value for name, value in keys.items() if name not in ("harm", "standing")} | keys["harm"]


def trend_section(result: Trend) -> Section:
    points = result.surveys
    is_lab = any(point.standing.provenance.is_lab for point in points)
    notes = [LAB_NOTE] * is_lab
    if result.follow_ups:
        notes.append(f"Left out, since they asked only known resolvers again: {', '.join(result.follow_ups[:5])}.")
    counts = _counts("Open resolvers, survey by survey", points)
    tables, details = (
        [counts],
        [*_details(result), *(_groups(name, rows, points) for name, rows in result.groups.items())],
    )
    if len(points) > MOST_ROWS:
        tables, details = (
            [_counts("The first and the latest surveys", [points[0], *points[1 - MOST_ROWS :]])],
            [counts, *details],
        )
    pictures = [
        Picture(
            "Open resolvers over time. A bar reaches to the most that a survey may have missed.",
            lambda: count_figure(points),
        ),
        Picture("How many of the first survey's were open every time since.", lambda: survival_figure(points)),
    ]
    return Section(
        "The trend",
        list(_findings(result)),
        tables,
        notes=notes,
        pictures=pictures,
        method=_METHOD,
        guide=TREND,
        cautions=list(trend_cautions(result)),
        details=details,
        is_lab=is_lab,
    )


def _findings(result: Trend) -> Iterator[str]:
    first, last, later = result.surveys[0], result.surveys[-1], result.surveys[1:]
    if not later:
        yield f"There is only one survey, {first.survey}, with {first.open_resolvers:,} open resolvers."
        return
    yield finding(
        f"Over {len(result.surveys)} surveys, the open resolvers went from {first.in_common:,} to {last.in_common:,}, "
        "among the addresses that all probed.",
        f"On all their addresses, the first found {first.open_resolvers:,} and the last {last.open_resolvers:,}.",
    )
    half = (
        "" if result.half_life_days is None else f" Half had gone after {counted(round(result.half_life_days), 'day')}."
    )
    yield (
        f"{last.survivors:,} of the first survey's ({percent(share(last.survivors, first.survivors))}) were open every "
        f"time.{half}"
    )
    gone, appeared, returned = (
        sum(getattr(point, name) for point in later) for name in ("gone", "appeared", "returned")
    )
    yield f"From one survey to the next, {gone:,} went, {appeared:,} appeared and {returned:,} returned in all."
    if all(missed := [point.missed[key] for key in ("gone", "appeared") for point in later]):
        went, came = (
            "{:,} (at most {:,})".format(*(sum(getattr(own, end) for own in part) for end in ("value", "high")))
            for part in (missed[: len(later)], missed[len(later) :])
        )
        yield f"The surveys' own misses could explain {went} of those that went, and {came} of those that came."
    else:
        yield "Not every survey's misses were measured, and they may explain some of the change."


def trend_cautions(result: Trend) -> Iterator[Caution]:
    points = result.surveys
    standings = [point.standing for point in points]
    if are_from_different_places(standings):
        text = "These surveys are from different vantage points, so some change may be one of place. Give --vantage."
        yield Caution("mixed_vantages", text)
    if cause := _why_little_is_in_common(points):
        yield Caution("little_in_common", f"{cause} Name the surveys that belong together.")
    yield from joint_cautions(standings)


def _why_little_is_in_common(points: Sequence[Point]) -> str | None:
    for point in (point for point in points if point.is_follow_up and points[1:]):
        return f"{point.survey} asked only addresses that were picked out before, so the trend shows no newcomers."
    smallest = min(points, key=lambda point: point.range_size)
    if smallest.range_size < SMALL_RANGE * max(point.range_size for point in points):
        return (
            f"The range of {smallest.survey} has only {smallest.range_size:,} addresses, and the trend keeps to those."
        )
    fewest = min((point.open_resolvers for point in points if point.open_resolvers), default=0)
    if max(point.in_common for point in points) < LITTLE_IN_COMMON * fewest:
        return (
            "Most open resolvers are at addresses that not every survey probed. Samples stay comparable with --sample "
            "and one --seed."
        )
    return None


def _counts(title: str, points: Sequence[Point]) -> Table:
    columns = {
        "Survey": [point.survey for point in points],
        "Started": [moment(point.started)[:10] for point in points],
        "Open": [point.open_resolvers for point in points],
        "Whole range": [point.estimate and count_text(point.estimate) for point in points],
        "Recall": [point.recall and percent(point.recall.value) for point in points],
        **{
            name.replace("_", " ").capitalize(): [getattr(point, name) for point in points]
            for name in ("in_common", "survivors", "appeared", "returned", "gone")
        },
    }
    if not any(columns["Whole range"]):
        del columns["Whole range"]
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def _details(result: Trend) -> Iterator[Table]:
    points = result.surveys
    rows = [
        (p.survey, *p.kinds.values(), p.rdns_addresses, p.pools, with_interval(p.pooled_share, p.pooled_interval))
        for p in points
    ]
    header = ("Survey", "Resolvers", "Forwarders", "Transparent", "RDNS addresses", "Pools", "Pooled")
    yield Table("Kinds and pools over time", header, rows)
    rows = [
        (
            p.survey,
            p.recall and with_interval(p.recall.value, p.recall),
            *(own and count_text(own) for own in p.missed.values()),
        )
        for p in points
    ]
    yield Table("What the misses could explain", ("Survey", "Recall", "Of those that went", "Of those that came"), rows)
    yield _side_by_side("What they expose over time", {p.survey: harm_figures(p.harm, p.pools_within) for p in points})
    rows = [(point.survey, *map(share_text, point.profile.values())) for point in points if point.profile]
    yield Table("Behaviour over time", ("Survey", *(trait.label for trait in TRAITS.values())), rows)
    figures = extra_figures([(p.software, p.large_answers) for p in points])
    extras = {p.survey: own for p, own in zip(points, figures, strict=True) if own}
    yield _side_by_side("Software and large answers over time", extras)
    yield Table("How often an address was open", ("Surveys", "Addresses"), list(result.open_in.items()))


def _side_by_side(title: str, figures: dict[str, dict[str, object]]) -> Table:
    names = list(dict.fromkeys(name for own in figures.values() for name in own))
    return Table(title, ("Survey", *names), [(survey, *map(own.get, names)) for survey, own in figures.items()])


def _groups(grouping: str, rows: pl.DataFrame, points: Sequence[Point]) -> Table:
    def at(point: Point, figure: str) -> pl.Expr:
        return pl.col(figure).filter(pl.col("survey") == point.survey).sum()

    ends = rows.group_by("group").agg(
        pl.col("name").last(),
        first=at(points[0], "in_common"),
        last=at(points[-1], "in_common"),
        survivors=at(points[-1], "survivors"),
        returned=pl.col("returned").sum(),
    )
    largest = ends.sort(pl.max_horizontal("first", "last"), "group", descending=[True, False]).head(TOP)
    header = (title := _TITLES[grouping], "At first", "At last", "Survivors", "Returned")
    digests = dict.fromkeys(point.as_table_digest[:16] for point in points if point.as_table_digest)
    note = f"The AS tables' digests: {', '.join(digests)}." * (grouping == "by_as")
    return Table(
        f"The trend by {title if title == 'AS' else title.lower()}", header, largest.drop("group").rows(), note
    )


def _over_time(points: Sequence[Point], label: str, shares: bool = False) -> "tuple[Figure, Axes, list[float]]":
    figure, axes = chart("Survey", label, shares)
    days = [(point.started - points[0].started) / 86400 for point in points]
    places = days if days[-1] >= len(points) - 1 else list(map(float, range(len(points))))  # or labels would collide
    labels = [f"{point.survey[:18]}\n{datetime.fromtimestamp(point.started, UTC):%Y-%m-%d}" for point in points]
    step = -(-len(points) // 4)
    axes.set_xticks(places[::step], labels[::step], parse_math=False)
    return figure, axes, places


def count_figure(points: Sequence[Point]) -> "Figure":
    figure, axes, places = _over_time(points, "Open resolvers")
    missed = [point.in_common * (1 / point.recall.low - 1) if point.recall else 0 for point in points]
    counts = [point.in_common for point in points]
    axes.errorbar(places, counts, ([0] * len(points), missed), marker="o", ms=4, capsize=2, label="where all probed")
    axes.plot(places, [point.open_resolvers for point in points], "--", label="all that it found")
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure


def survival_figure(points: Sequence[Point]) -> "Figure":
    figure, axes, places = _over_time(points, "Survivors", shares=True)
    axes.plot(places, [point.survivors / max(1, points[0].survivors) for point in points], marker="o", ms=4)
    axes.set_ylim(0, 1.02)
    return figure
