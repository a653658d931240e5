"""AS tables in text: iptoasn, IPASN and CAIDA's pfx2as, and tables with a heading such as MaxMind's and IPinfo's."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ...base.errors import DnsurveyError, InputError, quoted
from ..ranges import Range, parse_range
from ..text import Peeked, Rows, readable
from .table import Entry

_STARTS_LIKE_ADDRESS = re.compile(r"\d+(\.\d+){2}|[0-9a-f]*:[0-9a-f]*:|\d+$", re.I)
_ORIGINS = re.compile(r"\{?(AS)?\d{1,10}([_, ]+\d{1,10})*\}?", re.I | re.A)
_NO_COUNTRY = ("none", "unknown", "")

# The names that a field goes by, the most telling first.
_NETWORK = ("network", "prefix", "route", "cidr")
_START, _END = ("start_ip", "range_start", "ip_range_start", "start"), ("end_ip", "range_end", "ip_range_end", "end")
_ASN = ("autonomous_system_number", "asn", "as_number", "origin", "as")
_NAME = ("autonomous_system_organization", "as_name", "as_description", "name", "organization")
_COUNTRY = ("country_code", "country")


def text_entries(path: Path, content: Peeked) -> Iterator[Entry]:
    rows = Rows(path, lambda fields: any(map(_STARTS_LIKE_ADDRESS.match, fields)) and len(fields) > 1, "#;", content)
    header = [name.replace(" ", "_") for name in rows.header]
    has_addresses = bool({*_NETWORK, *_START} & set(header)) and len(header) > 1
    if has_addresses and "geoname_id" in header:
        raise InputError(path, "this table has places but no AS numbers; use MaxMind's ASN edition")
    is_by_heading = has_addresses and bool(set(_ASN) & set(header)) and "length" not in header
    kinds = set()
    for number, fields in rows:
        try:
            entry = _by_heading(dict(zip(header, fields, strict=False)), header) if is_by_heading else _by_place(fields)
            kinds.add("/" in fields[0] or entry.is_announced)
            if len(kinds) > 1 and not is_by_heading:
                raise DnsurveyError("the file mixes ranges with announced prefixes")
        except DnsurveyError as error:
            raise InputError(path, str(error), number) from None
        yield entry


def _field(record: Mapping[str, Any], names: tuple[str, ...]) -> str:
    return next((str(record[name]) for name in names if record.get(name) not in (None, "")), "")


def described(span: Range, record: Mapping[str, Any], is_announced: bool = False) -> Entry:
    """From named fields, which a MaxMind DB has too. Without an AS number, the addresses are unrouted."""
    asn, name = _field(record, _ASN), readable(_field(record, _NAME))
    return Entry(span, _origin(asn) if asn else (0,), is_announced, _country(_field(record, _COUNTRY)), name or None)


def _by_heading(record: Mapping[str, str], header: list[str]) -> Entry:
    if network := _field(record, _NETWORK):
        if "/" not in network and "as_domain" not in header:  # IPinfo writes a single address bare
            raise DnsurveyError(f"{quoted(network)} has no prefix length")
        return described(parse_range(network), record, is_announced=not set(_NAME) & set(header))
    return described(_between(_field(record, _START), _field(record, _END)), record)


def _by_place(fields: list[str]) -> Entry:
    if len(fields) >= 2 and "/" in fields[0]:
        origins = ",".join(fields[1:])
        if "{" not in origins and re.search(r"[^\W\d]", "".join(fields[2:])):  # MaxMind's, without its heading
            return described(parse_range(fields[0]), {"asn": fields[1], "name": " ".join(fields[2:])})
        return Entry(parse_range(fields[0]), (_origins if "{" in origins else _origin)(origins), is_announced=True)
    if len(fields) < 3:
        raise DnsurveyError("expected a row of an iptoasn, IPASN or pfx2as table, or a heading above it")
    if fields[1].isdigit() and not fields[0].isdecimal():
        return Entry(parse_range(f"{fields[0]}/{fields[1]}"), _origins(",".join(fields[2:])), is_announced=True)
    country = fields[3] if fields[3:] and (len(fields[3]) == 2 or fields[3].lower() in _NO_COUNTRY) else None
    record = {"asn": fields[2] or "none", "country": country, "name": " ".join(fields[3 + (country is not None) :])}
    return described(_between(*fields[:2]), record)


def _between(first: str, last: str) -> Range:
    if not first.isdecimal():
        return parse_range(f"{first}-{last}")
    numbers = [int(field) for field in (first, last) if field.isdecimal() and len(field) <= 10]
    if len(numbers) != 2 or not numbers[0] <= numbers[1] < 2**32:
        raise DnsurveyError(f"{quoted(first)} to {quoted(last)} is not a range of IPv4 numbers")
    return Range(32, *numbers)


def _country(text: str) -> str | None:
    return readable(text).upper() if len(text) == 2 else None


def _origins(text: str) -> tuple[int, ...]:
    if not _ORIGINS.fullmatch(text):
        raise DnsurveyError(f"{quoted(text)} is not an AS number")
    return (int(text),) if text.isdigit() else tuple(map(int, re.findall(r"\d+", text)))


def _origin(text: str) -> tuple[int, ...]:
    """Where one AS is due, a comma is a spreadsheet's thousands separator."""
    if len(origins := _origins(text)) > 1:
        raise DnsurveyError(f"{quoted(text)} is not one AS number")
    return origins
