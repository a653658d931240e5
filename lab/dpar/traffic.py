"""Root servers' traffic, invented from a seed. It only ever goes into files.

Clients need public addresses to count as established, so theirs are drawn from public space, and mean nothing.
"""

import ipaddress
import random
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from .captures import START, TimedQuery, write_timed

Clients = dict[str, Counter[str]]  # queries by transport

NEXT_YEAR = START + 343 * 86_400  # 2021-04-13
SITES = ("a-root/east", "a-root/west", "b-root/north")


def _addresses(draw: random.Random, blocks: int) -> Iterator[tuple[str, float]]:
    """Each with its network's share of cookie users."""
    for first in draw.sample(range(11, 100), blocks):
        for second in draw.sample(range(256), draw.randint(30, 160)):
            cookies = draw.choice((0.02, 0.1, 0.9))
            subnets = draw.randint(150, 250) if draw.random() < 0.01 else draw.randint(1, 4)
            for third in draw.sample(range(256), subnets):
                for host in draw.sample(range(1, 255), draw.choice((1, 1, 2, 3))):
                    yield f"{first}.{second}.{third}.{host}", cookies
    for base in draw.sample(range(256), 10 * blocks):
        for subnet in draw.sample(range(256), draw.randint(1, 5)):
            for host in range(draw.choice((1, 1, 2, 4))):
                yield str(ipaddress.ip_address(f"3000:0:{base:02x}{subnet:02x}::{host + 1}")), 0.25


def _queries(draw: random.Random, cookies: float) -> Counter[str]:
    usual = "tcp" if draw.random() < 0.02 else "cookie" if draw.random() < cookies else "udp"
    return Counter(draw.choices((usual, "udp", "tcp"), (30, 1, 1), k=draw.randint(1, 5)))


def make_clients(seed: int, blocks: int = 12) -> Clients:
    """Clients in so many /8s, each with its queries by transport."""
    draw = random.Random(seed)
    return {address: _queries(draw, cookies) for address, cookies in _addresses(draw, blocks)}


def a_year_later(clients: Clients, seed: int) -> Clients:
    """A tenth have gone, some others have come, and a quarter of the rest have taken up cookies."""
    draw = random.Random(seed)
    stayed = {address: counts for address, counts in clients.items() if draw.random() < 0.9}
    changed = {address: _queries(draw, 0.98 if counts["cookie"] else 0.25) for address, counts in stayed.items()}
    return make_clients(seed + 1, blocks=1) | changed


def random_sources(seed: int, count: int, queries: int = 1) -> Clients:
    """A flood's, from all of IPv4."""
    draw = random.Random(seed)
    return {str(ipaddress.IPv4Address(draw.getrandbits(32))): Counter(udp=queries) for _ in range(count)}


def timed(clients: Clients, seed: int, start: int, seconds: int) -> list[TimedQuery]:
    """Their queries at random times, in order."""
    draw = random.Random(seed)
    queries = ((address, transport) for address, counts in clients.items() for transport in counts.elements())
    return sorted(((*query, start + draw.randrange(seconds)) for query in queries), key=lambda query: query[2])


def write_tree(folder: Path, clients: Clients, seed: int, start: int = START) -> None:
    """Writes the clients' queries over two days, laid out as DITL is."""
    queries = timed(clients, seed, start, 2 * 86_400)
    for index, site in enumerate(SITES):
        write_timed(folder / site / "queries.pcap.gz", queries[index :: len(SITES)])
