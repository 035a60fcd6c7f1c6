"""Read a long run: its exponents, the points of its orbit, and the name of its regime."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kermack.arrays import Array

FIXED, PERIODIC, QUASI, CHAOTIC, UNDECIDED = (
    "fixed-point",
    "periodic",
    "quasi-periodic",
    "chaotic",
    "undecided",
)
RESTS = "the orbit comes to rest"
_UNSETTLED = "the orbit has not settled, or its period is very long; run it for longer"
BATCHES, PER_BATCH = 16, 64
_SAME = 1e-5
# A chaotic orbit must part from its neighbours by this many factors e in each half of the run.
_FOLDINGS = 25


class Run(NamedTuple):
    """`spread[sample, compartment]` covers the run after its transient evenly, and `tail` its end densely.

    `logs` are the stretches at the samples of `spread`, which last for `span`. The tail of a run that
    `is_strobed` has one row per step or period. One that `is_free` is an unforced flow.
    """

    spread: Array
    tail: Array
    logs: Array
    span: float
    scale: Array
    is_strobed: bool
    is_free: bool


class Attractor(NamedTuple):
    """`points[point, compartment]` make its column of an orbit diagram. A cycle has `period` of them."""

    regime: str
    reason: str
    period: int | None
    exponents: Array
    uncertainty: Array
    points: Array

    @property
    def is_unstable(self) -> bool:
        return self.regime in (FIXED, PERIODIC) and bool((self.exponents > self.uncertainty).any())


def attractor_of(run: Run) -> Attractor:
    sizes = np.abs(run.tail).max(axis=0) + 1e-7 * run.scale + 1e-300
    swings = np.ptp(run.tail, axis=0) / sizes
    leading, is_still = int(swings.argmax()), swings.max() < _SAME
    points = run.tail if run.is_strobed else _maxima(run.tail, swings < _SAME)
    if run.is_strobed:
        period = _period(points / sizes)
    else:
        periods = [
            _period(column[np.isfinite(column), None]) if swing >= _SAME else 1
            for column, swing in zip((points / sizes).T, swings, strict=True)
        ]
        repeats = all(periods) and _keeps_its_size(run.tail[:, leading])
        repeats = repeats and _returns(run.tail / sizes, leading, periods[leading] or 1)
        period = periods[leading] if repeats or is_still else None
    batches = _batch_exponents(run)
    # An orbit that ends on a cycle may have wandered first.
    counted = batches[-BATCHES // 4 :] if period else batches
    exponents, scatter = counted.mean(axis=0), 3 * counted.std(axis=0, ddof=1) / math.sqrt(len(counted))
    # Batches that keep step with a cycle share one bias, which the plain average shows.
    logs = run.logs[-len(counted) * PER_BATCH - 1 :]
    scatter = np.maximum(
        scatter, np.abs((logs[-1] - logs[0]) / (run.span * len(counted) / BATCHES) - exponents)
    )
    order = np.argsort(-exponents)
    exponents, uncertainty = exponents[order], scatter[order] + 5 / (run.span * len(counted) / BATCHES)
    last = run.spread[-4 * PER_BATCH :]
    if not period:
        halves = batches[:, order[:1]].reshape(2, BATCHES // 2, min(len(order), 1)).mean(axis=1)
        regime, reason = _by_exponents(run, leading, exponents, uncertainty, halves)
    elif period == 1 and (np.ptp(last[-PER_BATCH:], axis=0) < 100 * _SAME * sizes).all():
        regime, reason = FIXED, RESTS
    elif (is_still and not run.is_strobed) or _is_fading(run, last[:, leading], exponents):
        regime, reason = UNDECIDED, _UNSETTLED
    else:
        regime, reason = PERIODIC, "the orbit repeats"
    return Attractor(regime, reason, period if regime == PERIODIC else None, exponents, uncertainty, points)


def _returns(tail: Array, leading: int, period: int) -> bool:
    """Whether the whole state is alike at the maxima of one cycle and the next. Two free cycles are not."""
    tops = np.flatnonzero(tops_of(tail[:, leading]))[::period]
    strides = np.abs(np.diff(tail, axis=0)).max(axis=0)
    return len(tops) < 4 or bool(
        (np.ptp(tail[tops[len(tops) // 2 :]], axis=0) <= 2 * strides + 100 * _SAME).all()
    )


def _is_fading(run: Run, values: Array, exponents: Array) -> bool:
    """Next to a flip, a cycle dies out too slowly for its end to show it."""
    return run.is_strobed and exponents.max(initial=-np.inf) * run.span > -5 and not _keeps_its_size(values)


def _batch_exponents(run: Run) -> Array:
    """Averages under a smooth bump, whose error on a regular orbit falls faster than any power of
    its length.
    """
    shares = (np.arange(PER_BATCH) + 0.5) / PER_BATCH
    bump = np.exp(-0.5 / (shares * (1 - shares)))
    rises = np.diff(run.logs, axis=0).reshape(BATCHES, PER_BATCH, run.logs.shape[1])
    return bump @ rises / bump.sum() * (BATCHES * PER_BATCH / run.span)


def _by_exponents(
    run: Run, leading: int, exponents: Array, uncertainty: Array, halves: Array
) -> tuple[str, str]:
    early, late = (np.abs(part).max(axis=0) for part in np.array_split(run.spread, 2))
    if late.max() > 3 * early.max():
        return UNDECIDED, "the orbit keeps growing"
    if not len(exponents):
        return UNDECIDED, "the orbit does not repeat, and there are no exponents to tell more"
    if exponents[0] > uncertainty[0]:
        if halves.min() * run.span / 2 > _FOLDINGS:
            return CHAOTIC, "the largest exponent is above 0 by more than its uncertainty"
        return UNDECIDED, "the largest exponent is not clearly above 0 throughout; run it for longer"
    zeros, values = int((np.abs(exponents) <= uncertainty).sum()), run.spread[:, leading]
    first, second = map(np.ptp, np.array_split(values, 2))
    if run.is_free and not zeros and exponents[0] * run.span < -10 and second < 0.1 * first:
        return FIXED, "every exponent is below 0"
    is_sharp = uncertainty[0] * run.span < 50
    if zeros and is_sharp and _keeps_its_size(values):
        if run.is_free and zeros == 1:
            return PERIODIC, "one exponent is 0 and the others are below it"
        # The clusters of a cycle that is slow to settle fill no curve.
        visited = np.count_nonzero(np.histogram(run.tail[:, leading], 200)[0])
        if visited > 60 and np.abs(exponents[: 1 + run.is_free]).max() * run.span < 0.5:
            return QUASI, "the orbit never repeats, and no exponent is above 0 by more than its uncertainty"
    return UNDECIDED, _UNSETTLED


def _keeps_its_size(values: Array) -> bool:
    early, late = map(np.ptp, np.array_split(values, 2))
    return bool(abs(late - early) < 0.02 * late)


def _period(marks: Array) -> int | None:
    """The fewest rows after which the later half repeats, or nearly so and ever better."""
    marks = marks[len(marks) // 2 :]
    for period in np.flatnonzero((np.abs(marks[-2::-1] - marks[-1:]) < 100 * _SAME).all(axis=1)) + 1:
        if (cycles := len(marks) // period) < 4:
            break
        rows = marks[-cycles * period :].reshape(cycles, -1)
        early, late = (np.ptp(half, axis=0).max() for half in np.array_split(rows, 2))
        if np.ptp(rows, axis=0).max() < _SAME or (cycles > 16 and late < min(0.7 * early, 100 * _SAME)):
            return int(period)
    return None


def _maxima(tail: Array, resting: np.ndarray) -> Array:
    """Each compartment's local maxima, or its last value if it has none; NaN fills a short column's start."""
    columns = [values[tops_of(values) & (not rests)] for values, rests in zip(tail.T, resting, strict=True)]
    points = np.full((max(1, *map(len, columns)), len(columns)), np.nan)
    for index, column in enumerate(columns):
        points[-max(len(column), 1) :, index] = column if len(column) else tail[-1, index]
    return points


def tops_of(values: Array) -> np.ndarray:
    """Where the values have a local maximum along their first axis."""
    tops = np.zeros(values.shape, dtype=bool)
    tops[1:-1] = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])
    return tops
