"""What each address that was ever open was in each survey."""

from collections.abc import Sequence

import polars as pl

from ...db.frames import Frames, dotted
from ...protocol.outcomes import Reply
from .looks import Look


def history(looks: Sequence[Look]) -> Frames:
    """Survey by survey. `time` is that of the reply, or else when the survey began."""
    addresses = pl.DataFrame(schema={"address": pl.UInt32})
    for look in looks:
        addresses = pl.concat([addresses, look.derived().resolvers.select("address")]).unique().sort("address")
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
        rows = addresses.join(look.derived().responders, on="address", how="left", maintain_order="left")
        began = look.survey.scans[0].started
        yield rows.with_columns(survey=pl.lit(look.survey.name), state=state).select(
            dotted("address"), "survey", "state", pl.col("time").fill_null(began)
        )
