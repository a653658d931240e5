"""Lets callers who want the same thing at once share one piece of work."""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class _AbandonedError(Exception):
    """The caller who did the work has been cancelled."""


class Joined(Generic[T]):
    """The work under way, by key."""

    def __init__(self) -> None:
        self._waiting: dict[Hashable, list[asyncio.Future[T]]] = {}

    async def run(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """The result of the work under way for `key`, or else of `work`, which must not come back here for that key.

        The first caller does the work itself. If it is cancelled, one of those who wait starts again.
        """
        while (others := self._waiting.get(key)) is not None:
            others.append(future := asyncio.get_running_loop().create_future())
            with contextlib.suppress(_AbandonedError):
                return await future
        others = self._waiting[key] = []
        try:
            result = await work()
        except BaseException as error:
            for future in others:
                if not future.done():
                    future.set_exception(error if isinstance(error, Exception) else _AbandonedError())
            raise
        finally:
            del self._waiting[key]
        for future in others:
            if not future.done():
                future.set_result(result)
        return result
