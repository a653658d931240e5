"""The Python API: what the commands compute, as Polars data frames and Matplotlib figures."""

from ..base.errors import DnsurveyError
from .measurements import channels, landscape, pools, prefixes, table
from .result import Result
from .simulations import simulate_chains, simulate_delay, simulate_latency, simulate_rounds

__all__ = [
    "DnsurveyError",
    "Result",
    "channels",
    "landscape",
    "pools",
    "prefixes",
    "simulate_chains",
    "simulate_delay",
    "simulate_latency",
    "simulate_rounds",
    "table",
]
