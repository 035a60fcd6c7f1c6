"""The array type of the whole package."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def frozen(values: Array) -> Array:
    values.flags.writeable = False
    return values
