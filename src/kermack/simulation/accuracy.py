"""Measure a run's error by solving it again more finely, and refine until the tolerance is met.

The error is the largest over all recorded times, as a share of each compartment's largest value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from kermack.arrays import Array
from kermack.engine import problem as endings
from kermack.engine.problem import Breakdown, Problem, Solution
from kermack.simulation.plans import Plan

_REFINEMENT = 20
_FINEST_TOL = 4e-14
# What two runs can agree on without either being right.
_ROUNDING = 3e-14


@dataclass(frozen=True)
class Checked:
    """The best solution; and `error`, which `method` keeps to at the local tolerance or step `setting`.

    `other` is the solution that it was compared with.
    """

    solution: Solution
    other: Solution
    method: str
    setting: float
    error: float


def solve_checked(problem: Problem, plan: Plan, monitor: Array, *, loosest: bool = False) -> Checked:
    """With `loosest`, more runs are spent on finding a setting that is no stricter than it must be."""
    if plan.tol is None:
        return _fixed(problem, plan, monitor)
    if problem.step is not None:
        return _exact(problem, plan, plan.tol, monitor)
    return _adaptive(problem, plan, plan.tol, loosest, monitor)


def _exact(problem: Problem, plan: Plan, tol: float, monitor: Array) -> Checked:
    """A map has only rounding errors. A start that is off by a few of them shows how they grow."""
    solution = plan.method.solve(problem, tol, monitor)
    count = len(problem.initial)
    nudges = 1 - 2e-15 * np.linspace(1, 2, count)[:, None]
    other = plan.method.solve(replace(problem, initial=problem.initial * nudges), tol, monitor)
    error = _distance(problem, solution, other)
    return Checked(solution, other, solution.method, tol, error)


def _adaptive(problem: Problem, plan: Plan, tol: float, loosest: bool, monitor: Array) -> Checked:
    # Delayed values are interpolated, which step control does not see.
    setting = min((0.3 if problem.system.delayed else 3) * tol, 1e-4)
    checked = _compared(problem, plan, setting, plan.method.solve(problem, setting, monitor), monitor)
    while checked.error > tol and checked.setting > _FINEST_TOL:
        # The error is about proportional to the local tolerance.
        stricter = max(checked.setting * max(0.7 * tol / checked.error, 1e-3), _FINEST_TOL)
        try:
            if not loosest and stricter >= (setting := checked.setting / _REFINEMENT) >= _FINEST_TOL:
                checked = _compared(problem, plan, setting, checked.solution, monitor)
            else:
                checked = _compared(
                    problem, plan, stricter, plan.method.solve(problem, stricter, monitor), monitor
                )
        except Breakdown as breakdown:
            # Near the limits of rounding, the best run so far is worth more than none.
            if stricter > 1e3 * _FINEST_TOL or breakdown.ending not in (
                endings.STALLED,
                endings.TOO_MANY_STEPS,
            ):
                raise
            break
    return checked


def _compared(problem: Problem, plan: Plan, setting: float, coarse: Solution, monitor: Array) -> Checked:
    fine = plan.method.solve(problem, setting / _REFINEMENT, monitor)
    # Two runs may agree by chance on more digits than the memory's kernel has.
    error = max(_distance(problem, coarse, fine), 1e-3 * setting * problem.has_memory)
    return Checked(fine, coarse, coarse.method, setting, error)


def _fixed(problem: Problem, plan: Plan, monitor: Array) -> Checked:
    step = plan.step or math.nan
    solution = plan.method.solve(problem, step, monitor)
    try:
        finer = plan.method.solve(problem, step / 2, monitor)
        gap = _distance(problem, solution, finer)
        # Halving the step removes half the error of a method of order 1, and at first a little less.
        left = 0.6 if solution.method in ("gl", "nsfd") else 0.5
        if problem.starts_unbounded:
            left = max(left, _distance(problem, finer, plan.method.solve(problem, step / 4, monitor)) / gap)
        error = gap / (1 - left) if left < 1 else math.inf
    except Breakdown:
        finer, error = solution, math.inf
    return Checked(solution, finer, solution.method, step, error)


def _distance(problem: Problem, first: Solution, second: Solution) -> float:
    # Some derivatives make the states, or their rates, infinite at time 0.
    later = slice(int(problem.times[0] == 0), None)
    times, values = problem.times[later], second.values[later]
    sizes = np.maximum(np.abs(values).max(axis=0), np.abs(problem.initial))
    gaps = np.abs(first.values[later] - values).max(axis=0)
    if (gaps > 1e-3 * sizes).any():
        # A compartment that is zero but for rounding has no size to measure its error against.
        gross = problem.system.magnitudes(problem.lanes)(times, values, problem.constants).max(axis=0)
        span = 1 if problem.step is not None else times[-1] ** problem.orders
        gaps[sizes < _ROUNDING * np.nan_to_num(gross, posinf=0) * span] = 0
    error = float((gaps / np.maximum(sizes, 1e6 * endings.SMALLEST)).max())
    if problem.watched:
        with np.errstate(invalid="ignore"):
            heights = np.abs(second.peaks[0]).reshape(-1, 2, problem.lanes).max(axis=1).repeat(2, axis=0)
            misses = np.abs(first.peaks[0] - second.peaks[0]) / (heights + 1e6 * endings.SMALLEST)
        error = max(error, float(misses[np.isfinite(misses)].max(initial=0)))
    return max(error, _ROUNDING)
