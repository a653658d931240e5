"""Whose the lab's addresses are. AS numbers are from the private range, and country codes are user-assigned."""

import itertools
import random
from collections.abc import Iterator

Owner = tuple[int, str, str]  # as iptoasn has it: AS number, country and name
Row = tuple[str, str, Owner]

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


def _access_network(index: int) -> Owner:
    name = f"LAB-NET-{index + 1} Lab {_TRADES[index % len(_TRADES)]} {index + 1}"
    return 64600 + index, _COUNTRIES[index % len(_COUNTRIES)], name


def _of_the_survey() -> Iterator[Row]:
    for block, owner in _OF_A_WHOLE_16.items():
        yield f"127.{block}.0.0", f"127.{block}.255.255", owner
    for index, (size, end) in enumerate(zip(_SIZES, itertools.accumulate(_SIZES), strict=True)):
        yield f"127.16.{end - size}.0", f"127.16.{end - 1}.255", _access_network(index)
        first = _UPSTREAM_SUBNETS * index
        yield f"127.32.{first}.0", f"127.32.{first + _UPSTREAM_SUBNETS - 1}.255", _access_network(index)
    yield "::1", "::1", _OF_A_WHOLE_16[0]


def _of_the_captures() -> Iterator[Row]:
    draw = random.Random(1)

    def owner() -> Owner:
        return _access_network(draw.choices(range(len(_SIZES)), _SIZES)[0])

    for first, second in itertools.product((10, *range(240, 256)), range(0, 256, 16)):
        cut = draw.choice((63, 127, 191))  # so that some /16s have two owners
        yield f"{first}.{second}.0.0", f"{first}.{second + 8}.{cut}.255", owner()
        yield f"{first}.{second + 8}.{cut + 1}.0", f"{first}.{second + 15}.255.255", owner()
    for part in range(16):
        yield f"2001:db8:{part:x}000::", f"2001:db8:{part:x}fff:ffff:ffff:ffff:ffff:ffff", owner()


def as_table_text() -> str:
    """The lab's networks in iptoasn's format."""
    rows = itertools.chain(_of_the_survey(), _of_the_captures())
    return "".join(f"{first}\t{last}\t{asn}\t{country}\t{name}\n" for first, last, (asn, country, name) in rows)
