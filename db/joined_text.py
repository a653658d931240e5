"""A column whose values come joined into one text."""

import polars as pl

END, _NO_SEPARATOR = "\x1e", "\x1f"


def spread(text: bytes | None, is_present: pl.Series, is_ended: bool = False) -> pl.Series:
    """The texts of the rows that have one."""
    texts = parsed(text, is_present.name, pl.String, is_ended)
    if is_present.all():
        return texts
    return texts.gather(pl.select(pl.when(is_present).then(is_present.cum_sum() - 1)).to_series())


def parsed(text: bytes | None, name: str, kind: type[pl.DataType], is_ended: bool = False) -> pl.Series:
    """`is_ended` if END follows the last value too. Without that, an empty one would be lost."""
    if text is None:
        return pl.Series(name, dtype=kind)
    text = text if is_ended else text + END.encode()
    return pl.read_csv(
        text, has_header=False, schema={name: kind}, separator=_NO_SEPARATOR, eol_char=END, quote_char=None
    ).to_series()
