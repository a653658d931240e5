"""MaxMind DB files, such as GeoLite2 ASN and IPinfo's."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import maxminddb

from ...base.errors import DnsurveyError, InputError
from ..ranges import Range
from .table import Entry
from .text import described

MAX_BYTES = 2 << 30
_MARKER, _MARKER_WITHIN = b"\xab\xcd\xefMaxMind.com", 128 << 10


def maxmind_entries(path: Path, chunks: Iterable[bytes]) -> Iterator[Entry]:
    # The library's quick reader needs a plain file.
    with tempfile.NamedTemporaryFile() as copy:
        tail = b""
        for chunk in chunks:
            copy.write(chunk)
            tail = (tail + chunk)[-_MARKER_WITHIN:]
            if copy.tell() > MAX_BYTES:
                raise InputError(path, f"a MaxMind DB may have {MAX_BYTES >> 30} GiB at most")
        if _MARKER not in tail:
            raise InputError(path, "this is neither text, an MRT dump, nor a whole MaxMind DB")
        copy.flush()
        try:
            with maxminddb.open_database(copy.name) as reader:
                yield from _entries(reader)
        except DnsurveyError as error:
            raise InputError(path, str(error)) from None
        except (maxminddb.InvalidDatabaseError, ValueError, TypeError, SystemError, LookupError, RecursionError):
            raise InputError(path, "this MaxMind DB is damaged") from None


def _entries(reader: Any) -> Iterator[Entry]:
    networks = iter(reader)
    for network, record in itertools.islice(networks, 2 * reader.metadata().node_count):
        span = Range(network.max_prefixlen, int(network.network_address), int(network.broadcast_address))
        yield described(span, _flat(record) if isinstance(record, dict) else {})
    if next(networks, None):
        raise DnsurveyError("this MaxMind DB is damaged: its tree loops")


def _flat(record: dict[str, Any]) -> dict[str, Any]:
    """MaxMind's larger editions keep the AS under `traits`, and the country's code under `country`."""
    country, traits = record.get("country"), record.get("traits")
    own = {"country": country.get("iso_code")} if isinstance(country, dict) else {}
    return record | own | (traits if isinstance(traits, dict) else {})
