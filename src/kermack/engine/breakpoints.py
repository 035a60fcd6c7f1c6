"""Find the times at which a right-hand side jumps, bends or peaks, so that solvers can step onto them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from kermack.arrays import Array
from kermack.engine.calculus import tangents
from kermack.errors import InputError
from kermack.model.evaluation import evaluate
from kermack.model.expression import (
    COMPARISONS,
    ONE,
    STAIRCASES,
    TIME,
    Definitions,
    Expression,
    apply,
    dependents,
    needed,
    negative,
    total,
)

MAX_BREAKPOINTS = 200_000
_MAX_ECHOES = 1000
_FIRST_SCAN = 2048
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Breakpoints:
    """`stops` holds every time to step onto, ending with the run's end; `jumps` are discontinuities."""

    stops: Array
    jumps: Array


@dataclass(frozen=True)
class _Switch:
    """A function of time alone whose zeros matter; for a pulse such as exp(-(t - 5)²), its extrema too."""

    function: Expression
    is_jump: bool
    is_pulse: bool = False
    is_stair: bool = False


class Switches:
    """With `waves`, the zeros and crests of sines and cosines of time count too."""

    def __init__(
        self,
        states: Sequence[str],
        definitions: Definitions,
        outputs: Sequence[Expression],
        waves: bool = False,
    ) -> None:
        self.definitions = definitions
        self.of_state = dependents(states, definitions)
        self.of_time = dependents([TIME], definitions)
        roots = (*outputs, *(expression for _, expression in definitions))
        found = dict.fromkeys(
            switch
            for root in roots
            if not self.of_time.isdisjoint(root.names())
            for node in root.walk()
            for switch in _switches_of(node, waves)
            if self.of_state.isdisjoint(names := switch.function.names())
            and not self.of_time.isdisjoint(names)
        )
        self.linear = [switch for switch in found if self._is_linear(switch.function)]
        self.curved = tuple(switch for switch in found if not self._is_linear(switch.function))
        curves = [switch.function for switch in self.curved]
        used = [*curves, *(expression for _, expression in needed(curves, definitions))]
        self.curve_constants = sorted({name for curve in used for name in curve.names()} - self.of_time)
        self._slopes = [tangents((switch.function,), (), {TIME: ONE})[0][0] for switch in self.linear]
        self._inputs = sorted(
            {name for switch in self.linear for name in switch.function.names()} - {TIME}
            | {*self.curve_constants}
        )
        self._located = lru_cache(maxsize=8)(self._locate)
        self._scan = lru_cache(maxsize=16)(self._scan_curves)

    def locate(self, constants: Mapping[str, Array], times: Array) -> Breakpoints:
        """The breakpoints of all lanes together."""
        if not self.linear and not self.curved:
            return Breakpoints(np.array([float(times[-1])]), np.empty(0))
        # A fit asks for the same ones at every step.
        rows = (
            np.asarray(row, dtype=float).tobytes()
            for row in (times, *(constants[name] for name in self._inputs))
        )
        return self._located(*rows)

    def _locate(self, *rows: bytes) -> Breakpoints:
        times, *values = (np.frombuffer(row) for row in rows)
        constants, end = dict(zip(self._inputs, values, strict=True)), float(times[-1])
        found: list[tuple[_Switch, Array]] = []
        for switch, slope in zip(self.linear, self._slopes, strict=True):
            at_0 = evaluate(switch.function, {**constants, TIME: 0.0})
            with np.errstate(all="ignore"):
                found.append((switch, np.ravel(np.divide(-at_0, evaluate(slope, constants)))))
        if self.curved:
            for lane in set(zip(*(constants[name] for name in self.curve_constants), strict=True)) or {()}:
                found += self._scan(lane, end)
        stops = _tidied([roots for _, roots in found], times)
        return Breakpoints(np.append(stops, end), _tidied([roots for s, roots in found if s.is_jump], times))

    def _is_linear(self, expression: Expression) -> bool:
        varying = [part for part in expression.args if not self.of_time.isdisjoint(part.names())]
        if expression.op == "name":
            return expression.name == TIME
        allowed = (
            expression.op in ("add", "neg")
            or (expression.op == "mul" and len(varying) == 1)
            or (expression.op == "div" and self.of_time.isdisjoint(expression.args[1].names()))
        )
        return allowed and all(map(self._is_linear, varying))

    def _scan_curves(self, lane: tuple[float, ...], end: float) -> list[tuple[_Switch, Array]]:
        constants = dict(zip(self.curve_constants, lane, strict=True))
        found, edges = [], np.empty(0)
        for switch in sorted(self.curved, key=lambda switch: not switch.is_stair):
            (slope,), definitions = tangents((switch.function,), self.definitions, {TIME: ONE})
            curve, rise = (_of_time(part, definitions, constants) for part in (switch.function, slope))
            points, count = _FIRST_SCAN, -1
            while True:
                # An uneven grid cannot keep step with a periodic function.
                index = np.arange(points)
                grid = np.append((index + index * _GOLDEN % 1 / 2) * (end / points), end)
                # Two zeros too close for the grid have an extremum between them.
                extrema = _zeros(rise, grid)
                zeros = _zeros(curve, np.union1d(grid, np.append(extrema, edges)))
                if len(zeros) + len(extrema) == count and (
                    points > 6 * len(extrema) or points > 8 * MAX_BREAKPOINTS
                ):
                    break
                points, count = 2 * points, len(zeros) + len(extrema)
                if count > MAX_BREAKPOINTS or points > 16 * MAX_BREAKPOINTS:
                    raise InputError(
                        f"the model switches more than {MAX_BREAKPOINTS:,} times before t = {end:g}; "
                        "shorten the run"
                    )
            found.append((switch, np.append(zeros, extrema) if switch.is_pulse else zeros))
            if switch.is_stair:
                # A sawtooth such as t - floor(t) may be past a level only just before or after it drops.
                edges = np.append(edges, np.outer(zeros, [1 - 1e-13, 1 + 1e-13]).clip(max=end))
        return found


