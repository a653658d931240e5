"""What there is to say when a survey is a sample, or when several surveys are joined."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ..views.drawing import chart
from ..views.intervals import Interval
from ..views.sections import Picture, Table, moment, percent, sample_share, with_interval
from .estimate import Estimate
from .result import SurveyResult
from .surveys import SurveyRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def count_text(count: Interval) -> str:
    return f"{count.value:,} ({count.low:,} to {count.high:,})"


def estimate_findings(result: SurveyResult) -> Iterator[str]:
    if len(result.surveys) > 1:
        yield (
            f"This is a union over time of {len(result.surveys)} surveys: all that was open in any of them, and not "
            "what was open at one time. Choose one with --survey, or see `dnsurvey trend`."
        )
    if estimate := result.estimate:
        count = estimate.open_resolvers
        yield (
            f"This is a sample of {sample_share(estimate.sampled)} of {estimate.range_size:,} addresses. The whole "
            f"range holds an estimated {count.value:,} open resolvers (95% interval: {count.low:,} to {count.high:,}). "
            "The counts of RDNS addresses and pools are lower bounds, and so is the share for explicit pools."
        )
    for survey in result.surveys if len(result.surveys) == 1 else ():
        if survey.found_on_retry is not None:
            yield f"{survey.found_on_retry:,} of the open resolvers had failed at first, and answered a second try."
        if survey.is_follow_up:
            yield "This survey asked only addresses that an earlier one picked out, so it is no census of a range."


def estimate_tables(result: SurveyResult) -> Iterator[Table]:
    if estimate := result.estimate:
        rows = [("Open resolvers", count_text(estimate.open_resolvers))]
        shares = {"Pooled": estimate.pooled_share}
        shares |= {f"One challenge is enough, {scheme}": cdf[0] for scheme, cdf in estimate.chain_cdf.items()}
        shares |= {f"Kind: {kind.replace('_', ' ')}": found for kind, found in estimate.kinds.items()}
        rows += [(name, with_interval(found.value, found)) for name, found in shares.items() if found]
        yield Table("Estimates for the whole range", ("", "Estimate (95% interval)"), rows)


def surveys_table(surveys: Sequence[SurveyRecord]) -> Table:
    rows = [
        (
            *(s.name + " (asked again)" * s.is_follow_up, moment(s.started), s.range_size, sample_share(s.sampled)),
            *(s.open_resolvers, s.estimate and count_text(s.estimate), percent(s.pooled_share)),
        )
        for s in surveys
    ]
    header = ("Survey", "Started (UTC)", "Range", "Probed", "Open resolvers", "Estimate", "Pooled")
    return Table("The surveys that are joined here", header, rows)


def estimate_pictures(result: SurveyResult) -> Iterator[Picture]:
    if estimate := result.estimate:
        caption = "How the counts grew as the scan went on. A curve that still rises is far from the whole range's."
        yield Picture(caption, lambda: growth_figure(estimate))


def growth_figure(estimate: Estimate) -> "Figure":
    figure, axes = chart("Share of the range probed (%)", "Seen so far")
    sampled = [0, *(100 * point.sampled for point in estimate.growth)]
    axes.plot(sampled, [0, *(point.rdns_addresses for point in estimate.growth)], label="RDNS addresses")
    axes.plot(sampled, [0, *(point.pools for point in estimate.growth)], "--", label="Pools")
    axes.legend(frameon=False)
    return figure
