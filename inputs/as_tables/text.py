"""AS tables in text: iptoasn, IPASN, pfx2as and IP2Location, and those with named fields, as MaxMind's and IPinfo's."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ...base.errors import DnsurveyError, InputError, quoted
from .. import columns
from ..account import Account
from ..delegated import is_delegated
from ..headings import Role, roles_of
from ..json_records import Record
from ..ranges import ADDRESS, Range, parse_listed, parse_range, unmapped
from ..records import Dialect, Records, delimiter_of, refuse_a_row_as_heading
from ..text import Peeked, readable, split
from .table import Entry

_STARTS_LIKE_ADDRESS = re.compile(r"\d+(\.\d+){2}|[0-9a-f]*:[0-9a-f]*:|\d+$", re.I)
_ORIGINS = re.compile(r"\{?(AS)?\d{1,10}([_, ]+\d{1,10})*\}?", re.I | re.A)
_NO_COUNTRY = ("none", "unknown", "")

# The names that a field goes by, the most telling first.
_NETWORK = ("network", "prefix", "route", "cidr", "bgp_prefix")
_START, _END = ("start_ip", "range_start", "ip_range_start", "start"), ("end_ip", "range_end", "ip_range_end", "end")
_ASN = ("autonomous_system_number", "origin_asn", "origin_as", "asn", "as_number", "asnum", "aut_num", "origin", "as")
_NAME = ("autonomous_system_organization", "as_name", "as_description", "name", "organization", "organisation", "org")
_COUNTRY = ("country_code", "cc", "country")
_LENGTH = ("length", "prefix_length", "prefixlen", "mask", "netmask")
_BY_ROLE = {Role.NETWORK: _NETWORK, Role.HOST: _NETWORK, Role.START: _START, Role.END: _END, Role.MASK: _LENGTH}
_GROUPS = (_NETWORK + _START + _END, _ASN, _NAME, _COUNTRY)
_NO_AS = re.compile(r"count|size|peer|path|hits|len")
_UNROUTED = "it has no AS, so it is unrouted"
_NAME_THEM = "give --column twice: for the prefix or START..END, and for the AS number"
_OR_NAME_THEM = f"for another form, add a heading such as `network,asn`, or {_NAME_THEM}"
_OTHER = re.compile(r"[\w-]*[.:][\w.:/-]*\w$|[\da-f:]+::", re.A)  # an address or a name


def _is_row(line: str) -> bool:
    fields = split(line, delimiter_of(line))
    return len(fields) > 1 and any(map(_STARTS_LIKE_ADDRESS.match, fields))


_DIALECT = Dialect(_is_row, re.compile(rf"^\W*\d*({ADDRESS.pattern})"), ("#", ";"), known_names=_ASN)


def text_entries(account: Account, content: Peeked) -> Iterator[Entry]:
    records = Records(account, _DIALECT, content)
    if is_delegated(records.opening):
        advice = "it does not say which AS announces an address, so use a table such as iptoasn's"
        raise InputError(account.path, f"this is a registry's delegated file; {advice}")
    if not records.sample:
        raise InputError(account.path, "the file holds no rows")
    refuse_a_row_as_heading(records)
    names = _Names(records)
    read = names.entry if records.is_json or records.chosen or names.explain_the_rows else _ByPlace(records).entry
    for record in records:
        try:
            if entry := read(record):
                yield entry if entry.span.bits == 32 else entry._replace(span=unmapped(entry.span))
        except DnsurveyError as error:
            raise records.refusal(record, error) from None


class _Names:
    """Rows whose fields go by name: a table with a heading, or JSON."""

    def __init__(self, records: Records) -> None:
        self._account, self._is_json = records.account, records.is_json
        self._renamed = _chosen_fields(records)
        self._layouts: dict[tuple[str, ...], tuple[list[str], list[int]]] = {}
        known = {name for record in records.sample for name in self._layout(record)[0]}
        has_addresses = bool({*_NETWORK, *_START} & known) and len(known) > 1
        if has_addresses and "geoname_id" in known:
            raise InputError(records.path, "this table has places but no AS numbers; use MaxMind's ASN edition")
        first = records.sample[0]
        own, at = self._layout(first)[0], _place_of_the_as(first.cells)
        # Where the heading is mostly in other words, the places also give the country and the name.
        is_foreign = {*_NETWORK, *_START}.isdisjoint(name.replace(" ", "_") for name in first.names)
        is_in_place = is_foreign and not {*_NAME} & known and bool({*own[at : at + 1]} & {*_ASN})
        self.explain_the_rows = has_addresses and bool(set(_ASN) & known) and not (is_in_place and own[at + 1 :])
        if records.chosen and not (has_addresses and set(_ASN) & known):
            raise InputError(records.path, _NAME_THEM)
        self._is_announced = not set(_NAME) & known
        # IPinfo writes a single address bare. Where every network is bare, the lengths are missing.
        has_lengths = any("/" in cell for record in records.sample for cell in record.cells)
        self._allows_bare = has_lengths or bool({"as_domain", "domain"} & known)

    def _layout(self, record: Record) -> tuple[list[str], list[int]]:
        """The fields' names as we know them, and the positions of the others that hold an address or a name."""
        if record.names not in self._layouts:
            own = record.names or [str(at) for at in range(1, len(record.cells) + 1)]
            names = [re.sub("[ -]", "_", name) for name in own]
            if not {*_NETWORK} & {*names}:
                has_start = {*_START} & {*names} or Role.START in roles_of(tuple(own))
                for at, role in enumerate(roles_of(tuple(own))):
                    is_a_bystander = has_start and role in (Role.NETWORK, Role.HOST)
                    if role in _BY_ROLE and not (is_a_bystander or {*_BY_ROLE[role]} & {*names}):
                        names[at] = _BY_ROLE[role][0]
            if self._renamed:
                taken = set(self._renamed.values())
                overruled = {name for group in _GROUPS if taken & set(group) for name in group}
                names = [
                    self._renamed.get(name) or self._renamed.get(str(at)) or ("" if plain in overruled else plain)
                    for at, (name, plain) in enumerate(zip(own, names, strict=True), 1)
                ]
            used = {next((name for name in group if name in names), None) for group in (_ASN, _NAME, _COUNTRY)}
            network = next((name for name in _NETWORK if name in names), None)
            used |= {network, *_LENGTH} if network else {*_START, *_END}
            self._layouts[record.names] = names, [at for at, name in enumerate(names) if name not in used]
        return self._layouts[record.names]

    def entry(self, record: Record) -> Entry | None:
        names, others = self._layout(record)
        fields = dict(zip(names, record.cells, strict=False))
        network = _field(fields, _NETWORK)
        if self._is_json and not (network or _field(fields, _START)):
            self._account.leave(record.line, ",".join(record.cells), "it has no network and no start", warn=True)
            return None
        if len(record.cells) > len(names) and any(map(_STARTS_LIKE_ADDRESS.match, record.cells[len(names) :])):
            raise DnsurveyError("the row has more numbers or addresses than the heading has names")
        for at in others:
            if at < len(record.cells) and ("." in (cell := record.cells[at]) or "::" in cell) and _OTHER.match(cell):
                label = record.names[at] if record.names else str(at + 1)
                self._account.leave(record.line, cell, "an AS table has no use for it", label)
        entry = self._described(network, fields)
        if not entry.origins[0]:
            self._account.leave(record.line, network or _field(fields, _START), _UNROUTED)
        elif not entry.country and "country" in fields and not _is_a_country(fields["country"]):
            self._account.leave(record.line, fields["country"], "a country needs its code of two letters", warn=True)
        return entry

    def _described(self, network: str, fields: dict[str, str]) -> Entry:
        if not network:
            return described(_between(_field(fields, _START), _field(fields, _END)), fields)
        if "/" not in network and "-" not in network:
            if length := _field(fields, _LENGTH):
                network = f"{network}/{length.removeprefix('/')}"
                if self._is_announced and not _field(fields, _COUNTRY):  # as in pfx2as, which may have several origins
                    return Entry(parse_range(network), _origins(_field(fields, _ASN) or "0"), is_announced=True)
            elif not self._allows_bare:
                raise DnsurveyError(f"{quoted(network)} has no prefix length; write one, or add a column `length`")
        return described(parse_range(network), fields, self._is_announced)


