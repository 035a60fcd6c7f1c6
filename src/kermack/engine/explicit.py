"""Explicit Runge-Kutta steps with dense output, adaptive or of fixed size. All lanes share the step."""

from __future__ import annotations

import math

from kermack.arrays import Array
from kermack.engine.jit import helper, kernel, run_program
from kermack.engine.packs import PACK, lane_max, lane_sum, load4, load16, store
from kermack.engine.problem import (
    DONE,
    EPSILON,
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
from kermack.engine.tableaus import GROUP, TABLEAUS, Tableau
from kermack.engine.threads import FRACTION, STOP

# Rows of the work array. The slopes of the stages come first.
STATE, _NEXT, _TRIAL, _GROSS, _ZERO, _ERROR, _CRUDE, _DENSE = range(16, 24)
_ROWS = _DENSE + 7


def solve_explicit(
    problem: Problem,
    name: str,
    monitor: Array,
    *,
    tol: float = 0.0,
    step: float = 0.0,
    watch: bool = False,
) -> Solution:
    """Adaptive with `tol`, or fixed with `step`. With `watch`, a stiff problem ends in a `Breakdown`."""
    system, lanes, size = problem.system, problem.lanes, problem.initial.size
    work = workspace(size)
    output = aligned(len(problem.times), work.shape[1])
    work[STATE, :size] = problem.initial.ravel()
    outcome = integrate(
        system.values(lanes).address,
        0 if step else system.magnitudes(lanes).address,
        problem.constants,
        problem.times,
        problem.breakpoints.stops,
        TABLEAUS[name],
        tol,
        step,
        problem.scale,
        watch,
        work,
        output,
        monitor,
    )
    return problem.solution(name, output[:, :size], outcome)


def workspace(size: int) -> Array:
    """Rows for `size` states, padded with zeros to whole packs."""
    work = aligned(_ROWS, size + -size % PACK)
    work[:] = 0
    return work


@helper
def _combine(work: Array, target: int, base: int, h: float, tableau: Tableau, row: int) -> None:
    """work[target] = work[base] + h Σ weights · slopes, with the weights in one row of the tableau."""
    result, start = work[target], work[base]
    sources, weights, count = tableau.sources[row], tableau.weights[row], tableau.counts[row]
    for first in range(0, count, GROUP):
        a, b, c, d = (
            work[sources[first]],
            work[sources[first + 1]],
            work[sources[first + 2]],
            work[sources[first + 3]],
        )
        wa, wb, wc, wd = (
            h * weights[first],
            h * weights[first + 1],
            h * weights[first + 2],
            h * weights[first + 3],
        )
        for i in range(0, len(result), PACK):
            total = wa * load16(a, i) + wb * load16(b, i)
            if count > first + 2:
                total = total + wc * load16(c, i) + wd * load16(d, i)
            store(result, i, load16(start, i) + total)
        start = result


@helper
def _error(work: Array, step_row: int, h: float, tol: float, zero_floor: float, floor: float) -> float:
    """The step's error as a multiple of what is allowed; each state's share is left in its row."""
    high = low = finite = load4(work[_ZERO], 0)
    for i in range(0, work.shape[1], 4):
        y, after = load4(work[STATE], i), load4(work[_NEXT], i)
        least = floor + zero_floor * (y == 0.0)
        inverse = 1.0 / allowed_error(y, after, tol, least, h * load4(work[_GROSS], i))
        ratio = abs(load4(work[_ERROR], i)) * inverse
        store(work[_ERROR], i, ratio)
        high, low = max(ratio, high), max(abs(load4(work[_CRUDE], i)) * inverse, low)
        finite += ratio + after + load4(work[step_row], i)
    error, crude = lane_max(high), lane_max(low)
    if not (abs(lane_sum(finite)) < math.inf and max(error, crude) < 1e100):
        return 1e100
    return error * error / math.sqrt(error * error + 0.01 * crude * crude) if error > 1e-100 else 0.0


@helper
def _least_accurate(work: Array) -> int:
    worst = 0
    for i in range(work.shape[1]):
        if work[_ERROR, i] > work[_ERROR, worst]:
            worst = i
    return worst


@helper
def _stiffness(work: Array, step_row: int, h: float, lanes: int) -> float:
    """h times the dominant eigenvalue in the least accurate lane, from the two slopes at the step's end."""
    slopes, states = 0.0, 0.0
    for i in range(_least_accurate(work) % lanes, work.shape[1], lanes):
        size = abs(work[_NEXT, i]) + 1e-100
        slopes += ((work[step_row, i] - work[step_row - 1, i]) / size) ** 2
        states += ((work[_NEXT, i] - work[_TRIAL, i]) / size) ** 2
    return h * math.sqrt(slopes / states) if states > 0 else 0.0


@helper
def _hermite(work: Array, step_row: int, h: float) -> None:
    for i in range(0, work.shape[1], PACK):
        change = load16(work[_NEXT], i) - load16(work[STATE], i)
        bend = h * load16(work[0], i) - change
        store(work[_DENSE], i, change)
        store(work[_DENSE + 1], i, bend)
        store(work[_DENSE + 2], i, change - bend - h * load16(work[step_row], i))


@helper
def _interpolate(work: Array, theta: float, quartic: bool, result: Array) -> None:
    y, rest = work[STATE], 1 - theta
    f0, f1, f2, f3 = work[_DENSE], work[_DENSE + 1], work[_DENSE + 2], work[_DENSE + 3]
    f4, f5, f6 = work[_DENSE + 4], work[_DENSE + 5], work[_DENSE + 6]
    for i in range(0, len(y), PACK):
        high = load16(f3, i)
        if not quartic:
            high += theta * (load16(f4, i) + rest * (load16(f5, i) + theta * load16(f6, i)))
        low = load16(f0, i) + rest * (load16(f1, i) + theta * (load16(f2, i) + rest * high))
        store(result, i, load16(y, i) + theta * low)


@helper
def _first_failure(work: Array, step_row: int) -> int:
    for stage in range(step_row + 1):
        index = first_not_finite(work[stage])
        if index >= 0:
            return index
    return first_not_finite(work[_NEXT])


@kernel
def integrate(
    rates: int,
    gross: int,
    constants: Array,
    times: Array,
    stops: Array,
    tableau: Tableau,
    tol: float,
    step: float,
    scale: float,
    watch: bool,
    work: Array,
    output: Array,
    monitor: Array,
) -> Outcome:
    nodes, _, weights, counts, step_row, order = tableau
    lanes, stages, end = constants.shape[1], len(nodes), stops[-1]
    y, after = work[STATE], work[_NEXT]
    row = steps = jumps = stiff_steps = 0
    if times[0] == 0:
        copy(y, output[0])
        row = 1
    start, t_last_check, h = 0.0, 0.0, 1e-4 * end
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
                _combine(work, target, STATE, h, tableau, stage)
                run_program(rates, t + nodes[stage] * h, side, work[target], constants, work[stage], lanes)

            growth = 1.0
            if step:
                if _first_failure(work, step_row) >= 0:
                    ending, index = diagnose(y, scale, _first_failure(work, step_row), 0)
                    return ending, t, index, steps
            else:
                _combine(work, _ERROR, _ZERO, h, tableau, stages)
                if counts[stages + 1]:
                    _combine(work, _CRUDE, _ZERO, h, tableau, stages + 1)
                run_program(gross, t, side, y, constants, work[_GROSS], lanes)
                cornered = planned <= shortest
                floor = JUMP_SHARE * scale / tol if cornered else 0.0
                error = _error(work, step_row, h, tol, ZERO_SHARE * scale, floor)
                jumps += cornered
                if cornered and (error > 1 or jumps > MAX_JUMPS):
                    ending, index = diagnose(y, scale, _first_failure(work, step_row), _least_accurate(work))
                    return ending, t, index, steps
                growth = min(max(0.9 * (error + 1e-30) ** (-1 / order), 0.2), 1.0 if rejected else 6.0)
                rejected = error > 1
                if rejected:
                    h *= growth
                    continue
                if (steps + 1) % CHECK_EVERY == 0:
                    if is_hopeless(steps, t, t_last_check, end):
                        return TOO_MANY_STEPS, t, _least_accurate(work), steps
                    t_last_check = t
                if watch:
                    held_back = end - t > 2000 * h and _stiffness(work, step_row, h, lanes) > 1.5
                    stiff_steps = stiff_steps + 4 if held_back else max(stiff_steps - 1, 0)
                    if stiff_steps > 100:
                        return STIFF, t, _least_accurate(work), steps

            reached = stop if last else t + h
            if row < len(times) and times[row] < reached:
                for stage in range(step_row + 1, stages):
                    _combine(work, _TRIAL, STATE, h, tableau, stage)
                    run_program(
                        rates, t + nodes[stage] * h, side, work[_TRIAL], constants, work[stage], lanes
                    )
                _hermite(work, step_row, h)
                for line in range(stages + 2, len(weights)):
                    _combine(work, _DENSE + 1 + line - stages, _ZERO, h, tableau, line)
                while row < len(times) and times[row] < reached:
                    _interpolate(work, (times[row] - t) / h, order <= 5, output[row])
                    row += 1
            if row < len(times) and times[row] == reached:
                copy(after, output[row])
                row += 1
            for i in range(0, len(y), PACK):
                store(y, i, load16(after, i))
                store(work[0], i, load16(work[step_row], i))
            elapsed = length if last else elapsed + h
            steps += 1
            h = max(h * growth, planned) if last else h * growth
        start = stop
    return DONE, end, 0, steps
