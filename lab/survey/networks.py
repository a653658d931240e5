"""Whose the lab's addresses are. AS numbers are from the private range, and country codes are user-assigned."""

import itertools
from collections.abc import Iterator

PUBLIC_RANGES = "127.40.0.0/15\n"  # as the public resolver would publish them

_COUNTRIES = ("XA", "XB", "XA", "XC", "XD", "XB", "XE", "XF", "XA", "XG", "XC", "XH", "XI", "XJ", "XK", "XL")
_TRADES = ("home broadband", "cable network", "mobile carrier", "business access", "hosting", "campus")
# How many /24s each access network has among the open resolvers: a few large ones, and a long tail.
_SIZES = (22, 14, 10, 8, 6, 6, 5, 4, 4, 3, 3, 3, 3, *[2] * 10, *[1] * 17)
_UPSTREAM_SUBNETS = 6  # of 127.32.0.0/16, for each of them

_OF_A_WHOLE_16 = {
    0: (64512, "XA", "LAB-CORE Lab infrastructure"),
    33: (64515, "XB", "LAB-RACKS Lab hosting"),
    34: (64516, "XC", "LAB-REGION Lab regional carrier"),
    35: (64517, "XC", "LAB-WIDE-1 Lab national carrier"),
    36: (64518, "XD", "LAB-WIDE-2 Lab national carrier"),
    40: (64519, "XD", "LAB-PUBLIC Lab public resolver"),
    41: (64519, "XD", "LAB-PUBLIC Lab public resolver"),
}
_IPV6 = "::1\t::1\t64512\tXA\tLAB-CORE Lab infrastructure\n"


def _rows() -> Iterator[tuple[int, int, int, int, str, str]]:
    """A /16, the first and the last of some of its /24s, and their owner."""
    for block, owner in _OF_A_WHOLE_16.items():
        yield block, 0, 255, *owner
    for index, (size, end) in enumerate(zip(_SIZES, itertools.accumulate(_SIZES), strict=True)):
        name = f"LAB-NET-{index + 1} Lab {_TRADES[index % len(_TRADES)]} {index + 1}"
        owner = 64600 + index, _COUNTRIES[index % len(_COUNTRIES)], name
        yield 16, end - size, end - 1, *owner
        yield 32, _UPSTREAM_SUBNETS * index, _UPSTREAM_SUBNETS * (index + 1) - 1, *owner


def as_table_text() -> str:
    """The lab's networks in iptoasn's format."""
    return (
        "".join(
            f"127.{block}.{first}.0\t127.{block}.{last}.255\t{asn}\t{country}\t{name}\n"
            for block, first, last, asn, country, name in sorted(_rows())
        )
        + _IPV6
    )