def _chosen_fields(records: Records) -> dict[str, str]:
    """What each chosen column is, going by its values."""
    fields = {}
    for choice in records.chosen:
        name, is_pair, second = choice.partition("..")
        values = [
            record.cells[at]
            for record in records.sample
            if (at := columns.position(name, record.names)) is not None and at < len(record.cells) and record.cells[at]
        ]
        if not values:
            raise records.no_such_column(name)
        if is_pair:
            fields |= {name: _START[0], second: _END[0]}
        elif ADDRESS.search(values[0]):
            fields[name] = _NETWORK[0]
        elif _ORIGINS.fullmatch(values[0]):
            fields[name] = _ASN[0]
        else:
            fields[name] = _COUNTRY[0] if all(len(value) == 2 for value in values) else _NAME[0]
    return fields


class _ByPlace:
    """The forms that have no heading."""

    def __init__(self, records: Records) -> None:
        self._account = records.account
        self._is_announced: bool | None = None
        self._has_countries = _has_countries(records)
        first = records.sample[0]
        at = _place_of_the_as(first.cells)
        name = "".join(records.names[at : at + 1]) if len(records.names) == len(first.cells) else ""
        after = ["".join(record.cells[at + 1 : at + 2]) for record in records.sample]
        is_a_set = "{" in first.text or (at == 2 and first.cells[1].isdigit() and "." in first.cells[0])
        is_ip2location = first.cells[0].isdecimal() and re.search("[/-]", "".join(first.cells[2:3]))
        numbers = [cell for record in records.sample for cell in record.cells[at : at + 1] if len(cell) > 3]
        if numbers and all(re.fullmatch(r"\d{1,3}(,\d{3})+", cell) for cell in numbers):  # or these were sets of ASes
            cause = f"{quoted(numbers[0])} is not one AS number; save the table without thousands separators"
            raise InputError(records.path, cause, first.line)
        if _NO_AS.search(name) or (all(map(_ORIGINS.fullmatch, after)) and not (is_a_set or is_ip2location)):
            raise InputError(records.path, f"it is unclear which column holds the AS; {_NAME_THEM}", first.line)

    def entry(self, record: Record) -> Entry | None:
        if (entry := _by_place(record.cells, self._has_countries)) is None:
            self._account.leave(record.line, record.text, _UNROUTED)
            return None
        is_announced = entry.is_announced or "/" in record.cells[0]
        if self._is_announced is not is_announced:
            if self._is_announced is not None:
                raise DnsurveyError(
                    "the file mixes ranges with announced prefixes; give each kind in a file of its own"
                )
            self._is_announced = is_announced
        return entry


