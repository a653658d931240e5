"""The Python API: what the commands compute, as Polars data frames and Matplotlib figures."""

from ..base.errors import DnsurveyError
from .dpar import compare_landscapes, landscape, prefixes, try_landscape
from .measurements import channels, channels_compare, channels_explain
from .result import Result
from .simulations import simulate_chains, simulate_delay, simulate_latency, simulate_rounds
from .surveys import compare, export, lookup, pools, table, trend

__all__ = [
    "DnsurveyError",
    "Result",
    "channels",
    "channels_compare",
    "channels_explain",
    "compare",
    "compare_landscapes",
    "export",
    "landscape",
    "lookup",
    "pools",
    "prefixes",
    "simulate_chains",
    "simulate_delay",
    "simulate_latency",
    "simulate_rounds",
    "table",
    "trend",
    "try_landscape",
]
