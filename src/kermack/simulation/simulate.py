"""One run of a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import Array, frozen
from kermack.engine.problem import Breakdown, Problem
from kermack.engine.threads import interruptibly
from kermack.errors import InputError, warn
from kermack.formats.model_file import ModelLike
from kermack.model.expression import Expression, symbol
from kermack.model.model import Model
from kermack.simulation import caveats
from kermack.simulation.accuracy import Checked, explain, solve_checked
from kermack.simulation.plans import choose_plan, with_step
from kermack.simulation.problems import Dynamics
from kermack.simulation.trajectory import Trajectory

ORDINARY_TOL = 1e-8
MEMORY_TOL = 1e-6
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
    1e-8 by default, and 1e-6 under a derivative with memory. `step` asks for a fixed-step `method`,
    or sets the step of a map or a conformable model.
    """
    model, step = with_step(model, method, step)
    run, _, _ = solved(model, output_times(model, until, every, times), tol, method, step)
    for note in run.notes:
        warn(note)
    return run


def solved(
    model: Model,
    grid: Array,
    tol: float | None,
    method: str | None,
    step: float | None,
    watched: Sequence[Expression] = (),
) -> tuple[Trajectory, Problem, Checked]:
    dynamics, parsed = Dynamics(model), model._parsed
    problem = dynamics.problem(parsed.values.nominal(), grid, watched=watched)
    plan = choose_plan(problem, method, tol, step, MEMORY_TOL if problem.has_memory else ORDINARY_TOL)
    try:
        checked = interruptibly(lambda monitor: solve_checked(problem, plan, monitor), "solving")
    except Breakdown as breakdown:
        raise explain(breakdown, plan) from None
    solution, definitions = checked.solution, tuple(parsed.definitions)
    inputs, skipped = solution.inputs[:, :, 0], undefined_rows(problem)
    inputs[:skipped, : len(problem.orders)][:, problem.orders[:, 0] < 1] = np.nan
    values = inputs[:, : len(parsed.compartments)]
    notes = [
        *caveats.of_error(checked.error, plan),
        *caveats.of_setting(model, problem, solution.method),
        *caveats.negative_compartments(model, grid, values, checked.error),
    ]
    if definitions:
        program = dynamics.observing(map(symbol, definitions)).values(1)
        defined = program(grid, inputs[:, :, None], problem.constants)[:, :, 0]
        notes += caveats.undefined_definitions(definitions, grid[skipped:], ~np.isfinite(defined[skipped:]))
        values = np.hstack([values, defined])
    run = Trajectory(
        model=model,
        t=frozen(grid),
        names=variables(model),
        values=frozen(np.ascontiguousarray(values)),
        method=solution.method,
        steps=solution.steps,
        error=checked.error,
        notes=tuple(notes),
        events=tuple((float(time), parsed.events[int(number)].name) for time, number in solution.events),
        _hidden=inputs[:, len(parsed.compartments) :],
    )
    return run, problem, checked


def undefined_rows(problem: Problem) -> int:
    """1 if the first row is that of time 0, and the solution has no value there."""
    return int(problem.starts_unbounded and problem.times[0] == 0)


def variables(model: Model) -> tuple[str, ...]:
    return (*model._parsed.compartments, *model._parsed.definitions)


def output_times(model: Model, until: float | None, every: float | None, times: ArrayLike | None) -> Array:
    if times is None:
        grid = model._parsed.time.grid(until, every, model._step())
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
