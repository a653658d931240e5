"""CGuard's high-confidence channels, by name."""

from ..base.errors import DnsurveyError, quoted

PREFERENCE = ("lts", "dnssec", "tcp", "udq")


def channel_order(text: str) -> tuple[str, ...]:
    """The channels in a comma-separated list, in order and without repeats."""
    order = tuple(dict.fromkeys(name.strip().lower() for name in text.split(",") if name.strip()))
    for name in order:
        if name not in PREFERENCE:
            raise DnsurveyError(f"{quoted(name)} is no channel; there are {', '.join(PREFERENCE)}")
    return order
