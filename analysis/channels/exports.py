"""A channels round's tables in `export`. Released columns keep their places, so new ones go last."""

import polars as pl
from sqlalchemy import Connection

from ...db.frames import Frames
from ...db.rounds import RoundChoice, all_rounds, chosen_round
from ...inputs.as_tables.table import AsTable
from .providers import dependence, with_operators
from .rows import server_rows
from .stability import PAPER_GAPS
from .verdicts import PROBED, TRAITS, round_verdicts

_DOMAIN_COLUMNS = (
    *("rank", "domain", *PROBED, "time", "zone", "reason", "ns_differ", "unresolved", "chain", "chain_reason"),
    *("answers_ns", *TRAITS, *(f"{channel}_reason" for channel in PROBED), "live_addresses", "aliased"),
    *(*(f"lts_{days}" for days in PAPER_GAPS), "neither", "none", "pick"),
    *("udq_varies", "providers", "asns", "single_as", "lts"),
)


def export_domains(connection: Connection, choice: RoundChoice = None, table: AsTable | None = None) -> Frames:
    """One row for each domain of the round, with its verdicts. It ends with LTS at the round's other gaps."""
    verdicts = round_verdicts(connection, chosen_round(all_rounds(connection), choice))
    operators = dependence(with_operators(verdicts.servers, table))
    frame = verdicts.domains.join(operators, "name", "left", maintain_order="left").rename({"name": "domain"})
    yield frame.select(list(dict.fromkeys([*_DOMAIN_COLUMNS, *verdicts.lts_columns])))


def export_servers(connection: Connection, choice: RoundChoice = None, table: AsTable | None = None) -> Frames:
    """One row for each domain and server address of the round."""
    rows = server_rows(connection, chosen_round(all_rounds(connection), choice)).sort("name", "address")
    addresses = pl.col("answer").str.extract_all(r"\S+")
    alias = pl.col("alias").replace("", None)
    yield with_operators(rows, table).with_columns(addresses, alias).rename({"name": "domain"})


def server_addresses(connection: Connection, choice: RoundChoice = None) -> pl.DataFrame:
    """Each domain of the round, with the list of its servers' addresses."""
    rows = server_rows(connection, chosen_round(all_rounds(connection), choice))
    return rows.group_by(domain="name").agg("address")
