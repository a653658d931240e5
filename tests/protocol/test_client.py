"""What the client's waiting and joining must not cost."""

import asyncio
import contextlib
import os

import dns.name
from dns.rdatatype import A

from dnsurvey.recursion.joined import Joined
from dnsurvey.transport.client import Client, NoAnswerError, Query


def test_clients_leave_no_file_open():
    async def open_after(look_ups):
        for _ in range(look_ups):
            with contextlib.suppress(NoAnswerError):
                await Client(timeout=0.01).udp("127.0.7.7", Query(dns.name.root, A))
        return len(os.listdir("/proc/self/fd"))

    async def both():
        return await open_after(1), await open_after(50)

    first, later = asyncio.run(both())
    assert later <= first


def test_joined_work_is_done_once_and_outlives_its_first_caller():
    async def callers():
        joined, starts, go = Joined(), [], asyncio.Event()

        async def work():
            starts.append(1)
            await go.wait()
            return len(starts)

        first, *others = (asyncio.create_task(joined.run("key", work)) for _ in range(3))
        await asyncio.sleep(0)
        first.cancel()
        for _ in range(5):
            await asyncio.sleep(0)
        go.set()
        return await asyncio.gather(*others)

    assert asyncio.run(callers()) == [2, 2]
