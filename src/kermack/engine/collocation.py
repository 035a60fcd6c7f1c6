"""Adaptive Radau collocation for y = y₀ + k ∗ f(y), with k a sum of exponentials.

With a power-law kernel this is the Caputo solver: its cost is linear in the steps and its memory
constant. With k = 1 it is the Radau IIA method for stiff ordinary equations. The stages are found by
plain iteration while that converges quickly, and by Newton's method once it does not.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.engine.exponentials import Memory, power_law_memory
from kermack.engine.jit import helper, kernel, run_program
from kermack.engine.modes import prepare_step, recall, remember
from kermack.engine.newton import Complexes, factor, fill_jacobians, substitute
from kermack.engine.problem import (
    DONE,
    EPSILON,
    NOT_A_NUMBER,
    ROUGH_START,
    STOPPED,
    TOO_MANY_STEPS,
    Outcome,
    Problem,
    Solution,
    aligned,
)
from kermack.engine.radau import BLOCKS, RADAU, STAGES, Radau
from kermack.engine.stepping import (
    CHECK_EVERY,
    JUMP_SHARE,
    MAX_JUMPS,
    ZERO_SHARE,
    allowed_error,
    copy,
    diagnose,
    first_not_finite,
    is_hopeless,
)
from kermack.engine.threads import FRACTION, STOP

_SHORTEST_START = 1e-200
_MAX_ITERATIONS = 12
# The last Chebyshev coefficient of a quintic on [0, 1] is its leading coefficient over 2⁹.
_LAST_CHEBYSHEV = 2.0**-9


class _Work(NamedTuple):
    """Rows have one entry per state and lane. `change` is in the eigenbasis, `rise` at the stages."""

    y: Array
    slope: Array
    floor: Array
    gross: Array
    modes_gross: Array
    allowance: Array
    clock: Array
    rise: Array
    stages: Array
    slopes: Array
    powers: Array
    change: Array
    history: Array
    residual: Array
    modes: Array
    responses: Array
    gains: Complexes
    jacobians: Array
    factors: Complexes


def solve_collocation(problem: Problem, monitor: Array, tol: float) -> Solution:
    system, lanes, times, stops = problem.system, problem.lanes, problem.times, problem.breakpoints.stops
    fractional = bool(problem.orders.min() < 1)
    # After each breakpoint the solution goes like t^order. An error in so short a first step has
    # faded by the first time recorded after it.
    starts = np.append(0.0, stops[:-1])
    to_first_output = float(
        (np.minimum(times[np.searchsorted(times, starts, "right")], stops) - starts).min()
    )
    first_step = 0.1 * tol * to_first_output if fractional else 0.0
    output = problem.output()
    while True:
        memory = power_law_memory(problem.orders, first_step, float(times[-1]), max(0.01 * tol, 1e-15))
        outcome = _integrate(
            system.values(lanes).address,
            system.magnitudes(lanes).address,
            system.tangents(lanes).address,
            problem.constants,
            times,
            stops,
            RADAU,
            memory,
            tol,
            problem.scale,
            first_step,
            to_first_output,
            _allocate(problem, memory),
            output,
            monitor,
        )
        if outcome[0] != ROUGH_START:
            return problem.solution("memory" if fractional else "radau", output, outcome)
        first_step = max(first_step * 0.03 ** (1 / memory.orders[0]), _SHORTEST_START)


def _allocate(problem: Problem, memory: Memory) -> _Work:
    (n, lanes), size, count = problem.initial.shape, problem.initial.size, len(memory.rates)
    y, modes = problem.initial.flatten(), aligned(size, count)
    modes[:] = 0
    modes[:, 0] = y
    # Under memory nothing decays faster than a power of time, so there are no deep troughs to resolve.
    smallest = np.abs(y[y != 0]).min(initial=problem.scale)
    floor = np.where(problem.orders.ravel() < 1, min(1e-12 * problem.scale, 1e-3 * smallest), 0.0)
    slope, gross, modes_gross, allowance = aligned(4, size)
    rise, stages, slopes, powers = aligned(4, STAGES, size)
    change, history, residual = aligned(3, 2 * BLOCKS, size)
    return _Work(
        *(y, slope, floor, gross, modes_gross, allowance, np.empty(STAGES)),
        *(rise, stages, slopes, powers, change, history, residual, modes),
        responses=aligned(4 * BLOCKS + 1, count),
        gains=np.empty((BLOCKS, len(memory.orders)), dtype=complex),
        jacobians=np.empty((lanes, n, n)),
        factors=np.empty((BLOCKS, lanes, n, n), dtype=complex),
    )


@helper
def _transform(matrix: Array, rows: Array, result: Array) -> None:
    """result = matrix @ rows, for five or six rows."""
    r0, r1, r2, r3, r4, r5 = rows[0], rows[1], rows[2], rows[3], rows[4], rows[-1]
    for k in range(len(matrix)):
        m0, m1, m2, m3, m4 = matrix[k, 0], matrix[k, 1], matrix[k, 2], matrix[k, 3], matrix[k, 4]
        m5, line = matrix[k, 5] if len(rows) == 6 else 0.0, result[k]
        for i in range(len(line)):
            line[i] = m0 * r0[i] + m1 * r1[i] + m2 * r2[i] + m3 * r3[i] + m4 * r4[i] + m5 * r5[i]


@helper
def _polynomial(powers: Array, theta: float, offset: Array, result: Array) -> None:
    p0, p1, p2, p3, p4 = powers[0], powers[1], powers[2], powers[3], powers[4]
    for i in range(len(result)):
        result[i] = offset[i] + theta * (
            p0[i] + theta * (p1[i] + theta * (p2[i] + theta * (p3[i] + theta * p4[i])))
        )


@helper
def _guess(radau: Radau, work: _Work, ratio: float) -> None:
    """Start from the last step's polynomial, continued over a step `ratio` times as long; 0 starts flat."""
    powers, offset = work.powers, work.residual[0]
    for i in range(len(offset)):
        offset[i] = -(powers[0, i] + powers[1, i] + powers[2, i] + powers[3, i] + powers[4, i])
    for stage in range(STAGES):
        if ratio:
            _polynomial(powers, 1 + ratio * radau.nodes[stage], offset, work.rise[stage])
        else:
            for i in range(len(offset)):
                work.rise[stage, i] = 0.0
    _transform(radau.from_stages, work.rise, work.change)