def _place_of_the_as(fields: list[str]) -> int:
    return 1 if "/" in fields[0] else 2


def _has_countries(records: Records) -> bool:
    """A column is one thing throughout, although a name may have two letters, as a country's code does."""
    rows = [record.cells[_place_of_the_as(record.cells) + 1 :] for record in records.sample]
    rows = [fields for fields in rows if fields]
    coded = [fields for fields in rows if _is_a_country(fields[0])]
    are_all = len(coded) == len(rows) and (len(rows) > 1 or "/" not in records.sample[0].cells[0])
    return are_all or 2 * sum(len(fields) > 1 for fields in coded) >= len(rows)


def _is_a_country(text: str) -> bool:
    return len(text) == 2 or text.lower() in _NO_COUNTRY


def _field(record: Mapping[str, Any], names: tuple[str, ...]) -> str:
    for name in names:
        if name in record and (value := record[name]) not in (None, ""):
            return str(value)
    return ""


def described(span: Range, record: Mapping[str, Any], is_announced: bool = False) -> Entry:
    """From named fields, which a MaxMind DB has too. Without an AS number, the addresses are unrouted."""
    asn, name = _field(record, _ASN), readable(_field(record, _NAME))
    return Entry(span, _origin(asn) if asn else (0,), is_announced, _country(_field(record, _COUNTRY)), name or None)


