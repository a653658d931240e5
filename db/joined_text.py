"""A column whose values come joined into one text."""

import polars as pl

END, _NO_SEPARATOR = "\x1e", "\x1f"


def spread(text: bytes | None, is_present: pl.Series) -> pl.Series:
    """The texts of the rows that have one."""
    if len(is_present) and is_present.all():
        return parsed(text, is_present.name, pl.String)
    places = pl.select(pl.when(is_present).then(is_present.cum_sum() - 1)).to_series()
    return parsed(text, is_present.name, pl.String).gather(places)


def parsed(text: bytes | None, name: str, kind: type[pl.DataType]) -> pl.Series:
    if text is None:
        return pl.Series(name, dtype=kind)
    text += END.encode()  # or an empty last value would be lost
    return pl.read_csv(
        text, has_header=False, schema={name: kind}, separator=_NO_SEPARATOR, eol_char=END, quote_char=None
    ).to_series()