@helper
def _set_allowance(
    memory: Memory, work: _Work, implicit: bool, tol: float, zero_floor: float, floor: float
) -> None:
    lanes = len(work.jacobians)
    for state in range(work.jacobians.shape[1]):
        for lane in range(lanes):
            i = state * lanes + lane
            gain = work.gains[0, memory.kernel_of[i]].real
            # A stiff state damps the rounding in its own rate.
            damping = 1 + abs(gain * work.jacobians[lane, state, state]) if implicit else 1.0
            gross = 30 * (gain * work.gross[i] + work.modes_gross[i]) / damping
            least = floor + work.floor[i] + (zero_floor if work.y[i] == 0 else 0.0)
            work.allowance[i] = allowed_error(work.y[i], work.y[i] + work.rise[-1, i], tol, least, gross)


@helper
def _largest(rows: Array, allowance: Array) -> tuple[float, int]:
    largest, worst = 0.0, 0
    for i in range(len(allowance)):
        size = 0.0
        for k in range(len(rows)):
            size += abs(rows[k, i])
        if not size <= largest * allowance[i]:
            largest, worst = size / allowance[i], i
            if not largest < 1e100:
                return 1e100, i
    return largest, worst


@helper
def _iterate(
    rates: int, side: float, constants: Array, radau: Radau, memory: Memory, work: _Work, implicit: bool
) -> None:
    """Improve `change` and `rise` once, leaving the correction in `residual`."""
    y, residual = work.y, work.residual
    for stage in range(STAGES):
        values, rise = work.stages[stage], work.rise[stage]
        for i in range(len(y)):
            values[i] = y[i] + rise[i]
    run_program(rates, work.clock, side, work.stages, constants, work.slopes, constants.shape[1])
    _transform(radau.from_stages, work.slopes, residual)
    for k in range(BLOCKS):
        real, imaginary = residual[2 * k], residual[2 * k + 1]
        for i in range(len(y)):
            response = work.gains[k, memory.kernel_of[i]] * complex(real[i], imaginary[i])
            real[i] = response.real + work.history[2 * k, i] - work.change[2 * k, i]
            imaginary[i] = response.imag + work.history[2 * k + 1, i] - work.change[2 * k + 1, i]
        if implicit:
            substitute(work.factors[k], real, imaginary)
    for k in range(2 * BLOCKS):
        change, correction = work.change[k], residual[k]
        for i in range(len(y)):
            change[i] += correction[i]
    _transform(radau.to_stages, work.change, work.rise)


@helper
def _error(radau: Radau, memory: Memory, work: _Work, implicit: bool) -> tuple[float, int]:
    """Two things make a step too long: y is not yet a quartic on it, or f at its start was missed."""
    missed, unresolved = work.residual[0], work.residual[1]
    for i in range(len(missed)):
        defect = work.slope[i]
        for stage in range(STAGES):
            defect -= radau.to_start[stage] * work.slopes[stage, i]
        missed[i], unresolved[i] = 0.3 * work.gains[0, memory.kernel_of[i]].real * defect, 0.0
    if implicit:
        substitute(work.factors[0], missed, unresolved)
    for i in range(len(missed)):
        leading = 0.0
        for stage in range(STAGES):
            leading += radau.to_powers[-1, stage] * work.rise[stage, i]
        unresolved[i] = _LAST_CHEBYSHEV * leading
    return _largest(work.residual[:2], work.allowance)


