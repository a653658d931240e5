from typing import Any

import numpy as np
from numpy.typing import NDArray

def read_rows(
    descriptor: int, page_size: int, root: int, ids: range, kinds: dict[int, type]
) -> dict[int, tuple[Any, NDArray[np.bool_]]]: ...
