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
from kermack.simulation.problems import problem_of, system_of
from kermack.simulation.trajectory import Trajectory

MAX_PERIODS = 24


class Period(NamedTuple):
    """Both numbers use the values in the middle of the period, and are NaN where undefined."""

    start: float
    end: float
    basic: float
    effective: float


def periods_of(run: Trajectory) -> list[Period]:
    """Empty for a model without jumps, or with too many to list."""
    model = run.model
    jumps = problem_of(model, system_of(model), model._parsed.values.nominal(), run.t).breakpoints.jumps
    infection = find_infection(model)
    if not 0 < len(jumps) < MAX_PERIODS or not infection.infected:
        return []
    periods = []
    for start, end in zip([0.0, *jumps], [*jumps, run.t[-1]], strict=True):
        snapshot = Snapshot(model, (start + end) / 2, infection.flows)
        state = np.array([np.interp(snapshot.time, run.t, run[name]) for name in snapshot.names])
        basic = effective = math.nan
        with contextlib.suppress(Undefined):
            effective = reproduction_number(snapshot, infection, state)
            if (disease_free := find_disease_free(snapshot, infection)) and disease_free.attracting:
                basic = reproduction_number(snapshot, infection, disease_free.attracting[0])
        periods.append(Period(float(start), float(end), basic, effective))
    return periods
