"""The numerical solution against which each form is measured, and the range in which one agrees with it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array
from kermack.errors import InputError, KermackWarning, SolverError
from kermack.expansion.equations import Equations
from kermack.model.derivatives import Caputo
from kermack.model.model import Model
from kermack.simulation.simulate import simulate
from kermack.uncertainty.ensemble import ensemble
from kermack.uncertainty.statistics import Ensemble

_SOLVES, _SOBOL_POINTS = 5000, 4096
_HALVINGS = 20
# Shares of the range at which the forms are checked too: a series may fail long before the first output time.
_CHECKS = np.concatenate([np.geomspace(1e-9, 1e-3, 41), np.geomspace(1e-3, 0.1, 81), np.linspace(0, 1, 201)])


class Measured(NamedTuple):
    """Values as `[time, compartment]`, and how far off they may be."""

    values: Array
    doubt: Array


@dataclass(frozen=True)
class Reference:
    """`t` holds the output times and more between them. A model that is not random has no `variance`."""

    t: Array
    mean: Measured
    variance: Measured | None
    method: str
    notes: tuple[str, ...]


def reference_for(model: Model, equations: Equations, times: Array, tol: float) -> Reference:
    """Over the times, or over their first part if the solution does not last."""
    end, failure = float(times[-1]), None
    for _ in range(_HALVINGS):
        checks = end * _CHECKS ** (1 / max(equations.power, 0.5))
        grid = np.union1d(times[times <= end], checks)
        # A solver cannot tell apart times that differ by rounding.
        close = np.diff(grid) <= 1e-9 * grid[1:]
        grid = grid[np.isin(grid, times) | ~(np.append(close, False) | np.append(False, close))]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", KermackWarning)
                found = _solved(model, equations, grid, tol)
        except SolverError as error:
            end, failure = end / 2, failure or error
            continue
        notes = [f"in the numerical solution, {note}" for note in found.notes]
        if failure:
            notes.append(
                f"the table ends at t = {end:g}, since the numerical solution fails later: {failure}"
            )
        if (found.mean.doubt > tol * np.abs(found.mean.values).max(axis=0)).any():
            notes.append(
                f"the numerical solution is itself less accurate than `tol` = {tol:g}, so the ranges may be "
                "too long; raise `tol`"
            )
        return Reference(grid, found.mean, found.variance, found.method, tuple(notes))
    raise SolverError(f"there is no numerical solution to measure the series against: {failure}")


def _solved(model: Model, equations: Equations, times: Array, tol: float) -> Reference:
    has_memory, count = equations.kind == Caputo.kind, len(equations.states)
    strict = max(tol * 1e-3, 1e-9) if has_memory else max(tol * 1e-5, 1e-12)
    if not equations.random:
        run = simulate(model, times=times, tol=strict if has_memory else max(strict / 100, 1e-12))
        values = run.values[:, :count]
        doubt = np.broadcast_to(max(run.error, 1e-15) * np.abs(values).max(axis=0), values.shape)
        return Reference(times, Measured(values, doubt), None, run.method, run.notes)
    result = _averaged(model, times, strict, tol)
    mean, variance = result.mean[:, :count], result.variance[:, :count]
    solver = strict / 10 * np.abs(mean).max(axis=0)
    # Quadrature's "standard error" is its change from a coarser grid, which errs on the safe side already.
    margin = 1 if result.sampling == "quadrature" else 2
    spread_doubt = solver * (2 * np.sqrt(np.abs(variance)) + solver)
    return Reference(
        times,
        Measured(mean, solver + margin * result.mean_se[:, :count]),
        Measured(variance, spread_doubt + margin * result.variance_se[:, :count]),
        f"the mean by {result.sampling}, from {result.draws:,} solves",
        # That the last grid missed the strict tolerance is in the doubts.
        tuple(note for note in result.notes if "`draws`" not in note),
    )


def _averaged(model: Model, times: Array, strict: float, tol: float) -> Ensemble:
    try:
        result = ensemble(model, method="quadrature", draws=_SOLVES, times=times, tol=strict)
        if result.error <= max(tol, 1e-3):
            return result
    except (InputError, SolverError):
        pass
    return ensemble(model, method="sobol", draws=_SOBOL_POINTS, seed=0, quantiles=(), times=times, tol=strict)


def accurate_until(times: Array, form: Array, numerical: Measured, tol: float) -> Array:
    """By compartment, the last T with every error in [0, T] within `tol` times the largest value there."""
    with np.errstate(all="ignore"):
        errors = np.maximum.accumulate(np.maximum(np.abs(form - numerical.values) - numerical.doubt, 0))
        allowed = tol * np.maximum.accumulate(np.abs(numerical.values))
        excess = np.log(errors + 1e-300) - np.log(allowed + 1e-300)
    return np.array([_last_crossing(times, logs) for logs in excess.T])


def _last_crossing(times: Array, logs: Array) -> float:
    """Rounded down to three digits."""
    last = np.flatnonzero(logs <= 0).max(initial=0)
    if last in (0, len(times) - 1):
        return times[last]
    # An error that grows like a power of t is a straight line in logarithms.
    before, after = logs[last : last + 2]
    share = before / (before - after) if after - before < 5 else 0
    end = times[last] * (times[last + 1] / times[last]) ** share
    unit = 10.0 ** (math.floor(math.log10(end)) - 2)
    return float(f"{math.floor(end / unit + 1e-9) * unit:.3g}")
