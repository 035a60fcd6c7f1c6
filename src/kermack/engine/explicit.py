"""Explicit Runge-Kutta steps with dense output, adaptive or of fixed size. All lanes share the step."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from kermack.arrays import Array
from kermack.engine.jit import helper, kernel, run_program
from kermack.engine.problem import (
    DONE,
    EPSILON,
    MAX_ADAPTIVE_STEPS,
    NOT_A_NUMBER,
    STIFF,
    STOPPED,
    TOO_MANY_STEPS,
    Outcome,
    Problem,
    Solution,
    aligned,
)
from kermack.engine.stepping import (
    JUMP_SHARE,
    MAX_JUMPS,
    ZERO_SHARE,
    allowed_error,
    copy,
    diagnose,
    first_not_finite,
)
from kermack.engine.tableaus import Tableau
from kermack.engine.threads import FRACTION, STOP

# Rows of the work array. The slopes of the stages come first.
_Y, _NEXT, _TRIAL, _GROSS, _ZERO, _FIFTH, _THIRD, _DENSE = range(16, 24)
_ROWS = _DENSE + 7
_Indices = NDArray[np.int64]


def solve_explicit(
    problem: Problem,
    tableau: Tableau,
    monitor: Array,
    *,
    tol: float = 0.0,
    step: float = 0.0,
    watch: bool = False,
) -> Solution:
    """Adaptive with `tol`, or fixed with `step`. With `watch`, a stiff problem ends in a `Breakdown`."""
    system, lanes, output = problem.system, problem.lanes, problem.output()
    work = aligned(_ROWS, problem.initial.size)
    work[_ZERO:] = 0
    work[_Y] = problem.initial.ravel()
    outcome = _integrate(
        system.values(lanes).address,
        0 if step else system.magnitudes(lanes).address,
        problem.constants,
        problem.times,
        problem.breakpoints.stops,
        tableau.nodes,
        tableau.sources,
        tableau.weights,
        tableau.step_row,
        tol,
        step,
        problem.scale,
        watch,
        work,
        output,
        monitor,
    )
    return problem.solution(tableau.name, output, outcome)


@helper
def _combine(work: Array, target: int, base: int, h: float, sources: _Indices, weights: Array) -> None:
    """work[target] = work[base] + h Σ weights · work[sources], four terms per pass over memory."""
    result, start = work[target], work[base]
    for first in range(0, len(weights), 4):
        if first and weights[first] == 0:
            break
        a, b = work[sources[first]], work[sources[first + 1]]
        c, d = work[sources[first + 2]], work[sources[first + 3]]
        wa, wb = h * weights[first], h * weights[first + 1]
        wc, wd = h * weights[first + 2], h * weights[first + 3]
        if first == 0:
            for i in range(len(result)):
                result[i] = start[i] + (wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i])
        else:
            for i in range(len(result)):
                result[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]


@helper
def _error(work: Array, h: float, tol: float, zero_floor: float, floor: float) -> tuple[float, int]:
    """The step's error as a multiple of what is allowed, and the state that has it."""
    y, after, gross, fifth, third = work[_Y], work[_NEXT], work[_GROSS], work[_FIFTH], work[_THIRD]
    for i in range(len(y)):
        least = floor + (zero_floor if y[i] == 0 else 0.0)
        inverse = 1 / allowed_error(y[i], after[i], tol, least, h * gross[i])
        # Adding 0 × after turns an overflow into NaN, which fails the step.
        fifth[i] = abs(fifth[i]) * inverse + 0 * after[i]
        third[i] = abs(third[i]) * inverse
    high, low, worst = 0.0, 0.0, 0
    for i in range(len(y)):
        if not fifth[i] <= high:
            high, worst = fifth[i], i
            if not high < 1e100:
                return 1e100, worst
        low = max(low, third[i])
    return (high * high / math.sqrt(high * high + 0.01 * low * low) if high > 1e-100 else 0.0), worst


@helper
def _stiffness(work: Array, step_row: int, h: float, index: int, lanes: int) -> float:
    """h times the dominant eigenvalue in one lane, from the two slopes at the step's end."""
    slopes, states = 0.0, 0.0
    for i in range(index % lanes, work.shape[1], lanes):
        size = abs(work[_NEXT, i]) + 1e-100
        slopes += ((work[step_row, i] - work[step_row - 1, i]) / size) ** 2
        states += ((work[_NEXT, i] - work[_TRIAL, i]) / size) ** 2
    return h * math.sqrt(slopes / states) if states > 0 else 0.0


@helper
def _hermite(work: Array, step_row: int, h: float) -> None:
    y, after, first, last = work[_Y], work[_NEXT], work[0], work[step_row]
    f0, f1, f2 = work[_DENSE], work[_DENSE + 1], work[_DENSE + 2]
    for i in range(len(y)):
        f0[i] = after[i] - y[i]
    for i in range(len(y)):
        f1[i] = h * first[i] - f0[i]
        f2[i] = f0[i] - f1[i] - h * last[i]


