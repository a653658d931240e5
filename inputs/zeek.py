"""Zeek's logs, in TSV or JSON, as data frames of the wanted fields."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

import polars as pl

from ..base.errors import InputError, quoted
from .text import lines, split

Kind = Literal["time", "number", "text", "texts", "numbers"]

_BATCH = 100_000
_MAX_TITLE_LINES = 16
_UNSET = ("-", "(empty)", "")
_HEADER = re.compile(r'"?(#fields|ts)"?([\t,;| ])', re.IGNORECASE)

Row = tuple[int, list[str | None]]


def read_logs(paths: Sequence[Path], fields: Mapping[str, Kind], required: Sequence[str]) -> pl.DataFrame:
    """Several logs as one. A file that is named twice is read once."""
    distinct = {path.resolve(): path for path in paths}
    return pl.concat(read_log(path, fields, required) for path in distinct.values())


def _field_name(name: str) -> str:
    """Log shippers write id_orig_h, since their stores take a dot for nesting."""
    return re.sub("^id_", "id.", name.lower())


def read_log(path: Path, fields: Mapping[str, Kind], required: Sequence[str]) -> pl.DataFrame:
    """The wanted fields of a Zeek log. Their names are in lower case, and so is text. Times are seconds since 1970."""
    rows, parts = _rows(path, list(fields), required), []
    while batch := list(itertools.islice(rows, _BATCH)):
        text = pl.DataFrame([values for _, values in batch], dict.fromkeys(fields, pl.String), orient="row")
        text = text.select(pl.when(~pl.col(name).is_in(_UNSET)).then(name) for name in fields)
        typed = text.select(_typed(name, kind) for name, kind in fields.items())
        for name, kind in fields.items():
            unread = (
                typed[name].list.eval(pl.element().is_null()).list.any() if kind == "numbers" else typed[name].is_null()
            )
            wrong = (unread & text[name].is_not_null()) | (text[name].is_null() & (name in required))
            if wrong.any():
                at = wrong.arg_true()[0]
                cause = (
                    f"{name} is missing" if text[name][at] is None else f"cannot read {name} {quoted(text[name][at])}"
                )
                raise InputError(path, cause, batch[at][0])
        parts.append(typed)
    if not parts:
        raise InputError(path, "the log holds no rows")
    return pl.concat(parts)


def _number(text: pl.Expr) -> pl.Expr:
    number = text.cast(pl.Float64, strict=False)
    return pl.when(number.is_finite()).then(number)


def _typed(name: str, kind: Kind) -> pl.Expr:
    text = pl.col(name)
    if kind == "time":
        iso = text.str.to_uppercase().str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="us", strict=False)
        number = _number(text)  # Zeek can be set to write milliseconds
        return pl.coalesce(pl.when(number > 1e11).then(number / 1000).otherwise(number), iso.dt.epoch("us") / 1e6)
    if kind == "number":
        return _number(text)
    if kind == "numbers":
        return text.str.split(",").list.eval(_number(pl.element()))
    return text.str.to_lowercase().str.split(",") if kind == "texts" else text.str.to_lowercase()


def _rows(path: Path, fields: list[str], required: Sequence[str]) -> Iterator[Row]:
    """Logs joined end to end may change their fields, or their format, on the way."""
    places: list[int | None] | None = None
    delimiter, width, started = "\t", 0, False
    for count, (number, line) in enumerate(lines(path)):
        if not line.isascii():
            line = line.encode("utf-8", "replace").decode()
        start = line.lstrip(' "')[:1]
        if start == "{":
            started = True
            yield number, _json_row(path, number, line, fields)
        elif start in "#tT" and (header := _HEADER.match(line.lstrip())):
            delimiter = header[2]
            names = [_field_name(name) for name in split(line, delimiter)][header[1].lower() == "#fields" :]
            if missing := [name for name in required if name not in names]:
                raise InputError(path, f"this is not the log that was expected: it has no {missing[0]} field", number)
            places, width, started = [names.index(name) if name in names else None for name in fields], len(names), True
        elif start == "#" or not line.strip(' \t,;|"'):
            continue
        elif places:
            values = split(line, delimiter)
            if len(values) != width:
                raise InputError(path, f"the row has {len(values)} fields, and the header {width}", number)
            yield number, [None if place is None else values[place] for place in places]
        elif started or count >= _MAX_TITLE_LINES:
            raise InputError(path, "this is neither JSON nor below a #fields line", number)


def _json_row(path: Path, number: int, line: str, fields: list[str]) -> list[str | None]:
    try:
        record = {_field_name(key): value for key, value in json.loads(line).items()}
        if isinstance(record.get("id"), dict):
            record |= {f"id.{key}": value for key, value in record["id"].items()}
    except (ValueError, RecursionError, AttributeError) as error:
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise InputError(path, f"cannot read the JSON: {cause}", number) from None
    values = (record.get(name) for name in fields)
    texts = (",".join(map(str, v)) if isinstance(v, list) else None if v is None else str(v) for v in values)
    return [text and text.encode("utf-8", "replace").decode() for text in texts]
