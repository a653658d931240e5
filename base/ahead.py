"""Lets the next items be made while the caller works on this one."""

from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")


def made_ahead(items: Iterable[_Item], ahead: int = 1) -> Generator[_Item, None, None]:
    """The same items, each made in another thread, which has left them alone by the time this is closed.

    It pays where SQLite, Polars or a decompressor does most of the making.
    """
    wrapped = ([item] for item in items)
    with ThreadPoolExecutor(1) as maker:
        coming = deque(maker.submit(next, wrapped, None) for _ in range(ahead))
        while made := coming.popleft().result():
            coming.append(maker.submit(next, wrapped, None))
            yield made.pop()
