"""How many domains are measured at once. One that must wait for a slow or limiting server makes room for the next."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(eq=False)
class Slot:
    position: int  # in the list; earlier domains' queries go first, so that what is begun gets finished
    _held: asyncio.Semaphore | None

    def give_up(self) -> None:
        if self._held:
            self._held.release()
            self._held = None


# Of the domain on whose behalf a query is sent.
current_slot: ContextVar[Slot] = ContextVar("slot", default=Slot(0, None))  # noqa: B039 (it holds nothing)


async def for_each(names: Iterable[str], work: Callable[[str], Awaitable[None]], active: int, under_way: int) -> None:
    """At most `active` hold a slot, and at most `under_way` have begun and not ended."""
    slots, room = asyncio.Semaphore(active), asyncio.Semaphore(max(active, under_way))

    async def run(name: str, slot: Slot) -> None:
        current_slot.set(slot)
        await work(name)
        slot.give_up()
        room.release()

    try:
        async with asyncio.TaskGroup() as tasks:
            for position, name in enumerate(names):
                await room.acquire()
                await slots.acquire()
                tasks.create_task(run(name, Slot(position, slots)))
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
