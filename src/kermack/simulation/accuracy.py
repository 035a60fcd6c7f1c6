"""Measure a run's error by solving it again more finely, and refine until the tolerance is met.

The error is the largest over all recorded times, as a share of each compartment's largest value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kermack.arrays import Array
from kermack.engine import problem as endings
from kermack.engine.problem import Breakdown, Problem, Solution
from kermack.errors import SolverError, quoted
from kermack.simulation.methods import Plan

_REFINEMENT = 20
_FINEST_TOL = 4e-14
# What two runs can agree on without either being right.
_ROUNDING = 3e-14


@dataclass(frozen=True)
class Checked:
    """The best solution; and `error`, which `method` keeps to at the local tolerance or step `setting`."""

    solution: Solution
    method: str
    setting: float
    error: float
    notes: tuple[str, ...]


def solve_checked(problem: Problem, plan: Plan, monitor: Array) -> Checked:
    return _fixed(problem, plan, monitor) if plan.tol is None else _adaptive(problem, plan, plan.tol, monitor)


def _adaptive(problem: Problem, plan: Plan, tol: float, monitor: Array) -> Checked:
    setting = min(3 * tol, 1e-4)
    while True:
        coarse = plan.method.solve(problem, setting, monitor)
        fine = plan.method.solve(problem, setting / _REFINEMENT, monitor)
        error = _distance(problem, coarse, fine)
        if error <= tol:
            return Checked(fine, coarse.method, setting, error, ())
        if setting <= _FINEST_TOL:
            note = (
                f"the estimated error is {error:.1g}, above the tolerance {tol:g}, and finer steps no longer "
                "help: the model magnifies rounding errors, as a chaotic one does; "
                "shorten the run or raise `tol`"
            )
            return Checked(fine, coarse.method, setting, error, (note,))
        # The error is about proportional to the local tolerance.
        setting = max(setting * max(0.7 * tol / error, 1e-3), _FINEST_TOL)


def _fixed(problem: Problem, plan: Plan, monitor: Array) -> Checked:
    step = plan.step or math.nan
    solution = plan.method.solve(problem, step, monitor)
    try:
        # Halving the step removes at least half the error of a method of order 1 or more.
        error = 2 * _distance(problem, solution, plan.method.solve(problem, step / 2, monitor))
    except Breakdown:
        error = math.inf
    note = (
        f"the estimated error with step {step:g} is {error:.1g} of a compartment's largest value; "
        "take a smaller step, or leave out the step and the method"
    )
    return Checked(solution, solution.method, step, error, (note,) if error > 1e-3 else ())


def _distance(problem: Problem, first: Solution, second: Solution) -> float:
    sizes = np.maximum(np.abs(second.values).max(axis=0), np.abs(problem.initial))
    gaps = np.abs(first.values - second.values).max(axis=0)
    if (gaps > 1e-3 * sizes).any():
        # A compartment that is zero but for rounding has no size to measure its error against.
        gross = problem.system.magnitudes(problem.lanes)(problem.times, second.values, problem.constants)
        gaps[
            sizes
            < _ROUNDING * np.nan_to_num(gross.max(axis=0), posinf=0) * problem.times[-1] ** problem.orders
        ] = 0
    return max(float((gaps / np.maximum(sizes, 1e6 * endings.SMALLEST)).max()), _ROUNDING)


def explain(breakdown: Breakdown, plan: Plan) -> SolverError:
    state, when = quoted(breakdown.state), f"t = {breakdown.time:.6g}"
    switching = (
        "its rate may be infinite there, or switch back and forth across a threshold; "
        "smooth such a switch with `tanh`"
    )
    problem = {
        endings.NOT_A_NUMBER: f"the rate of {state} is not a number at {when}; look for a division by zero, "
        "or the root, power or logarithm of a negative number, which `max(x, 0)` avoids",
        endings.UNBOUNDED: f"{state} grows without bound near {when}; "
        "check the signs in its rate, or stop earlier",
        endings.STALLED: f"no step is small enough for {state} at {when}; {switching}",
        endings.TOO_MANY_STEPS: f"{state} would need over {endings.MAX_ADAPTIVE_STEPS:,} steps "
        f"from {when} on; "
        + (
            "the problem may be stiff, so try the default method; or "
            if plan.method.name in ("dop853", "tsit5")
            else ""
        )
        + switching,
        endings.DIVERGED: f"the step equation for {state} does not converge at {when}",
    }[breakdown.ending]
    if plan.step:
        problem += f". The step {plan.step:g} may be too large: take a smaller one, or the default method"
    return SolverError(problem)
