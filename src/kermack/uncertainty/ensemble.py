"""Monte Carlo over a model's random parameters and initial values."""

from __future__ import annotations

import secrets

import numpy as np
from numpy.typing import ArrayLike

from kermack.arrays import frozen
from kermack.engine.threads import available_cores, in_parallel, interruptibly
from kermack.errors import InputError, SolverError, quoted, warn
from kermack.formats.model_file import ModelLike, load
from kermack.simulation import caveats
from kermack.simulation.methods import choose_plan
from kermack.simulation.problems import problem_of
from kermack.simulation.simulate import output_times, variables
from kermack.uncertainty.statistics import Ensemble, statistics_of

DRAWS = 10_000
TOL = 1e-6
MAX_DRAWS = 10**9
MAX_THREADS = 1024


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

    model = load(model)
    if not model._parsed.values.distributions:
        raise InputError(
            "nothing in the model is random; give a parameter a distribution, as in "
            '`beta = { value = 0.5, distribution = "normal", cv = 0.05 }`'
        )
    draws = _whole("draws", draws, 2, MAX_DRAWS)
    seed = secrets.randbelow(2**32) if seed is None else _whole("seed", seed, 0, 2**128)
    threads = available_cores() if threads is None else _whole("threads", threads, 1, MAX_THREADS)
    grid = output_times(model, until, every, times)
    batches = Batches(model, grid, draws, seed)
    central = problem_of(model, batches.system, batches.nominal, grid)
    plan = choose_plan(central, method, tol, step, TOL, fractional=batches.may_be_fractional)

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
    notes = [*checked.notes, *caveats.broken_totals(central)]
    notes += caveats.undefined_definitions(list(model._parsed.definitions), grid, ~np.isfinite(sums[1][0]))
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


def _whole(option: str, value: float, least: int, most: int) -> int:
    if not least <= value <= most or value % 1:
        raise InputError(f"`{option}` is {quoted(value)}; give a whole number from {least} to {most:.4g}")
    return int(value)
