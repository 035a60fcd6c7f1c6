"""Things about a run that its user should hear."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kermack.arrays import Array
from kermack.engine.problem import Problem
from kermack.errors import quoted
from kermack.model.notation import as_text
from kermack.simulation.conservation import null_weights, sample_states, weighted_sum


def broken_totals(problem: Problem) -> list[str]:
    """Rates that sum to zero keep their total only under derivatives of one order."""
    orders = problem.orders[:, 0]
    if orders.min() == orders.max():
        return []
    states = sample_states(problem.initial[:, 0])[:, :, None]
    times, constants = np.linspace(0, problem.times[-1], len(states)), problem.constants[:, :1]
    rates = problem.system.values(1)(times, states, constants)[:, :, 0]
    gross = problem.system.magnitudes(1)(times, states, constants)[:, :, 0]
    return [
        f"the rates conserve {quoted(as_text(weighted_sum(weights, problem.system.states)), 200)}, but its "
        "compartments have unequal orders, so this total drifts; give them one order to keep it"
        for weights in null_weights(rates, gross)
        if len(set(orders[weights != 0])) > 1
    ]


def negative_compartments(names: Sequence[str], times: Array, states: Array, error: float) -> list[str]:
    """`states[time, compartment]` that start at zero or above and fall clearly below it."""
    below = states < -np.maximum(min(error, 1e-3) * np.abs(states).max(axis=0), 1e-12 * np.abs(states).max())
    return [
        f"{quoted(name)} is negative at t = {times[column.argmax()]:g} and is not clipped; "
        "check that what leaves it vanishes when it is empty"
        for name, column in zip(names, below.T, strict=True)
        if column.any() and not column[0]
    ]


def undefined_definitions(names: Sequence[str], times: Array, undefined: np.ndarray) -> list[str]:
    """`undefined[time, definition]` marks values that are not finite."""
    return [
        f"{quoted(name)} is undefined at t = {times[column.argmax()]:g}; look for a division by zero in it"
        for name, column in zip(names, undefined.T, strict=True)
        if column.any()
    ]
