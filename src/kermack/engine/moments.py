"""Streaming central moments, merged by Pébay's formulas, which lose no digits to a large mean."""

from __future__ import annotations

import numpy as np

from kermack.arrays import Array
from kermack.engine.jit import helper, kernel


class Moments:
    """For each of `size` quantities: the mean, and the sums of the 2nd to 4th powers of deviations."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.sums = np.zeros((4, size))
        self._block = np.empty((4, size))

    def add(self, values: Array, lanes: int) -> None:
        """Add the first `lanes` columns of `values[quantity, lane]`."""
        _summarise(values, lanes, self._block)
        self._absorb(lanes, self._block)

    def merge(self, other: Moments) -> None:
        self._absorb(other.count, other.sums)

    def _absorb(self, count: int, sums: Array) -> None:
        if count:
            _merge(self.sums, float(self.count), sums, float(count))
            self.count += count


@helper
def _offset(values: Array, lanes: int) -> float:
    """The mean's distance from the first value, which is exactly 0 if all are equal."""
    total = 0.0
    for lane in range(lanes):
        total += values[lane] - values[0]
    return total / lanes


@kernel
def _summarise(values: Array, lanes: int, sums: Array) -> None:
    for quantity in range(len(values)):
        row = values[quantity]
        mean = row[0] + _offset(row, lanes)
        second = third = fourth = 0.0
        for lane in range(lanes):
            deviation = row[lane] - mean
            square = deviation * deviation
            second += square
            third += square * deviation
            fourth += square * square
        sums[0, quantity], sums[1, quantity], sums[2, quantity], sums[3, quantity] = (
            mean,
            second,
            third,
            fourth,
        )


@kernel
def _merge(sums: Array, count: float, other: Array, other_count: float) -> None:
    a, b = count / (count + other_count), other_count / (count + other_count)
    for i in range(sums.shape[1]):
        gap = other[0, i] - sums[0, i]
        between = count * b * gap * gap
        sums[3, i] += (
            other[3, i]
            + between * gap * gap * (a * a - a * b + b * b)
            + 6 * gap * gap * (a * a * other[1, i] + b * b * sums[1, i])
            + 4 * gap * (a * other[2, i] - b * sums[2, i])
        )
        sums[2, i] += other[2, i] + between * gap * (a - b) + 3 * gap * (a * other[1, i] - b * sums[1, i])
        sums[1, i] += other[1, i] + between
        sums[0, i] += b * gap
