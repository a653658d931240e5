"""Lets the next item be made while the caller works on this one."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")


def made_ahead(items: Iterable[_Item]) -> Iterator[_Item]:
    """The same items, each made in another thread. It pays where SQLite, Polars or NumPy do most of the making."""
    wrapped = ([item] for item in items)
    with ThreadPoolExecutor(1) as maker:
        coming = maker.submit(next, wrapped, None)
        while made := coming.result():
            coming = maker.submit(next, wrapped, None)
            yield made.pop()
