"""Workload 12: an SEIR model in 16 and in 85 age groups, from its tables to a year's run and R0."""

from __future__ import annotations

import statistics
from itertools import count

import numpy as np
from measuring import once, row, verdict

import kermack as km

_serial = count()


def _model(groups: int) -> km.Model:
    """With a new matrix each time, so that nothing is already compiled."""
    ages = np.arange(groups) / groups
    contacts = (1 + 9 * np.exp(-20 * np.abs(ages - ages[:, None]))) * (5 + next(_serial) / 1000) / groups
    return km.Model(
        strata={"groups": groups, "matrices": {"C": contacts}},
        compartments={"S": "size - I", "E": 0, "I": 1, "R": 0},
        parameters={"size": 1e6 * (1.5 - ages), "q": 0.05, "sigma": 1 / 3, "gamma": 0.2},
        flows={"S -> E": "q*S*mix(C, I/size)", "E -> I": "sigma*E", "I -> R": "gamma*I"},
    )


def _times(groups: int) -> list[float]:
    loading, model = once(lambda: _model(groups))
    return [
        loading,
        once(lambda: km.simulate(model, until=365))[0],
        once(lambda: km.analyze(model).R0.value)[0],
    ]


def against_size() -> None:
    print("12. SEIR in age groups: load, compile and run a year, and analyse")
    _times(5)
    totals = []
    for groups in (16, 85):
        parts = [
            statistics.median(column) for column in zip(*(_times(groups) for _ in range(5)), strict=True)
        ]
        totals.append(sum(parts))
        row(
            f"{groups} groups",
            totals[-1],
            remark="load {:.2g} s, run {:.2g} s, analyse {:.2g} s".format(*parts),
        )
    verdict("time of 85 groups over 16", totals[1] / totals[0], most=10)
