"""Monte Carlo over a model's random parameters and initial values."""

from __future__ import annotations

import secrets

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import frozen
from kermack.engine.threads import in_parallel, interruptibly, thread_count
from kermack.errors import InputError, SolverError, quoted, warn, whole_number
from kermack.formats.model_file import ModelLike
from kermack.simulation import caveats
from kermack.simulation.plans import choose_plan, with_step
from kermack.simulation.simulate import output_times, undefined_rows, variables
from kermack.uncertainty.statistics import Ensemble, statistics_of

DRAWS = 10_000
TOL = 1e-6
MAX_DRAWS = 10**9


def ensemble(
    model: ModelLike,
    *,
    draws: int = DRAWS,
    seed: int | None = None,
    until: float | None = None,
    every: float | None = None,
    times: ArrayLike | None = None,
    tol: float | None = None,
    method: str | None = None,
    step: float | None = None,
    threads: int | None = None,
) -> Ensemble:
    """Solve the model for `draws` independent draws, and return the moments over time.

    One `seed` gives the same numbers on any number of `threads`; without one, a fresh seed is
    chosen and reported. The other options are those of `simulate`, with `tol` 1e-6 by default.
    """
    from kermack.uncertainty.batches import Batches

    model, step = with_step(model, method, step)
    if not model._parsed.values.distributions:
        raise InputError(
            "nothing in the model is random; give a parameter a distribution, as in "
            '`beta = { value = 0.5, distribution = "normal", cv = 0.05 }`'
        )
    draws = whole_number("draws", draws, 2, MAX_DRAWS)
    seed = secrets.randbelow(2**32) if seed is None else whole_number("seed", seed, 0, 2**128)
    threads = thread_count(threads)
    grid = output_times(model, until, every, times)
    batches = Batches(model, grid, draws, seed)
    plan = choose_plan(batches.lowest, method, tol, step, TOL)

    checked = interruptibly(lambda monitor: batches.calibrate(plan, monitor), "measuring the error")
    tally = batches.empty_tally()
    for part in in_parallel(
        lambda index, monitor: batches.solve(index, plan, checked, monitor),
        batches.count,
        threads,
        "solving",
    ):
        tally.merge(part)
    if tally.states.count < 2:
        raise SolverError(f"{tally.failed} of {draws} draws failed: {tally.first_failure}")

    sums = [
        moments.central().reshape(4, len(grid), len(moments.centre) // len(grid))
        for moments in (tally.states, tally.definitions)
    ]
    skipped = undefined_rows(batches.lowest)
    for part_sums in sums:
        part_sums[:, :skipped] = np.nan
    notes = [
        *caveats.of_error(checked.error, plan),
        *caveats.of_setting(model, batches.central, checked.method),
    ]
    notes += caveats.negative_compartments(model, grid, sums[0][0], checked.error)
    undefined = ~np.isfinite(sums[1][0, skipped:])
    notes += caveats.undefined_definitions(list(model._parsed.definitions), grid[skipped:], undefined)
    notes += [
        f"{quoted(name)} was negative in {count:,} of {draws:,} draws, which were kept; "
        "give it `bounds = [0, inf]` or a beta distribution"
        for name, count in tally.sign_changes.items()
    ]
    if tally.failed:
        notes.append(
            f"{tally.failed:,} of {draws:,} draws failed and are left out, which biases the statistics. "
            f"The first: {tally.first_failure}"
        )
    for note in notes:
        warn(note)
    return Ensemble(
        model=model,
        t=frozen(grid),
        names=variables(model),
        draws=draws,
        failed=tally.failed,
        seed=seed,
        method=checked.method,
        error=checked.error,
        notes=tuple(notes),
        **statistics_of(np.concatenate(sums, axis=2), tally.states.count),
    )
