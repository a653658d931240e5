"""Adds to an export table whose networks its addresses are in."""

import numpy as np
import polars as pl
from sqlalchemy import Connection

from ...db.frames import ipv4_number
from ...inputs.as_tables.table import AsTable
from ...inputs.operators import Operators
from ...protocol.address_set import AddressSet
from ...protocol.addresses import pack
from ..survey.operators import operator_names
from ..survey.scope import Scope

OWNER = {"asn": pl.Int64, "country": pl.String, "as_name": pl.String}


def owners_of(connection: Connection, scope: Scope, addresses: pl.Series, surveys: pl.Series | None) -> pl.DataFrame:
    """A row with OWNER for each address, which is text or an IPv4 number, by the AS table of its survey."""
    if surveys is None or not scope.own_tables or surveys.is_empty():
        return _owners(scope.table, addresses)
    rows = pl.DataFrame({"address": addresses, "survey": surveys}).with_row_index()
    parts = [
        _owners(scope.table_of(connection, survey), own["address"]).with_columns(own["index"])
        for (survey,), own in rows.group_by("survey")
    ]
    return pl.concat(parts).sort("index").drop("index")


def _owners(table: AsTable | None, addresses: pl.Series) -> pl.DataFrame:
    if not table:
        return pl.DataFrame(schema=OWNER).clear(len(addresses))
    owners = pl.DataFrame([(o.asn or None, o.country, o.name) for o in table.owners], OWNER, orient="row")
    numbers = _numbers(addresses)
    indices = np.where(numbers.is_null(), 0, table.owner_indices(numbers.fill_null(0).to_numpy()))
    if len(places := (numbers.is_null() & addresses.is_not_null()).arg_true()):
        indices[places.to_numpy()] = list(map(table.owner_index, addresses.gather(places)))
    return owners[indices]


def _numbers(addresses: pl.Series) -> pl.Series:
    """Null for IPv6."""
    return pl.select(ipv4_number(pl.lit(addresses))).to_series() if addresses.dtype == pl.String else addresses


def operators_of(operators: Operators, addresses: pl.Series) -> pl.Series:
    """For each address, or each list of them, the operators whose ranges hold one."""
    rows = addresses.to_frame("address").with_row_index()
    if addresses.dtype == pl.List:
        rows = rows.explode("address")
    distinct = rows["address"].drop_nulls().unique()
    numbers, has_one = _numbers(distinct), {}
    ipv6 = {text: int.from_bytes(pack(text)) for text in distinct.filter(numbers.is_null())}
    for name, ranges in operators.items():
        ipv4 = AddressSet.of(span[1:] for span in ranges if span.bits == 32)
        spans = [span for span in ranges if span.bits != 32]
        own = distinct.filter(numbers.is_not_null() & pl.Series(ipv4.holds(numbers.fill_null(0).to_numpy()))).to_list()
        own += [text for text, number in ipv6.items() if any(span.first <= number <= span.last for span in spans)]
        indices = rows["index"].filter(rows["address"].is_in(pl.Series(own, dtype=distinct.dtype).implode()))
        has_one[name] = pl.Series(np.bincount(indices.to_numpy(), minlength=len(addresses)) > 0)
    return operator_names(has_one, len(addresses))
