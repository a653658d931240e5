"""Where one middlebox seems to answer for every address: in front of a subnet, or in front of the scanner itself.

A list of known resolvers is all open too, and shows nothing. So only /24s that were scanned as networks count.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ...db.probed import Addresses, Probed, ScanOrder
from ...protocol.address_set import among
from ...protocol.outcomes import Kind

LEAST_ANSWERING = 16
LEAST_SHARE = 0.8  # of a /24's probed addresses
LEAST_IN_RANGE = 128  # of a /24's addresses, with its first, unless they are its upper half

PART_SIZES = (128, 64)  # a /25 or a /26
LEAST_SHARE_OF_PART = 0.95
MOST_SHARE_OF_REST = 0.25

LEAST_SHARE_OF_SCAN = 0.6
LEAST_SUBNETS = 8
_SLICES, _SLICE = 20, 100  # of a scan's order, which stand for all of it

Grid = NDArray[np.bool_]  # a row for each /24, and a column for each of its addresses


@dataclass(frozen=True)
class Interception:
    suspect_subnets: int  # /24s, whole or in part
    in_suspect_subnets: int  # open resolvers
    scans: list[int]  # whose own network intercepts


def interception(resolvers: pl.DataFrame, probed: Probed) -> Interception:
    """`resolvers` are in address order."""
    found = resolvers["address"].to_numpy()
    relayed = resolvers["address"].filter(resolvers["kind"].ne_missing(int(Kind.RESOLVER))).to_numpy()
    scans = [order.scan.id for order in probed.orders if is_intercepted(order, relayed)]
    suspects = [found[:0]]
    for addresses in _grids(_crowded(relayed, 256)):
        answering, asked = _in_networks(addresses, relayed, probed)
        suspects.append(addresses[suspect_addresses(answering, asked) & among(addresses, found)])
    for size in {size for order in probed.orders if order.scan.id not in scans for size in _sampled_sizes(order)}:
        for block in _crowded(relayed, size).tolist():
            subnets = np.arange(block * size // 256, (block + 1) * size // 256, dtype=np.uint32)
            counts = [np.sum(_in_networks(grid, relayed, probed), axis=(1, 2)) for grid in _grids(subnets)]
            answering, asked = np.sum(counts, axis=0)
            if answering >= max(LEAST_ANSWERING, LEAST_SHARE * asked):
                suspects.append(found[slice(*found.searchsorted([block * size, (block + 1) * size]))])
    every = np.unique(np.concatenate(suspects))
    return Interception(len(np.unique(every // 256)), len(every), scans)


def _sampled_sizes(order: ScanOrder) -> list[int]:
    """Where a sample is too thin to judge a /24, the sizes of the smallest prefixes that it can judge."""
    share = order.scan.position / max(1, len(order.allowed))
    return [2**bits for bits in range(9, 25) if LEAST_ANSWERING <= share * 2**bits < 4 * LEAST_ANSWERING]


def _crowded(in_order: Addresses, size: int) -> Addresses:
    """The numbers of the prefixes of this size that hold at least LEAST_ANSWERING of the addresses."""
    prefixes = in_order // np.uint32(size)
    later = prefixes[LEAST_ANSWERING - 1 :]
    return np.unique(later[later == prefixes[: len(later)]])


def _grids(subnets: Addresses) -> Iterator[Addresses]:
    return (_addresses_of(subnets[start : start + 4096]) for start in range(0, len(subnets), 4096))


def _in_networks(addresses: Addresses, relayed: Addresses, probed: Probed) -> tuple[Grid, Grid]:
    """Which of them relayed, and which were probed, in the /24s that were scanned as networks."""
    counts = _is_network(probed.in_range(addresses.ravel()))[:, None]
    return among(addresses, relayed) & counts, probed.holds(addresses.ravel()).reshape(-1, 256) & counts


def suspect_addresses(relayed: Grid, probed: Grid) -> Grid:
    """Those in a /24, or in a part of one, where nearly every probed address is open but does not ask for itself."""
    answering, asked = relayed.sum(axis=1), probed.sum(axis=1)
    found = np.repeat((answering >= LEAST_ANSWERING) & (answering >= LEAST_SHARE * asked), 256).reshape(-1, 256)
    for size in PART_SIZES:
        for start in range(0, 256, size):
            part = slice(start, start + size)
            answering_in_it, asked_in_it = (relayed & probed)[:, part].sum(axis=1), probed[:, part].sum(axis=1)
            found[:, part] |= (
                (answering_in_it >= LEAST_ANSWERING)
                & (answering_in_it >= LEAST_SHARE_OF_PART * asked_in_it)
                & (relayed[:, start] | ~probed[:, start])  # no host has a subnet's first address
                & (answering - answering_in_it <= MOST_SHARE_OF_REST * (asked - asked_in_it))
            )[:, None]
    return found


def is_intercepted(order: ScanOrder, relayed: Addresses) -> bool:
    """Whether most of a scan's probes into whole networks were answered, by targets that do not ask for themselves."""
    if order.scan.again or len(relayed) < LEAST_ANSWERING:
        return False
    passed = order.scan.position
    starts = range(0, passed, max(_SLICE, passed // _SLICES))
    targets = np.concatenate(
        [relayed[:0], *(order.permutation.addresses(at, min(at + _SLICE, passed)) for at in starts)]
    )
    if among(targets, relayed).sum() < LEAST_ANSWERING:
        return False
    targets = targets[order.probed(targets) & _is_network(order.allowed.holds(_addresses_of(targets // 256).ravel()))]
    answering = targets[among(targets, relayed)]
    is_scattered = len(answering) >= LEAST_ANSWERING and len(np.unique(answering // 256)) >= LEAST_SUBNETS
    return is_scattered and len(answering) >= LEAST_SHARE_OF_SCAN * len(targets)


def _addresses_of(subnets: Addresses) -> Addresses:
    return subnets[:, None] * np.uint32(256) + np.arange(256, dtype=np.uint32)


def _is_network(in_range: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """For each /24, given which of its addresses were among the targets."""
    in_range = in_range.reshape(-1, 256)
    return (in_range.sum(axis=1) >= LEAST_IN_RANGE) & (in_range[:, 0] | ~in_range[:, :128].any(axis=1))
