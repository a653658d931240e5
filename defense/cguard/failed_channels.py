"""Which channels are known not to work where, so that they are not tried again at once."""

from collections.abc import Callable
from pathlib import Path

import dns.name
from dns.name import Name

from ...base.errors import DnsurveyError
from ...base.expiring import Expiring

PRELOAD_SECONDS = 86_400


class FailedChannels:
    """The channels that failed lately: TCP by server address, DNSSEC by zone, and UDQ by name."""

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self._seconds, self._clock = seconds, clock
        self._known: Expiring[tuple[str, object], bool] = Expiring(100_000)

    def __len__(self) -> int:
        return len(self._known)

    @staticmethod
    def _key(channel: str, address: str, zone: Name, name: Name) -> tuple[str, object]:
        return channel, address if channel == "tcp" else (zone if channel == "dnssec" else name).to_digestable()

    def holds(self, channel: str, address: str, zone: Name, name: Name) -> bool:
        return bool(self._known.get(self._key(channel, address, zone, name), self._clock()))

    def note(self, channel: str, address: str, zone: Name, name: Name, seconds: float | None = None) -> None:
        self._known.put(self._key(channel, address, zone, name), True, self._clock() + (seconds or self._seconds))

    def preload(self, db: Path) -> None:
        """Notes the failures in the latest round of `channels measure`. The best ranks go in last, to stay longest."""
        from sqlalchemy import select

        from ...db.rounds import all_rounds, chosen_round
        from ...db.schema.channels import domains, servers
        from ...db.store import Database

        with Database(db) as database, database.read() as connection:
            if (latest := chosen_round(all_rounds(connection), None)) is None:
                raise DnsurveyError(f"{db} holds no round of `channels measure`")
            same = (domains.c.round_id == servers.c.round_id) & (domains.c.name == servers.c.name)
            rows = select(servers, domains.c.zone).join(domains, same).where(servers.c.round_id.in_(latest.ids))
            for row in connection.execute(rows.order_by(domains.c.rank.desc())).mappings():
                for channel in ("tcp", "dnssec", "udq"):
                    if row[channel] is False:
                        zone, name = dns.name.from_text(row["zone"]), dns.name.from_text(row["name"])
                        self.note(channel, row["address"], zone, name, PRELOAD_SECONDS)
