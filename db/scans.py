"""What is stored about a scan beside its logs."""

from sqlalchemy import Connection, select

from ..protocol.address_set import AddressSet
from .schema import scan_targets


def allowed_of(connection: Connection, scan_id: int) -> AddressSet:
    """The addresses that the scan's order runs over: its targets, less what was blocked when it began."""
    stored = connection.execute(select(scan_targets.c.allowed).where(scan_targets.c.scan_id == scan_id))
    return AddressSet.from_bytes(stored.scalar_one())