def _by_place(fields: list[str], has_countries: bool) -> Entry | None:
    if len(fields) >= 2 and "/" in fields[0]:
        origins = ",".join(fields[1:])
        if "{" not in origins and re.search(r"[^\W\d]", "".join(fields[2:])):  # MaxMind's, without its heading
            return _with_description(parse_range(fields[0]), fields[1:], has_countries)
        return Entry(parse_range(fields[0]), (_origins if "{" in origins else _origin)(origins), is_announced=True)
    if len(fields) < 3:
        raise DnsurveyError(f"expected a row of an iptoasn, IPASN or pfx2as table; {_OR_NAME_THEM}")
    if fields[1].isdigit() and not fields[0].isdecimal():
        return Entry(parse_range(f"{fields[0]}/{fields[1]}"), _origins(",".join(fields[2:])), is_announced=True)
    if fields[0].isdecimal() and fields[3:] and ("/" in fields[2] or fields[2] == "-"):
        return _of_ip2location(fields)
    return _with_description(_between(*fields[:2]), fields[2:], has_countries)


def _with_description(span: Range, fields: list[str], has_countries: bool) -> Entry:
    """The fields are the AS, perhaps a country, and a name that may have been split."""
    country = fields[1] if has_countries and fields[1:] and _is_a_country(fields[1]) else None
    name = " ".join(fields[1 + (country is not None) :])
    return described(span, {"asn": fields[0] or "none", "country": country, "name": name})


def _of_ip2location(fields: list[str]) -> Entry | None:
    """First and last address as numbers, the prefix, the AS and its name. A dash stands for none."""
    first, last, prefix, asn, *name = fields
    if asn == "-":
        return None
    span = _between(first, last) if ":" not in prefix and len(last) <= 10 else parse_listed(prefix)
    return described(span, {"asn": asn, "name": name[0] if name else None})


def _between(first: str, last: str) -> Range:
    if not last:
        raise DnsurveyError(f"{quoted(first)} has no last address beside it")
    if not first.isdecimal():
        is_a_mask = last.startswith("255.") and last != "255.255.255.255" and not first.startswith("255.")
        return parse_range(f"{first}{'/' if is_a_mask else '-'}{last}")
    numbers = [int(field) for field in (first, last) if field.isdecimal() and len(field) <= 10]
    if len(numbers) != 2 or not numbers[0] <= numbers[1] < 2**32:
        raise DnsurveyError(f"{quoted(first)} to {quoted(last)} is not a range of IPv4 numbers; {_OR_NAME_THEM}")
    return Range(32, *numbers)


def _country(text: str) -> str | None:
    return readable(text).upper() if len(text) == 2 and text != "--" else None


def _origins(text: str) -> tuple[int, ...]:
    if text.isascii() and text.isdigit() and len(text) < 10:
        return (int(text),)
    if not _ORIGINS.fullmatch(text) or max(origins := tuple(map(int, re.findall(r"\d+", text)))) >= 2**32:
        raise DnsurveyError(f"{quoted(text)} is not an AS number; mend it, or name the AS's column with --column")
    return origins


def _origin(text: str) -> tuple[int, ...]:
    """Where one AS is due, a comma is a spreadsheet's thousands separator."""
    if len(origins := _origins(text)) > 1:
        raise DnsurveyError(f"{quoted(text)} is not one AS number")
    return origins
