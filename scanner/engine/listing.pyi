import numpy as np
from numpy.typing import NDArray

def address_lines(addresses: NDArray[np.uint32]) -> bytes: ...
