"""dnspython's names, made quick to compare. Theirs lower each label anew for every comparison and every hash."""

import functools
from typing import Any

from dns.name import Name

Labels = tuple[bytes, ...]


class KnownName(Name):
    """An absolute name that works out its canonical form once. It equals, and hashes as, any other Name."""

    __slots__ = ("_hash", "_key", "_wire")
    _key: Labels  # in lower case, from the root down: the canonical order of RFC 4034 section 6.1
    _hash: int
    _wire: bytes

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self._key == other._key if type(other) is KnownName else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return self._key != other._key if type(other) is KnownName else super().__ne__(other)

    def __lt__(self, other: Name) -> bool:
        return self._key < other._key if type(other) is KnownName else super().__lt__(other)

    def __reduce__(self) -> tuple[object, tuple[Labels]]:
        return known_name, (self.labels,)

    def is_subdomain(self, other: Name) -> bool:
        return self._key[: len(other._key)] == other._key if type(other) is KnownName else super().is_subdomain(other)

    def parent(self) -> Name:
        return known_name(self.labels[1:]) if len(self.labels) > 1 else super().parent()

    def to_wire(self, *arguments: Any, **options: Any) -> Any:
        return super().to_wire(*arguments, **options) if arguments or options else self._wire

    def canonicalize(self) -> Name:
        return known_name(self._key[::-1])


def _quick_name(labels: Labels) -> Name:
    name, key, digest = Name.__new__(KnownName), tuple(map(bytes.lower, reversed(labels))), 0
    for byte in b"".join(reversed(key)):  # as Name.__hash__
        digest = 9 * digest + byte
    wire = b"".join([len(label).to_bytes() + label for label in labels])
    for slot, value in (("labels", labels), ("_key", key), ("_hash", digest), ("_wire", wire)):
        object.__setattr__(name, slot, value)
    return name


def _fits_dnspython() -> bool:
    """Whether its names are still built and hashed as `_quick_name` assumes; it promises neither."""
    labels = (b"wWw", b"example", b"")
    try:
        ours, theirs = _quick_name(labels), Name(labels)
        return (hash(ours), ours.to_text(), ours.fullcompare(theirs)) == (
            hash(theirs),
            "wWw.example.",
            theirs.fullcompare(theirs),
        )
    except (AttributeError, TypeError):
        return False


_make_name = _quick_name if _fits_dnspython() else Name


@functools.lru_cache(4096)
def known_name(labels: Labels) -> Name:
    """The labels must be those of a valid absolute name."""
    return _make_name(labels)


ROOT = known_name((b"",))
