"""One run of a model."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array, frozen
from kermack.engine.problem import Breakdown
from kermack.engine.threads import interruptibly
from kermack.errors import InputError, warn
from kermack.formats.model_file import ModelLike, load
from kermack.model.expression import symbol
from kermack.model.model import Model
from kermack.simulation import caveats
from kermack.simulation.accuracy import explain, solve_checked
from kermack.simulation.methods import choose_plan
from kermack.simulation.problems import problem_of, system_of
from kermack.simulation.trajectory import Trajectory

ORDINARY_TOL = 1e-8
CAPUTO_TOL = 1e-6
MAX_VALUES = 50_000_000


def simulate(
    model: ModelLike,
    *,
    until: float | None = None,
    every: float | None = None,
    times: ArrayLike | None = None,
    tol: float | None = None,
    method: str | None = None,
    step: float | None = None,
) -> Trajectory:
    """Solve the model from time 0, with random quantities at their central values.

    The result is recorded at `times`, or at multiples of `every` up to `until`; these default to
    the model's `[time]`. `tol` bounds the error as a share of each compartment's largest value:
    1e-8 by default, and 1e-6 under a Caputo derivative. `step` asks for a fixed-step `method`.
    """
    model = load(model)
    grid = output_times(model, until, every, times)
    problem = problem_of(model, system_of(model), model._parsed.values.nominal(), grid)
    fractional = min(model._orders()) < 1
    plan = choose_plan(
        problem, method, tol, step, CAPUTO_TOL if fractional else ORDINARY_TOL, fractional=fractional
    )
    try:
        checked = interruptibly(lambda monitor: solve_checked(problem, plan, monitor), "solving")
    except Breakdown as breakdown:
        raise explain(breakdown, plan) from None
    solution, definitions = checked.solution, tuple(model._parsed.definitions)
    values = solution.values[:, :, 0]
    notes = [
        *checked.notes,
        *caveats.broken_totals(problem),
        *caveats.negative_compartments(problem.system.states, grid, values, checked.error),
    ]
    if definitions:
        program = system_of(model, [symbol(name) for name in definitions]).values(1)
        defined = program(grid, solution.values, problem.constants)[:, :, 0]
        notes += caveats.undefined_definitions(definitions, grid, ~np.isfinite(defined))
        values = np.hstack([values, defined])
    for note in notes:
        warn(note)
    return Trajectory(
        model=model,
        t=frozen(grid),
        names=variables(model),
        values=frozen(values),
        method=solution.method,
        steps=solution.steps,
        error=checked.error,
        notes=tuple(notes),
    )


def variables(model: Model) -> tuple[str, ...]:
    return (*model._parsed.compartments, *model._parsed.definitions)


def output_times(model: Model, until: float | None, every: float | None, times: ArrayLike | None) -> Array:
    if times is None:
        grid = model._parsed.time.grid(until, every)
    elif until is not None or every is not None:
        raise InputError("give either `times`, or `until` and `every`")
    else:
        grid = np.array(times, dtype=float, ndmin=1)
        in_order = grid.ndim == 1 and len(grid) and grid[0] >= 0 and (np.diff(grid) > 0).all()
        if not in_order or not 1e-100 < grid[-1] < 1e100:
            raise InputError("`times` must be a list of increasing times from 0 on, ending after 0")
    if (count := len(grid) * len(variables(model))) > MAX_VALUES:
        raise InputError(
            f"the result would hold {count:,} numbers and the limit is {MAX_VALUES:,}; raise `every`"
        )
    return grid
