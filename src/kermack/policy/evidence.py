"""What an optimum looks like, and how well it obeys the minimum principle."""

from __future__ import annotations

from itertools import groupby
from typing import NamedTuple

import numpy as np

from kermack.policy.descent import Optimum

LOWER, BETWEEN, UPPER, FREE = "lower", "between", "upper", "free"
_TRIALS = 17


class Arc(NamedTuple):
    """A stretch of time on which a control is `at` its `lower` or `upper` bound, `between` them, or `free`."""

    start: float
    end: float
    at: str


def residual(optimum: Optimum) -> float:
    """How far the Hamiltonian lies above its least value over each control, summed over time.

    It is a share of the cost. The least value is sought over the whole range, not only nearby.
    """
    course, adjoints = optimum.course, optimum.adjoints.stages
    rates, times, n = course.problem.rates, course.mesh.times, len(course.problem.states)
    present, excess = rates(times, course.points), np.zeros_like(times)
    with np.errstate(all="ignore"):
        slopes = np.einsum("ksci,ksi->ksc", course.slopes[:, :, n:], adjoints)
        vertices = np.clip(course.points[:, :, n:] - slopes / optimum.bends, 0, 1)
        for control in range(slopes.shape[2]):
            points, lowest = course.points.copy(), np.zeros_like(times)
            for share in (*np.linspace(0, 1, _TRIALS), vertices[:, :, control]):
                points[:, :, n + control] = share
                lowest = np.fmin(lowest, ((rates(times, points) - present) * adjoints).sum(axis=2))
            excess -= lowest
    return float((excess * course.mesh.weights).sum() / optimum.size)


def arcs(optimum: Optimum, control: int) -> tuple[Arc, ...]:
    """A stretch too short to be told from a switch is shared out to its neighbours."""
    nodes, gaps = optimum.course.mesh.nodes, optimum.course.schedule.gaps[:, :, control].max(axis=2)
    lower, upper = gaps < 1e-4 * gaps.max(axis=1, keepdims=True) + 1e-6
    places = np.select([lower, upper, ~optimum.matters[:, control]], [LOWER, UPPER, FREE], BETWEEN).tolist()
    kept: list[Arc] = []
    for place, group in groupby(range(len(places)), places.__getitem__):
        indices = list(group)
        start, end = float(nodes[indices[0]]), float(nodes[indices[-1] + 1])
        if end - start < 1e-4 * nodes[-1]:
            continue
        if kept and kept[-1].at == place:
            start = kept.pop().start
        elif kept:
            start = (kept[-1].end + start) / 2
            kept[-1] = kept[-1]._replace(end=start)
        kept.append(Arc(start if kept else 0.0, end, place))
    return (
        (*kept[:-1], kept[-1]._replace(end=float(nodes[-1])))
        if kept
        else (Arc(0.0, float(nodes[-1]), BETWEEN),)
    )
