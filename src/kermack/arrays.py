"""The array types of the whole package."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]


def frozen(values: Array) -> Array:
    values.flags.writeable = False
    return values


def rows(values: Sequence[Any], lanes: int) -> Array:
    """Numbers or arrays of lanes, stacked."""
    stacked = np.empty((len(values), lanes))
    for row, value in zip(stacked, values, strict=True):
        row[:] = value
    return stacked