@helper
def _interpolate(work: Array, theta: float, result: Array) -> None:
    y, rest = work[_Y], 1 - theta
    f0, f1, f2, f3 = work[_DENSE], work[_DENSE + 1], work[_DENSE + 2], work[_DENSE + 3]
    f4, f5, f6 = work[_DENSE + 4], work[_DENSE + 5], work[_DENSE + 6]
    for i in range(len(y)):
        high = f3[i] + theta * (f4[i] + rest * (f5[i] + theta * f6[i]))
        result[i] = y[i] + theta * (f0[i] + rest * (f1[i] + theta * (f2[i] + rest * high)))


@helper
def _first_failure(work: Array, step_row: int) -> int:
    for stage in range(step_row + 1):
        index = first_not_finite(work[stage])
        if index >= 0:
            return index
    return first_not_finite(work[_NEXT])


@kernel
def _integrate(
    rates: int,
    gross: int,
    constants: Array,
    times: Array,
    stops: Array,
    nodes: Array,
    sources: _Indices,
    weights: Array,
    step_row: int,
    tol: float,
    step: float,
    scale: float,
    watch: bool,
    work: Array,
    output: Array,
    monitor: Array,
) -> Outcome:
    lanes, stages, end = constants.shape[1], len(nodes), stops[-1]
    y, after = work[_Y], work[_NEXT]
    row = steps = jumps = stiff_steps = 0
    if times[0] == 0:
        copy(y, output[0])
        row = 1
    start, h = 0.0, 1e-4 * end
    for stop in stops:
        # Time runs from each breakpoint, so that steps just after one can be as short as need be.
        length, side, elapsed = stop - start, (start + stop) / 2, 0.0
        run_program(rates, start, side, y, constants, work[0], lanes)
        if first_not_finite(work[0]) >= 0:
            return NOT_A_NUMBER, start, first_not_finite(work[0]), steps
        rejected = False
        while elapsed < length:
            t = start + elapsed
            if monitor[STOP]:
                return STOPPED, t, 0, steps
            monitor[FRACTION] = t / end
            shortest = 8 * EPSILON * max(elapsed, 1e-30 * length)
            planned = (math.floor(t / step + 1e-6) + 1) * step - t if step else max(h, shortest)
            last = elapsed + planned * (1.000001 if step else 1.05) >= length
            h = length - elapsed if last else planned
            for stage in range(1, step_row + 1):
                target = _NEXT if stage == step_row else _TRIAL
                _combine(work, target, _Y, h, sources[stage], weights[stage])
                run_program(rates, t + nodes[stage] * h, side, work[target], constants, work[stage], lanes)

            growth = 1.0
            if step:
                if _first_failure(work, step_row) >= 0:
                    ending, index = diagnose(y, scale, _first_failure(work, step_row), 0)
                    return ending, t, index, steps
            else:
                _combine(work, _FIFTH, _ZERO, h, sources[stages], weights[stages])
                _combine(work, _THIRD, _ZERO, h, sources[stages + 1], weights[stages + 1])
                run_program(gross, t, side, y, constants, work[_GROSS], lanes)
                cornered = planned <= shortest
                floor = JUMP_SHARE * scale / tol if cornered else 0.0
                error, worst = _error(work, h, tol, ZERO_SHARE * scale, floor)
                if error <= 1 and first_not_finite(work[step_row]) >= 0:
                    error = 1e100
                jumps += cornered
                if cornered and (error > 1 or jumps > MAX_JUMPS):
                    ending, index = diagnose(y, scale, _first_failure(work, step_row), worst)
                    return ending, t, index, steps
                growth = min(max(0.9 * (error + 1e-30) ** -0.125, 0.2), 1.0 if rejected else 6.0)
                rejected = error > 1
                if rejected:
                    h *= growth
                    continue
                if steps > MAX_ADAPTIVE_STEPS:
                    return TOO_MANY_STEPS, t, worst, steps
                if watch:
                    held_back = end - t > 2000 * h and _stiffness(work, step_row, h, worst, lanes) > 1.5
                    stiff_steps = stiff_steps + 4 if held_back else max(stiff_steps - 1, 0)
                    if stiff_steps > 100:
                        return STIFF, t, worst, steps

            reached = stop if last else t + h
            if row < len(times) and times[row] < reached:
                for stage in range(step_row + 1, stages):
                    _combine(work, _TRIAL, _Y, h, sources[stage], weights[stage])
                    run_program(
                        rates, t + nodes[stage] * h, side, work[_TRIAL], constants, work[stage], lanes
                    )
                _hermite(work, step_row, h)
                for line in range(stages + 2, len(weights)):
                    _combine(work, _DENSE + 1 + line - stages, _ZERO, h, sources[line], weights[line])
                while row < len(times) and times[row] < reached:
                    _interpolate(work, (times[row] - t) / h, output[row])
                    row += 1
            if row < len(times) and times[row] == reached:
                copy(after, output[row])
                row += 1
            copy(after, y)
            copy(work[step_row], work[0])
            elapsed = length if last else elapsed + h
            steps += 1
            h = max(h * growth, planned) if last else h * growth
        start = stop
    return DONE, end, 0, steps
