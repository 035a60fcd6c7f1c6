"""The one interface of all solvers: a `Problem` goes in, a `Solution` or a `Breakdown` comes out."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kermack.arrays import Array
from kermack.engine.breakpoints import Breakpoints
from kermack.engine.system import System
from kermack.engine.threads import Stopped

MAX_ADAPTIVE_STEPS = 5_000_000
EPSILON = 2.0**-52
# Errors are relative down to this size, so that no trough between two waves is lost.
SMALLEST = 1e-200

# How a kernel ends.
DONE, STOPPED, NOT_A_NUMBER, UNBOUNDED, STALLED, TOO_MANY_STEPS, STIFF, DIVERGED, ROUGH_START = range(9)
# The ending, the time reached, the index of the state and lane at fault, and the steps taken.
Outcome = tuple[int, float, int, int]


@dataclass(frozen=True)
class Problem:
    """`D^orders y = system(t, y)` from time 0, in each lane. Arrays are `[row, lane]`."""

    system: System
    initial: Array
    constants: Array
    orders: Array
    times: Array

    @property
    def lanes(self) -> int:
        return self.initial.shape[1]

    @cached_property
    def breakpoints(self) -> Breakpoints:
        return self.system.switches.locate(
            zip(self.system.constants, self.constants, strict=True), self.times
        )

    @cached_property
    def scale(self) -> float:
        """The size of the largest compartment at the start."""
        return float(np.abs(self.initial).max()) or 1.0

    def in_lanes(self, lanes: slice | list[int] | np.ndarray) -> Problem:
        arrays = (np.ascontiguousarray(a[:, lanes]) for a in (self.initial, self.constants, self.orders))
        initial, constants, orders = arrays
        return Problem(self.system, initial, constants, orders, self.times)

    def output(self) -> Array:
        """Room for a kernel's results: one row per time."""
        return aligned(len(self.times), self.initial.size)

    def solution(self, method: str, output: Array, outcome: Outcome) -> Solution:
        ending, time, index, steps = outcome
        if ending == STOPPED:
            raise Stopped
        if ending != DONE:
            raise Breakdown(ending, time, self.system.states[index // self.lanes])
        return Solution(np.ascontiguousarray(output).reshape(-1, *self.initial.shape), method, steps)


@dataclass(frozen=True)
class Solution:
    """`values[time, state, lane]`, and the method that produced them."""

    values: Array
    method: str
    steps: int


class Breakdown(Exception):
    def __init__(self, ending: int, time: float, state: str) -> None:
        super().__init__(ending, time, state)
        self.ending, self.time, self.state = ending, time, state


def aligned(*shape: int) -> Array:
    """An empty array that starts on a cache line, so that no SIMD load straddles two."""
    size = math.prod(shape)
    room = np.empty(size + 8)
    start = -room.ctypes.data // 8 % 8
    return room[start : start + size].reshape(shape)