@kernel
def _integrate(
    rates: int,
    gross: int,
    tangents: int,
    constants: Array,
    times: Array,
    stops: Array,
    radau: Radau,
    memory: Memory,
    tol: float,
    scale: float,
    first_step: float,
    to_first_output: float,
    work: _Work,
    output: Array,
    monitor: Array,
) -> Outcome:
    lanes, end, y = constants.shape[1], stops[-1], work.y
    row = steps = jumps = 0
    if times[0] == 0:
        copy(y, output[0])
        row = 1
    start = t_last_check = 0.0
    for stop in stops:
        length, side, elapsed = stop - start, (start + stop) / 2, 0.0
        h = first_step if first_step else 1e-4 * length
        implicit, rejected, factored, previous, prepared = not first_step, False, False, 0.0, 0.0
        while elapsed < length:
            t = start + elapsed
            if monitor[STOP]:
                return STOPPED, t, 0, steps
            monitor[FRACTION] = t / end
            shortest = 8 * EPSILON * max(elapsed, first_step if first_step else 1e-30 * length)
            cornered = h <= shortest
            last = elapsed + 1.05 * max(h, shortest) >= length
            h = length - elapsed if last else max(h, shortest)
            if not rejected:
                run_program(rates, t, side, y, constants, work.slope, lanes)
                run_program(gross, t, side, y, constants, work.gross, lanes)
                if first_not_finite(work.slope) >= 0:
                    ending, index = diagnose(y, scale, first_not_finite(work.slope), 0)
                    return ending if steps else NOT_A_NUMBER, t, index, steps
            if h != prepared:
                prepare_step(radau, memory, h, work.responses, work.gains)
                prepared, factored = h, False
            if implicit and not factored:
                fill_jacobians(tangents, t, side, y, constants, work.residual, work.jacobians)
                for k in range(BLOCKS):
                    factor(work.jacobians, work.gains[k], memory.kernel_of, work.factors[k])
                factored = True
            recall(work.modes, work.responses, y, work.history, work.modes_gross)
            for stage in range(STAGES):
                work.clock[stage] = t + radau.nodes[stage] * h

            # Errors made long before the first recorded time fade in proportion.
            local_tol = tol
            if first_step:
                local_tol = max(tol, min(1e-3, tol * 0.01 * to_first_output / (elapsed + h)))
            floor = JUMP_SHARE * scale / tol if cornered else 0.0
            _guess(radau, work, h / previous if previous and h <= 3 * previous else 0.0)
            converged, before, worst, iteration = False, math.inf, 0, 0
            while iteration < _MAX_ITERATIONS and not converged:
                _iterate(rates, side, constants, radau, memory, work, implicit)
                if iteration < 3 or not implicit:
                    _set_allowance(memory, work, implicit, local_tol, ZERO_SHARE * scale, floor)
                size, worst = _largest(work.residual, work.allowance)
                rate = size / before
                converged = size < 0.01 or (iteration > 0 and rate < 0.5 and size * rate < 0.01)
                iteration, before = iteration + 1, size
                if size >= 1e100 or (iteration > 3 and rate > (1.0 if implicit else 0.4)):
                    break

            error = 1e100
            if converged:
                error, worst = _error(radau, memory, work, implicit)
                if h <= first_step and elapsed < 100 * first_step:
                    error = min(error, 1.0)
            elif not implicit:
                # Only a contraction is sure to start on the right branch of the implicit equations.
                if elapsed == 0 and first_step > _SHORTEST_START:
                    return ROUGH_START, t, worst, steps
                implicit = True
                continue
            jumps += cornered
            if cornered and (error > 1 or jumps > MAX_JUMPS):
                not_finite = -1
                for stage in range(STAGES):
                    not_finite = first_not_finite(work.slopes[stage]) if not_finite < 0 else not_finite
                ending, index = diagnose(y, scale, not_finite, worst)
                return ending, t, index, steps
            growth = min(max(0.85 * (error + 1e-30) ** -0.2, 0.3), 1.0 if rejected else 3.0)
            rejected = error > 1
            if rejected:
                early = converged and h > first_step and elapsed < 100 * first_step
                h = max(h * growth, first_step) if early else h * growth
                previous = previous if converged else 0.0
                continue
            if (steps + 1) % CHECK_EVERY == 0:
                if is_hopeless(steps, t, t_last_check, end):
                    return TOO_MANY_STEPS, t, worst, steps
                t_last_check = t

            _transform(radau.to_powers, work.rise, work.powers)
            reached = stop if last else t + h
            while row < len(times) and times[row] <= reached:
                _polynomial(work.powers, min((times[row] - start - elapsed) / h, 1.0), y, output[row])
                row += 1
            remember(radau, memory, work.responses, work.gains, work.change, work.history, work.modes)
            for i in range(len(y)):
                y[i] += work.rise[-1, i]
            elapsed = length if last else elapsed + h
            steps, previous = steps + 1, h
            # Keeping the step keeps its factors, unless the iteration has become slow.
            factored = factored and iteration <= 3
            if not (factored and 0.95 < growth < 1.25):
                h *= growth
            if elapsed < 100 * first_step:
                h = max(h, first_step)
        start = stop
    return DONE, end, 0, steps
