"""The methods a user can choose. Kernels are imported at first use, since importing Numba is slow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from kermack.arrays import Array
from kermack.engine.problem import STALLED, STIFF, Breakdown, Problem, Solution
from kermack.errors import InputError, quoted, suggestion, warn

MAX_FIXED_STEPS = 10**9
TOLERANCES = (1e-13, 0.1)


@dataclass(frozen=True)
class Method:
    """`solve(problem, setting, monitor)` takes a local tolerance or, if `fixed`, a step."""

    name: str
    description: str
    solve: Callable[[Problem, float, Array], Solution]
    fixed: bool = False
    caputo: bool = False


def _adaptive(name: str, problem: Problem, tol: float, monitor: Array, watch: bool = False) -> Solution:
    from kermack.engine.explicit import solve_explicit

    return solve_explicit(problem, name, monitor, tol=tol, watch=watch)


def _rk4(problem: Problem, step: float, monitor: Array) -> Solution:
    from kermack.engine.explicit import solve_explicit

    return solve_explicit(problem, "rk4", monitor, step=step)


def _collocation(problem: Problem, tol: float, monitor: Array) -> Solution:
    from kermack.engine.collocation import solve_collocation

    return solve_collocation(problem, monitor, tol)


def _pece(problem: Problem, step: float, monitor: Array, once: bool = True) -> Solution:
    from kermack.engine.product_rule import solve_product_rule

    return solve_product_rule(problem, monitor, step, once=once)


def _trapezoid(problem: Problem, step: float, monitor: Array) -> Solution:
    return _pece(problem, step, monitor, once=False)


def _auto(problem: Problem, tol: float, monitor: Array) -> Solution:
    if problem.orders.min() == 1:
        try:
            # At an ensemble's accuracy, more but cheaper steps cost less in all.
            name = "tsit5" if problem.lanes > 1 and tol > 3e-8 else "dop853"
            return _adaptive(name, problem, tol, monitor, watch=True)
        except Breakdown as breakdown:
            if breakdown.ending not in (STIFF, STALLED):
                raise
    return _collocation(problem, tol, monitor)


METHODS = {
    method.name: method
    for method in (
        Method("auto", "chosen from the derivative and the stiffness", _auto, caputo=True),
        Method("dop853", "adaptive Dormand-Prince method of order 8", partial(_adaptive, "dop853")),
        Method("tsit5", "adaptive Tsitouras method of order 5", partial(_adaptive, "tsit5")),
        Method("radau", "adaptive implicit Radau IIA method of order 9", _collocation),
        Method("rk4", "classical Runge-Kutta method of order 4", _rk4, fixed=True),
        Method(
            "memory", "adaptive Radau collocation on a sum-of-exponentials memory", _collocation, caputo=True
        ),
        Method("trapezoid", "product trapezoid rule", _trapezoid, fixed=True, caputo=True),
        Method("pece", "Adams-Bashforth-Moulton predictor-corrector", _pece, fixed=True, caputo=True),
    )
}


@dataclass(frozen=True)
class Plan:
    """A method with its tolerance, or with its step."""

    method: Method
    tol: float | None
    step: float | None


def choose_plan(
    problem: Problem,
    name: str | None,
    tol: float | None,
    step: float | None,
    default_tol: float,
    *,
    fractional: bool,
) -> Plan:
    name = (name or "auto").lower()
    if name == "auto" and step is not None:
        name = "trapezoid" if fractional else "rk4"
    if name not in METHODS:
        raise InputError(f"unknown method {quoted(name)}; {suggestion(name, METHODS)}")
    method = METHODS[name]
    if fractional and not method.caputo:
        working = "`pece` or `trapezoid`" if method.fixed else "`memory`, the default"
        raise InputError(f"`{name}` solves ordinary equations only; for a Caputo model use {working}")
    if not method.fixed:
        if step is not None:
            fixed = "`trapezoid` or `pece`" if fractional else "`rk4`"
            raise InputError(f"`{name}` chooses its own steps; give it `tol`, or use `step` with {fixed}")
        tol = default_tol if tol is None else tol
        if not TOLERANCES[0] <= tol <= TOLERANCES[1]:
            raise InputError(f"`tol` is {tol:g}; give a value from {TOLERANCES[0]:g} to {TOLERANCES[1]:g}")
        return Plan(method, float(tol), None)
    end = float(problem.times[-1])
    if step is None:
        raise InputError(f"`{name}` takes steps of a fixed size; give one, such as `--step {end / 1000:.2g}`")
    if tol is not None:
        raise InputError(f"`{name}` takes a step, not a tolerance; give only one of `step` and `tol`")
    if not end / MAX_FIXED_STEPS <= step <= end:
        raise InputError(
            f"`step` is {step:g}; give one from {end / MAX_FIXED_STEPS:g} to {end:g}, the run's length"
        )
    if method.caputo:
        _check_grid(problem.breakpoints.jumps, step, name)
    return Plan(method, None, float(step))


def _check_grid(jumps: Array, step: float, name: str) -> None:
    """Product rules need a uniform grid, so they cannot step onto a jump."""
    nodes = np.round(jumps / step)
    lost = np.flatnonzero(np.diff(nodes, prepend=0) == 0)
    if len(lost):
        start, end = np.append(0.0, jumps)[lost[0] : lost[0] + 2]
        raise InputError(
            f"a step of {step:g} would skip what happens from t = {start:g} to {end:g}; "
            f"use a step of at most {end - start:g}, or the default method"
        )
    off_grid = jumps[np.abs(jumps / step - nodes) > 1e-6]
    if len(off_grid):
        warn(
            f"the model jumps at t = {off_grid[0]:g}, between two steps, so `{name}` moves the jump to the "
            "nearer one; choose a step that divides the break times, or the default method"
        )
