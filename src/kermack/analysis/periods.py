"""Reproduction numbers in each period of a model whose rates jump."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from kermack.analysis.disease_free import find_disease_free
from kermack.analysis.infection import find_infection
from kermack.analysis.next_generation import Undefined, reproduction_number
from kermack.analysis.snapshot import Snapshot
from kermack.simulation.problems import nominal_problem
from kermack.simulation.trajectory import Trajectory

MAX_PERIODS = 24
_SHARES = np.linspace(1e-9, 1 - 1e-9, 11)


class Period(NamedTuple):
    """`basic` and `effective` hold in the middle of the period; `highest` is the largest effective number
    at evenly spaced times in it. All are NaN where undefined.
    """

    start: float
    end: float
    basic: float
    effective: float
    highest: float


def periods_of(run: Trajectory) -> list[Period]:
    """Empty for a model without jumps, with too many to list, or with events."""
    model = run.model
    problem = nominal_problem(model, run.t)
    jumps = problem.breakpoints.jumps[~np.isin(problem.breakpoints.jumps, problem.lags)]
    if problem.events:
        return []
    if not 0 < len(jumps) < MAX_PERIODS or not (infection := find_infection(model)).infected:
        return []

    def effective_at(snapshot: Snapshot) -> float:
        state = np.array([np.interp(snapshot.time, run.t, run[name]) for name in snapshot.names])
        return reproduction_number(snapshot, infection, state)

    periods = []
    for start, end in zip([0.0, *jumps], [*jumps, run.t[-1]], strict=True):
        snapshots = [Snapshot(model, time, infection.flows) for time in start + _SHARES * (end - start)]
        middle = snapshots[len(snapshots) // 2]
        basic = effective = highest = math.nan
        with contextlib.suppress(Undefined):
            effective, highest = effective_at(middle), max(map(effective_at, snapshots))
            if (disease_free := find_disease_free(middle, infection)) and disease_free.attracting:
                basic = reproduction_number(middle, infection, disease_free.attracting[0])
        periods.append(Period(float(start), float(end), basic, effective, highest))
    return periods
