"""The words that measuring and analysing channels share."""

import functools
import re
from typing import Any

from ..base.errors import DnsurveyError, quoted

PREFERENCE = ("lts", "dnssec", "tcp", "udq")  # CGuard's high-confidence channels
RATE_LIMITED = "rate limited"  # the reason for what a server's limits have left unclear


def channel_order(text: str) -> tuple[str, ...]:
    """The channels in a comma-separated list, in order and without repeats."""
    order = tuple(dict.fromkeys(name.strip().lower() for name in text.split(",") if name.strip()))
    for name in order:
        if name not in PREFERENCE:
            raise DnsurveyError(f"{quoted(name)} is no channel; there are {', '.join(PREFERENCE)}")
    return order


@functools.lru_cache(4096)
def provider_of(server: str) -> str:
    """The registrable domain of a server's name. Some providers number theirs, such as awsdns-07.org."""
    return re.sub(r"-\d+\..*", "-*", _public_suffixes().privatesuffix(server) or server)


@functools.cache
def _public_suffixes() -> Any:
    from publicsuffixlist import PublicSuffixList  # slow to load, and --help imports this module

    return PublicSuffixList(only_icann=True)
