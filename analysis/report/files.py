"""Writes an export table to one file, or to one for each AS or country."""

import contextlib
import logging
import re
import sys
from collections.abc import Generator
from pathlib import Path

import polars as pl

from ...base.errors import DnsurveyError, InputError
from ...db.frames import write_frames
from ...db.output import whole_file

log = logging.getLogger(__name__)

FORMATS = ("csv", "jsonl", "parquet")
_PARTS = {"asn": ("AS{}", "unrouted"), "country": ("{}", "unknown")}


def write_table(
    frames: Generator[pl.DataFrame, None, None], output: Path | None, kind: str | None, split_by: str | None
) -> None:
    """Without a `kind`, the file's ending decides, and else it is CSV."""
    ending = output.suffix[1:].lower() if output and not split_by else ""
    kind = kind or (ending if ending in FORMATS else "csv")
    if kind not in FORMATS or split_by not in (None, *_PARTS):
        raise DnsurveyError(f"the formats are {', '.join(FORMATS)}, and a table is split by {' or '.join(_PARTS)}")
    if output is None and (split_by or (kind == "parquet" and sys.stdout.isatty())):
        raise DnsurveyError("--split-by needs -o FOLDER" if split_by else "Parquet is binary; name a file with -o")
    with contextlib.closing(frames):
        if output and split_by:
            _write_parts(pl.concat(frames), output, kind, split_by)
            return
        with whole_file(output) if output else contextlib.nullcontext(sys.stdout.buffer) as file:
            write_frames(frames, kind, file)


def _write_parts(rows: pl.DataFrame, folder: Path, kind: str, column: str) -> None:
    if column not in rows or (len(rows) and rows[column].null_count() == len(rows)):
        raise DnsurveyError(f"no row has a known {column} to split by; give --asn with a table that has it")
    if folder.exists() and not folder.is_dir():
        raise InputError(folder, "--split-by needs a folder")
    folder.mkdir(parents=True, exist_ok=True)
    pattern, otherwise = _PARTS[column]
    # The text comes from an AS table, and must not lead out of the folder.
    names = {key: re.sub(r"[^\w-]", "_", pattern.format(key))[:64] for key in rows[column].drop_nulls().unique()}
    stems, written = rows[column].replace_strict(names, default=otherwise, return_dtype=pl.String), set[Path]()
    for (stem,), part in rows.group_by(stems.fill_null(otherwise).alias(" file"), maintain_order=True):
        written.add(path := folder / f"{stem}.{kind}")
        with whole_file(path) as file:
            write_frames([part.select(rows.columns)], kind, file)
    log.info("wrote %s files into %s", f"{len(written):,}", folder)
    if earlier := set(folder.glob(f"*.{kind}")) - written:
        log.warning(
            "%s also holds %d files that are not from this export, such as %s", folder, len(earlier), min(earlier).name
        )
