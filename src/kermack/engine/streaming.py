"""Explicit steps and their moments for many small blocks of lanes, without returning to Python.

Small blocks stay in the first-level cache, but one takes less time than Python needs to start it.
"""

from __future__ import annotations

import numpy as np

from kermack.arrays import Array
from kermack.engine.accumulator import Accumulator
from kermack.engine.explicit import STATE, integrate, workspace
from kermack.engine.histograms import NO_BINS, Bins, Counts, count_into
from kermack.engine.jit import kernel, run_program
from kermack.engine.moments import accumulate
from kermack.engine.packs import PACK
from kermack.engine.problem import DONE, Problem, aligned
from kermack.engine.system import System
from kermack.engine.tableaus import TABLEAUS, Tableau

_BLOCK_STATES = 320
_BLOCK_VALUES = 2**22


def stream_explicit(
    problem: Problem,
    name: str,
    monitor: Array,
    states: Accumulator,
    observed: System,
    observations: Accumulator,
    *,
    tol: float = 0.0,
    step: float = 0.0,
) -> int:
    """Add leading lanes to the two empty accumulators, which must have their bins, and return how many.

    It stops at the first block that fails or is stiff. The caller solves what is left.
    """
    system, times, stops = problem.system, problem.times, problem.breakpoints.stops
    n, k = len(system.states), len(observed.outputs)
    lanes = PACK * min(max(_BLOCK_STATES // (n * PACK), 1), 4)
    blocks = problem.lanes // lanes
    # With random break times, every block would have to step onto those of all the others.
    shared_stops = blocks > 0 and len(stops) == len(problem.in_lanes([0]).breakpoints.stops)
    if not shared_stops or len(times) * (n + k) * lanes > _BLOCK_VALUES:
        return 0

    def by_block(rows: Array) -> Array:
        return np.ascontiguousarray(rows[:, : blocks * lanes].reshape(-1, blocks, lanes).swapaxes(0, 1))

    solved = lanes * _stream(
        system.values(lanes).address,
        0 if step else system.magnitudes(lanes).address,
        observed.values(lanes).address if k else 0,
        by_block(problem.initial).reshape(blocks, -1),
        by_block(problem.constants),
        times,
        stops,
        TABLEAUS[name],
        tol,
        step,
        problem.scale,
        workspace(n * lanes),
        aligned(len(times), n * lanes),
        aligned(len(times) * k, lanes),
        (states.moments.totals, states.bins or NO_BINS, states.counts),
        (observations.moments.totals, observations.bins or NO_BINS, observations.counts),
        monitor,
    )
    states.moments.count = observations.moments.count = solved
    return solved


@kernel
def _stream(
    rates: int,
    gross: int,
    observe: int,
    initial: Array,
    constants: Array,
    times: Array,
    stops: Array,
    tableau: Tableau,
    tol: float,
    step: float,
    scale: float,
    work: Array,
    output: Array,
    observed: Array,
    of_states: tuple[Array, Bins, Counts],
    of_observed: tuple[Array, Bins, Counts],
    monitor: Array,
) -> int:
    lanes = constants.shape[2]
    for block in range(len(initial)):
        for i in range(initial.shape[1]):
            work[STATE, i] = initial[block, i]
        outcome = integrate(
            rates,
            gross,
            constants[block],
            times,
            stops,
            tableau,
            tol,
            step,
            scale,
            tol > 0,
            work,
            None,
            output,
            monitor,
        )
        if outcome[0] != DONE:
            return block
        accumulate(output.reshape(-1, lanes), lanes, of_states[0], block == 0)
        count_into(output.reshape(-1, lanes), lanes, of_states[1], of_states[2])
        if observe:
            run_program(observe, times, np.nan, output, constants[block], observed, lanes)
            accumulate(observed, lanes, of_observed[0], block == 0)
            count_into(observed, lanes, of_observed[1], of_observed[2])
    return len(initial)
