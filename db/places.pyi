import numpy as np
from numpy.typing import NDArray

def first_places(keys: NDArray[np.uint64], wanted: NDArray[np.uint64]) -> NDArray[np.uint32]: ...
