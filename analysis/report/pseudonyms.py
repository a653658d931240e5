"""Export tables with every address replaced. A column is kept only if it is known to be safe."""

import hmac
import ipaddress
from collections.abc import Callable

import numpy as np
import polars as pl

from ...db.frames import Frames, dotted, ipv4_number
from ...protocol.addresses import pack, unpack
from ...protocol.cryptopan import CryptoPan

_ADDRESSES = ("address", "source", "target", "first", "reply_source")
_LISTS = ("egress", "members", "answer", "answers")
_SETS = ("members", "answer", "answers")  # stored in address order, which would give the real bits away
_SAFE_TEXT = ("outcome", "qtype", "kind", "country", "operator", "status", "pick", "chain")
_SAFE_TEXT += ("survey", "state", "ports", "software", "version", "answered_by")
_IN_TIME_ORDER = ("arrivals", "replies")
_SHAPED_LIKE_AN_ADDRESS = r"\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F:]*:[0-9a-fA-F]*"


def pseudonymised(table: str, frames: Frames, key: bytes) -> Frames:
    pseudonyms = _Pseudonyms(key)
    changed = map(pseudonyms.of_frame, frames)
    if table in _IN_TIME_ORDER:
        yield from changed
        return
    whole = pl.concat(changed)
    keys = [name for name in ("address", "first", "in_table_1", "egress", "domain") if name in whole.columns]
    whole = whole.sort([pl.col(name).list.join(" ") if name in _LISTS else name for name in keys], maintain_order=True)
    yield from whole.iter_slices(200_000) if len(whole) else [whole]


class _Pseudonyms:
    def __init__(self, key: bytes) -> None:
        self._key, self._cipher = key, CryptoPan(key)

    def of_frame(self, frame: pl.DataFrame) -> pl.DataFrame:
        return pl.DataFrame([new.alias(old.name) for old in frame if (new := self._of_column(old)) is not None])

    def _of_column(self, column: pl.Series) -> pl.Series | None:
        name = column.name
        if name in _ADDRESSES:
            return _mapped(column, self._addresses)
        if name in _LISTS:
            real = column.explode().drop_nulls().unique()
            lists = column.list.eval(pl.element().replace_strict(real, self._addresses(real), return_dtype=pl.String))
            return lists.list.sort() if name in _SETS else lists
        if name == "client_subnet":
            return _mapped(column, self._subnets)
        if name == "domain":  # anyone can look a domain's servers up, and would so learn real addresses
            return _mapped(column, lambda names: pl.Series([self._token(name) for name in names], dtype=pl.String))
        if name.endswith("reason"):
            return column.str.replace_all(_SHAPED_LIKE_AN_ADDRESS, "an address")
        return column if name in _SAFE_TEXT or (column.dtype != pl.String and name != "rank") else None

    def _token(self, name: str) -> str:
        return hmac.new(self._key, name.encode(), "sha256").hexdigest()[:16]

    def _addresses(self, real: pl.Series) -> pl.Series:
        """Null for a text that is no address."""
        numbers = real.to_frame("real").select(ipv4_number(pl.col("real"))).to_series()
        octets = numbers.fill_null(0).to_numpy().astype(">u4").view(np.uint8).reshape(-1, 4)
        changed = self._cipher.pseudonyms(octets).view(">u4").ravel().astype(np.uint32)
        result = pl.DataFrame({"n": changed}).select(pl.when(numbers.is_not_null()).then(dotted("n"))).to_series()
        if len(places := real.str.contains(":", literal=True).arg_true()):
            packed = np.frombuffer(b"".join(map(pack, real.gather(places))), np.uint8).reshape(-1, 16)
            result.scatter(places, [unpack(row.tobytes()) for row in self._cipher.pseudonyms(packed)])
        return result

    def _subnets(self, real: pl.Series) -> pl.Series:
        parts = real.str.split_exact("/", 1).struct.unnest()
        pairs = zip(self._addresses(parts[:, 0]), parts[:, 1], strict=True)
        networks = [address and str(ipaddress.ip_network(f"{address}/{length}", False)) for address, length in pairs]
        return pl.Series(networks, dtype=pl.String)


def _mapped(column: pl.Series, change: Callable[[pl.Series], pl.Series]) -> pl.Series:
    real = column.drop_nulls().unique()
    return column.replace_strict(real, change(real), default=None, return_dtype=pl.String)
