"""The Python API: what the commands compute, as Polars data frames and Matplotlib figures."""

from ..base.errors import DnsurveyError
from .dpar import landscape, prefixes
from .measurements import channels
from .result import Result
from .simulations import simulate_chains, simulate_delay, simulate_latency, simulate_rounds
from .surveys import compare, pools, table

__all__ = [
    "DnsurveyError",
    "Result",
    "channels",
    "compare",
    "landscape",
    "pools",
    "prefixes",
    "simulate_chains",
    "simulate_delay",
    "simulate_latency",
    "simulate_rounds",
    "table",
]
