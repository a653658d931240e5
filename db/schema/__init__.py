"""The tables. Times are Unix seconds; IPv4 addresses in integer columns are plain 32-bit numbers."""

from . import arrivals, captures, channels, derived, runs, scans
from .runs import metadata

__all__ = ["APPLICATION_ID", "REVISION", "arrivals", "captures", "channels", "derived", "metadata", "runs", "scans"]

REVISION = "0003"
APPLICATION_ID = int.from_bytes(b"DNSv")