def joined(found: Breakpoints, jumps: list[Array], stops: list[Array], times: Array) -> Breakpoints:
    """With further jumps, and further stops that are no jumps."""
    everything = _tidied([found.stops, *jumps, *stops], times)
    return Breakpoints(np.append(everything, times[-1]), _tidied([found.jumps, *jumps], times))


def echoes(seeds: Array, lags: Array, depth: int, end: float) -> Array:
    """Where the start and the seeds are felt again, after up to `depth` of the `lags[value, lane]`.

    Once these are too many, the later and smoother ones are left to step control.
    """
    found, seeds = [np.empty(0)], np.append(0.0, seeds)
    by_lane = lags[:, :1] if (lags == lags[:, :1]).all() else lags
    steps = shifts = np.array(list({row.tobytes(): row for row in by_lane}.values()))
    if len(steps) == 1 and len(seeds) * steps.size * depth <= _MAX_ECHOES:
        return np.add.outer(seeds, np.outer(np.arange(1, depth + 1), steps)).ravel()
    for level in range(depth):
        distinct = np.unique(shifts[(shifts > 0) & (shifts < end)])
        limit = _MAX_ECHOES + 2 * len(seeds) if level else 10 * MAX_BREAKPOINTS
        if not len(distinct) or sum(map(len, found)) + len(seeds) * len(distinct) > limit:
            break
        found.append(np.add.outer(seeds, distinct).ravel())
        if len(shifts) * len(steps) > 20 * _MAX_ECHOES:
            break
        shifts = (shifts[:, None] + steps).reshape(-1, shifts.shape[1])
        # Sums of the same lags in another order differ by rounding only.
        keys = (shifts @ np.arange(1.0, shifts.shape[1] + 1) / end).round(13)
        shifts = shifts[np.unique(keys, return_index=True)[1]]
    return np.concatenate(found)


def _switches_of(node: Expression, waves: bool) -> Iterator[_Switch]:
    if node.op in COMPARISONS or node.op in ("min", "max"):
        for left, right in combinations(node.args, 2):
            yield _Switch(total([left, negative(right)]), is_jump=node.op in COMPARISONS)
    elif node.op in STAIRCASES:
        wave = apply("sin", apply("mul", Expression("pi"), node.args[0]))
        yield _Switch(wave, is_jump=True, is_stair=True)
    elif node.op in ("abs", "sqrt", "tanh", "atan"):
        yield _Switch(node.args[0], is_jump=False)
    elif node.op in ("exp", "pow"):
        yield _Switch(node.args[0], is_jump=False, is_pulse=True)
    elif waves and node.op in ("sin", "cos"):
        yield _Switch(node, is_jump=False, is_pulse=True)


def _of_time(
    expression: Expression, definitions: Definitions, constants: Mapping[str, float]
) -> Callable[[Array], Array]:
    used = needed([expression], definitions)

    def function(times: Array) -> Array:
        values: dict[str, Any] = {**constants, TIME: times}
        for name, definition in used:
            values[name] = evaluate(definition, values)
        return np.broadcast_to(evaluate(expression, values), times.shape)

    return function


def _zeros(function: Callable[[Array], Array], grid: Array) -> Array:
    """Where the sign changes, to the last bit, by bisection of all brackets at once."""
    signs = np.nan_to_num(np.sign(function(grid)))
    (changes,) = np.nonzero(signs[:-1] != signs[1:])
    low, high = grid[changes], grid[changes + 1]
    for _ in range(52 if len(changes) else 0):
        middle = (low + high) / 2
        before = np.nan_to_num(np.sign(function(middle))) == signs[changes]
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return high


def _tidied(groups: list[Array], times: Array) -> Array:
    """Sorted, inside the run, and merged with neighbours and output times that only rounding sets apart."""
    points = np.unique(np.concatenate([np.empty(0), *groups]))
    points = points[(points > 1e-15 * times[-1]) & (points < times[-1] * (1 - 1e-13))]
    nearest = times[np.searchsorted(times, points * (1 - 1e-13))]
    points = np.where(np.abs(nearest - points) <= 1e-13 * points, nearest, points)
    return points[np.diff(points, prepend=0.0) > 1e-13 * points]
