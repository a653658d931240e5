"""What each address that was ever open was in each survey."""

from collections.abc import Iterable, Sequence

import polars as pl

from ...db.frames import Frames, dotted
from ...inputs.operators import Operators
from ...protocol.outcomes import Reply
from ..survey.derived import Derived
from ..survey.operators import upstream_operators
from ..survey.population import population_of
from .looks import Look


def history(looks: Sequence[Look], ever: Iterable[Derived], operators: Operators) -> Frames:
    """Survey by survey. `time` is that of the reply, or else when the survey began."""
    addresses = pl.DataFrame(schema={"address": pl.UInt32})
    for derived in ever:
        addresses = pl.concat([addresses, derived.resolvers.select("address")]).unique().sort("address")
    if not looks:
        yield pl.DataFrame(schema=dict.fromkeys(("address", "survey", "state"), pl.String) | {"time": pl.Float64})
    numbers = addresses["address"].to_numpy()
    for look in looks:
        state = (
            pl.when(pl.col("outcome") == Reply.ANSWER)
            .then(pl.lit("open"))
            .when(pl.col("outcome").is_not_null())
            .then(pl.lit("other_reply"))
            .when(pl.Series(look.probed.surely_holds(numbers)))
            .then(pl.lit("silent"))
            .when(pl.Series(look.probed.holds(numbers)))
            .then(None)  # the first release did not record which targets it skipped
            .when(pl.Series(look.probed.opted_out(numbers)))
            .then(pl.lit("opted_out"))
            .otherwise(pl.lit("not_probed"))
        )
        derived, began = look.derived(), look.survey.scans[0].started
        rows = addresses.join(derived.responders, on="address", how="left", maintain_order="left")
        if operators:
            upstream = upstream_operators(population_of(derived), operators)
            rows = rows.join(upstream, on="address", how="left", maintain_order="left")
        yield rows.with_columns(survey=pl.lit(look.survey.name), state=state).select(
            dotted("address"), "survey", "state", pl.col("time").fill_null(began), *["operator"] * bool(operators)
        )
