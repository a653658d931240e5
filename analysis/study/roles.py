"""What an address or a prefix has been to us, other than a target."""

from dataclasses import dataclass

import polars as pl
from sqlalchemy import Connection, func, select, text

from ...db.erasing import AddressEraser
from ...db.mentions import Mentions
from ...db.roles import arrivals_from, replies_from
from ...db.schema.captures import clients
from ...db.schema.channels import servers
from ...protocol.addresses import Network


@dataclass(frozen=True)
class Roles:
    reply_source: int  # stored replies that came from it
    rdns: int  # queries that it sent to the probe server
    forwarders: int  # targets elsewhere whose probes led to it
    name_server: int  # how often a round asked it about a domain
    client: int  # rows of the captures' counts, one for each source and day


def roles(connection: Connection, prefix: Network) -> Roles:
    mentions = Mentions([prefix])
    replies, arrivals = (pl.concat(log(connection, [prefix])) for log in (replies_from, arrivals_from))
    targets = pl.concat([replies["target"], arrivals["target"]]).unique().to_numpy()
    asked = connection.execute(select(servers.c.address, func.count()).group_by(servers.c.address))
    as_client = select(func.count()).select_from(clients).where(text(AddressEraser([prefix]).own_clients()))
    return Roles(
        reply_source=len(replies),
        rdns=len(arrivals),
        forwarders=int(((targets > 0) & ~mentions.ipv4.holds(targets)).sum()),
        name_server=sum(count for address, count in asked if mentions.is_address(address)),
        client=connection.execute(as_client).scalar_one(),
    )
